// HiDivDrop's options in the engine's terms, for a model that may have been trained with it.
import type { HiDivDropSpec } from "../../../../lib/vision.js";
import { SkiplaneError } from "../../../errors.js";
import { type Reducer, visualReducerSchema } from "../../../tokens/reducers.js";
import type { HiDivDropOptions, VisualReducer } from "../../../tokens/visual.js";
import { validate } from "../../../validation.js";
import type { DecoderModel } from "../../model.js";
import { cannotSee } from "../../prompt.js";
import { numbersOf, placeOf } from "../../settings.js";
import { type Extent, solveSchedule } from "./schedule.js";

type HiDivDrop = VisualReducer<"hidivdrop">;

/** What a run calls the ratios that it learns. */
export const RATIOS_TENSOR = "reducer.ratios";
/** A stage is above 0, and one this small keeps a single patch of any prompt. */
const LEAST_STAGE = 1e-6;

const warned = new WeakSet<DecoderModel>();

export function extentOf(model: DecoderModel, purpose: string): Extent {
  const { config, tower } = model.parts;
  if (!tower) throw cannotSee(model, purpose);
  const { height, width, patch } = tower.image;
  return { layers: config.layers, patches: Math.floor(height / patch) * Math.floor(width / patch) };
}

/** What is left out is as in training. Another budget keeps the layers, and any other layer starts afresh. */
function withTrained(model: DecoderModel, given: HiDivDrop): HiDivDrop {
  const trained = model.parts.reducer;
  if (trained?.name !== "hidivdrop") return given;
  const { stages, ...layers } = solveSchedule(trained, extentOf(model, "a reducer"));
  const names = (...keys: (keyof HiDivDropOptions)[]): boolean => keys.some((key) => given[key] !== undefined);
  const schedule = names("inject", "exit", "filters") ? {} : { ...layers, ...(!names("keep", "stages") && { stages }) };
  return { queries: trained.queries, weighted: trained.weighted, ...schedule, ...given };
}

function specOf(model: DecoderModel, reducer: HiDivDrop): HiDivDropSpec {
  const { inject, exit, filters, stages } = solveSchedule(reducer, extentOf(model, "a reducer"));
  const settings = numbersOf({
    inject,
    exit,
    queries: placeOf(reducer.queries, "rounds", "first-round", "all"),
    weighted: reducer.weighted,
    hard: placeOf(reducer.selection, "differentiable", "hard"),
    penalty: reducer.penalty,
  });
  return { name: "hidivdrop", keep: 1, filters, stages, settings };
}

export function openingSpec(model: DecoderModel, reducer: HiDivDrop): HiDivDropSpec {
  const spec = specOf(model, { ...withTrained(model, reducer), penalty: undefined });
  if (!model.parts.reducer && !warned.has(model)) {
    warned.add(model);
    const remedy = "Train it with `--reduce hidivdrop`, or take a reducer that needs no training";
    model.parts.warn(
      `The model was not trained with hidivdrop, so its answers may be poor. ${remedy}.`,
      "UNTRAINED_REDUCER",
    );
  }
  return spec;
}

function trainable(model: DecoderModel, given: Reducer): HiDivDrop {
  const reducer = validate(visualReducerSchema, given, "reducer");
  if (reducer.name === "hidivdrop") return withTrained(model, reducer);
  throw new SkiplaneError(
    "INVALID_ARGUMENT",
    `Only hidivdrop is trained with a model. Train without ${reducer.name}, and give it when generating.`,
  );
}

export function trainingSpec(model: DecoderModel, reducer: Reducer): HiDivDropSpec {
  return specOf(model, trainable(model, reducer));
}

/** What a model keeps of the reducer that it was trained with: the whole schedule, with any `ratios` that it learnt. */
export function trainedReducer(model: DecoderModel, given: Reducer, ratios?: Float32Array): Reducer {
  const { keep: _, ...reducer } = trainable(model, given);
  const schedule = solveSchedule(trainable(model, given), extentOf(model, "a reducer"));
  const shares = [...(ratios ?? [])].map((ratio) => (ratio > 0 ? 1 - Math.min(ratio, 1) : 1));
  const learnt = shares.map((_, index) =>
    Math.max(
      LEAST_STAGE,
      shares.slice(0, index + 1).reduce((a, b) => a * b),
    ),
  );
  return validate(visualReducerSchema, { ...reducer, ...schedule, ...(ratios && { stages: learnt }) }, "reducer");
}
