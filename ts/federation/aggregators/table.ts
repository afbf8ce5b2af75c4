// The four rules of "FLAME: Reducing Computation in Federated Learning via Sample-Adaptive Multi-Exit Training".
import { exitBased } from "./exit-based.js";
import { exitConscious } from "./exit-conscious.js";
import { fedAvg } from "./fedavg.js";
import { patienceConscious } from "./patience-conscious.js";

export const AGGREGATORS = {
  fedavg: fedAvg,
  "patience-conscious": patienceConscious,
  "exit-conscious": exitConscious,
  "exit-based": exitBased,
};

export type AggregatorName = keyof typeof AGGREGATORS;
export const AGGREGATOR_NAMES = Object.keys(AGGREGATORS) as AggregatorName[];
