import * as z from "zod";
import type { ImageSource } from "../images/decode.js";
import { type Reducer, visualReducerSchema } from "../tokens/reducers.js";
import { countSchema, pathSchema, seedSchema, signalSchema } from "../validation.js";
import { Drafter } from "./drafters.js";
import { type KvPack, kvPackSchema } from "./vision/packing.js";
import type { Message } from "./vocabulary.js";

/**
 * A conversation, which goes through the chat template; a text, which is continued as it is; or token ids. A text or
 * ids have one `<image>` for each of their `images`.
 */
export type Prompt =
  | readonly Message[]
  | string
  | { text: string; images: readonly ImageSource[] }
  | { tokens: readonly number[]; images?: readonly ImageSource[] };

/** For a model that sees. They do nothing to a prompt without images. */
export interface VisionOptions {
  /** Thins the images' tokens. Make one with `reducers`. Default: the one that the model was trained with; null is none. */
  reducer?: Reducer | null;
  /** Keeps the images' keys and values as low-rank factors. */
  kvPack?: KvPack;
}

export interface ScoreOptions extends VisionOptions {
  signal?: AbortSignal;
}

/** The early exit of linear shortcuts. It changes the text. */
export interface TokenExit {
  /** A token leaves once its two best probabilities are about 0.9 times this apart. */
  lambda: number;
  /** A folder from `fitShortcuts`. Without one, a layer's output goes to the head as it is. */
  shortcuts?: string;
  /** Where it may leave. Default: the fitted layers, else all. */
  layers?: readonly number[];
}

export interface GenerateOptions extends VisionOptions {
  /** Default: 1,024, or what the context has room for. */
  maxTokens?: number;
  /** Default: 0, which is greedy. */
  temperature?: number;
  /** Keeps the likeliest tokens: this many; enough for this probability; those at least this share as likely as the best. */
  topK?: number;
  topP?: number;
  minP?: number;
  /** Above 1, weakens the tokens of the prompt and the answer so far. */
  repetitionPenalty?: number;
  /** Taken off the logits of the answer's tokens: once, and for each time that they came. */
  presencePenalty?: number;
  frequencyPenalty?: number;
  /** Added to these tokens' logits, by id. */
  logitBias?: Readonly<Record<number, number>>;
  /** Default: a new one for each call. */
  seed?: number;
  /** The answer ends before the first of these. */
  stop?: string | readonly string[];
  /** The tokens that end it. Default: the model's; with none, it runs to `maxTokens`. */
  stopTokens?: readonly number[];
  /** Asks for each token's log-probability, and for this many of the likeliest tokens, up to 20. */
  logProbabilities?: number;
  /** For the chat template, such as `{ enable_thinking: false }`. */
  templateVariables?: Readonly<Record<string, unknown>>;
  /** Default: `drafters.auto()`. */
  drafter?: Drafter;
  /** In place of a drafter. */
  earlyExit?: TokenExit;
  signal?: AbortSignal;
}

const tokenSchema = z
  .int()
  .min(0)
  .max(1 << 24);
const stopSchema = z.string().min(1).max(1024);
const penaltySchema = z.number().min(-100).max(100).optional();

export const tokensSchema = z.array(tokenSchema);

const imageSchema = z.union([pathSchema, z.instanceof(Uint8Array)], "expected a file's path, or its bytes");
const imagesSchema = z.array(imageSchema);

const partSchema = z.discriminatedUnion(
  "type",
  [
    z.object({ type: z.literal("text"), text: z.string() }),
    z.object({ type: z.literal("image"), image: imageSchema }),
    z.object({ type: z.literal("video"), frames: imagesSchema.min(1) }),
  ],
  'expected a part of the type "text", "image" or "video"',
);

/** Chooses by a look at the value, so that an error names the place inside it, as a union's would not. */
function chosenSchema<T>(choose: (value: unknown) => z.ZodType<T>): z.ZodType<T> {
  return z.unknown().transform((value, context) => {
    const { data, error } = choose(value).safeParse(value, { reportInput: true });
    context.issues.push(...((error?.issues ?? []) as z.core.$ZodRawIssue[]));
    return data as T;
  });
}

const partsSchema = z.array(partSchema);
const plainContentSchema = z.string("expected a text, or parts such as { type, text }");
const contentSchema = chosenSchema<Message["content"]>((value) =>
  Array.isArray(value) ? partsSchema : plainContentSchema,
);

export const messagesSchema = z.array(z.looseObject({ role: z.string(), content: contentSchema })).min(1);

const PROMPTS = {
  messages: messagesSchema,
  tokens: z.strictObject({ tokens: tokensSchema, images: imagesSchema.optional() }),
  text: z.strictObject({ text: z.string(), images: imagesSchema }),
  plain: z.string("expected a text, messages such as [{ role, content }], { text, images } or { tokens }"),
};

export const promptSchema = chosenSchema<Prompt>((value) => {
  if (Array.isArray(value)) return PROMPTS.messages;
  return PROMPTS[(["tokens", "text"] as const).find((key) => key in Object(value)) ?? "plain"];
});

export const visionOptionsShape = { reducer: visualReducerSchema.nullish(), kvPack: kvPackSchema.optional() };

export const generateOptionsSchema = z
  .strictObject({
    maxTokens: countSchema.optional(),
    temperature: z.number().min(0).max(100).optional(),
    topK: z
      .int()
      .min(0)
      .max(1 << 24)
      .optional(),
    topP: z.number().min(0).max(1).optional(),
    minP: z.number().min(0).max(1).optional(),
    repetitionPenalty: z.number().min(0.01).max(100).optional(),
    presencePenalty: penaltySchema,
    frequencyPenalty: penaltySchema,
    logitBias: z.record(z.string().regex(/^\d{1,8}$/), z.number().min(-1000).max(1000)).optional(),
    seed: seedSchema.optional(),
    stop: z
      .union([stopSchema, z.array(stopSchema).max(64)], "expected up to 64 texts of 1 to 1,024 characters")
      .optional(),
    stopTokens: tokensSchema.optional(),
    logProbabilities: z.int().min(0).max(20).optional(),
    templateVariables: z.record(z.string(), z.unknown()).optional(),
    drafter: z.custom<Drafter>((value) => value instanceof Drafter, "expected one from `drafters`").optional(),
    earlyExit: z
      .strictObject({
        lambda: z.number().min(-2).max(2),
        shortcuts: pathSchema.optional(),
        layers: z.array(countSchema).optional(),
      })
      .optional(),
    ...visionOptionsShape,
    signal: signalSchema.optional(),
  })
  .refine(({ drafter, earlyExit }) => !earlyExit || !drafter || drafter.name === "off", {
    error: "expected no drafter beside an early exit",
    path: ["earlyExit"],
  });
