import { SkiplaneError } from "../../errors.js";
import { trainSite } from "../../federation/sites/site.js";
import { counted } from "../../wording.js";
import type { ComputeFlags, RowFlags } from "../flags.js";
import { printResult } from "../output.js";
import { loadOptions, readRows, tableRequest } from "../session.js";

export async function site(path: string, folder: string, flags: ComputeFlags & RowFlags): Promise<void> {
  if (flags.seed !== undefined)
    throw new SkiplaneError("INVALID_ARGUMENT", "A site takes its seed from the server's order. Leave out --seed.");
  // With no hint from the model, since the server must not choose which columns are read.
  const { rows } = await readRows(path, tableRequest(flags, true));
  const report = await trainSite(folder, rows, loadOptions(flags));
  printResult(flags.json, report, [
    ["Round", `${report.round}, on ${counted(report.rows, "row")} in ${report.seconds.toFixed(1)} s`],
    ["Loss", report.loss.toFixed(4)],
    ["Mean training layer", report.meanLayer.toFixed(2)],
    ["Update", counted(report.changed.length, "tensor")],
  ]);
}
