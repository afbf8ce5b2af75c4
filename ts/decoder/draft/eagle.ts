// Drafts as EAGLE and EAGLE-2 publish them (Li et al., 2024): Llama's config.json, and `fc` and `layers.I.*`.
import { join } from "node:path";
import * as z from "zod";
import { SkiplaneError } from "../../errors.js";
import { readJsonIfPresent, statIfPresent } from "../../files/read.js";
import { openSafetensors } from "../../files/safetensors.js";
import { CONFIG_FILE } from "../../model/config.js";
import { WEIGHTS_FILE } from "../../model/weights.js";
import { validate } from "../../validation.js";
import { grouped } from "../../wording.js";
import { LLAMA_LAYOUT, llama } from "../files/families/llama.js";
import { type FoundTensor, Gatherer } from "../files/tensors.js";
import type { DecoderModel } from "../model.js";
import { configOf, draftShapeSchema, NO_COMPRESSION, type StoredDraft } from "./config.js";

const PICKLED_FILE = "pytorch_model.bin";
const FIRST_NORM = "layers.0.input_layernorm.weight";
/** Copies of the model's own tensors, and a table that older versions saved. */
const SPARE = /^(embed_tokens|lm_head)\.weight$|\.inv_freq$/;
const EAGLE_3_TENSOR = /^(midlayer\.|d2t$|t2d$)|\.hidden_norm\./;

/** The file that would hold such a draft's weights. */
export async function eagleWeightsOf(folder: string): Promise<string | undefined> {
  for (const name of [WEIGHTS_FILE, PICKLED_FILE])
    if (await statIfPresent(join(folder, name))) return join(folder, name);
  return undefined;
}

/** Nothing if they are not a draft's. */
export async function openEagleWeights(path: string): Promise<Map<string, FoundTensor> | undefined> {
  const stored: Map<string, FoundTensor> = path.endsWith(PICKLED_FILE)
    ? await (await import("../../files/torch.js")).openTorchFile(path)
    : (await openSafetensors(path)).tensors;
  const found = new Map([...stored].map(([name, tensor]) => [name.replace(/^model\./, ""), tensor]));
  return found.has("fc.weight") ? found : undefined;
}

export async function readEagle(
  model: DecoderModel,
  folder: string,
  found: Map<string, FoundTensor>,
): Promise<StoredDraft> {
  if ([...found.keys()].some((name) => EAGLE_3_TENSOR.test(name))) {
    throw new SkiplaneError(
      "UNSUPPORTED_MODEL",
      `${folder} is an EAGLE-3 draft, which reads three of its model's layers. Skiplane supports those of EAGLE and ` +
        "EAGLE-2. Choose one of them, or make a draft with `skiplane distill`.",
    );
  }
  const path = join(folder, CONFIG_FILE);
  const json = await readJsonIfPresent(path);
  if (json === undefined)
    throw new SkiplaneError("INVALID_MODEL", `${folder} has no ${CONFIG_FILE}. Get a fresh copy.`);
  const theirs = llama.readConfig(validate(z.looseObject({}), json, path, "INVALID_MODEL"), path).config;
  const { width, vocabulary } = model.parts.config;
  if (theirs.width !== width || theirs.vocabulary !== vocabulary) {
    throw new SkiplaneError(
      "INVALID_MODEL",
      `The draft in ${folder} is for another model: one of width ${theirs.width} with ${grouped(theirs.vocabulary)} ` +
        `tokens, but ${model.parts.name} has ${width} and ${grouped(vocabulary)}. Choose the draft that was made for it.`,
    );
  }
  // The tensors say more surely than the settings `bias` and `qkv_bias`, which some drafts leave out.
  const parts = {
    attentionBiased: found.has("layers.0.self_attn.q_proj.bias"),
    normsInput: found.has(FIRST_NORM),
    fuseBiased: found.has("fc.bias"),
  };
  const given = { ...theirs, rotary: theirs.rotaries[0], ...parts, ...NO_COMPRESSION };
  const shape = validate(draftShapeSchema, given, path, "INVALID_MODEL");
  const config = configOf(model, shape, path);

  const gatherer = new Gatherer(found, LLAMA_LAYOUT, config.stack, folder);
  gatherer.stored["fuse.weight"] = [gatherer.take("fc.weight", [width, 2 * width])];
  if (shape.fuseBiased) gatherer.stored["fuse.bias"] = [gatherer.take("fc.bias", [width])];
  for (let index = 0; index < shape.layers; index++) gatherer.block(index, index, index > 0 || shape.normsInput);
  return { shape, config, tensors: gatherer.finish((name) => SPARE.test(name)) };
}
