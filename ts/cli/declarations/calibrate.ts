import { CAT_SCORES, DEFAULT_METHOD, methodSchema } from "../../calibration/methods.js";
import { VARIANTS } from "../../shortcuts/variants.js";
import {
  AGREEMENT,
  addComputeFlags,
  addReducerFlags,
  addRowFlags,
  type Declaration,
  FOLDER,
  parseNumber,
  parseNumbers,
} from "../flags.js";

export const calibrate: Declaration = {
  name: "calibrate",
  purpose: "set a model's exit thresholds, giving it exits if it has none",
  example: "router recent.csv --agreement 0.995",
  declare(command) {
    command
      .argument("<dir>", `${FOLDER}, or any fine-tuned Hugging Face model's; only Skiplane's own two files are written`)
      .argument(
        "<data>",
        "rows that the model was not trained on; only eat, product-anytime and --accuracy-loss need labels",
      )
      .option("--agreement <x>", AGREEMENT, parseNumber)
      .option("--method <name>", `${methodSchema.options.join(", ")} (default: ${DEFAULT_METHOD})`)
      .option("--score <name>", `for CAT's heads: ${CAT_SCORES.join(", ")} (default: meta)`)
      .option("--confidence <x>", "for learn-then-test and cat-naive: how sure the bound is", parseNumber)
      .option("--accuracy-loss <x>", "for learn-then-test, with labels: the most accuracy to give up", parseNumber)
      .option("--tolerance <x>", "for regression: how near counts as the same answer (default: 0.5)", parseNumber)
      .option("--variant <name>", `for linear-shortcuts: ${VARIANTS.join(", ")} (default: matrix)`)
      .option("--budget <x>", "for neo-kd and serving-rate: the mean exit layer to aim for", parseNumber)
      .option("--quotas <list>", "for those two: how the rows divide among the layers, such as 2,1,1", parseNumbers)
      .option("--fit-on <data>", "other rows, to fit early heads on (default: two thirds of <data>)")
      .option("--max-length <n>", "the most tokens of a row (default: as saved, else the model's limit)", parseNumber)
      .optionsGroup(
        "For a decoder in place of <dir>, with the method linear-shortcuts (the default), easd, gsop, hidivdrop or prunesid:",
      )
      .option("--out <dir>", "where to save the shortcuts, or gsop's order")
      .option("--layers <list>", "the layers to fit them from (default: five, spread evenly)", parseNumbers)
      .optionsGroup(
        'For gsop and hidivdrop, on JSON Lines of {"image", "question", "answer"}; --score is likelihood (the default) or match:',
      )
      .option(
        "--most-loss <x>",
        "the share of the score that is lost at gsop's last threshold (default: 0.2), or at most by hidivdrop's exit (default: 0.01)",
        parseNumber,
      )
      .option("--max-tokens <n>", "of the model's own answer, for a row without one (default: 16)", parseNumber)
      .optionsGroup("For hidivdrop:")
      .option(
        "--window <n>",
        "how far apart the layers are whose attention ILVAS compares (default: 4 in 32)",
        parseNumber,
      )
      .option("--top <n>", "how many of the most attended patches it follows (default: 20)", parseNumber)
      .optionsGroup("For gsop:")
      .option("--salient-share <x>", "of the patches, in the group that skips less (default: 0.25)", parseNumber)
      .option(
        "--protected-layers <n>",
        "the first layers, where that group skips nothing (default: 12 in 32)",
        parseNumber,
      )
      .option(
        "--thresholds <n>",
        "the falling scores at which all operations are tried again; 0 tries them at every step (default: 15)",
        parseNumber,
      )
      .option("--joint-attention", "GSOP-F: a group skips a layer's keys and queries together")
      .action(async (dir, data, flags) => (await import("../commands/calibrate.js")).calibrate(dir, data, flags));
    addReducerFlags(command);
    addRowFlags(command);
    addComputeFlags(command);
  },
};
