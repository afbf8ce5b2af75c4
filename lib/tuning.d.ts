// Training decoders and their drafts. The caller numbers each run, and its lessons.
import type { Job, OptimizerOptions, Slot, TensorInfo } from "./addon.js";
import type { DecoderConfig, StoredTensor, StoredTensors } from "./decoding.js";
import type { Opening, Picture, Tower, VisualReducerSpec } from "./vision.js";

/** One chat. Its rows, with those that its pictures take, fit the context. */
export interface Example {
  tokens: Int32Array;
  /** [tokens] 1 for a token that is learnt, which neither the first nor a picture's is. At least one is. */
  answers: Uint8Array;
  /** Each stands in the place of one token, `at`. These ascend. */
  pictures: (Picture & { at: number })[];
}

export interface RunOptions {
  /** Of activations and products. What is trained has f32 master weights. "auto" is the device's faster one. */
  precision: "f32" | "bf16" | "auto";
  /** For the tensors that start at random, and for whatever a step draws. */
  seed: number;
}

/**
 * Tensors are named as in `StoredTensors`, a tower's after "tower.", and an adapter's two after its matrix's name with
 * ".down" [rank, inputs] and ".up" [outputs, rank]. A vector that was stored `plusOne` has its 1.
 */
export interface FineTuning extends RunOptions {
  config: DecoderConfig;
  tensors: StoredTensors;
  tower?: Tower;
  /** The head is the embedding. They are then one tensor, "head.weight". */
  tied: boolean;
  /** "projector" includes the newline. "adapters" are LoRA on each matrix of the decoder's blocks, and the projector. */
  trains: "whole" | "projector" | "adapters";
  /** With "whole", leaves the tower as it is, but for its projector. */
  freezesTower: boolean;
  /** A matrix gains alpha / rank * up * down. */
  rank: number;
  alpha: number;
  /** Keeps only each layer's input, and runs the layer again going backward. The gradients' bits are the same. */
  checkpoints: boolean;
  /** The most rows whose logits are held at once. 0 chooses. */
  lossRows: number;
  reducer?: VisualReducerSpec;
}

/** How a draft's view of the patches is shortened. The first five are the branches that "selected" chooses among. */
export type Compressor =
  "pruning" | "pooling" | "convolution" | "resampler" | "text-only" | "weighted" | "concatenated" | "selected" | "none";

/**
 * A draft that predicts its model's features, which are the head's inputs. With d the model's width, its tensors are:
 *   fuse.weight [d, 2d], fuse.bias                 over the next token's embedding and then the feature
 *   blocks.i.*                                     as a decoder's; there is no final norm
 *   compressor.convolution.{weight [d, ratio * d], bias}             the window's rows end to end
 *   compressor.resampler.queries [queries, d], compressor.resampler.{keyValue [2d, d], output}.{weight,bias}
 *   compressor.gate.{weight [3 or 5, d], bias}
 * It has only those that its compressor uses.
 */
export interface DraftConfig {
  /** Of its own blocks. Its width is the model's. */
  stack: DecoderConfig;
  /** False for EAGLE, whose first block has no `attentionNorm`. */
  normsInput: boolean;
  fuseBiased: boolean;
  compressor: Compressor;
  /** N rows become ceil(N / ratio). "weighted" uses the convolution's for all three. */
  pruningRatio: number;
  poolingRatio: number;
  convolutionRatio: number;
  /** The resampler's rows, and its heads, which divide d. */
  queries: number;
  resamplerHeads: number;
}

/** The tokens that a draft can guess, and the rows of the model's head for them, in that order. */
export interface Shortlist {
  tokens: Int32Array;
  head: StoredTensor;
}

export interface Distilling extends RunOptions {
  /** The loaded model that teaches. */
  model: number;
  config: DraftConfig;
  /** To start from. Without them, it starts at random. */
  tensors?: StoredTensors;
  /** Of the cross-entropy with the model's distribution over the shortlist, and of the features' smooth L1. */
  logitWeight: number;
  featureWeight: number;
}

/** A step's batch, in parts that are run one after another: of examples to fine-tune on, or of lessons' numbers. */
export type Parts = Example[][] | Int32Array[];

export interface TuneResult {
  /** The mean over the batch's `tokens`, which are those that are learnt. */
  loss: number;
  tokens: number;
  /** Before clipping. One that is not finite changes no weight. */
  gradientNorm: number;
  /** [L] the rows that entered each layer. */
  rowsPerLayer: Int32Array;
}

/** The part of `NativeDecoders` that trains. */
export interface NativeTuning {
  /** These resolve to the tensors that are trained. An adapter starts with `up` at zero. */
  startFineTuning(run: number, options: FineTuning): Job<TensorInfo[]>;
  startDistilling(run: number, options: Distilling): Job<TensorInfo[]>;
  /** Frees it. Does nothing for one that has ended. */
  endRun(run: number): Job<void>;

  /** One step, whose draws depend on `step`. `headRateScale` multiplies the rate of a fine-tuned projector. */
  tune(run: number, parts: Parts, step: number, optimizer: OptimizerOptions): Job<TuneResult>;
  /** The same with no update. One that no gradient reached is left out. */
  runGradients(run: number, parts: Parts, step: number): Job<{ loss: number; gradients: Record<string, Float32Array> }>;

  /** A whole tensor. The value of a matrix that has an adapter is read with that merged in. */
  readRun(run: number, name: string, slot: Slot): Job<Float32Array>;
  /** Only one that is trained. */
  writeRun(run: number, name: string, slot: Slot, values: Float32Array): Job<void>;
  readRunCounters(run: number): Job<Int32Array>;
  writeRunCounters(run: number, counters: Int32Array): Job<void>;

  /** Comes before a draft's first step, and may come again. */
  setShortlist(run: number, shortlist: Shortlist): Job<void>;
  /**
   * Has the model read a chat, and keeps its features as a lesson. `answers` is as an example's, and none is in the
   * opening. A lesson takes 4 d bytes a row in bf16, and twice that in f32. `GenerationOptions.lesson` also makes one.
   */
  teach(run: number, lesson: number, tokens: Int32Array, answers: Uint8Array, opening?: Opening): Job<void>;
  dropLessons(run: number, lessons: Int32Array): Job<void>;

  /** Replaces the model's feature draft, for sequences that start later. Without a shortlist it uses the whole head. */
  loadDraft(
    model: number,
    draft: { config: DraftConfig; tensors: StoredTensors; precision: "f32" | "int8"; shortlist?: Shortlist },
  ): Job<{ weightBytes: number }>;
}
