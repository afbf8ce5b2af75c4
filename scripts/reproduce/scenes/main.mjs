// The test bed: a toy LLaVA learns to answer questions about made-up scenes, and each method is measured on it.
import { reportCauses } from "./causes.mjs";
import { reportDrafts, trainDrafts } from "./drafts.mjs";
import { BUDGETS, methodsOf, searchOrder } from "./methods.mjs";
import { reportQuality } from "./quality.mjs";
import { splitSources } from "./scenes.mjs";
import { readSources } from "./sources.mjs";
import { reportTrainingSpeed, trainClip, trainDense, trainHiDivDrop } from "./training.mjs";

/** @param {import("../../bench/sides.mjs").Options} options */
export async function reproduceScenes(options) {
  const bed = { ...options, ...splitSources(await readSources(options)) };
  const clip = (await trainClip(bed)).out;
  const { plain, dense } = await trainDense(bed, clip);
  const hiDivDrop = await trainHiDivDrop(bed, dense);
  const order = (await searchOrder(bed, dense)).out;
  const drafts = await trainDrafts(bed, dense);

  const folders = { plain, dense, clip, order, hiDivDrop };
  const methods = methodsOf(folders);
  await reportCauses(bed, folders, methods);
  await reportDrafts(bed, dense, drafts);
  await reportQuality(bed, methods);
  await reportTrainingSpeed(bed, { dense, hiDivDrop: hiDivDrop[BUDGETS["1/9"]] });
}
