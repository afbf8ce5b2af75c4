// Runs a method's main experiment, scaled to a small machine. docs/methods.md has the results.
import { mkdtemp, rm } from "node:fs/promises";
import { availableParallelism, tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { Argument, Command, Option } from "commander";
import { DATA_SETS, loadDataSet } from "../bench/datasets.mjs";
import { main } from "../support/process.mjs";
import { reproduceAdaEdl } from "./adaedl.mjs";
import { reproduceCat } from "./cat.mjs";
import { reproduceCollaborativeInference } from "./collaborative-inference.mjs";
import { reproduceDynaTree } from "./dynatree.mjs";
import { reproduceEasd } from "./easd.mjs";
import { reproduceEat } from "./eat.mjs";
import { reproduceExactSpeculation } from "./exact-speculation.mjs";
import { reproduceFederation } from "./federation.mjs";
import { reproduceFineTune } from "./fine-tune.mjs";
import { reproduceFlame } from "./flame.mjs";
import { reproduceGuarantees } from "./guarantees.mjs";
import { reproduceLinearShortcuts } from "./linear-shortcuts.mjs";
import { reproduceLlava } from "./llava.mjs";
import { reproduceNeoKd } from "./neo-kd.mjs";
import { reproduceProductAnytime } from "./product-anytime.mjs";
import { reproduceRetrofit } from "./retrofit.mjs";
import { reproduceScenes } from "./scenes/main.mjs";
import { reproduceSigmoidTopK } from "./sigmoid-topk.mjs";
import { reproduceSpecVlm } from "./specvlm.mjs";
import { reproduceTokenShortcuts } from "./token-shortcuts.mjs";

/** @import { Options } from "../bench/sides.mjs" */

/**
 * @param {(data: import("../bench/datasets.mjs").DataSet, options: Options) => Promise<void>} run
 * @param {string[]} usual
 */
const onEachSet = (run, usual) => async (/** @type {Options} */ options) => {
  for (const name of options.set ?? usual) await run(loadDataSet(name, options), options);
};

const EXPERIMENTS = {
  flame: onEachSet(reproduceFlame, ["sst2"]),
  federation: reproduceFederation,
  "collaborative-inference": onEachSet(reproduceCollaborativeInference, ["ag_news"]),
  cat: onEachSet(reproduceCat, ["ag_news", "sst2", "stsb"]),
  eat: onEachSet(reproduceEat, ["imdb"]),
  "product-anytime": onEachSet(reproduceProductAnytime, ["banking77", "ag_news"]),
  guarantees: onEachSet(reproduceGuarantees, ["banking77", "ag_news", "sst2", "stsb"]),
  retrofit: onEachSet(reproduceRetrofit, ["banking77"]),
  "linear-shortcuts": reproduceLinearShortcuts,
  "neo-kd": reproduceNeoKd,
  "sigmoid-topk": reproduceSigmoidTopK,
  "exact-speculation": reproduceExactSpeculation,
  adaedl: reproduceAdaEdl,
  dynatree: reproduceDynaTree,
  easd: reproduceEasd,
  specvlm: reproduceSpecVlm,
  "token-shortcuts": reproduceTokenShortcuts,
  llava: reproduceLlava,
  scenes: reproduceScenes,
  "fine-tune": reproduceFineTune,
};

const command = new Command("npm run reproduce --")
  .description("Runs an experiment. The text models that it trains are kept in .cache/, and used again.")
  .addArgument(new Argument("<name>").choices(Object.keys(EXPERIMENTS)))
  .requiredOption("--data <dir>", "a folder with a subfolder of files for each data set")
  .addOption(
    new Option("--set <name...>", "data sets, for an experiment that runs on each of several").choices(
      Object.keys(DATA_SETS),
    ),
  )
  .option("--part <name...>", "for federation: central, memory, patience, aggregation or grouping")
  .parse();

await main(async () => {
  const run = EXPERIMENTS[/** @type {keyof typeof EXPERIMENTS} */ (command.args[0])];
  const { data, set, part } = command.opts();
  const scratch = await mkdtemp(join(tmpdir(), "skiplane-reproduce-"));
  // npm runs scripts in the package's root, and says in INIT_CWD where the user was.
  const folder = resolve(process.env.INIT_CWD ?? "", data);
  const options = { data: folder, set, part, seeds: 1, repeats: 5, threads: availableParallelism(), scratch };
  try {
    await run(options);
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
});
