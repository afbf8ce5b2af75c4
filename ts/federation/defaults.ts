import { defaultLearningRate } from "../training/defaults.js";

/** The schedules that a client can be ordered to follow. */
export const LOCAL_SCHEDULES = ["adaptive", "joint", "flame"] as const;
export const SPLITS = ["even", "dirichlet", "column"] as const;

export const FEDERATION_DEFAULTS = {
  clients: 10,
  rounds: 10,
  epochs: 2,
  batchSize: 32,
  /** Lower than on one machine: averaged heads grow sure slowly. */
  confidence: 0.85,
  aggregate: "fedavg",
  /** Dirichlet's concentration. */
  alpha: 0.5,
} as const;

/** Clients step side by side, so a run has far fewer steps in a row than on one machine, and needs larger ones. */
export function defaultFederatedRate(width: number): number {
  return 2 * defaultLearningRate(width);
}
