// Usage: npm run flower -- DATA --model BASE --out DIR --clients N --rounds N [any flag of `skiplane federate`]
// Deals out the rows as that command does, and trains on Flower with a SuperNode for each client.
import { existsSync } from "node:fs";
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { availableParallelism, tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { Command } from "commander";
import { federate } from "../../dist/cli/declarations/federate.js";
import { printResult, score } from "../../dist/cli/output.js";
import { readRows, tableRequest } from "../../dist/cli/session.js";
import { sortLabels } from "../../dist/data/dataset.js";
import { SkiplaneError } from "../../dist/errors.js";
import { divideRows } from "../../dist/federation/clients.js";
import { checkFederationOptions } from "../../dist/federation/options.js";
import { NOT_FOR_SITES, PLAN_STAMP } from "../../dist/federation/sites/plan.js";
import { dealToNodes } from "../../dist/federation/tree/rows.js";
import { readTree } from "../../dist/federation/tree/topology.js";
import { parseExit } from "../../dist/inference/exit-flag.js";
import { checkOutputFolder } from "../../dist/model/save.js";
import { main, ScriptError } from "../support/process.mjs";
import { runOnLoopback } from "./loopback.mjs";

/** @typedef {import("../../dist/cli/commands/federate.js").FederateFlags} Flags */
/** @typedef {import("../../dist/index.js").FederationOptions} Options */

/** Each is three Python processes while it trains. */
const MOST_SITES = 32;

/**
 * @param {Flags} flags
 * @returns {Promise<Options>}
 */
async function optionsOf(flags) {
  const { model, out, maxLength, validation, json, device, precision, threads, ...others } = flags;
  const { text, pair, label, header, client, lr, batch, exit, tree, ...same } = others;
  return {
    ...same,
    learningRate: lr,
    batchSize: batch,
    exit: exit === undefined ? undefined : parseExit(exit),
    tree: tree === undefined ? undefined : await readTree(tree),
  };
}

/**
 * @param {string[]} paths
 * @param {Flags} flags
 * @param {Options} options
 */
async function divide(paths, flags, options) {
  const { tree, seed = 0 } = options;
  // The coordinator names the checkpoint, so resuming is its to check.
  checkFederationOptions({ ...options, resume: false });
  if (tree ? paths.length > 1 : paths.length === 0)
    throw new ScriptError("Expected one file to divide or, without a tree, one for each client.");
  /** @type {(import("../../dist/index.js").Dataset & { name: string })[]} */
  const sets = [];
  /** @type {(name: string, client?: Flags["client"]) => Promise<(typeof sets)[number]>} */
  const read = async (name, client) => {
    const set = { ...(await readRows(name, { ...tableRequest(flags, true, sets[0]?.columns), client })), name };
    if (set.format === "images") throw new ScriptError(`This command deals out text, but ${name} holds images.`);
    sets.push(set);
    return set;
  };
  for (const path of paths) await read(path, flags.client);
  const clients = tree ? await dealToNodes(tree, sets[0] ?? [], seed, read) : [...sets];
  const data = !tree && sets.length === 1 ? sets[0] : { clients };
  const validation = flags.validation === undefined ? undefined : await read(flags.validation);
  const division = divideRows(data, seed, checkFederationOptions({ ...options, resume: false, validation }));
  if (division.clients.length > MOST_SITES)
    throw new ScriptError(`Expected at most ${MOST_SITES} clients on one machine, got ${division.clients.length}.`);
  return { ...division, labels: sortLabels(new Set(sets.flatMap((set) => set.labels))), columns: sets[0].columns };
}

/**
 * @param {string} file
 * @param {import("../../dist/index.js").Row[]} rows
 */
async function writeRows(file, rows) {
  await writeFile(file, rows.map(({ text, pair, label }) => `${JSON.stringify({ text, pair, label })}\n`).join(""));
  return { file, text: "text", pair: rows[0].pair === undefined ? undefined : "pair", label: "label" };
}

/** @param {Record<string, unknown>} values */
const asFlags = (values) =>
  Object.entries(values).flatMap(([name, value]) => (value === undefined ? [] : [`--${name}`, `${value}`]));

/**
 * @param {string[]} paths
 * @param {Flags} flags
 * @param {string} folder
 */
async function train(paths, flags, folder) {
  const { model, out, maxLength, device, precision } = flags;
  const options = await optionsOf(flags);
  await checkOutputFolder(out);
  const { clients, heldBack, labels, columns } = await divide(paths, flags, options);
  // The sites train at the same time.
  const { threads = Math.max(1, Math.floor(availableParallelism() / clients.length)) } = flags;
  const sites = [];
  for (const [index, { name, rows }] of clients.entries()) {
    const { file, ...own } = await writeRows(join(folder, `site-${index}.jsonl`), rows);
    sites.push({ name, data: file, flags: asFlags({ ...own, device, precision, threads }) });
  }
  const plan = {
    ...PLAN_STAMP,
    model: existsSync(model) ? resolve(model) : model,
    out: resolve(out),
    ...{ labels, columns, maxLength, device, precision, threads: flags.threads },
    sites: clients.map(({ name, rows }) => ({ name, rows: rows.length })),
    validation: heldBack.length === 0 ? undefined : await writeRows(join(folder, "server.jsonl"), heldBack),
    options: Object.fromEntries(Object.entries(options).filter(([name]) => !NOT_FOR_SITES.includes(name))),
    result: join(folder, "result.json"),
  };
  await writeFile(join(folder, "plan.json"), JSON.stringify(plan));
  await runOnLoopback(folder, join(folder, "plan.json"), sites);

  if (!existsSync(plan.result)) throw new ScriptError("The run did not finish. The lines above say why.");
  const result = JSON.parse(await readFile(plan.result, "utf8"));
  const accuracy = result.heldBackAccuracy === undefined ? "no rows" : score(result.heldBackAccuracy);
  printResult(flags.json, result, [
    ["Held-back accuracy", accuracy],
    ["Saved to", out],
  ]);
}

// npm starts its scripts in the package's folder.
process.chdir(process.env.INIT_CWD ?? ".");
const command = new Command("npm run flower --").option("--json", "print the result as JSON");
federate.declare(command);
command.action(async (paths, flags) => {
  const folder = await mkdtemp(join(tmpdir(), "skiplane-flower-"));
  try {
    await train(paths, flags, folder);
  } catch (error) {
    throw error instanceof SkiplaneError ? new ScriptError(error.message) : error;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
});
await main(() => command.parseAsync());
