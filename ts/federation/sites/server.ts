// The rounds of a server whose clients are elsewhere. It leaves the files in a folder, and a carrier moves them.
import { mkdir, mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Row } from "../../data/rows.js";
import { messageOf, SkiplaneError, withFileErrors } from "../../errors.js";
import { readJsonIfPresent } from "../../files/read.js";
import { openSafetensors, type TensorStream } from "../../files/safetensors.js";
import type { Model } from "../../model/model.js";
import { holdsTensor } from "../../model/partial.js";
import { show } from "../../wording.js";
import { Coordinator, type Outcome } from "../coordinator.js";
import type { CheckedOptions } from "../options.js";
import { checkReport, type Order, type Report } from "../protocol.js";
import { type TreeResult, treeStrategy } from "../tree/strategy.js";
import { depthOf, parcelOf, REPORT_FILE, UPDATE_FILE, writeContents } from "./exchange.js";
import type { Plan } from "./plan.js";

/** A site that hangs must not hold up the others for ever. */
const DEFAULT_TIMEOUT = 3600;
const LONGEST_REASON = 300;

/** One site's part in a round. The paths are the server's, and do not travel. */
export interface Errand {
  site: string;
  order: Order;
  parcel: string;
  /** A folder for its report and update. */
  inbox: string;
}

export interface Dispatch {
  round: number;
  /** Of the whole run, whether or not this round draws them. */
  sites: string[];
  timeout: number;
  errands: Errand[];
}

/** Resolves once each inbox is filled, but for the clients that it gives a reason for. */
export type Carrier = (dispatch: Dispatch) => Promise<Partial<Record<number, string>>>;

export interface SitesResult extends Outcome {
  tree?: TreeResult;
}

/** A reason may quote a site, and ends up on a terminal. */
const printable = (reason: string): string => reason.slice(0, LONGEST_REASON).replace(/\p{Cc}/gu, " ");

/** Sites of one depth share a parcel. */
async function prepare(model: Model, sites: string[], orders: Order[], folder: string): Promise<Errand[]> {
  const errands: Errand[] = [];
  for (const order of orders) {
    const depth = depthOf(order) ?? model.layers;
    const [parcel, inbox] = [join(folder, `parcel-${depth}`), join(folder, `inbox-${order.client}`)];
    if (!errands.some((errand) => errand.parcel === parcel)) await writeContents(parcel, parcelOf(model, depth));
    await withFileErrors(`make ${inbox}`, () => mkdir(inbox));
    errands.push({ site: sites[order.client], order, parcel, inbox });
  }
  return errands;
}

/** The coordinator checks what the report names; this checks that the update holds no more, and no deeper. */
async function openInbox({ order, inbox }: Errand, layers: number): Promise<[Report, Map<string, TensorStream>]> {
  const report = checkReport(await readJsonIfPresent(join(inbox, REPORT_FILE)));
  const { tensors } = await openSafetensors(join(inbox, UPDATE_FILE));
  const named = new Set(report.changed);
  for (const name of tensors.keys()) {
    if (!named.has(name))
      throw new SkiplaneError("INVALID_DATA", `The update has ${show(name)}, which its report does not name.`);
    if (order.exit && !holdsTensor({ first: 1, last: order.exit }, name, layers))
      throw new SkiplaneError("INVALID_DATA", `The update has ${show(name)}, which is past its exit.`);
  }
  return [report, tensors];
}

async function playRound(
  coordinator: Coordinator,
  model: Model,
  terms: Pick<Dispatch, "sites" | "timeout">,
  carry: Carrier,
): Promise<void> {
  const folder = await withFileErrors(`write to ${tmpdir()}`, () => mkdtemp(join(tmpdir(), "skiplane-round-")));
  try {
    const errands = await prepare(model, terms.sites, coordinator.orders(), folder);
    const failures = await carry({ round: coordinator.history.length + 1, ...terms, errands });
    for (const errand of errands) {
      const { client } = errand.order;
      const answer = failures[client] ?? (await openInbox(errand, model.layers).catch(messageOf));
      if (typeof answer === "string") await coordinator.leaveOut(client, printable(answer));
      else await coordinator.accept(client, ...answer);
    }
    await coordinator.finishRound();
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/** Changes the model in place. `rows` are the server's own. */
export async function coordinateSites(
  model: Model,
  sites: Plan["sites"],
  rows: readonly Row[],
  options: CheckedOptions,
  carry: Carrier,
): Promise<SitesResult> {
  const { tree, seed = model.seed, timeout = DEFAULT_TIMEOUT } = options;
  const clients = sites.map(({ name }) => name);
  const counts = sites.map(({ name, rows = 0 }) => ({ name, rows }));
  const strategy = tree && treeStrategy(tree, counts, model.layers, seed, options);
  const coordinator = await Coordinator.open(
    model,
    { clients, rows, strategy, fingerprint: JSON.stringify(counts) },
    options,
  );
  try {
    while (!coordinator.finished) await playRound(coordinator, model, { sites: clients, timeout }, carry);
    return { ...(await coordinator.finish()), ...(strategy && { tree: strategy.describe(coordinator.history) }) };
  } finally {
    await coordinator.close();
  }
}
