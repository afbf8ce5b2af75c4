// How a round's weights do on the server's rows.
import type { Row } from "../data/rows.js";
import type { Exit } from "../inference/exits.js";
import { softmax } from "../inference/logits.js";
import { resolveExit } from "../inference/policy.js";
import { runSlices } from "../inference/run.js";
import { ranks } from "../inference/scoring.js";
import type { Model } from "../model/model.js";
import { mean } from "../statistics.js";
import type { RoundResult } from "./protocol.js";

export interface Scored {
  /** The true class, and each class's probability. */
  label: number;
  probabilities: readonly number[];
}

type Scores = Pick<RoundResult, "accuracy" | "meanLayer" | "auc" | "earlyAuc" | "lateAuc">;

/** The mean over the classes present of the area under the ROC curve against the rest. A tie counts half. */
export function macroAuc(rows: readonly Scored[]): number | null {
  const classes = [...new Set(rows.map(({ label }) => label))];
  if (classes.length < 2) return null;
  const areas = classes.map((label) => {
    const own = ranks(rows.map(({ probabilities }) => probabilities[label])).filter((_, i) => rows[i].label === label);
    return (mean(own) - (own.length - 1) / 2) / (rows.length - own.length);
  });
  return mean(areas);
}

export async function scoreRound(model: Model, rows: readonly Row[], exit: Exit): Promise<Scores> {
  if (rows.length === 0) return { accuracy: null, meanLayer: null, auc: null, earlyAuc: null, lateAuc: null };
  const classes = model.labels.length;
  const scored: (Scored & { layer: number; answer: number })[] = [];
  const options = { precision: model.runtime.precision, policy: resolveExit(model, exit), trace: true };
  await runSlices(model, rows, options, undefined, ({ labels, layers, trace }) => {
    for (const [row, layer] of layers.entries()) {
      const start = (row * model.layers + layer - 1) * classes;
      const probabilities = softmax(trace?.logits.subarray(start, start + classes) ?? []);
      scored.push({
        label: model.labels.indexOf(rows[scored.length].label),
        probabilities,
        layer,
        answer: labels[row],
      });
    }
  });
  const isEarly = ({ layer }: { layer: number }): boolean => 3 * layer <= 2 * model.layers;
  return {
    accuracy: mean(scored.map(({ label, answer }) => Number(label === answer))),
    meanLayer: mean(scored.map(({ layer }) => layer)),
    auc: macroAuc(scored),
    earlyAuc: macroAuc(scored.filter(isEarly)),
    lateAuc: macroAuc(scored.filter((row) => !isEarly(row))),
  };
}
