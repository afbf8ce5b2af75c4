import type { AnytimeRule, PolicySpec } from "../../lib/addon.js";
import { defaultAnytimeRule } from "../anytime/rule.js";
import { type Heads, headsOf } from "../calibration/heads.js";
import { methodNamed, rowsNeededFor, thresholdsFor } from "../calibration/methods.js";
import { gateLayer, trainsHead } from "../eat/settings.js";
import { SkiplaneError } from "../errors.js";
import type { Model } from "../model/model.js";
import { shortcutHeads, THRESHOLD_PER_LAMBDA } from "../shortcuts/variants.js";
import { counted, percent } from "../wording.js";
import type { Exit } from "./exits.js";

export const FULL_DEPTH: PolicySpec = { name: "full", values: [] };

function calibratedPolicy(model: Model, wanted: number | undefined): PolicySpec {
  if (!model.calibration) {
    model.warnOnce(
      "The model has no calibration for its weights, maximum length and reducer, so it runs at full depth. " +
        "Calibrate it on rows that it was not trained on; they need no labels.",
      "NOT_CALIBRATED",
    );
    return FULL_DEPTH;
  }
  const { calibration, layers } = model;
  const { method, rows, score } = calibration;
  const agreement = wanted ?? calibration.agreement;
  if (wanted !== undefined && (calibration.exit || calibration.quotas)) {
    model.warnOnce(
      `The method ${method} promises no rate, so for ${percent(wanted)} agreement the model runs at full depth. ` +
        "Calibrate it with the default method.",
      "NOT_CALIBRATED",
    );
    return FULL_DEPTH;
  }
  if (calibration.exit) return resolveExit(model, calibration.exit);
  if (score && layers > 1 && !model.fitted.has("cat")) {
    throw new SkiplaneError(
      "INVALID_MODEL",
      "The calibration is for heads that the model's files lack. Calibrate it again.",
    );
  }
  if (methodNamed(method).fixedRate && agreement > calibration.agreement) {
    model.warnOnce(
      `The thresholds of ${method} are for ${percent(calibration.agreement)} agreement, so for ${percent(agreement)} ` +
        "the model runs at full depth. Calibrate it again for that rate.",
      "NOT_CALIBRATED",
    );
    return FULL_DEPTH;
  }
  const needed = rowsNeededFor(calibration, agreement, layers);
  if (rows < needed) {
    model.warnOnce(
      `Promising ${percent(agreement)} agreement takes ${counted(needed, "calibration row")}, but the model has ` +
        `${rows}, so it runs at full depth. Calibrate it on more rows, or ask for a lower rate.`,
      "TOO_FEW_ROWS",
    );
    return FULL_DEPTH;
  }
  const values = thresholdsFor(calibration, model.runtime.precision, agreement, layers);
  return { name: "calibrated", values, ...headsOf(model, calibration) };
}

export function readsTrainedHeads(model: Model, name: string, values: number[]): boolean {
  const { eat, layers } = model;
  const [layer, , isPatient] = values;
  const isTrained = (at: number): boolean => at === layers || (hasLinearHeads(model) && (!eat || trainsHead(eat, at)));
  if (name === "layer" || name === "gate") return isTrained(layer) && (!isPatient || isTrained(layer - 1));
  return Array.from({ length: layers }, (_, index) => index + 1).every(isTrained);
}

export function hasLinearHeads({ hasExits, calibration }: Model): boolean {
  return hasExits || (calibration !== undefined && !calibration.score && !calibration.variant);
}

/** What answers in place of linear heads that have learnt nothing. */
function standInHeads(model: Model): Heads | undefined {
  if (hasLinearHeads(model)) return undefined;
  if (model.fitted.has("cat")) return { catScore: "meta" };
  return model.fitted.has("shortcuts") || model.maskedWords ? shortcutHeads(model) : undefined;
}

/** A policy that needs no calibration. */
function plainPolicy(model: Model, name: string, values: number[], heads = standInHeads(model)): PolicySpec {
  if (model.isRegression && name !== "layer") {
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      "This policy needs classes. For regression, use calibrated, layer or full.",
    );
  }
  if (model.hasTrainedHead && !heads && !readsTrainedHeads(model, name, values)) {
    model.warnOnce(
      "This exit policy reads early heads that were never trained, so its answers mean little. " +
        (model.eat ? "Use the policy eat." : "Calibrate the model first; that gives it exits."),
      "UNTRAINED_EXITS",
    );
  }
  return { name, values, ...heads };
}

function fixedLayer(model: Model, layer: number, heads?: Heads): PolicySpec {
  if (layer <= model.layers) return plainPolicy(model, "layer", [layer], heads);
  throw new SkiplaneError("INVALID_ARGUMENT", `Expected an exit layer of 1 to ${model.layers}, got ${layer}.`);
}

function anytimePolicy(model: Model, layer = model.layers, changes: Partial<AnytimeRule> = {}): PolicySpec {
  if (model.isRegression) throw new SkiplaneError("INVALID_ARGUMENT", "An anytime rule needs classes.");
  const given = Object.fromEntries(Object.entries(changes).filter(([, value]) => value !== undefined));
  return {
    ...fixedLayer(model, layer),
    anytime: { ...(model.anytime ?? defaultAnytimeRule(model.labels.length)), ...given },
  };
}

/** The engine's policy for an exit. Gives FULL_DEPTH itself, with a warning, where a promise cannot be kept. */
export function resolveExit(model: Model, exit: Exit = { name: "calibrated" }): PolicySpec {
  if (model.reducerTensors.length > 0 && !model.hasTrainedReducer) {
    model.warnOnce(
      "The model's reducer was never trained, so it picks tokens blindly. Train the model with it.",
      "UNTRAINED_REDUCER",
    );
  }
  switch (exit.name) {
    case "full":
      return FULL_DEPTH;
    case "layer":
      return fixedLayer(model, exit.layer);
    case "patience":
      return plainPolicy(model, "patience", [exit.patience]);
    case "confidence":
      return plainPolicy(model, "confidence", [exit.confidence]);
    case "calibrated":
      return calibratedPolicy(model, exit.agreement);
    case "eat":
    case "eat-patient":
      return plainPolicy(model, "gate", [
        exit.layer ?? gateLayer(model),
        exit.confidence,
        Number(exit.name === "eat-patient"),
      ]);
    case "product-anytime":
      return anytimePolicy(model, exit.layer, exit.rule);
    case "caching-anytime":
      return anytimePolicy(model, exit.layer, { combination: "caching" });
    case "linear-shortcuts": {
      const thresholds = new Array(model.layers - 1).fill(THRESHOLD_PER_LAMBDA * exit.lambda);
      return plainPolicy(model, "calibrated", thresholds, shortcutHeads(model, exit.variant));
    }
    case "shortcut":
      return fixedLayer(model, exit.layer, shortcutHeads(model, exit.variant));
  }
}
