import * as z from "zod";
import { SkiplaneError } from "../errors.js";
import { type Reducer, visualReducerSchema } from "../tokens/reducers.js";
import { checkResuming, type StepOptions, type StepProgress, stepOptionsSchema } from "../training/step-options.js";
import { callbackSchema, countSchema, pathSchema, validate } from "../validation.js";
import { TUNES, TUNING_DEFAULTS, type Tune } from "./defaults.js";

export interface TuningProgress extends StepProgress {
  /** "saving" is reported once, after the last step. */
  phase: "training" | "saving";
  /** That have been read, with the rows that images take. */
  tokens: number;
}

/** For a decoder. */
export interface TuningOptions extends StepOptions {
  /** What learns. "lora", the default, is adapters on the blocks' matrices, and any projector. */
  tune?: Tune;
  /** For "lora": a matrix gains alpha / rank times its adapter. Default: 16, and twice the rank. */
  rank?: number;
  alpha?: number;
  /** For "whole": leaves the vision tower as it is, but for its projector. */
  freezeTower?: boolean;
  /** Multiplies the projector's rate. Default: 0.1 for "lora", else 1. */
  projectorRateScale?: number;
  /** The most tokens of a chat, with the rows that its images take. Default: the context length, up to 4,096. */
  maxLength?: number;
  /** A batch is run in parts of at most this many tokens, or of one chat. Default: 1,024. */
  tokensAtOnce?: number;
  /** Runs each layer again going backward, to save memory. The weights' bits are the same. Default: past 2 GiB. */
  checkpointActivations?: boolean;
  /** Of activations and products. Default: the model's, if it was loaded in one of these, else the device's faster one. */
  precision?: "auto" | "f32" | "bf16";
  /** Thins the images' tokens in training, and afterwards by default; null for none. Default: as the model was trained. */
  reducer?: Reducer | null;
  /** Joins a chat's texts as they are, as for a model without a chat template. */
  raw?: boolean;
  /** For the chat template, such as `{ enable_thinking: false }`. */
  templateVariables?: Readonly<Record<string, unknown>>;
  /** Saves the result in this folder, which the model then reads, in place of a temporary one. */
  out?: string;
  onProgress?: (progress: TuningProgress) => void;
}

const optionsSchema = stepOptionsSchema.extend({
  batchSize: countSchema.default(TUNING_DEFAULTS.batchSize),
  tune: z.enum(TUNES).default(TUNING_DEFAULTS.tune),
  rank: countSchema.max(1024).optional(),
  alpha: z.number().min(1e-6).max(1e6).optional(),
  freezeTower: z.boolean().optional(),
  projectorRateScale: z.number().min(0).max(1e6).optional(),
  maxLength: countSchema.min(2).optional(),
  tokensAtOnce: countSchema.default(TUNING_DEFAULTS.tokensAtOnce),
  checkpointActivations: z.boolean().optional(),
  precision: z.enum(["auto", "f32", "bf16"]).optional(),
  reducer: visualReducerSchema.nullish(),
  raw: z.boolean().optional(),
  templateVariables: z.record(z.string(), z.unknown()).optional(),
  out: pathSchema.optional(),
  onProgress: callbackSchema<(progress: TuningProgress) => void>().optional(),
});

export type CheckedTuningOptions = z.infer<typeof optionsSchema>;

export function checkTuningOptions(given: TuningOptions): CheckedTuningOptions {
  const options = validate(optionsSchema, given, "options for training a decoder");
  const { tune, rank, alpha, freezeTower } = options;
  if (tune !== "lora" && (rank ?? alpha) !== undefined)
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      `A rank and alpha belong to the tune "lora", not "${tune}". Leave them out.`,
    );
  if (tune !== "whole" && freezeTower === false)
    throw new SkiplaneError("INVALID_ARGUMENT", `Only the tune "whole" trains the vision tower, not "${tune}".`);
  checkResuming(options);
  return options;
}
