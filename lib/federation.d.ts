// A classifier's part in training across sites, and in serving across nodes. S sequences.
import type { Batch, Job, Labels, LossOptions, Predictions, PredictOptions } from "./addon.js";

/** The sequences that have passed `layer` and go on. */
export interface Carried {
  layer: number;
  /** [S] each one's rows, and [rows] their positions, which start at 0 and ascend within a sequence. */
  lengths: Int32Array;
  positions: Int32Array;
  /** [rows, width], little-endian and finite. */
  type: "F32" | "BF16";
  hidden: Uint8Array;
  /** [S] the latest head's answer, and how many heads in a row gave it. */
  labels: Int32Array;
  streaks: Int32Array;
  /** [S, columns] what the policy's early heads remember. Empty for the linear ones. */
  memory: Float32Array;
}

/** For every sequence that came. One that goes on has the answer of the head after the last layer that ran. */
export interface Relayed extends Pick<Predictions, "labels" | "scores" | "layers" | "rowsPerLayer"> {
  /** Ascending: the sequences that go on, which `carried` has in this order. */
  goingOn: Int32Array;
  carried: Carried;
}

/**
 * A tensor takes no memory until it is written, read or used, so a node holds only the layers that it is given.
 *
 * A round has _base_ weights. Clients take turns on the model's own weights, and each one's change from the base is added
 * to a sum. These take the names of `tensors()`, and of a reducer's.
 */
export interface NativeFederating {
  /** The model's values of these become their base, and the sums are cleared. Other tensors have none. */
  keepBase(names: string[]): Job<void>;
  /** Those that a step has reached since the optimiser was reset, in the order of the model. */
  steppedTensors(): Job<string[]>;
  /** The length of each one's change. It is not finite if any element is not. */
  changeNorms(names: string[]): Job<Float32Array>;
  /** Each sum gains its weight times the change, in f32. So the order of the clients decides the last bits. */
  addChanges(names: string[], weights: number[]): Job<void>;
  /** Puts these back to their base, and gives the optimiser a fresh state. */
  restoreBase(names: string[]): Job<void>;
  /** Each of these becomes its base plus its factor times its sum, which is its new base. Every sum is cleared. */
  applyChanges(names: string[], factors: number[]): Job<void>;
  /** Frees the bases and the sums. */
  dropBase(): Job<void>;

  /**
   * The variance across at least two batches of each coordinate of their gradients, with n - 1, as a mean over the
   * `coordinates` that any of them reached. Of an embedding, only the rows that were read count. No weight changes.
   */
  gradientVariance(
    batches: { batch: Batch; labels: Labels }[],
    options: LossOptions,
  ): Job<{ variance: number; coordinates: number }>;

  /**
   * Runs the layers up to `last`: from the first, or from after `input.layer`. Every bit is `predict`'s, at one precision
   * and instruction set. The policy has no anytime rule. Whatever is carried in is checked.
   */
  relay(input: Batch | Carried, last: number, options: Pick<PredictOptions, "precision" | "policy">): Job<Relayed>;
}
