// The methods that are compared, at each budget. All have their default settings, but for what is given here.
import { reducers } from "skiplane";
import { questionsOf } from "./answers.mjs";
import { PATCHES } from "./scenes.mjs";
import { stage, withModel } from "./stages.mjs";

/**
 * @import { GenerateOptions } from "skiplane"
 * @import { Bed } from "./stages.mjs"
 * @typedef {{ name: string, keep: number, model: string, optionsAt: (number: number) => GenerateOptions }} Method
 * @typedef {{ plain: string, dense: string, clip: string, order: string, hiDivDrop: Record<number, string> }} Folders
 */

/** In patches. */
export const BUDGETS = { "1/3": PATCHES / 3, "2/9": (2 * PATCHES) / 9, "1/9": PATCHES / 9 };
const SEARCH_QUESTIONS = 32;
/** Of a row's keys, and of its values. */
const CACHE_WIDTH = 64;

/**
 * The usual salient group, a quarter of the patches, would alone spend the least budget.
 * @param {Bed} bed
 * @param {string} dense
 */
export function searchOrder(bed, dense) {
  return stage("gsop", async (out) => {
    const questions = await questionsOf(bed.validation, SEARCH_QUESTIONS);
    const rows = questions.map(({ image, question, answer }) => ({ image, question, answer }));
    return withModel(dense, bed, (model) => model.searchOperations(rows, out, { salientShare: 1 / 9 }));
  });
}

/**
 * The rank whose two factors are nearest in size to this many rows.
 * @param {number} keep
 */
const rankOf = (keep) => Math.round((keep * CACHE_WIDTH) / (PATCHES + CACHE_WIDTH));

/**
 * @param {Folders} folders
 * @returns {Method[]} the dense model first
 */
export function methodsOf({ dense, clip, order, hiDivDrop }) {
  /** @type {Record<string, (keep: number, number: number) => GenerateOptions>} */
  const options = {
    random: (keep, seed) => ({ reducer: reducers.random({ keep, seed }) }),
    merge: (keep) => ({ reducer: reducers.merge({ keep }) }),
    dcp: (keep) => ({ reducer: reducers.dcp({ keep, clip }) }),
    consensusDrop: (keep) => ({ reducer: reducers.consensusDrop({ keep }) }),
    textScythe: (keep) => ({ reducer: reducers.textScythe({ keep }) }),
    pruneSid: (keep) => ({ reducer: reducers.pruneSid({ keep }) }),
    fastV: (keep) => ({ reducer: reducers.fastV({ keep }) }),
    prep: (keep) => ({ reducer: reducers.prep({ keep }) }),
    arts: (keep) => ({ reducer: reducers.arts({ keep }) }),
    gsop: (keep) => ({ reducer: reducers.gsop({ keep, order }) }),
    hiDivDrop: () => ({}),
    kvPack: (keep) => ({ kvPack: { rank: rankOf(keep) } }),
  };
  const reduced = Object.entries(options).flatMap(([name, optionsOf]) =>
    Object.values(BUDGETS).map((keep) => ({
      name,
      keep,
      model: name === "hiDivDrop" ? hiDivDrop[keep] : dense,
      optionsAt: (/** @type {number} */ number) => optionsOf(keep, number),
    })),
  );
  return [{ name: "dense", keep: PATCHES, model: dense, optionsAt: () => ({}) }, ...reduced];
}
