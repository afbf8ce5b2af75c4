// SpecVLM on the scenes' descriptions, with and without its compressor.
import { distill, drafters } from "skiplane";
import { printTable } from "../../bench/report.mjs";
import { ask, MOST_TOKENS, questionsOf } from "./answers.mjs";
import { chatOf, paint, questionAt } from "./scenes.mjs";
import { stage, withModel } from "./stages.mjs";

/**
 * @import { Drafter, Generation } from "skiplane"
 * @import { Bed } from "./stages.mjs"
 */

const COMPRESSORS = /** @type {const} */ (["none", "selected", "text-only"]);
const DISTILLING = { steps: 1000, batchTokens: 256, maxTokens: MOST_TOKENS };
const PROMPTS = 4000;
const DESCRIPTIONS = 200;

/**
 * From prompts alone.
 * @param {Bed} bed
 * @param {string} dense
 */
export async function trainDrafts(bed, dense) {
  /** @param {number} number */
  const at = async (number) => {
    const { objects, question } = questionAt(bed.train, number, "description");
    return { messages: chatOf(await paint(objects), [{ question }]) };
  };
  /** @type {Record<string, string>} */
  const folders = {};
  for (const compressor of COMPRESSORS) {
    const made = await stage(`draft-${compressor}`, (out) =>
      withModel(dense, bed, (model) => distill(model, { length: PROMPTS, at }, { ...DISTILLING, compressor, out })),
    );
    folders[compressor] = made.out;
  }
  return folders;
}

/**
 * @param {Generation[]} results
 * @param {Generation[]} plain
 */
function figuresOf(results, plain) {
  /** @type {(measure: (result: Generation, number: number) => number) => number} */
  const total = (measure) => results.reduce((sum, result, number) => sum + measure(result, number), 0);
  const tokens = total(({ tokens }) => tokens.length);
  const same = total(({ text }, number) => Number(text === plain[number].text));
  return [(tokens / total(({ targetPasses }) => targetPasses)).toFixed(2), `${same} of ${results.length}`];
}

/**
 * @param {Bed} bed
 * @param {string} dense
 * @param {Record<string, string>} folders
 */
export async function reportDrafts(bed, dense, folders) {
  const { rows } = await stage("drafts", () =>
    withModel(dense, bed, async (model) => {
      const questions = await questionsOf(bed.test, DESCRIPTIONS, "description");
      /** @param {Drafter} drafter */
      const describeAll = async (drafter) => {
        const results = [];
        for (const question of questions) results.push(await ask(model, question, { drafter }));
        return results;
      };
      const plain = await describeAll(drafters.off());
      const rows = [];
      for (const [compressor, folder] of Object.entries(folders)) {
        const figures = [];
        for (const adapts of [false, true])
          figures.push(...figuresOf(await describeAll(drafters.specVlm(folder, { adapts })), plain));
        rows.push([compressor, ...figures]);
      }
      return { rows };
    }),
  );
  const header = ["Compressor", "Tokens a pass, fixed tree", "As plain", "Tokens a pass, tree cut by cost", "As plain"];
  printTable("SpecVLM on descriptions of unseen scenes", [header, ...rows]);
}
