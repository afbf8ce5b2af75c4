import * as z from "zod";
import type { Compressor } from "../../lib/tuning.js";
import { compressionShape } from "../decoder/draft/config.js";
import { type Reducer, visualReducerSchema } from "../tokens/reducers.js";
import { callbackSchema, countSchema, pathSchema, seedSchema, signalSchema } from "../validation.js";

export interface DistillProgress {
  /** The model makes lessons, the draft learns them, and at last it is tried on the held-back prompts. */
  phase: "teaching" | "learning" | "measuring";
  /** Of the time, or of the steps. */
  share: number;
  step: number;
  /** Of the answers that have become lessons. */
  tokens: number;
  /** A running mean. Not before the first step. */
  loss?: number;
}

export interface DistillOptions {
  /** The draft's folder. */
  out: string;
  /** Default: 10. At least one step is taken, and measuring comes on top. */
  minutes?: number;
  /** In place of `minutes`. The same seed then gives the same draft. */
  steps?: number;
  /** A draft to go on from, which keeps its shape and its compressor. */
  from?: string;
  /** The peak. Default: by the model's width. */
  learningRate?: number;
  /** The answers' tokens in a step, made up of whole lessons. Default: 1,024. */
  batchTokens?: number;
  /** How often a lesson is learnt. 1 is the paper's online form, which keeps none for later. Default: 12. */
  reuse?: number;
  /** Of the device's memory, for the lessons that wait. `sequences` more always fit. Default: 2,048. */
  poolMegabytes?: number;
  /** How many of the commonest tokens the draft can guess. Default: about 14 times the model's width. */
  shortlist?: number;
  /** Of the cross-entropy with the model's distribution, and of the features' smooth L1. Defaults: 0.1 and 1. */
  logitWeight?: number;
  featureWeight?: number;
  /** Of the model's own answers, which are sampled, so that few prompts still give varied text. Defaults: 256 and 0.6. */
  maxTokens?: number;
  temperature?: number;
  /** How many prompts are answered at once. Default: 32. */
  sequences?: number;
  /** Prompts are continued as they are, without the chat template. */
  raw?: boolean;
  /** The model answers every row itself, in place of its last answer. */
  ownAnswers?: boolean;
  /** The rows that are only measured on. Default: a tenth, from 1 to 16. */
  holdBack?: number;
  /** How the draft's view of the images is shortened. Default: "selected" for a model that sees. */
  compressor?: Compressor;
  /** N patches become N / ratio rows, or the resampler's `queries`. Defaults: 20, 20, 3 and 2. */
  pruningRatio?: number;
  poolingRatio?: number;
  convolutionRatio?: number;
  queries?: number;
  /** The one that the model will generate with. Default: as for `generate`. */
  reducer?: Reducer | null;
  /** Of the draft's training. Default: "auto", the device's faster one. */
  precision?: "auto" | "f32" | "bf16";
  seed?: number;
  onProgress?: (progress: DistillProgress) => void;
  /** What has been learnt is saved before the call rejects. */
  signal?: AbortSignal;
}

export const USUAL_MINUTES = 10;

const weightSchema = z.number().min(0).max(1000);

export const distillOptionsSchema = z
  .strictObject({
    out: pathSchema,
    minutes: z.number().positive().max(1e6).optional(),
    steps: countSchema.or(z.literal(0)).optional(),
    from: pathSchema.optional(),
    learningRate: z.number().positive().max(1).optional(),
    batchTokens: countSchema.max(1 << 20).default(1024),
    reuse: countSchema.max(1000).default(12),
    poolMegabytes: z.number().positive().default(2048),
    shortlist: countSchema.min(2).optional(),
    logitWeight: weightSchema.default(0.1),
    featureWeight: weightSchema.default(1),
    maxTokens: countSchema.min(2).default(256),
    temperature: z.number().min(0).max(100).default(0.6),
    sequences: countSchema.max(1024).default(32),
    raw: z.boolean().default(false),
    ownAnswers: z.boolean().default(false),
    holdBack: countSchema.optional(),
    ...compressionShape,
    compressor: compressionShape.compressor.optional(),
    reducer: visualReducerSchema.nullish(),
    precision: z.enum(["auto", "f32", "bf16"]).default("auto"),
    seed: seedSchema.default(0),
    onProgress: callbackSchema<(progress: DistillProgress) => void>().optional(),
    signal: signalSchema.optional(),
  })
  .refine(({ minutes, steps }) => minutes === undefined || steps === undefined, {
    error: "expected no steps beside minutes",
    path: ["steps"],
  })
  .refine(({ from, compressor }) => from === undefined || compressor === undefined, {
    error: "expected no compressor for a draft that has one",
    path: ["compressor"],
  })
  .refine(({ logitWeight, featureWeight }) => logitWeight + featureWeight > 0, {
    error: "expected one of the losses to have a weight",
    path: ["featureWeight"],
  });

export type DistillSettings = z.infer<typeof distillOptionsSchema>;
