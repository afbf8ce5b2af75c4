// The test bed's models: a CLIP from PyTorch, then a LLaVA on its tower, which our trainer teaches.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { reducers, Trainer } from "skiplane";
import { printTable, summary } from "../../bench/report.mjs";
import { alternate } from "../../bench/sides.mjs";
import { answerAll, byKind, questionsOf, withError } from "./answers.mjs";
import { BUDGETS } from "./methods.mjs";
import * as scenes from "./scenes.mjs";
import { innerModel, runPython, stage, withModel } from "./stages.mjs";

/**
 * @import { Decoder, Reducer, TuningOptions } from "skiplane"
 * @import { Example } from "../../../lib/tuning.js"
 * @import { Bed } from "./stages.mjs"
 * @typedef {object} Course
 * @property {number} first the number of its first training scene
 * @property {number} length
 * @property {number} [learningRate]
 * @property {boolean} [thins] leaves some empty patches out
 * @property {Reducer} [reducer]
 */

const CLIP_STEPS = 4000;
const PLAIN = { first: 0, length: 36_000, learningRate: 1.5e-3 };
const THINNED = { first: 36_000, length: 18_000, learningRate: 1e-3, thins: true };
const HIDIVDROP = { first: 54_000, length: 18_000, learningRate: 1e-3 };
const TIMED = { scenes: 600, rounds: 9 };
const VALIDATION_QUESTIONS = 400;
const ANALYSED_QUESTIONS = 64;
/** @satisfies {TuningOptions} */
const TUNING = { tune: "whole", freezeTower: true, precision: "bf16", epochs: 1, batchSize: 12, warmup: 0.03 };
const LAYOUT = {
  ...{ side: scenes.SIDE, patch: scenes.PATCH, sourceSide: scenes.SOURCE_SIDE, grey: scenes.GREY },
  ...{ mostObjects: scenes.MOST_OBJECTS, places: scenes.PLACES, things: scenes.THINGS, words: scenes.WORDS },
};

/** @param {Bed} bed */
export function trainClip(bed) {
  return stage("clip", async (out) => {
    const [sources, pixels] = [Object.values(bed.train.sources).flat(), join(bed.scratch, "pixels")];
    await writeFile(pixels, Buffer.concat(sources.map((source) => source.pixels)));
    const labels = sources.map(({ thing }) => thing);
    await runPython("scene_clip", { ...LAYOUT, pixels, labels, steps: CLIP_STEPS, out }, bed);
  });
}

/**
 * @param {Bed} bed
 * @param {Course} course
 */
function dialogues(bed, { first, length }) {
  /** @param {number} index */
  const at = async (index) => {
    const { objects, rounds } = scenes.dialogueAt(bed.train, first + index);
    return { messages: scenes.chatOf(await scenes.paint(objects), rounds) };
  };
  return { length, at };
}

/**
 * A model that has only seen all 144 patches needs the empty ones, so that even a perfect choice ruins its answers.
 * `Trainer` has no option to leave some out, so this does it on their way to the engine, until the result is called.
 * @param {Decoder} model
 */
function thinPictures(model) {
  const { native } = innerModel(model);
  const { tune } = native;
  /** @type {(example: Example, seed: string) => Example} */
  const thinned = ({ pictures: [picture], ...text }, seed) => ({
    ...text,
    pictures: [{ ...picture, layout: Int32Array.from(scenes.thinnedPatches(picture.pixels, seed)) }],
  });
  /** @param {typeof tune} value */
  const tuneWith = (value) => Object.defineProperty(native, "tune", { value, configurable: true });
  tuneWith((run, parts, step, optimizer) => {
    const thinner = /** @type {Example[][]} */ (parts).map((examples, part) =>
      examples.map((example, index) => thinned(example, `${step} ${part} ${index}`)),
    );
    return tune.call(native, run, thinner, step, optimizer);
  });
  return () => tuneWith(tune);
}

/**
 * @param {Bed} bed
 * @param {string} name
 * @param {string} from
 * @param {Course} course
 */
function teach(bed, name, from, { learningRate, reducer, thins, ...rows }) {
  /** @type {TuningOptions["onProgress"]} */
  const onProgress = ({ step, steps, loss }) => {
    if (step % 250 === 0) console.error(`Step ${step} of ${steps}: mean loss ${loss.toFixed(3)}`);
  };
  return stage(name, (out) =>
    withModel(from, bed, async (model) => {
      const restore = thins ? thinPictures(model) : () => {};
      const trainer = new Trainer(model, { ...TUNING, learningRate, reducer, out, onProgress });
      const result = await trainer.fit(dialogues(bed, rows)).finally(restore);
      const { right } = await answerAll(model, await questionsOf(bed.validation, VALIDATION_QUESTIONS));
      console.error(`Validation: ${withError(right)}; by kind, ${byKind(right).map(withError).join(", ")}`);
      return result;
    }),
  );
}

/**
 * @param {Bed} bed
 * @param {string} clip
 */
export async function trainDense(bed, clip) {
  const start = await stage("start", (out) => runPython("scene_llava", { ...LAYOUT, clip, out }, bed));
  const plain = (await teach(bed, "plain", start.out, PLAIN)).out;
  return { plain, dense: (await teach(bed, "dense", plain, THINNED)).out };
}

/**
 * Goes on from the dense weights, at the layers that the analysis picks for them.
 * @param {Bed} bed
 * @param {string} dense
 */
export async function trainHiDivDrop(bed, dense) {
  const { inject, exit, ...found } = await stage("layers", async () => {
    const questions = await questionsOf(bed.validation, ANALYSED_QUESTIONS);
    const rows = questions.map(({ image, question, answer }) => ({ image, question, answer }));
    return withModel(dense, bed, (model) => model.analyseLayers(rows));
  });
  /** @type {Record<number, string>} */
  const folders = {};
  for (const keep of Object.values(BUDGETS).toReversed()) {
    // The least budget has room for one layer with every patch.
    const filters = keep / scenes.PATCHES < found.leastKeep ? [inject, ...found.filters.slice(1)] : found.filters;
    const reducer = reducers.hiDivDrop({ keep, inject, exit, filters });
    folders[keep] = (await teach(bed, `hidivdrop-${keep}`, dense, { ...HIDIVDROP, reducer })).out;
  }
  return folders;
}

/**
 * Both train on the same batches of whole scenes, in turns. A step's time includes decoding its images, not making them.
 * @param {Bed} bed
 * @param {Record<"dense" | "hiDivDrop", string>} folders
 */
export async function reportTrainingSpeed(bed, folders) {
  /** @param {string} folder */
  const timed = (folder) => (/** @type {number} */ round) =>
    withModel(folder, bed, async (model) => {
      const { length, at } = dialogues(bed, { first: round * TIMED.scenes, length: TIMED.scenes });
      const rows = await Promise.all(Array.from({ length }, (_, index) => at(index)));
      return { seconds: (await new Trainer(model, TUNING).fit(rows)).trainingSeconds };
    });
  const { runs } = await stage("training-speed", async () => ({
    runs: await alternate({ dense: timed(folders.dense), hiDivDrop: timed(folders.hiDivDrop) }, TIMED.rounds),
  }));
  const rows = Object.entries(runs).map(([name, own]) => [
    name,
    summary(own, ({ seconds }) => TIMED.scenes / seconds, 0),
    summary(own, ({ seconds }, round) => runs.dense[round].seconds / seconds, 2),
  ]);
  printTable("Training, with HiDivDrop at a ninth", [["", "Scenes a second", "× dense"], ...rows]);
}
