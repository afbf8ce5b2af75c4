import type { CatScore, Precision, ShortcutQuality } from "../../lib/addon.js";
import { type Input, inputsOf } from "../data/rows.js";
import { SkiplaneError } from "../errors.js";
import { classesOf } from "../inference/classes.js";
import { FULL_DEPTH, resolveExit } from "../inference/policy.js";
import type { Model } from "../model/model.js";
import { lambdaOf } from "../shortcuts/variants.js";
import { meanLayerOf } from "../statistics.js";
import { shuffled } from "../training/sampling.js";
import { show } from "../wording.js";
import { checkFittingRows, fitHeads, fitShortcuts, measureShortcuts, splitForFitting } from "./fit.js";
import { headsOf } from "./heads.js";
import { asShares, quotasFor } from "./methods/budget.js";
import {
  BUDGET_METHODS,
  type Calibration,
  DEFAULT_CONFIDENCE,
  DEFAULT_TOLERANCE,
  isTuner,
  type MethodName,
  methodNamed,
  PRECISIONS,
  rowsNeededFor,
  thresholdsFor,
} from "./methods.js";
import type { CheckedCalibrateOptions } from "./options.js";
import { countExits } from "./outcomes.js";
import { traceOutcomes } from "./trace.js";
import { tuneModel } from "./tune.js";

export interface CalibrationResult
  extends Pick<
    Calibration,
    "score" | "confidence" | "tolerance" | "boundsAccuracy" | "fittedRows" | "exit" | "variant" | "quotas"
  > {
  method: MethodName;
  /** The rate asked for. With `boundsAccuracy`, one less the accuracy that may be lost. */
  agreement: number;
  /** Those that set the thresholds. */
  rows: number;
  /** With fewer than this, the model runs at full depth. */
  rowsNeeded: number;
  /** False if the rows are too few to promise that rate, or the method is a baseline that promises nothing. */
  guaranteed: boolean;
  /** The mean exit layer of the calibration rows. */
  meanLayer: number;
  layers: number;
  /** For "cat-naive": the agreement that it can vouch for, at `confidence`. */
  lowerBound?: number;
  /** For "eat": of the gate's head, before and after its temperature. */
  calibrationErrors?: [number, number];
  /** Of CAT's heads, or of the gate's. */
  temperatures?: number[];
  /** For "linear-shortcuts": the threshold as `exits.linearShortcuts` takes it, and each early layer's shortcut. */
  lambda?: number;
  shortcuts?: ShortcutQuality[];
}

const DEFAULT_CONFIDENCES: Partial<Record<MethodName, number>> = {
  "learn-then-test": DEFAULT_CONFIDENCE,
  "cat-naive": 0.99,
};

function chooseScore(model: Model, { method, score }: CheckedCalibrateOptions): CatScore | undefined {
  if (!model.isRegression) return score ?? (methodNamed(method).usesCatHeads ? "meta" : undefined);
  if (score === undefined || score === "meta") return "meta";
  throw new SkiplaneError("INVALID_ARGUMENT", `A regression has no score but "meta", got ${show(score)}.`);
}

function chooseQuotas({ layers }: Model, { budget, quotas }: CheckedCalibrateOptions): number[] | undefined {
  if (budget === undefined && quotas === undefined) return undefined;
  if (quotas?.length === layers) return asShares(quotas);
  if (budget !== undefined && budget <= layers) return quotasFor(budget, layers);
  const problem = quotas
    ? `${layers} quotas, one for each layer, got ${quotas.length}`
    : `a budget of 1 to ${layers} layers, got ${budget}`;
  throw new SkiplaneError("INVALID_ARGUMENT", `Expected ${problem}.`);
}

