// Images in a decoder's prompt. A tile is one square input of the tower, and has N patches in raster order.
import type { DecoderConfig, StoredTensors } from "./decoding.js";

/** Pre-norm blocks with LayerNorm, every bias, and a plain feed-forward part. */
export interface EncoderConfig {
  width: number;
  layers: number;
  heads: number;
  feedForwardWidth: number;
  activation: "gelu" | "gelu-tanh" | "quick-gelu";
  normEpsilon: number;
}

/** `layers` are those that run: the last gives the features. */
export interface TowerConfig extends EncoderConfig {
  /** `height` and `width` are a tile's; `mean` and `deviation` are of each channel's bytes. */
  image: { height: number; width: number; patch: number; mean: number[]; deviation: number[] };
  /** As CLIP: a first row that is no feature, no bias on the patches, and a norm before the blocks. Else as SigLIP. */
  classToken: boolean;
  projectorActivation: EncoderConfig["activation"];
  projectorBiased: boolean;
  /** Whether there is a row to end each line of patches with. */
  newline: boolean;
}

/**
 * The tensors are named as a decoder's, with these beside the blocks:
 *   embedding.patch.weight [width, channels * patch * patch], embedding.patch.bias (without a class token)
 *   embedding.position [rows, width]; embedding.first [1, width] and inputNorm.{weight,bias} (with one)
 *   projector.{up,down}.{weight,bias}; newline [1, the decoder's width]
 */
export interface Tower {
  config: TowerConfig;
  tensors: StoredTensors;
}

/** The parts of CLIP that `dcp` needs and LLaVA lacks. */
export interface Guide {
  /** Its text tower, as a decoder with a table of positions whose head.weight [outputs, width] is the projection. */
  text: { config: DecoderConfig; tensors: StoredTensors };
  /** Its last vision blocks, numbered from 0, then finalNorm.{weight,bias} and head.weight [outputs, width]. */
  tail: { config: EncoderConfig; tensors: StoredTensors };
  outputs: number;
  /** The vision layers before the tail: at most the tower's. */
  skipped: number;
}

export interface Picture {
  /** [tiles, height, width, 3] */
  pixels: Uint8Array;
  /** Its rows in the prompt: tile * N + patch, each at most once, or -1 for a newline. */
  layout: Int32Array;
}

/** native/methods/vision/ defines each name's settings. Switches and choices are numbers. */
export interface VisualReducerSpec {
  name: string;
  /** How many patches remain, of all the pictures together; from 1. Newlines are not counted. */
  keep: number;
  settings: Record<string, number>;
  /** `textscythe`: the question's tokens. `dcp`: the guide's tokens for its keywords, from start to end of text. */
  words?: Int32Array;
  /** `gsop`: [L] what each layer skips. Bit 3 * group + part: the salient group 0 and the rest 1; keys 0, queries 1, feed-forward 2. */
  skips?: Int32Array;
  /** `hidivdrop`: see `HiDivDropSpec`. */
  filters?: readonly number[];
  stages?: readonly number[];
}

/**
 * HiDivDrop, in an opening and in training. `keep` is ignored. Every row has the position that it has in the whole prompt,
 * in every layer. Newlines count as text. A sequence's P patches, of all its pictures, are one pool.
 *
 * The patches join as the projector made them, at the input of layer `inject`, and all leave after layer `exit`. Filter i
 * acts on the output of layer filters[i]: of the n patches there, k = max(1, round half up of stages[i] * P) go on. With
 * k >= n it does nothing, to gradients either.
 *
 * A patch's score is c = the sum over the query rows of weight * (the mean over heads of softmax(attentionScale * q . k)),
 * with that layer's own queries and keys, after their norms and turning. The softmax is over the n patches alone, whatever
 * the layer's window. A patch's place is how many it beats, itself included, the earlier row winning a tie. Those with
 * place > n - k stay.
 *
 * Going backward, a survivor's output row counts as multiplied by 1 + m - stopgrad(m), where m = sigmoid(n * (r - a)),
 * r = place / n and a = 1 - k / n. The rank passes gradients straight through, as r = stopgrad(r - z) + z with
 * z = c - mean(c) would, and they go on into the queries and keys. A dropped patch's m gets none.
 */
export interface HiDivDropSpec extends VisualReducerSpec {
  name: "hidivdrop";
  /** Ascending layers, from `inject` to before `exit`; and for each a share of P, above 0 and no more than the last. */
  filters: readonly number[];
  stages: readonly number[];
  settings: {
    /** Default: 1 and L. */
    inject?: number;
    exit?: number;
    /**
     * The query rows, all after the last picture. 0, the default: the row before each run of learnt tokens. 1: the first of
     * those. 2: every row whose own token is not learnt, up to the last of those if there is one. In an opening, 0 and 1
     * are its last row. Where that gives none, it is the sequence's last row.
     */
    queries?: number;
    /**
     * 0, the default: the weights are equal. 1: they are as the lengths of the query rows' outputs of that layer, and
     * pass no gradient. A sequence's sum to 1.
     */
    weighted?: number;
    /** 1: hard top-k, with no m. */
    hard?: number;
    /**
     * Above 0, training learns the tensor "reducer.ratios" [filters], whose b[i] starts at 1 - stages[i] / stages[i - 1].
     * The product of 1 - clamp(b[j], 0, 1) for j up to i then takes the place of stages[i], and b[i] gets a's gradient.
     * The loss gains penalty * (u / u0 - 1)^2, where u is the mean over the L layers of the share of patches that enters
     * each, before any rounding, and u0 is that of `stages`. Its gradient goes straight through the clamp.
     */
    penalty?: number;
  };
}

/** The layers in which an opening's patches are, and ILVAS's w and K. */
export interface LayerProbe {
  inject: number;
  exit: number;
  window: number;
  top: number;
}

/** Each is [L], and NaN where the rows that it needs are not there. "Text" is what follows the last picture. */
export interface LayerMeasures {
  /** S_intra: the mean cosine of a row's input to the layer with its output, for the patches and for the text. */
  visual: Float32Array;
  text: Float32Array;
  /** S_cross: 1 less the mean cosine of the text's outputs with those that it has when the pictures are plain grey. */
  cross: Float32Array;
  /**
   * Over the `top` patches that the last row attends to most in this layer, the mean cosine of a patch's attention by head
   * here and `window` layers later. Each head's softmax is over the patches alone.
   */
  ilvas: Float32Array;
}

/** The start of a prompt, which holds all its pictures. It is read in one pass, and reduced and packed there. */
export interface Opening {
  /** Equal only for equal tokens, pictures, reducer and packing: a cache that has it is used again. */
  key: string;
  /** How many of the prompt's tokens it is. The last is no picture's. */
  length: number;
  /** Each stands in the place of one token, `at`. These ascend. */
  pictures: (Picture & { at: number })[];
  reducer?: VisualReducerSpec;
  /** native/methods/kv/ defines the settings. */
  pack?: Record<string, number>;
}

/** What became of an opening. */
export interface OpeningReport {
  /** By picture, [tiles * N]: a patch's own index if it stays, that of the patch it merged into, -1 if dropped, -2 if not in the layout. */
  fates: Int32Array[];
  /** Laid out as `fates`, for a reducer that drops in stages, and else empty: the last layer that a patch entered, or 0. */
  lastLayers: Int32Array[];
  /** [L] the rows that each layer has keys for, packed or not, and those that went through its queries and its feed-forward part. */
  keyRows: Int32Array;
  queryRows: Int32Array;
  transformedRows: Int32Array;
  /** The reducer's own findings, such as the layer that it chose. */
  notes: Record<string, number>;
}
