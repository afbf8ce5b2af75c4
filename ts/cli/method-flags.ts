// The flags of reducers, packing and attacks, as the library's options.
import type { VisionOptions } from "../decoder/options.js";
import { kvPackSchema } from "../decoder/vision/packing.js";
import { SkiplaneError } from "../errors.js";
import { type AttackOptions, attackSchema } from "../robustness/attack.js";
import { type LearningOptions, type Reducer, reducerSchema, visualReducerSchema } from "../tokens/reducers.js";
import { validate } from "../validation.js";
import { show } from "../wording.js";
import type { ComputeFlags } from "./flags.js";

export interface AttackFlags extends Pick<AttackOptions, "epsilon" | "stepSize"> {
  attack?: string;
  attackSteps?: number;
}

function withoutBlanks(settings: object): object {
  return Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== undefined));
}

/** "name" or "name:number". Whatever else follows the colon fails as a number. */
function nameAndNumber(text?: string): [string | undefined, number | undefined] {
  const [name, ...rest] = text?.split(":") ?? [];
  return [name, rest.length > 0 ? Number(rest.join(":") || "none") : undefined];
}

/** The settings that stay text, even where they look like numbers. */
const TEXTS = ["clip", "order"];
/** Of numbers. */
const LISTS = ["filters", "stages"];

function valueOfText(key: string, text: string): unknown {
  if (key === "keywords") return text.split("+");
  if (LISTS.includes(key)) return text === "none" ? [] : text.split("+").map((item) => valueOfText("", item));
  if (TEXTS.includes(key)) return text;
  if (text === "true" || text === "false") return text === "true";
  return Number.isNaN(Number(text)) ? text : Number(text);
}

/** From "key=value" each. `first` is the key of what the flag gives before them. */
export function settingsOf(pairs: readonly string[], flag: string, first = "name"): Record<string, unknown> {
  const entries = pairs.map((pair) => {
    const [, key, text] = /^(\w+)=(\s*\S.*)$/.exec(pair) ?? [];
    if (key && key !== first) return [key, valueOfText(key, text)];
    throw new SkiplaneError("INVALID_ARGUMENT", `Expected each setting of ${flag} as key=value, got ${show(pair)}.`);
  });
  return Object.fromEntries(entries);
}

/** "name:keep,key=value,...", where the keep and the settings may each be left out. */
function parseReduce(text: string): { name: string; keep?: unknown } {
  const [, name, list] = /^([^:,]*)(?:[:,](.*))?$/s.exec(text) ?? [];
  const pairs = list?.split(",") ?? [];
  const keep = pairs[0]?.includes("=") ? undefined : pairs.shift();
  return { ...(keep !== undefined && { keep: valueOfText("keep", keep) }), ...settingsOf(pairs, "--reduce"), name };
}

export interface VisionFlags extends Pick<ComputeFlags, "reduce" | "seed"> {
  kvRank?: string;
}

function visualReducerOf({ reduce, seed }: VisionFlags): Reducer | null | undefined {
  if (reduce === undefined) return undefined;
  if (reduce === "off") return null;
  const given = parseReduce(reduce);
  return validate(visualReducerSchema, given.name === "random" ? { seed, ...given } : given, "reducer");
}

/** A decoder's. */
export function visionOptionsOf(flags: VisionFlags): VisionOptions {
  const [reducer, { kvRank }] = [visualReducerOf(flags), flags];
  if (kvRank === undefined) return { reducer };
  const [rank, ...pairs] = kvRank.split(",");
  const packing = { ...settingsOf(pairs, "--kv-rank", "rank"), rank: valueOfText("rank", rank) };
  return { reducer, kvPack: validate(kvPackSchema, packing, "--kv-rank") };
}

/** A classifier's. */
export function reducerOf(flags: ComputeFlags & LearningOptions): Reducer | null | undefined {
  const { reduce, reduceAfter: after, estimator, sampler, temperature, penalty } = flags;
  const settings = withoutBlanks({ after, estimator, sampler, temperature, penalty });
  if (reduce !== undefined && reduce !== "off")
    return validate(reducerSchema, { ...parseReduce(reduce), ...settings }, "reducer");
  if (Object.keys(settings).length === 0) return reduce === "off" ? null : undefined;
  throw new SkiplaneError("INVALID_ARGUMENT", "A reducer's settings need a reducer. Name one with --reduce.");
}

export function attackOf({ attack, epsilon, stepSize, attackSteps: steps }: AttackFlags): AttackOptions | undefined {
  const [kind, layer] = nameAndNumber(attack);
  const given = withoutBlanks({ kind, layer, epsilon, stepSize, steps });
  return Object.keys(given).length > 0 ? validate(attackSchema, given, "attack") : undefined;
}
