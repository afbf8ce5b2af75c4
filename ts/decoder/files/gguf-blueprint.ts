// A GGUF file's model as a Hugging Face folder would hold it.
import type { Rotary } from "../../../lib/decoding.js";
import { SkiplaneError } from "../../errors.js";
import type { GgufTensor } from "../../files/gguf.js";
import { prettyJson } from "../../files/json.js";
import type { Blueprint } from "./blueprint.js";
import type { Architecture, Family, Json, Layout } from "./family.js";
import { llama3ScalingOf } from "./rotary.js";
import { type FoundTensor, gatherTensors } from "./tensors.js";

/** What `transformers` calls a family: its `model_type`, its class, and the part of that which has all but the head. */
export type Names = [type: string, name: string, wrapper: string];

export interface RestatedGguf extends Architecture {
  path: string;
  family: Family;
  names: Names;
  /** The file's own. */
  layout: Layout;
  found: ReadonlyMap<string, GgufTensor>;
  /** Its settings under the names of config.json, but for what divides its rotaries' frequencies. */
  json: Json;
}

/** A setting that `transformers` wants as a float, and that JavaScript writes as an integer. */
const WHOLE_FLOAT = /"(\w*(factor|theta|freq|eps|epsilon|pct|base)|beta_\w+)": \d+(?=,?$)/gm;

function renamed({ layout: from, family, names: [, , wrapper], found }: RestatedGguf): Map<string, FoundTensor> {
  const to = family.layout;
  const tops = new Map([
    ...(["token", "position", "finalNorm"] as const).map((key) => [from[key], `${wrapper}.${to[key]}`] as const),
    [from.head[0], to.head[0]],
  ]);
  const parts = new Map(Object.entries(from.parts).map(([part, name]) => [name, Object(to.parts)[part] as string]));
  const tensors = [...found].map(([name, { shape }]): [string, FoundTensor] => {
    const [, index, stem, suffix] = /^(?:blk\.(\d+)\.)?(.+)\.(\w+)$/.exec(name) ?? [];
    const inBlock = index !== undefined;
    const path = `${inBlock ? `${wrapper}.${to.blocks}.${index}.${parts.get(stem)}` : tops.get(stem)}.${suffix}`;
    return [path, { path, offset: 0, type: "F32", shape: inBlock && to.transposed ? shape.toReversed() : shape }];
  });
  return new Map(tensors);
}

const turnAlike = (a: Rotary, b: Rotary): boolean =>
  a.gain === b.gain && a.frequencies.every((frequency, pair) => Math.abs(frequency / b.frequencies[pair] - 1) < 1e-5);

function configOf({ path, family, names: [type, name], found, json, config }: RestatedGguf): Json {
  const { partial_rotary_factor: share, sliding_window: window, ...rest } = json;
  const isMistral = type === "llama" && window !== null;
  const plain = {
    architectures: [isMistral ? "MistralForCausalLM" : name],
    model_type: isMistral ? "mistral" : type,
    ...rest,
    ...(window !== null && { sliding_window: window }),
    // The only family that turns a part of each head. `transformers` reads no other names for it here.
    ...(type === "gpt_neox" && { rotary_pct: share, rotary_emb_base: json.rope_theta }),
    tie_word_embeddings: !found.has("output.weight"),
  };
  const rotariesOf = (settings: Json): Rotary[] => family.readConfig(settings, path).config.rotaries;
  const fits = (settings: Json): boolean =>
    rotariesOf(settings).every((rotary, layer) => turnAlike(rotary, config.rotaries[layer]));
  if (fits(plain)) return plain;
  const scaled = {
    ...plain,
    rope_scaling: llama3ScalingOf(rotariesOf(plain)[0], config.rotaries[0], config.positions),
  };
  if (scaled.rope_scaling && fits(scaled)) return scaled;
  throw new SkiplaneError(
    "UNSUPPORTED_MODEL",
    `${path} scales its rotary positions in a way that config.json cannot state. Use the model's Hugging Face folder.`,
  );
}

export function blueprintOfGguf(gguf: RestatedGguf, companions: Blueprint["companions"]): Blueprint {
  const tensors = renamed(gguf);
  const unwrapped = new Map([...tensors].map(([name, tensor]) => [name.replace(`${gguf.names[2]}.`, ""), tensor]));
  const places = gatherTensors(unwrapped, gguf.family.layout, gguf, gguf.path);
  return { config: prettyJson(configOf(gguf)).replace(WHOLE_FLOAT, "$&.0"), companions, tensors, places };
}
