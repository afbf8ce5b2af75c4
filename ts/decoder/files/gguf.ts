// A decoder in a GGUF file. Its settings are restated as a config.json, so that each family is described once.

import * as z from "zod";
import type { Rotary } from "../../../lib/decoding.js";
import { SkiplaneError } from "../../errors.js";
import { type GgufTensor, type Metadata, openGguf } from "../../files/gguf.js";
import { readRange } from "../../files/read.js";
import { checkSupported, type Supported, unsupported } from "../../model/settings.js";
import { validate } from "../../validation.js";
import { showList } from "../../wording.js";
import { vocabularyFilesOfGguf } from "../text/gguf-files.js";
import { vocabularyOfGguf } from "../text/open.js";
import type { Vocabulary } from "../vocabulary.js";
import { gemma3Text } from "./families/gemma3.js";
import { gptNeox } from "./families/gpt-neox.js";
import { gpt2 } from "./families/gpt2.js";
import { mistral } from "./families/mistral.js";
import { qwen2, qwen3 } from "./families/qwen.js";
import {
  epsilonSchema,
  type Family,
  feedForwardSchema,
  type GgufSettings,
  headsSchema,
  inconsistent,
  type Json,
  type Layout,
  layersSchema,
  positionsSchema,
  widthSchema,
} from "./family.js";
import { blueprintOfGguf, type Names } from "./gguf-blueprint.js";
import type { DecoderFiles } from "./open.js";
import { baseSchema } from "./rotary.js";
import { gatherTensors } from "./tensors.js";

const COMMON_PARTS = {
  attentionNorm: "attn_norm",
  output: "attn_output",
  feedForwardNorm: "ffn_norm",
  down: "ffn_down",
};

const FUSED: Layout = {
  token: "token_embd",
  position: "position_embd",
  finalNorm: "output_norm",
  head: ["output"],
  blocks: "blk",
  parts: { ...COMMON_PARTS, queryKeyValue: "attn_qkv", up: "ffn_up" },
};

const GATED: Layout = {
  ...FUSED,
  parts: {
    ...COMMON_PARTS,
    query: "attn_q",
    key: "attn_k",
    value: "attn_v",
    queryNorm: "attn_q_norm",
    keyNorm: "attn_k_norm",
    up: "ffn_gate",
    gate: "ffn_up",
    attentionUpdateNorm: "post_attention_norm",
    feedForwardUpdateNorm: "post_ffw_norm",
  },
};

/** By `general.architecture`. Mistral's files say "llama" too, and Llama is Mistral without a window. */
const ARCHITECTURES = new Map<string, [Family, Layout, Names]>([
  ["llama", [mistral, { ...GATED, adjacentPairs: true }, ["llama", "LlamaForCausalLM", "model"]]],
  ["qwen2", [qwen2, GATED, ["qwen2", "Qwen2ForCausalLM", "model"]]],
  ["qwen3", [qwen3, GATED, ["qwen3", "Qwen3ForCausalLM", "model"]]],
  ["gemma3", [gemma3Text, GATED, ["gemma3_text", "Gemma3ForCausalLM", "model"]]],
  ["gptneox", [gptNeox, FUSED, ["gpt_neox", "GPTNeoXForCausalLM", "gpt_neox"]]],
  ["gpt2", [gpt2, FUSED, ["gpt2", "GPT2LMHeadModel", "transformer"]]],
]);

const SUPPORTED: Supported = {
  expert_count: [0],
  pooling_type: [0],
  attn_logit_softcapping: [0],
  final_logit_softcapping: [0],
  logit_scale: [0, 1],
  embedding_scale: [0, 1],
  residual_scale: [0, 1],
  "attention.causal": [true],
  "attention.scale": [0],
  "attention.temperature_scale": [0],
  "attention.clamp_kqv": [0],
  "attention.max_alibi_bias": [0],
  "rope.scaling.type": ["none", "linear", "yarn"],
  "rope.scaling.alpha": [0],
  "rope.scaling.attn_factor": [1],
  "rope.scaling.yarn_attn_factor": [null],
  "rope.scaling.yarn_ext_factor": [1],
  "rope.scaling.yarn_log_multiplier": [0],
};

/** Llama 3's scaling comes as a divisor for each frequency. */
const DIVISORS = "rope_freqs.weight";

const isForTokenizer = (key: string): boolean => key.startsWith("tokenizer.");

type Read = GgufSettings["read"];

function scalingOf(read: Read): Json | undefined {
  const optional = (key: string): number | undefined => read(`rope.${key}`, z.number().optional());
  const type = read("rope.scaling.type", z.string().default("linear"));
  const factor = optional("scaling.factor") ?? optional("scale_linear");
  if (type === "none" || !factor) return undefined;
  return {
    rope_type: type,
    factor,
    original_max_position_embeddings: optional("scaling.original_context_length"),
    beta_fast: optional("scaling.yarn_beta_fast"),
    beta_slow: optional("scaling.yarn_beta_slow"),
  };
}

