// Each family of LLaVA beside transformers, on photographs: pixels, image features, logits and greedy tokens.
import { basename, join } from "node:path";
import { arrayBuffer } from "node:stream/consumers";
import { Decoder } from "skiplane";
import { makeOpening } from "../../dist/decoder/vision/opening.js";
import { openSafetensors } from "../../dist/files/safetensors.js";
import { printTable } from "../bench/report.mjs";
import { run, ScriptError } from "../support/process.mjs";
import { installEnvironment, PEER_ENVIRONMENT } from "../support/python.mjs";

/** @typedef {{ messages: import("skiplane").Message[], rows: number, tokens: number[], file: string }} Case */

const TOLERANCES = { pixels: 0, features: 1e-4, logits: 1e-4 };

/**
 * @param {ArrayLike<number>} actual
 * @param {Float32Array} expected
 */
export function largestError(actual, expected) {
  if (actual.length !== expected.length) return Infinity;
  return expected.reduce((largest, value, at) => Math.max(largest, Math.abs(value - actual[at])), 0);
}

/**
 * @param {Decoder} decoder
 * @param {Case} given
 */
export async function compare(decoder, { messages, rows, tokens, file }) {
  // The declarations leave out what is internal.
  const { model } = /** @type {Decoder & { model: Parameters<typeof makeOpening>[0] }} */ (decoder);
  const prompt = decoder.tokenize(messages);
  const opening = (await makeOpening(model, messages, prompt, {}, 1))?.opening;
  if (!opening) throw new ScriptError("Expected a prompt with an image.");
  const actual = {
    pixels: opening.pictures[0].pixels,
    features: await model.native.see(model.number, opening.pictures[0]),
    logits: await model.native.logits(model.number, Int32Array.of(...prompt, ...tokens.slice(0, -1)), opening),
  };
  /** @type {Record<string, number>} */
  const errors = {};
  for (const [name, tensor] of (await openSafetensors(file)).tensors) {
    const expected = new Float32Array(await arrayBuffer(tensor.pieces()));
    errors[name] = largestError(actual[/** @type {keyof typeof actual} */ (name)], expected);
  }
  const result = await decoder.generate(messages, { maxTokens: tokens.length });
  const { patches = 0, pictures = [] } = result.vision ?? {};
  return {
    errors,
    patches,
    side: pictures[0].side,
    isSame: result.promptTokens === rows && `${result.tokens}` === `${tokens}`,
  };
}

/** @param {import("../bench/sides.mjs").Options} options */
export async function reproduceLlava({ data = "", scratch, threads }) {
  const script = ["scripts/reference/llava_photographs.py", join(data, "photos"), scratch];
  const output = await run(await installEnvironment("peers"), script, { env: PEER_ENVIRONMENT, stdout: "pipe" });
  /** @type {{ folder: string, cases: Case[] }[]} */
  const models = JSON.parse(output.trimEnd().split("\n").at(-1) ?? "");
  const rows = [["Family", "Patches a tile", "Most patches", "Pixels", "Features", "Logits", "Equal greedy answers"]];
  let hasFailed = false;
  for (const { folder, cases } of models) {
    const decoder = await Decoder.load(folder, { precision: "f32", threads });
    /** @type {Awaited<ReturnType<typeof compare>>[]} */
    const results = [];
    for (const each of cases) results.push(await compare(decoder, each));
    decoder.dispose();
    if (results.length === 0) throw new ScriptError(`Expected PNG or JPEG files in ${join(data, "photos")}.`);
    const errors = Object.entries(TOLERANCES).map(([name, tolerance]) => {
      const error = Math.max(...results.map((result) => result.errors[name]));
      hasFailed ||= !(error <= tolerance);
      return error === 0 ? "0" : error.toExponential(1);
    });
    const same = results.filter(({ isSame }) => isSame).length;
    hasFailed ||= same < results.length;
    const sizes = [results[0].side ** 2, Math.max(...results.map(({ patches }) => patches))];
    rows.push([basename(folder), ...sizes.map(String), ...errors, `${same} of ${results.length}`]);
  }
  printTable("The largest distance from transformers, with random weights in f32", rows);
  if (hasFailed) throw new ScriptError("A result differs from that of transformers.");
}
