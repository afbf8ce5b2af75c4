// A site's turn, from the files that came to the files that go back.
import { join } from "node:path";
import type { Row } from "../../data/rows.js";
import { SkiplaneError } from "../../errors.js";
import { readJsonIfPresent } from "../../files/read.js";
import type { LoadOptions } from "../../model/open.js";
import { trainLocally } from "../local.js";
import { checkOrder, type Report } from "../protocol.js";
import { depthOf, ORDER_FILE, openParcel, REPORT_FILE, UPDATE_FILE, updateOf, writeContents } from "./exchange.js";

/** `folder` has an order and a parcel, and gains an update and a report. */
export async function trainSite(folder: string, rows: readonly Row[], options: LoadOptions): Promise<Report> {
  const given = await readJsonIfPresent(join(folder, ORDER_FILE));
  if (given === undefined) throw new SkiplaneError("FILE_ERROR", `There is no ${ORDER_FILE} in ${folder}.`);
  const order = checkOrder(given);
  const model = await openParcel(folder, depthOf(order), options);
  try {
    const report = await trainLocally(model, rows, order);
    await writeContents(join(folder, UPDATE_FILE), updateOf(model, report.changed));
    await writeContents(join(folder, REPORT_FILE), JSON.stringify(report));
    return report;
  } finally {
    model.dispose();
  }
}
