// Ten clients fine-tune MiniLM: against one machine and full-depth FedAvg, and in the settings of "FLAME". Times are
// the process's CPU time on one thread.
import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import { Classifier, exits, Federation, Trainer } from "skiplane";
import { loadDataSet } from "../bench/datasets.mjs";
import { printTable } from "../bench/report.mjs";
import { MINILM } from "../support/paths.mjs";
import { ScriptError } from "../support/process.mjs";

/**
 * @import { FederationOptions } from "skiplane"
 * @import { DataSet } from "../bench/datasets.mjs"
 */

const HEADLINE = { rows: 3000, longRows: 2000, validationRows: 500, rounds: 4 };
/** The default of `Federation`. */
const USUAL_ROUNDS = 10;
const TABLE_ROWS = 1500;
const TABLES = { rounds: 3, epochs: 1, batchSize: 16 };
/** No row reaches a patience above the layer count, so only the last head learns. */
const FULL_DEPTH = { patience: 7 };
const SETTING_A = { patience: [2, 2, 3, 3, 4, 4, 5, 5, 6, 6] };

/**
 * Even rows train and odd ones validate.
 * @param {DataSet} data
 * @param {0 | 1} parity
 * @param {number} count
 */
const take = ({ train }, parity, count) => train.filter((_, index) => index % 2 === parity).slice(0, count);

/** @param {number | null} value */
const fixed = (value, digits = 2) => value?.toFixed(digits) ?? "none";

/**
 * Trains a fresh model. The caller disposes of it.
 * @template Result
 * @param {DataSet} data
 * @param {(model: Classifier) => Promise<Result>} train
 */
async function timed({ labels }, train) {
  const model = await Classifier.fromPretrained(MINILM, { device: "cpu", threads: 1, labels, onWarning() {} });
  const before = process.cpuUsage();
  const result = await train(model);
  const { user, system } = process.cpuUsage(before);
  return { model, result, seconds: (user + system) / 1e6 };
}

/** @param {number[]} values */
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/** @param {import("skiplane").FederationResult} result */
function meansOf({ rounds }) {
  const updates = rounds.flatMap((round) => round.updates);
  return { layer: mean(updates.map(({ meanLayer }) => meanLayer)), bytes: mean(updates.map(({ bytes }) => bytes)) };
}

/** @param {DataSet} data */
async function compareWithCentral(data, rounds = HEADLINE.rounds) {
  const rows = take(data, 0, data.name === "sst2" ? HEADLINE.rows : HEADLINE.longRows);
  /** @type {(options: FederationOptions) => (model: Classifier) => Promise<{ layer: number, bytes: number | null }>} */
  const federated = (options) => async (model) =>
    meansOf(await new Federation(model, { rounds, holdBack: 0, ...options }).fit(rows));
  /** @type {Record<string, ReturnType<typeof federated>>} */
  const ways = {
    "Full-depth FedAvg": federated(FULL_DEPTH),
    Default: federated({}),
    Central: async (model) => {
      const { meanTrainLayer } = await new Trainer(model, { holdBack: 0 }).fit(rows);
      return { layer: meanTrainLayer, bytes: null };
    },
  };
  const lines = [];
  let slowest = 0;
  for (const [title, train] of Object.entries(ways)) {
    const { model, result, seconds } = await timed(data, train);
    slowest ||= seconds;
    const full = await model.evaluate(data.test, { exit: exits.full() });
    await model.calibrate(take(data, 1, HEADLINE.validationRows));
    const early = await model.evaluate(data.test);
    model.dispose();
    const costs = [seconds, (100 * seconds) / slowest, result.bytes && result.bytes / 1e6].map((cost) =>
      fixed(cost, 1),
    );
    const figures = [result.layer, 100 * full.accuracy, 100 * early.accuracy, early.meanLayer];
    lines.push([title, ...costs, ...figures.map((figure) => fixed(figure))]);
  }
  printTable(`${data.name}: ${rows.length} rows, ${rounds} rounds, ${data.test.length} rows to test`, [
    ["", "CPU, s", "CPU, %", "Update, MB", "Training layer", "Full depth, %", "Calibrated, %", "Exit layer"],
    ...lines,
  ]);
}

/** The tables share runs. @type {Map<string, string[]>} */
const finished = new Map();

