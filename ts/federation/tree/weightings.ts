// How much each exit's loss counts: Kaplan et al., "Federated Learning for Collaborative Inference Systems: The Case
// of Early Exit Networks".

/** Each is by exit. */
export interface ExitFacts {
  layers: readonly number[];
  serving: readonly number[];
  /** Of the gradient. Only a weighting that `probes` reads them. */
  variances: readonly number[];
}

interface Weighting {
  probes: boolean;
  /** In proportion. */
  weigh(facts: ExitFacts, beta: number): readonly number[];
}

/** Stands in for a variance of 0. */
const LEAST_VARIANCE = 1e-30;

export const WEIGHTINGS = {
  "equal-weight": { probes: false, weigh: ({ layers }) => layers.map(() => 1) },
  /** A transformer's layers cost alike, and its embeddings and heads next to nothing. */
  "flops-prop": { probes: false, weigh: ({ layers }) => layers },
  "serving-rate": { probes: false, weigh: ({ serving }) => serving },
  /** The paper has no formula. This one joins its two optima: the serving rates, and the inverse variances. */
  "balanced-adj": {
    probes: true,
    weigh: ({ serving, variances }, beta) =>
      serving.map((rate, exit) => rate / Math.max(LEAST_VARIANCE, variances[exit]) ** beta),
  },
} satisfies Record<string, Weighting>;

export type WeightingName = keyof typeof WEIGHTINGS;
export const WEIGHTING_NAMES = Object.keys(WEIGHTINGS) as WeightingName[];
export const DEFAULT_WEIGHTING = "serving-rate" satisfies WeightingName;

/** By exit, summing to 1. */
export function exitWeights(name: WeightingName, facts: ExitFacts, beta = 1): number[] {
  const weights: readonly number[] = WEIGHTINGS[name].weigh(facts, beta);
  const total = weights.reduce((a, b) => a + b);
  return weights.map((weight) => weight / total);
}