/** A calibration that has seen no rows yet. */
function outline(model: Model, options: CheckedCalibrateOptions): Calibration {
  const { method, agreement, confidence = DEFAULT_CONFIDENCES[method], tolerance, accuracyLoss } = options;
  if (model.isRegression ? accuracyLoss !== undefined : tolerance !== undefined) {
    const [option, kind] = model.isRegression ? ["accuracyLoss", "classes"] : ["tolerance", "regression"];
    throw new SkiplaneError("INVALID_ARGUMENT", `The option ${option} is for ${kind}. Leave it out for this model.`);
  }
  if (model.isRegression && (method === "linear-shortcuts" || BUDGET_METHODS.includes(method))) {
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      `The method "${method}" needs classes. For regression, use "conformal".`,
    );
  }
  return {
    method,
    agreement,
    rows: 0,
    evidence: {} as Calibration["evidence"],
    score: chooseScore(model, options),
    variant: method === "linear-shortcuts" ? (options.variant ?? "matrix") : undefined,
    quotas: chooseQuotas(model, options),
    confidence,
    tolerance: model.isRegression ? (tolerance ?? DEFAULT_TOLERANCE) : undefined,
    boundsAccuracy: accuracyLoss === undefined ? undefined : true,
  };
}

async function gatherEvidence(
  model: Model,
  inputs: readonly Input[],
  calibration: Calibration,
  signal?: AbortSignal,
): Promise<Record<Precision, number[]>> {
  const { method, agreement, score, tolerance, quotas, confidence = DEFAULT_CONFIDENCE } = calibration;
  const classes = calibration.boundsAccuracy ? classesOf(inputs, model.labels) : undefined;
  const heads = headsOf(model, calibration);
  const isEnough = inputs.length >= rowsNeededFor(calibration, agreement, model.layers);
  const exitCounts = {} as Record<Precision, number[]>;
  for (const precision of PRECISIONS) {
    const { outcomes, lengths } = await traceOutcomes(model, inputs, { precision, heads, tolerance, classes, signal });
    const goal = { agreement, confidence, isLogOdds: score === "meta", lengths, quotas };
    calibration.evidence[precision] = methodNamed(method).summarize(outcomes, goal);
    const thresholds = isEnough ? thresholdsFor(calibration, precision, agreement, model.layers) : [];
    exitCounts[precision] = countExits(outcomes, thresholds, model.layers);
  }
  return exitCounts;
}

/**
 * Makes the result the model's default policy. Heads that were not trained with the model are fitted anew each time,
 * since rows that fitted them earlier would void the promise if they came back to calibrate.
 */
export async function calibrateModel(
  model: Model,
  inputs: readonly Input[],
  options: CheckedCalibrateOptions,
): Promise<CalibrationResult> {
  if (isTuner(options.method)) return tuneModel(model, inputs, options.method, options);
  const { layers } = model;
  const { signal, fitOn } = options;
  const calibration = outline(model, options);
  const { method, agreement, score, variant, tolerance = 0 } = calibration;
  const rowsNeeded = rowsNeededFor(calibration, agreement, layers);
  if (calibration.boundsAccuracy) classesOf(inputs, model.labels);

  // Methods split the rows again, and a file is often sorted.
  let calibrating = shuffled(model.asQuestions(inputs), model.seed, 0);
  let temperatures: number[] | undefined;
  if (layers > 1 && (score || variant || (model.hasTrainedHead && !model.hasExits))) {
    let fitting = fitOn && model.asQuestions(inputsOf(fitOn));
    if (fitting) checkFittingRows(fitting);
    else ({ fitting, calibrating } = splitForFitting(calibrating, rowsNeeded));
    if (variant) {
      calibration.fittedRows = await fitShortcuts(model, fitting, variant, signal);
    } else {
      const fitted = await fitHeads(model, fitting, { heads: score ? "cat" : "linear", tolerance }, signal);
      calibration.fittedRows = fitted.rows;
      if (score && !model.isRegression) temperatures = fitted.temperatures;
    }
  }

  const rows = calibrating.length;
  calibration.rows = rows;
  const exitCounts = await gatherEvidence(model, calibrating, calibration, signal);
  model.calibration = { ...calibration, exitCounts };

  const { precision } = model.runtime;
  const { evidence, ...settings } = calibration;
  const meanLayer = meanLayerOf(exitCounts[precision]);
  const guaranteed = resolveExit(model) !== FULL_DEPTH && methodNamed(method).guarantees;
  const { lowerBound } = evidence[precision] as { lowerBound?: number };
  const shortcuts = variant && {
    lambda: lambdaOf(thresholdsFor(calibration, precision, agreement, layers)[0] ?? Infinity),
    shortcuts: await measureShortcuts(model, calibrating, variant, signal),
  };
  return { ...settings, rowsNeeded, guaranteed, meanLayer, layers, lowerBound, temperatures, ...shortcuts };
}