/**
 * The test rows score each round, under a patience of 3; no setting is chosen by them.
 * @param {string} title
 * @param {Record<string, FederationOptions>} settings
 */
const flameTable = (title, settings) => async (/** @type {DataSet} */ data) => {
  const rows = take(data, 0, TABLE_ROWS);
  const lines = [];
  for (const [name, own] of Object.entries(settings)) {
    const key = JSON.stringify([data.name, own]);
    if (!finished.has(key)) {
      const options = { ...TABLES, validation: data.test, exit: exits.patience(3), ...own };
      const { model, result, seconds } = await timed(data, (fresh) => new Federation(fresh, options).fit(rows));
      model.dispose();
      const { accuracy, meanLayer, auc, earlyAuc, lateAuc } = result.rounds[TABLES.rounds - 1];
      const figures = [meansOf(result).layer, meanLayer, accuracy && 100 * accuracy].map((figure) => fixed(figure));
      finished.set(key, [fixed(seconds, 1), ...figures, ...[auc, earlyAuc, lateAuc].map((area) => fixed(area, 3))]);
    }
    lines.push([name, ...(finished.get(key) ?? [])]);
  }
  printTable(`${data.name}, ${title}: ${rows.length} rows, ${TABLES.rounds} rounds`, [
    ["", "CPU, s", "Training layer", "Exit layer", "Accuracy, %", "AUC", "Early AUC", "Late AUC"],
    ...lines,
  ]);
};

/**
 * Every client has four rows.
 * @param {DataSet} data
 */
async function compareMemory({ name, labels, train }) {
  const script = fileURLToPath(new URL("federation-run.mjs", import.meta.url));
  const lines = [10, 1000].map((clients) => {
    const options = { clients, sample: Math.min(clients, 20), rounds: 2, epochs: 1, holdBack: 0 };
    const input = JSON.stringify({ labels, rows: train.slice(0, 4 * clients), options });
    const { updates, peakBytes } = JSON.parse(execFileSync(process.execPath, [script], { input, encoding: "utf8" }));
    return [String(clients), String(updates), fixed(peakBytes / 1e6, 0)];
  });
  printTable(`${name}, memory`, [["Clients", "In a round", "Peak, MB"], ...lines]);
}

/** @type {Record<string, { sets: string[], run: (data: DataSet) => Promise<void> }>} */
const PARTS = {
  central: { sets: ["sst2", "ag_news"], run: compareWithCentral },
  longer: { sets: ["sst2"], run: (data) => compareWithCentral(data, USUAL_ROUNDS) },
  memory: { sets: ["sst2"], run: compareMemory },
  patience: {
    sets: ["sst2"],
    run: flameTable("patience", {
      "No exits": { ...FULL_DEPTH, exit: exits.full() },
      "A: 2 to 6": SETTING_A,
      "B: all 2": { patience: 2 },
      "G: all 3": { patience: 3 },
      "J: half 2, half 6": { patience: [2, 6] },
    }),
  },
  aggregation: {
    sets: ["sst2"],
    run: flameTable("aggregation in setting A", {
      fedavg: SETTING_A,
      "patience-conscious": { ...SETTING_A, aggregate: "patience-conscious" },
      "exit-conscious": { ...SETTING_A, aggregate: "exit-conscious" },
      "exit-based": { ...SETTING_A, aggregate: "exit-based" },
    }),
  },
  grouping: {
    sets: ["sst2"],
    run: flameTable("grouping in setting A", {
      exit: SETTING_A,
      full: { ...SETTING_A, grouping: "full" },
      random: { ...SETTING_A, grouping: "random" },
      binary: { ...SETTING_A, grouping: "binary" },
      distant: { ...SETTING_A, grouping: "distant" },
      close: { ...SETTING_A, grouping: "close" },
    }),
  },
};

/** @param {import("../bench/sides.mjs").Options & { part?: string[] }} options */
export async function reproduceFederation(options) {
  const { part: parts = Object.keys(PARTS) } = options;
  const unknown = parts.find((part) => !Object.hasOwn(PARTS, part));
  if (unknown) throw new ScriptError(`There is no part ${unknown}. Choose from ${Object.keys(PARTS).join(", ")}.`);
  for (const { sets, run } of parts.map((part) => PARTS[part]))
    for (const name of options.set ?? sets) await run(loadDataSet(name, options));
}
