import { createHash } from "node:crypto";
import type { Grouping, LossOptions } from "../../lib/addon.js";
import { checkFittingRows } from "../calibration/fit.js";
import type { Row } from "../data/rows.js";
import { chooseEat } from "../eat/settings.js";
import { SkiplaneError, throwIfAborted } from "../errors.js";
import type { Model } from "../model/model.js";
import { chooseNeoKd } from "../robustness/neo-kd.js";
import type { Reducer } from "../tokens/reducers.js";
import { checkThinning } from "../tokens/thinning.js";
import { counted } from "../wording.js";
import { DEFAULTS, defaultEpochs, defaultLearningRate, headRateScale, OPTIMIZER } from "./defaults.js";
import { Examples } from "./examples.js";
import { checkTrainingLabels } from "./labels.js";
import type { CheckedOptions } from "./options.js";
import { holdBackCount, shuffled } from "./sampling.js";
import { SCHEDULES, type Schedule } from "./schedules.js";
import { planSteps, type StepPlan, type StepSettings } from "./steps.js";
import { Teaching } from "./teacher.js";

export interface Settings
  extends StepSettings,
    Omit<LossOptions, "step" | "pruningShare" | "distillation" | "neoKd">,
    Pick<Schedule, "eat" | "anytime" | "neoKd"> {
  grouping: Grouping;
  holdBack: number;
  maxLength: number;
  reducer?: Reducer;
}

/** Its fingerprint is of the model's shape, its labels and the examples. */
export interface Plan extends StepPlan<Settings> {
  examples: Examples;
  teaching?: Teaching;
  trainedOn: Row[];
  heldBack: Row[];
}

function chooseSchedule(model: Model, { schedule, patience, eat: changes, neoKd: given }: CheckedOptions): Schedule {
  const eat = schedule === "eat" ? chooseEat(model.layers, changes) : undefined;
  checkThinning(eat, model);
  if (!model.isRegression) {
    const neoKd = schedule === "neo-kd" ? chooseNeoKd(model, given) : undefined;
    return SCHEDULES[schedule ?? DEFAULTS.schedule](model.layers, { patience, eat, neoKd });
  }
  if (schedule === undefined || schedule === "joint") return SCHEDULES.joint(model.layers);
  throw new SkiplaneError(
    "INVALID_ARGUMENT",
    `The schedule "${schedule}" needs classes, which regression lacks. Use "joint".`,
  );
}

function chooseSettings(model: Model, rows: number, options: CheckedOptions): Settings {
  const { batchSize, warmup, optimizer, weightDecay, clipNorm } = options;
  const learningRate = options.learningRate ?? defaultLearningRate(model.config.encoder.width);
  const schedule = chooseSchedule(model, options);
  return {
    epochs: options.epochs ?? defaultEpochs(rows, model.labels.length, batchSize),
    batchSize,
    warmup,
    seed: options.seed ?? model.seed,
    holdBack: holdBackCount(rows, options.agreement, options.holdBack),
    maxLength: model.maxLength,
    precision: model.runtime.trainingPrecision,
    dropout: model.config.dropout,
    reducer: model.reducer,
    ...schedule,
    neoKd: schedule.neoKd,
    grouping: options.grouping ?? schedule.grouping,
    optimizer,
    learningRate,
    headRateScale: headRateScale(learningRate),
    weightDecay,
    clipNorm,
    ...OPTIMIZER,
  };
}

/** Checks the rows, holds some back and encodes the rest. Changes nothing in the model. */
export async function planTraining(model: Model, rows: readonly Row[], options: CheckedOptions): Promise<Plan> {
  if (model.maskedWords) {
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      "A masked-word model cannot be trained. Open it with `labels` to train a classifier.",
    );
  }
  checkTrainingLabels(model, rows);
  const settings = chooseSettings(model, rows.length, options);
  if (settings.holdBack >= rows.length) {
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      `Holding back ${settings.holdBack} of ${counted(rows.length, "row")} leaves none to train on. Hold back fewer.`,
    );
  }
  // A plain random split, not one by class: the held-back rows must be exchangeable with future inputs.
  const order = shuffled(rows, settings.seed, 0);
  const heldBack = order.slice(0, settings.holdBack);
  const trainedOn = order.slice(settings.holdBack);
  // A regression is calibrated on heads that are fitted after the training.
  if (model.isRegression && heldBack.length > 0) checkFittingRows(trainedOn);
  const examples = new Examples(model, trainedOn);
  const hash = createHash("sha256").update(JSON.stringify([model.config.encoder, model.labels]));
  await examples.prepare(hash, options.signal);
  const teaching = options.teacher && (await Teaching.of(options.teacher.model, model, trainedOn, options.signal));
  teaching?.addTo(hash);
  // A held-back image that cannot be read must fail now, not after the training.
  if (model.takesImages) for await (const _ of model.batches(heldBack, options.signal));
  throwIfAborted(options.signal);
  return { ...planSteps(settings, examples.length, hash.digest("hex")), examples, teaching, trainedOn, heldBack };
}
