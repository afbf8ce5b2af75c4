// The shape of a feature draft.
import * as z from "zod";
import type { DecoderConfig, StoredTensors } from "../../../lib/decoding.js";
import type { DraftConfig } from "../../../lib/tuning.js";
import { countSchema } from "../../validation.js";
import { completeConfig, epsilonSchema, feedForwardSchema, headsSchema, widthSchema } from "../files/family.js";
import { rotaryOf } from "../files/rotary.js";
import type { DecoderModel } from "../model.js";

/** Those that "selected" chooses among, in the engine's order. */
export const BRANCHES = ["pruning", "pooling", "convolution", "resampler", "text-only"] as const;
const COMPRESSORS = [...BRANCHES, "weighted", "concatenated", "selected", "none"] as const;
const USUAL_ROTARY_BASE = 10000;
const ratioSchema = countSchema.max(64);

/** A draft as its files give it. */
export interface StoredDraft {
  shape: DraftShape;
  config: DraftConfig;
  tensors: StoredTensors;
  /** The tokens that it can guess, if not all. */
  shortlist?: Int32Array;
}

/** With the paper's defaults. */
export const compressionShape = {
  compressor: z.enum(COMPRESSORS),
  pruningRatio: ratioSchema.default(20),
  poolingRatio: ratioSchema.default(20),
  convolutionRatio: ratioSchema.default(3),
  queries: ratioSchema.default(2),
};

export const NO_COMPRESSION = { ...z.object(compressionShape).parse({ compressor: "none" }), resamplerHeads: 1 };

/** A draft's blocks are Llama's, whatever its model's are. These are all that varies. */
export const draftShapeSchema = z.object({
  layers: countSchema.max(8),
  heads: headsSchema,
  keyHeads: headsSchema,
  headWidth: widthSchema,
  feedForwardWidth: feedForwardSchema,
  normEpsilon: epsilonSchema,
  rotary: z.object({ frequencies: z.array(z.number()).min(1).max(128), gain: z.number() }),
  activation: z.enum(["gelu", "gelu-tanh", "quick-gelu", "relu", "silu"]),
  attentionBiased: z.boolean(),
  normsInput: z.boolean(),
  fuseBiased: z.boolean(),
  ...compressionShape,
  resamplerHeads: headsSchema,
});

export type DraftShape = z.infer<typeof draftShapeSchema>;

/** `source` is for errors. */
export function configOf({ parts }: DecoderModel, shape: DraftShape, source: string): DraftConfig {
  const { layers, heads, keyHeads, headWidth, feedForwardWidth, normEpsilon, activation, ...others } = shape;
  const { rotary, attentionBiased, ...rest } = others;
  const { vocabulary, positions, width } = parts.config;
  const unbiased: DecoderConfig["unbiased"] = ["output", "feedForward", "norm"];
  if (!attentionBiased) unbiased.push("queryKeyValue");
  const sizes = { vocabulary, positions, width, layers, heads, keyHeads, headWidth, feedForwardWidth };
  const kind = { activation, normEpsilon, gated: true, rmsNorm: true, unbiased };
  return { stack: completeConfig({ ...sizes, ...kind, rotaries: new Array(layers).fill(rotary) }, source), ...rest };
}

/** One block of the model's sizes, which turns as its last layer with full attention does. */
export function newShape(
  { parts }: DecoderModel,
  compression: Pick<DraftShape, keyof typeof compressionShape>,
): DraftShape {
  const { width, heads, keyHeads, headWidth, feedForwardWidth, rotaries, windows, positions } = parts.config;
  const rotary =
    rotaries.at(windows.lastIndexOf(0)) ??
    rotaryOf({ rope_theta: USUAL_ROTARY_BASE }, { headWidth: headWidth - (headWidth % 2), positions }, parts.name);
  let resamplerHeads = Math.min(width, Math.max(heads, Math.ceil(width / 128)));
  while (width % resamplerHeads !== 0) resamplerHeads++;
  const block = { layers: 1, heads, keyHeads, headWidth, feedForwardWidth, rotary, normEpsilon: 1e-6 };
  const parted = { attentionBiased: false, normsInput: true, fuseBiased: true };
  return { ...block, activation: "silu", ...parted, ...compression, resamplerHeads };
}
