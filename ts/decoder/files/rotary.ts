// Rotary positions (Su et al., 2021) and their scalings, as `transformers` computes them.

import * as z from "zod";
import type { Rotary } from "../../../lib/decoding.js";
import { unsupported } from "../../model/settings.js";
import { validate } from "../../validation.js";
import { showList } from "../../wording.js";
import { inconsistent, type Json } from "./family.js";
import { FULL, SLIDING } from "./windows.js";

const factorSchema = z.number().min(1e-3).max(1e9);
const lengthSchema = z.int().min(1);
export const baseSchema = z.number().gt(1);

/** `transformers` 5 has it all in `rope_parameters`. Version 4 has `rope_scaling`, and the base beside it. */
export const ROTARY_FIELDS = {
  rope_parameters: z.looseObject({}).nullish(),
  rope_scaling: z.looseObject({}).nullish(),
  rope_theta: baseSchema.nullish(),
  partial_rotary_factor: z.number().nullish(),
  original_max_position_embeddings: lengthSchema.nullish(),
};
type Fields = z.infer<z.ZodObject<typeof ROTARY_FIELDS>>;

const commonSchema = z.object({
  rope_type: z.string().nullish(),
  type: z.string().nullish(),
  rope_theta: baseSchema,
  partial_rotary_factor: z.number().gt(0).max(1).default(1),
});

const llama3Schema = z.object({
  factor: factorSchema,
  low_freq_factor: factorSchema,
  high_freq_factor: factorSchema,
  original_max_position_embeddings: lengthSchema,
});

const yarnSchema = z.object({
  rope_theta: baseSchema,
  factor: factorSchema.nullish(),
  original_max_position_embeddings: lengthSchema,
  attention_factor: factorSchema.nullish(),
  mscale: z.number().min(0).nullish(),
  mscale_all_dim: z.number().min(0).nullish(),
  beta_fast: z.number().min(0).nullish(),
  beta_slow: z.number().min(0).nullish(),
  truncate: z.boolean().default(true),
});

type Read = <T>(schema: z.ZodType<T>) => T;
type Scaling = (frequencies: number[], read: Read, positions: number) => Rotary;

const ramp = (value: number, from: number, to: number): number =>
  value <= from ? 0 : value >= to ? 1 : (value - from) / (to - from);

/** `share` of the frequency is divided by `factor`. */
const slowed = (frequency: number, factor: number, share: number): number => frequency * (1 - share + share / factor);

const unscaled: Scaling = (frequencies) => ({ frequencies, gain: 1 });

/** Chen et al., 2023. */
const linear: Scaling = (frequencies, read) => {
  const { factor } = read(z.object({ factor: factorSchema }));
  return { frequencies: frequencies.map((frequency) => frequency / factor), gain: 1 };
};

/** Slows the pairs that made few turns in the original context. */
const llama3: Scaling = (frequencies, read) => {
  const { factor, low_freq_factor: few, high_freq_factor: many, ...rest } = read(llama3Schema);
  const turns = (frequency: number): number => (frequency * rest.original_max_position_embeddings) / (2 * Math.PI);
  return { frequencies: frequencies.map((each) => slowed(each, factor, 1 - ramp(turns(each), few, many))), gain: 1 };
};

/** Llama 3's own, where the context is longer. */
const LLAMA3_ORIGINAL_POSITIONS = 8192;

/** The settings under which `llama3` would make `scaled` of `plain`, if any would. */
export function llama3ScalingOf(plain: Rotary, scaled: Rotary, positions: number): Json | undefined {
  const original = Math.min(LLAMA3_ORIGINAL_POSITIONS, Math.floor(positions / 2));
  const kept = scaled.frequencies.map((frequency, pair) => frequency / plain.frequencies[pair]);
  const least = Math.min(...kept);
  // Both fall from pair to pair. The ramp is a line through the pairs that are partly slowed.
  const heights = kept.map((share) => (share - least) / (1 - least));
  const turns = plain.frequencies.map((frequency) => (frequency * original) / (2 * Math.PI));
  const [first, end] = [heights.findIndex((height) => height < 1 - 1e-6), heights.findIndex((height) => height < 1e-6)];
  if (first < 0) return undefined;
  const widthBetween = (a: number, b: number): number =>
    a < 0 ? Infinity : (turns[a] - turns[b]) / (heights[a] - heights[b]);
  const steepest = Math.min(
    turns[first],
    widthBetween(first - 1, first),
    end > first ? widthBetween(first, end) : Infinity,
  );
  const width = end - first > 1 ? widthBetween(first, end - 1) : steepest;
  const at = Math.max(first, end - 1);
  const few = turns[at] - heights[at] * width;
  const [factor, low_freq_factor, high_freq_factor] = [1 / least, few, few + width].map((each) =>
    Number(each.toPrecision(7)),
  );
  return { rope_type: "llama3", factor, low_freq_factor, high_freq_factor, original_max_position_embeddings: original };
}