function restate(type: string, family: Family, metadata: Metadata, found: Map<string, GgufTensor>, path: string): Json {
  const read: Read = (key, schema) =>
    validate(schema, metadata[`${type}.${key}`], `${type}.${key} in ${path}`, "INVALID_MODEL");
  const [width, heads] = [read("embedding_length", widthSchema), read("attention.head_count", headsSchema)];
  const headWidth = read("attention.key_length", widthSchema.default(width / heads));
  const isRms = family !== gpt2 && family !== gptNeox;
  const sizes = {
    hidden_size: width,
    intermediate_size: read("feed_forward_length", feedForwardSchema),
    num_hidden_layers: read("block_count", layersSchema),
    num_attention_heads: heads,
    head_dim: headWidth,
    max_position_embeddings: read("context_length", positionsSchema),
    rms_norm_eps: read(`attention.layer_norm_${isRms ? "rms_" : ""}epsilon`, epsilonSchema),
  };
  const own: Supported = { "attention.value_length": [headWidth] };
  if (family !== gptNeox) own["rope.dimension_count"] = [headWidth];
  if (family !== mistral && family !== gemma3Text) own["attention.sliding_window"] = [0];
  checkSupported(metadata, prefixed(type, own), path);
  return {
    ...sizes,
    vocab_size: found.get("token_embd.weight")?.shape[0],
    num_key_value_heads: read("attention.head_count_kv", headsSchema.default(heads)),
    attention_bias: found.has("blk.0.attn_output.bias"),
    mlp_bias: found.has("blk.0.ffn_down.bias"),
    tie_word_embeddings: true,
    sliding_window: read("attention.sliding_window", z.int().optional()) || null,
    rope_theta: read("rope.freq_base", baseSchema.default(10000)),
    rope_scaling: scalingOf(read),
    // The half keeps the product with the head's width from rounding down.
    partial_rotary_factor: Math.min(
      1,
      (read("rope.dimension_count", widthSchema.default(headWidth)) + 0.5) / headWidth,
    ),
    ...family.fromGguf?.({ ...sizes, read }),
  };
}

function prefixed(type: string, supported: Supported): Supported {
  return Object.fromEntries(Object.entries(supported).map(([key, values]) => [`${type}.${key}`, values]));
}

async function divided(rotaries: Rotary[], { path, offset, type, shape }: GgufTensor): Promise<Rotary[]> {
  const count = rotaries[0]?.frequencies.length;
  if (type !== "F32" || shape.join() !== `${count}`)
    throw inconsistent(path, `has ${DIVISORS} as [${shape.join(", ")}] in ${type}, which does not fit its heads`);
  const bytes = await readRange(path, offset, 4 * count);
  const divisors = Array.from({ length: count }, (_, pair) => bytes.readFloatLE(4 * pair));
  if (!divisors.every((divisor) => divisor >= 1e-3)) throw inconsistent(path, `has damaged values in ${DIVISORS}`);
  return rotaries.map(({ frequencies, gain }) => ({
    frequencies: frequencies.map((frequency, pair) => frequency / divisors[pair]),
    gain,
  }));
}

/** The lists are read only now, and are garbage once the vocabulary is built. */
export async function openGgufVocabulary(path: string): Promise<Vocabulary> {
  return vocabularyOfGguf((await openGguf(path, isForTokenizer)).metadata, path);
}

function checkWhole(metadata: Metadata, path: string): void {
  checkSupported(metadata, { "general.type": ["model"] }, path);
  if (Number(metadata["split.count"] ?? 1) <= 1) return;
  throw new SkiplaneError(
    "UNSUPPORTED_MODEL",
    `${path} is one of ${metadata["split.count"]} parts. Join them with \`llama-gguf-split --merge\`.`,
  );
}

export async function openGgufFile(path: string): Promise<DecoderFiles> {
  const { metadata, tensors } = await openGguf(path, (key) => !isForTokenizer(key));
  checkWhole(metadata, path);
  const type = validate(
    z.string(),
    metadata["general.architecture"],
    `general.architecture in ${path}`,
    "INVALID_MODEL",
  );
  const [family, layout, names] = ARCHITECTURES.get(type) ?? [];
  if (!family || !layout || !names)
    throw unsupported(path, "general.architecture", type, showList([...ARCHITECTURES.keys()]));
  checkSupported(metadata, prefixed(type, SUPPORTED), path);
  const found = tensors();
  const json = restate(type, family, metadata, found, path);
  const { config, tied } = family.readConfig(json, path);
  const divisors = found.get(DIVISORS);
  found.delete(DIVISORS);
  if (divisors) config.rotaries = await divided(config.rotaries, divisors);
  return {
    path,
    architecture: type,
    config,
    tensors: gatherTensors(found, layout, { config, tied }, path),
    openVocabulary: () => openGgufVocabulary(path),
    async openBlueprint() {
      const companions = vocabularyFilesOfGguf((await openGguf(path, isForTokenizer)).metadata, path);
      return blueprintOfGguf({ path, family, names, layout, found, json, config, tied }, companions);
    },
  };
}
