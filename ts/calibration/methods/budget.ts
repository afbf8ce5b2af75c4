// Thresholds that send a quota of the rows out at each layer. They promise no agreement. NEO-KD's budgeted inference
// answers with the mean of the exits so far, and a tree's node with its own exit.
import type { AnytimeRule } from "../../../lib/addon.js";
import { meanLayerOf } from "../../statistics.js";
import type { Outcomes } from "../conformal.js";
import {
  type CalibrationMethod,
  type FixedEvidence,
  fixedEvidenceSchema,
  storedThresholds,
  storeThresholds,
} from "../method.js";

export const ENSEMBLE: AnytimeRule = {
  combination: "mixture",
  factor: "exponential",
  shift: 0,
  bound: 0,
  risingWeights: false,
  gatesAlone: true,
};

export function asShares(weights: readonly number[]): number[] {
  const total = weights.reduce((a, b) => a + b);
  return weights.map((weight) => weight / total);
}

/** The geometric shares of Huang et al., "Multi-Scale Dense Networks" (2018), whose mean layer is this. */
export function quotasFor(meanLayer: number, layers: number): number[] {
  const sharesAt = (slope: number): number[] =>
    asShares(Array.from({ length: layers }, (_, index) => Math.exp(slope * (slope > 0 ? index + 1 - layers : index))));
  let [low, high] = [-50, 50];
  while (high - low > 1e-9) {
    const middle = (low + high) / 2;
    if (meanLayerOf(sharesAt(middle)) < meanLayer) low = middle;
    else high = middle;
  }
  return sharesAt(low);
}

/** The engine's test is strict and the paper's is not, so a threshold is the f32 just below this positive one. */
function justBelow(value: number): number {
  return Math.fround(value * (1 - 2 ** -24));
}

export function budgetThresholds(outcomes: Outcomes, quotas: readonly number[]): number[] {
  let remaining = outcomes;
  let sharesSoFar = 0;
  return quotas.slice(0, -1).map((share, layer) => {
    sharesSoFar += share;
    const wanted = Math.round(sharesSoFar * outcomes.length) - (outcomes.length - remaining.length);
    const scores = Float64Array.from(remaining, (row) => row[layer].score || 0).sort();
    const threshold = wanted > 0 ? justBelow(scores[scores.length - wanted]) : Infinity;
    remaining = remaining.filter((row) => !(row[layer].score > threshold));
    return threshold;
  });
}

export const budget: CalibrationMethod<FixedEvidence> = {
  usesCatHeads: false,
  guarantees: false,
  fixedRate: true,
  evidenceSchema: fixedEvidenceSchema,
  summarize: (outcomes, { quotas = [] }) => storeThresholds(budgetThresholds(outcomes, quotas)),
  thresholds: storedThresholds,
  rowsNeeded: () => 1,
};
