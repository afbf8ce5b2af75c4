// Whether a reducer's score is our code's doing or the toy's: PyTorch's plain scripts choose and answer on the same model.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { makeOpening } from "../../../dist/decoder/vision/opening.js";
import { printTable } from "../../bench/report.mjs";
import { ask, questionsOf } from "./answers.mjs";
import { BUDGETS } from "./methods.mjs";
import { chatOf, patchesOf } from "./scenes.mjs";
import { innerModel, runPython, stage, withModel } from "./stages.mjs";

/**
 * @import { Decoder } from "skiplane"
 * @import { Question } from "./answers.mjs"
 * @import { Folders, Method } from "./methods.mjs"
 * @import { Bed } from "./stages.mjs"
 * @typedef {{ right: boolean, fates?: number[] }} Outcome
 */

const QUESTIONS = 100;
/** The scripts have no form of these, or would draw other numbers. */
const LEFT_OUT = ["random", "hiDivDrop", "kvPack"];

/**
 * What the engine is told, and what it makes of that.
 * @param {Decoder} decoder
 * @param {Question} asked
 * @param {Method[]} methods
 */
async function caseOf(decoder, asked, methods) {
  const messages = chatOf(asked.image, [{ question: asked.question }]);
  const prompt = decoder.tokenize(messages);
  /** @type {{ reducers: Record<string, unknown>, ours: Record<string, Outcome> }} */
  const { reducers, ours } = { reducers: {}, ours: {} };
  for (const { name, optionsAt } of methods) {
    const spec = (await makeOpening(innerModel(decoder), messages, prompt, optionsAt(0), 1))?.opening.reducer;
    reducers[name] = { ...spec, words: [...(spec?.words ?? [])], skips: [...(spec?.skips ?? [])] };
    const { text, vision } = await ask(decoder, asked, optionsAt(0));
    // gsop drops none.
    ours[name] = {
      right: text.trim() === asked.answer,
      fates: name === "gsop" ? undefined : vision?.pictures[0].fates,
    };
  }
  const image = Buffer.from(asked.image).toString("base64");
  return { image, prompt, answer: asked.answer, objects: asked.objects.flatMap(patchesOf), reducers, ours };
}

/**
 * @param {Bed} bed
 * @param {Folders} folders
 * @param {Method[]} all
 */
export async function reportCauses(bed, { plain, dense, clip }, all) {
  const keep = BUDGETS["1/9"];
  const methods = all.filter((method) => method.keep === keep && !LEFT_OUT.includes(method.name));
  const { rows } = await stage("causes", async () => {
    /** @type {Awaited<ReturnType<typeof caseOf>>[]} */
    const cases = [];
    await withModel(dense, bed, async (model) => {
      for (const asked of await questionsOf(bed.validation, QUESTIONS)) cases.push(await caseOf(model, asked, methods));
    });
    const out = join(bed.scratch, "outcomes.json");
    await runPython("scene_reducers", { plain, dense, clip, keep, cases, out }, bed);
    /** @type {Record<string, Outcome>[]} */
    const theirs = JSON.parse(await readFile(out, "utf8"));
    const rows = Object.keys(theirs[0]).map((name) => {
      /** @type {(holds: (ours: Outcome, theirs: Outcome) => boolean) => string} */
      const count = (holds) => String(cases.filter(({ ours }, at) => holds(ours[name], theirs[at][name])).length);
      const { [name]: first } = cases[0].ours;
      return [
        name,
        count((_, { right }) => right),
        first ? count(({ right }) => right) : "",
        first?.fates ? count((ours, { fates }) => `${ours.fates}` === `${fates}`) : "",
      ];
    });
    return { rows };
  });
  const header = ["", "Right in PyTorch", "Right here", "The very same patches"];
  printTable(`Of ${QUESTIONS} validation questions, keeping a ninth`, [header, ...rows]);
}
