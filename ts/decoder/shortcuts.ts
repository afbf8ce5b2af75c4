// A decoder's linear shortcuts: fitting them, and the file that keeps them.
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import * as z from "zod";
import type { StoredTensor } from "../../lib/decoding.js";
import { SkiplaneError, withFileErrors } from "../errors.js";
import { replaceFile } from "../files/atomic.js";
import { parseJson, statIfPresent } from "../files/read.js";
import { openSafetensors, serializeSafetensors, type TensorStream } from "../files/safetensors.js";
import { checkWritable } from "../model/save.js";
import { runJob } from "../native.js";
import { shuffled } from "../training/sampling.js";
import { checkFormat, countSchema, validate } from "../validation.js";
import { counted } from "../wording.js";
import { hasIdentity, identityOf, identitySchema } from "./identity.js";
import type { DecoderModel } from "./model.js";

export const SHORTCUTS_FILE = "shortcuts.safetensors";
const FORMAT = "skiplane-shortcuts";
const VERSION = 1;

const USUAL_LAYERS = 5;
const LONGEST_TEXT = 512;
/** In tokens for each unknown of a matrix's row. Past the most, the fit gains little. */
const FEWEST_SAMPLES = 2;
const MOST_SAMPLES = 32;
const HELD_BACK_TOKENS = 1000;

const stateSchema = z.object({
  model: identitySchema,
  meanLength: z.number().min(1),
  layers: z.array(z.object({ layer: countSchema, agreement: z.number() })).min(1),
});

export interface ShortcutsResult {
  /** Those that were fitted on. */
  tokens: number;
  /** How often each layer's shortcut has the model's best token, on texts that were held back. */
  layers: { layer: number; agreement: number }[];
}

export interface Shortcuts extends Pick<z.infer<typeof stateSchema>, "meanLength" | "layers"> {
  /** Changes with the file. */
  stamp: string;
  matrixOf(layer: number): StoredTensor;
}

function spreadLayers(layers: number): number[] {
  const all = Array.from({ length: USUAL_LAYERS }, (_, index) =>
    Math.ceil(((index + 1) * layers) / (USUAL_LAYERS + 1)),
  );
  return [...new Set(all)].filter((layer) => layer < layers);
}

/** Takes whole texts, cut to the longest, until there are this many tokens. */
function takeTokens(
  model: DecoderModel,
  texts: Iterator<string>,
  wanted: number,
): { runs: Int32Array[]; tokens: number } {
  const { vocabulary, config } = model.parts;
  const taken = { runs: [] as Int32Array[], tokens: 0 };
  while (taken.tokens < wanted) {
    const { done, value } = texts.next();
    if (done) break;
    const ids = vocabulary.encode(value, { addSpecial: true }).slice(0, Math.min(LONGEST_TEXT, config.positions));
    if (ids.length < 2) continue;
    taken.runs.push(Int32Array.from(ids));
    taken.tokens += ids.length - 1;
  }
  return taken;
}

export async function fitShortcuts(
  model: DecoderModel,
  texts: readonly string[],
  folder: string,
  { layers = spreadLayers(model.parts.config.layers), signal }: { layers?: number[]; signal?: AbortSignal },
): Promise<ShortcutsResult> {
  const { width } = model.parts.config;
  const path = join(folder, SHORTCUTS_FILE);
  await checkWritable(folder);
  if (await statIfPresent(path)) await readState(path);
  const order = shuffled(texts, 0, 0);
  const tenth = Math.ceil(order.length / 10);
  const heldBack = takeTokens(model, order.slice(0, tenth).values(), HELD_BACK_TOKENS);
  const { runs, tokens } = takeTokens(model, order.slice(tenth).values(), MOST_SAMPLES * width);
  if (tokens < FEWEST_SAMPLES * width || layers.length === 0) {
    throw new SkiplaneError(
      "INVALID_DATA",
      `Fitting shortcuts takes an early layer, and several texts with ${counted(FEWEST_SAMPLES * width, "token")} ` +
        `besides the tenth that is held back, but got ${tokens}.`,
    );
  }
  const fitted = await runJob(() => model.native.fitShortcuts(model.number, layers, runs, heldBack.runs), signal);

  const agreements = fitted.map(({ agreement }, index) => ({ layer: layers[index], agreement }));
  // The mean, over the tokens, of how many there are up to each.
  const meanLength = runs.reduce((sum, { length }) => sum + ((length - 1) * (length + 2)) / 2, 0) / tokens;
  const skiplane = JSON.stringify({
    format: FORMAT,
    version: VERSION,
    model: identityOf(model),
    meanLength,
    layers: agreements,
  });
  const tensors = new Map<string, TensorStream>();
  for (const [index, { matrix }] of fitted.entries()) {
    async function* pieces(): AsyncGenerator<Uint8Array> {
      yield new Uint8Array(matrix.buffer);
    }
    tensors.set(`shortcuts.${layers[index] - 1}.weight`, { type: "F32", shape: [width, width], pieces });
  }
  await withFileErrors(`make ${folder}`, () => mkdir(folder, { recursive: true }));
  await replaceFile(path, serializeSafetensors({ tensors, metadata: { skiplane } }));
  return { tokens, layers: agreements };
}

async function readState(path: string) {
  const { tensors, metadata } = await openSafetensors(path);
  const state = parseJson(metadata.skiplane ?? "{}", path);
  checkFormat(state, FORMAT, VERSION, path);
  return { ...validate(stateSchema, state, path, "INVALID_MODEL"), tensors };
}

export async function readShortcuts(model: DecoderModel, folder: string): Promise<Shortcuts> {
  const path = join(folder, SHORTCUTS_FILE);
  const facts = await statIfPresent(path);
  if (!facts)
    throw new SkiplaneError(
      "MODEL_NOT_FOUND",
      `${folder} has no ${SHORTCUTS_FILE}. Fit them with \`skiplane calibrate\`.`,
    );
  const { model: theirs, meanLength, layers, tensors } = await readState(path);
  if (!hasIdentity(model, theirs)) {
    throw new SkiplaneError(
      "INVALID_MODEL",
      `The shortcuts in ${folder} are for another model. Fit them again for this one.`,
    );
  }
  const matrixOf = (layer: number): StoredTensor => {
    const tensor = tensors.get(`shortcuts.${layer - 1}.weight`);
    if (tensor?.type === "F32" && tensor.shape.join() === [theirs.width, theirs.width].join())
      return { path, offset: tensor.offset, encoding: "F32", rows: theirs.width, columns: theirs.width };
    const fitted = layers.map((each) => each.layer).join(", ");
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      `Expected a layer that ${folder} has a shortcut for (${fitted}), got ${layer}.`,
    );
  };
  return { meanLength, layers, matrixOf, stamp: `${path} ${facts.ino} ${facts.mtimeMs}` };
}
