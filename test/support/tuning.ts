// Runs that fine-tune the tiny decoders and LLaVAs, driven through the addon without the trainer.
import { expect, onTestFinished } from "vitest";
import type { RuntimeOptions } from "../../lib/addon.js";
import { openDecoderFiles } from "../../ts/decoder/files/open.js";
import { Pictures } from "../../ts/decoder/vision/pictures.js";
import { elementCount } from "../../ts/files/safetensors.js";
import { patched } from "./decoder-references.js";
import { addon } from "./engine.js";
import { fixture } from "./fixtures.js";
import { patterned } from "./sketches.js";

const USUAL = { precision: "f32", seed: 0, freezesTower: false, rank: 1, alpha: 1, checkpoints: false, lossRows: 0 };

/** Until the test ends. */
export async function openEngine(runtime: RuntimeOptions) {
  const native = await addon.openDecoders(runtime);
  onTestFinished(() => native.dispose());
  expect(native.runtime().device).toContain(runtime.device);
  return native;
}

/** A reference's model, and its chats as examples. */
export async function readCase({ folder, changes = {}, chats }) {
  const path = Object.keys(changes).length > 0 ? patched(fixture(folder), changes) : fixture(folder);
  const { config, tensors, sight } = await openDecoderFiles(path);
  const maker = sight && new Pictures(sight.imageToken, sight.framing);
  const pictureOf = async (name, at) => {
    const { pixels, layout } = await maker.prepare(fixture(`llavas/images/${name}.png`));
    return { pixels, layout, at };
  };
  const exampleOf = async ({ parts, answers }) => ({
    tokens: Int32Array.from(parts, (part) => (typeof part === "string" ? maker.token : part)),
    answers: Uint8Array.from(answers),
    pictures: await Promise.all(parts.flatMap((part, at) => (typeof part === "string" ? [pictureOf(part, at)] : []))),
  });
  const tower = sight && { config: sight.tower, tensors: sight.tensors };
  return { model: { config, tensors, tower }, examples: await Promise.all(chats.map(exampleOf)) };
}

export async function readValues(native, names: string[]) {
  return Object.fromEntries(
    await Promise.all(names.map(async (name) => [name, await native.readRun(0, name, "value")])),
  );
}

/** Run 0 of an engine of its own, as a reference has it but for `changed`. Its adapters are patterned. */
export async function startCase(runtime: RuntimeOptions, each, changed = {}) {
  const native = await openEngine(runtime);
  const { model, examples } = await readCase(each);
  const options = { ...USUAL, ...model, ...each.options, ...changed };
  const trained = await native.startFineTuning(0, options);
  for (const { name, shape } of trained.filter(({ name }) => /\.weight\.(up|down)$/.test(name)))
    await native.writeRun(0, name, "value", patterned(name, shape));
  for (const { name, shape } of trained.filter(({ name }) => each.zeroed?.includes(name)))
    await native.writeRun(0, name, "value", new Float32Array(elementCount(shape)));
  if (each.ratios) await native.writeRun(0, "reducer.ratios", "value", Float32Array.from(each.ratios));
  const differentiate = (parts = [examples]) => native.runGradients(0, parts, 0);
  return { native, options, examples, trained: trained.map(({ name }) => name), differentiate };
}

/** The same for a draft, whose tensors are all patterned. Each chat becomes the lesson of its index. */
export async function startDraftCase(runtime: RuntimeOptions, each, changed = {}) {
  const native = await openEngine(runtime);
  const { model, examples } = await readCase(each);
  const { config, tensors, tower } = model;
  await native.load(0, config, tensors, { precision: "f32", tokens: config.vocabulary, tower });
  const draft = { ...each.config, stack: { ...config, ...each.config.stack } };
  const options = { model: 0, precision: "f32", config: draft, ...each.options, ...changed };
  const trained = await native.startDistilling(0, options);
  for (const { name, shape } of trained) await native.writeRun(0, name, "value", patterned(name, shape));
  const pick = Int32Array.from(each.shortlist);
  const shortlist = { tokens: pick, head: { ...tensors["head.weight"][0], pick } };
  await native.setShortlist(0, shortlist);
  for (const [lesson, { tokens, answers, pictures }] of examples.entries()) {
    const opening = pictures.length > 0 ? { key: `${lesson}`, length: answers.indexOf(1), pictures } : undefined;
    await native.teach(0, lesson, tokens, answers, opening);
  }
  const lessons = Int32Array.from(examples.keys());
  const differentiate = (parts = [lessons]) => native.runGradients(0, parts, each.step);
  return { native, options, shortlist, examples, lessons, trained: trained.map(({ name }) => name), differentiate };
}
