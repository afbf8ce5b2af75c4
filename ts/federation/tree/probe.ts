// How noisy each exit's gradient is on a node's own rows.
import { SkiplaneError } from "../../errors.js";
import type { Model } from "../../model/model.js";
import { runJob } from "../../native.js";
import type { Examples } from "../../training/examples.js";
import { shuffled } from "../../training/sampling.js";
import type { Schedule } from "../../training/schedules.js";
import type { Order, Report, RoundResult } from "../protocol.js";
import { total } from "./topology.js";

const MOST_BATCHES = 8;

/** A variance takes two batches, and a short one would be noisier than those of training. */
export const rowsToProbe = (batchSize: number): number => 2 * batchSize;

/** One for each layer of `order.probe`, at the model's present weights, on the same batches and without dropout. */
export async function probeVariances(
  model: Model,
  examples: Examples,
  { probe = [], seed, batchSize }: Order,
  scheduleAt: (exit: number) => Schedule,
  signal?: AbortSignal,
): Promise<Report["variances"]> {
  if (examples.length < rowsToProbe(batchSize))
    throw new SkiplaneError("INVALID_DATA", `A probe takes ${rowsToProbe(batchSize)} rows, got ${examples.length}.`);
  const order = shuffled([...Array(examples.length).keys()], seed, 0);
  const count = Math.min(MOST_BATCHES, Math.floor(order.length / batchSize));
  const batches = await Promise.all(
    Array.from({ length: count }, (_, at) => examples.batchOf(order.slice(at * batchSize, (at + 1) * batchSize))),
  );
  const terms = { precision: model.runtime.trainingPrecision, dropout: { hidden: 0, attention: 0, head: 0 }, seed };
  const variances: Report["variances"] = [];
  for (const exit of probe) {
    const { policy, exitWeights, passWeights } = scheduleAt(exit);
    const options = { ...terms, policy, exitWeights, passWeights, step: 0 };
    const { variance } = await runJob(() => model.native.gradientVariance(batches, options), signal);
    variances.push({ exit, variance });
  }
  return variances;
}

/** An exit's variance in the first round that probed it, as a mean over the rows of the nodes that did. */
export function varianceIn(history: readonly RoundResult[], layer: number): number | undefined {
  for (const { updates } of history) {
    const found = updates.flatMap(({ rows, variances = [] }) =>
      variances.filter(({ exit }) => exit === layer).map(({ variance }) => ({ rows, variance })),
    );
    if (found.length === 0) continue;
    return total(found.map(({ rows, variance }) => rows * variance)) / total(found.map(({ rows }) => rows));
  }
  return undefined;
}
