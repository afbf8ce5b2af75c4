import type { AnytimeRule, Grouping, LossOptions } from "../../lib/addon.js";
import { SMOOTH_RULE } from "../anytime/rule.js";
import { chooseEat, type EatSettings, trainsHead } from "../eat/settings.js";
import type { NeoKd } from "../robustness/neo-kd.js";

/** How deep each training row goes, and which heads learn from it. */
export interface Schedule extends Pick<LossOptions, "policy" | "exitWeights" | "passWeights"> {
  grouping: Grouping;
  neoKd?: NeoKd;
  /** These stay with the model. */
  eat?: EatSettings;
  anytime?: AnytimeRule;
}

export const GROUPINGS = ["exit", "full", "random", "binary", "distant", "close", "fused"] as const;

/** The probability of its true label at which a row leaves under "adaptive". */
export const SURE = 0.95;

export const defaultPatience = (layers: number): number => (layers <= 6 ? 2 : 4);

export type ScheduleName = "adaptive" | "joint" | "flame" | "eat" | "product-anytime" | "neo-kd";

interface ScheduleOptions {
  patience?: number;
  confidence?: number;
  eat?: EatSettings;
  neoKd?: NeoKd;
}

function each(layers: number, weight: number): number[] {
  return new Array(layers).fill(weight);
}

/** Early heads count for less: at full weight they cost the last layer some accuracy. */
function everyHead(layers: number): Pick<Schedule, "exitWeights" | "passWeights"> {
  const weights = [...each(layers - 1, 0.3), 1];
  return { exitWeights: weights, passWeights: weights };
}

export const SCHEDULES: Record<ScheduleName, (layers: number, options?: ScheduleOptions) => Schedule> = {
  /** A row leaves once a head is sure of its true label. A random share goes on, so deep layers see easy rows too. */
  adaptive: (layers, { confidence = SURE } = {}) => ({
    policy: { name: "label-confidence", values: [confidence, 0.125] },
    ...everyHead(layers),
    grouping: "full",
  }),

  /** Every head learns from every row. */
  joint: (layers) => ({
    policy: { name: "full", values: [] },
    ...everyHead(layers),
    grouping: "full",
  }),

  /** "FLAME: Reducing Computation in Federated Learning via Sample-Adaptive Multi-Exit Training". */
  flame: (layers, { patience = defaultPatience(layers) } = {}) => ({
    policy: { name: "patience", values: [patience] },
    exitWeights: each(layers, 1),
    passWeights: each(layers, 0),
    grouping: "exit",
  }),

  /** Under a band and pruning, the gate's head and the last learn from every row. */
  eat(layers, { eat = chooseEat(layers) } = {}) {
    const weights = [...each(layers - 1, 0.3).map((weight, index) => (trainsHead(eat, index + 1) ? weight : 0)), 1];
    return { ...SCHEDULES.joint(layers), exitWeights: weights, passWeights: weights, eat };
  },

  /** Every head counts alike; in the last third of the run, the losses are those of the heads' product. */
  "product-anytime": (layers) => ({
    ...SCHEDULES.joint(layers),
    exitWeights: each(layers, 1),
    passWeights: each(layers, 1),
    anytime: SMOOTH_RULE,
  }),

  /** Every head learns from every row, clean and under attack. */
  "neo-kd": (layers, { neoKd } = {}) => ({ ...SCHEDULES.joint(layers), neoKd }),
};