/** Peng et al., 2023. */
const yarn: Scaling = (frequencies, read, positions) => {
  const settings = read(yarnSchema);
  const { original_max_position_embeddings: original, rope_theta: base, mscale, mscale_all_dim: mscaleAll } = settings;
  const factor = settings.factor ?? positions / original;
  const pairs = frequencies.length;
  const pairMaking = (turns: number): number => (pairs * Math.log(original / (2 * Math.PI * turns))) / Math.log(base);
  let [first, last] = [pairMaking(settings.beta_fast || 32), pairMaking(settings.beta_slow || 1)];
  if (settings.truncate) [first, last] = [Math.floor(first), Math.ceil(last)];
  [first, last] = [Math.max(first, 0), Math.min(last, 2 * pairs - 1)];
  const share = (pair: number): number => ramp((pair - first) / (last - first || 0.001), 0, 1);
  const gainAt = (scale: number): number => 1 + 0.1 * scale * Math.log(Math.max(factor, 1));
  return {
    frequencies: frequencies.map((frequency, pair) => slowed(frequency, factor, share(pair))),
    gain: settings.attention_factor ?? (mscale && mscaleAll ? gainAt(mscale) / gainAt(mscaleAll) : gainAt(1)),
  };
};

const SCALINGS = new Map<string, Scaling>([
  ["default", unscaled],
  ["linear", linear],
  ["llama3", llama3],
  ["yarn", yarn],
  // It starts to act past max_position_embeddings, where the context ends.
  ["dynamic", unscaled],
]);

/** Both spellings as one table. `given` is the table in the file, and `usual` has the family's defaults. */
export function rotaryParameters(
  fields: Fields,
  usual: Json,
  given: Json | null | undefined = Object.keys(fields.rope_scaling ?? {}).length > 0
    ? fields.rope_scaling
    : fields.rope_parameters,
): Json {
  const { rope_theta, partial_rotary_factor, original_max_position_embeddings } = fields;
  const tables = [usual, { rope_theta, partial_rotary_factor }, given ?? {}, { original_max_position_embeddings }];
  return Object.fromEntries(
    tables.flatMap(Object.entries).filter(([, value]) => value !== null && value !== undefined),
  );
}

interface Heads {
  headWidth: number;
  positions: number;
  /** Whether the family can turn only a part of each head. */
  partial?: boolean;
}

export function rotaryOf(parameters: Json, { headWidth, positions, partial }: Heads, path: string): Rotary {
  const whole = { original_max_position_embeddings: positions, ...parameters };
  const read: Read = (schema) => validate(schema, whole, `rotary settings in ${path}`, "INVALID_MODEL");
  const { rope_type, type, rope_theta: base, partial_rotary_factor: share } = read(commonSchema);
  const nested = [FULL, SLIDING].find((key) => key in parameters);
  if (nested) throw unsupported(path, "rope_parameters", nested, "one table for all layers in this family");
  const name = rope_type ?? type ?? "default";
  const scaling = SCALINGS.get(name);
  if (!scaling) throw unsupported(path, "rope_type", name, showList([...SCALINGS.keys()]));
  if (share !== 1 && !partial) throw unsupported(path, "partial_rotary_factor", share, "1 in this family");
  const width = Math.floor(headWidth * share);
  if (width === 0 || width % 2 !== 0) throw inconsistent(path, `turns ${width} elements of a head, which do not pair`);
  // Rounded at each step as in training, because a late position multiplies any difference.
  const { fround } = Math;
  const frequencyOf = (_: unknown, pair: number): number => fround(1 / fround(base ** fround((2 * pair) / width)));
  return scaling(Array.from({ length: width / 2 }, frequencyOf), read, positions);
}
