// What is finished stays in a folder, so that a run that was stopped can go on. Remove a stage's file to do it again.
import { existsSync } from "node:fs";
import { mkdir, readFile, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Decoder } from "skiplane";
import { CACHE } from "../../support/paths.mjs";
import { run } from "../../support/process.mjs";
import { installEnvironment, PEER_ENVIRONMENT } from "../../support/python.mjs";

/**
 * @import { Options } from "../../bench/sides.mjs"
 * @typedef {Options & ReturnType<typeof import("./scenes.mjs").splitSources>} Bed
 */

export const FOLDER = join(CACHE, "scenes");

/**
 * `make` may fill the folder `out`. Its result is kept beside that, as JSON.
 * @template Result
 * @param {string} name
 * @param {(out: string) => Promise<Result>} make
 * @returns {Promise<Result & { out: string, stageSeconds: number }>}
 */
export async function stage(name, make) {
  const [out, record] = [join(FOLDER, name), join(FOLDER, `${name}.json`)];
  if (!existsSync(record)) {
    console.error(`Stage ${name}`);
    await mkdir(FOLDER, { recursive: true });
    await rm(out, { recursive: true, force: true });
    const started = performance.now();
    const result = await make(out);
    await writeFile(record, JSON.stringify({ ...result, stageSeconds: (performance.now() - started) / 1000 }));
  }
  return { ...JSON.parse(await readFile(record, "utf8")), out };
}

/**
 * @param {string} folder
 * @param {Options} options
 */
export function load(folder, { threads }) {
  return Decoder.load(folder, { device: "cpu", precision: "f32", threads });
}

/**
 * @template Result
 * @param {string} folder
 * @param {Options} options
 * @param {(model: Decoder) => Promise<Result>} work
 */
export async function withModel(folder, options, work) {
  const model = await load(folder, options);
  try {
    return await work(model);
  } finally {
    model.dispose();
  }
}

/**
 * The declarations leave out what is internal.
 * @param {Decoder} decoder
 */
export function innerModel(decoder) {
  return /** @type {Decoder & { model: import("../../../dist/decoder/model.js").DecoderModel }} */ (decoder).model;
}

/**
 * @param {string} script in scripts/reference
 * @param {object} job
 * @param {Options} options
 */
export async function runPython(script, job, { scratch }) {
  const file = join(scratch, "job.json");
  await writeFile(file, JSON.stringify(job));
  await run(await installEnvironment("peers"), [`scripts/reference/${script}.py`, file], { env: PEER_ENVIRONMENT });
}
