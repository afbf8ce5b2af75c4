import { AGGREGATOR_NAMES } from "../../federation/aggregators/table.js";
import { FEDERATION_DEFAULTS as DEFAULTS, LOCAL_SCHEDULES, SPLITS } from "../../federation/defaults.js";
import { DEFAULT_WEIGHTING, WEIGHTING_NAMES } from "../../federation/tree/weightings.js";
import { GROUPINGS } from "../../training/schedules.js";
import {
  AGREEMENT,
  addComputeFlags,
  addRowFlags,
  DATA,
  type Declaration,
  parseNumber,
  parseNumbers,
} from "../flags.js";

export const federate: Declaration = {
  name: "federate",
  purpose: "train a classifier as clients that share no rows would, in one process",
  example: "tickets.csv --model sentence-transformers/all-MiniLM-L6-v2 --out router --clients 10 --rounds 5",
  declare(command) {
    command
      .argument("[data...]", `labelled ${DATA}: one to split, or one for each client`)
      .requiredOption("--model <base>", "a Hugging Face folder or hub name")
      .requiredOption("--out <dir>", "where to save the model")
      .option("--rounds <n>", `(default: ${DEFAULTS.rounds})`, parseNumber)
      .option("--aggregate <name>", `${AGGREGATOR_NAMES.join(", ")} (default: ${DEFAULTS.aggregate})`)
      .option("--max-length <n>", "the most tokens of a row (default: 128)", parseNumber)
      .option("--resume", "go on from the last whole round in --out")
      .optionsGroup("The clients:")
      .option("--clients <n>", `(default: ${DEFAULTS.clients}, or one for each file or value)`, parseNumber)
      .option("--split <name>", `${SPLITS.join(", ")} (default: even, or as the next two imply)`)
      .option("--alpha <x>", `for dirichlet: smaller is more skewed (default: ${DEFAULTS.alpha})`, parseNumber)
      .option("--client <column>", "for column: the one that says whose a row is")
      .option("--sample <n>", "the clients drawn for each round (default: all)", parseNumber)
      .option("--timeout <seconds>", "leave a client out of a round that takes it longer", parseNumber)
      .optionsGroup("Or a tree of devices, edges and a cloud:")
      .option("--tree <file>", "its nodes, in JSON; if each has its own file, leave out the data")
      .option("--weighting <name>", `${WEIGHTING_NAMES.join(", ")} (default: ${DEFAULT_WEIGHTING})`)
      .option("--variance-power <x>", "for balanced-adj: how much variance counts (default: 1)", parseNumber)
      .option("--assist <x>", "the chance that a node trains a given earlier exit (default: 0)", parseNumber)
      .option("--local-steps <n>", "every node's steps in a round (default: by --epochs)", parseNumber)
      .optionsGroup("A client's training:")
      .option("--schedule <name>", `${LOCAL_SCHEDULES.join(", ")} (default: adaptive, or flame with the next two)`)
      .option("--patience <list>", "for flame: one for all, or each client's, such as 2,2,3", parseNumbers)
      .option("--budget <list>", "for flame: the mean training layer to steer each patience to", parseNumbers)
      .option(
        "--confidence <x>",
        `for adaptive: a row stops once its label is this probable (default: ${DEFAULTS.confidence})`,
        parseNumber,
      )
      .option("--epochs <n>", `passes over its rows in a round (default: ${DEFAULTS.epochs})`, parseNumber)
      .option("--lr <x>", "the first round's learning rate (default: by the model's width)", parseNumber)
      .option("--batch <n>", `rows in a step (default: ${DEFAULTS.batchSize})`, parseNumber)
      .option("--optimizer <name>", "adamw or sgd (default: adamw)")
      .option("--grouping <name>", `${GROUPINGS.join(", ")} (default: by schedule)`)
      .optionsGroup("The server's rows, which score each round and calibrate the result:")
      .option("--hold-back <x>", "taken from the data: a share below 1, or a count", parseNumber)
      .option("--validation <data>", "labelled rows, in place of held-back ones")
      .option("--exit <policy>", "how they leave when a round is scored (default: by schedule)")
      .option("--agreement <x>", AGREEMENT, parseNumber)
      .action(async (paths, flags) => (await import("../commands/federate.js")).federate(paths, flags));
    addRowFlags(command);
    addComputeFlags(command);
  },
};
