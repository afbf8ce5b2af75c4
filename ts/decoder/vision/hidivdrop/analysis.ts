// What a model's layers do with its pictures, and so where HiDivDrop's patches should enter, thin and leave.
import * as z from "zod";
import type { HiDivDropSpec, LayerMeasures, LayerProbe } from "../../../../lib/vision.js";
import { runJob } from "../../../native.js";
import { mean } from "../../../statistics.js";
import { callbackSchema, countSchema, signalSchema } from "../../../validation.js";
import type { DecoderModel } from "../../model.js";
import type { ImageQuestion } from "../questions.js";
import { checkDenseScore, makeTrial, type Trial, trialShape } from "../trials.js";
import { filtersOf, injectionOf, plateauOf } from "./choice.js";
import { type Layers, leastCost, PAPER } from "./schedule.js";
import { extentOf } from "./spec.js";

export interface AnalysisOptions {
  /** "likelihood", the default, is the geometric mean probability of an answer's tokens. "match" is greedy accuracy. */
  score?: "likelihood" | "match";
  /** The share of the dense score that the exit may lose. Default: 0.01. */
  mostLoss?: number;
  /** ILVAS compares layers this far apart. Default: 4 in 32. */
  window?: number;
  /** It follows this many of the most attended patches. Default: 20. */
  top?: number;
  /** Of the model's own answer, for a row that has none. Default: 16. */
  maxTokens?: number;
  /** Counts passes over a row. */
  onProgress?: (progress: { done: number; passes: number }) => void;
  signal?: AbortSignal;
}

/** Means over the rows. */
export interface LayerFindings {
  layer: number;
  /** S_intra: the cosine of a row's input to the layer with its output, for the patches and for the text after them. */
  visual: number;
  text: number;
  /** S_cross: 1 less the cosine of the text's outputs with those that it has for a grey picture. */
  cross: number;
  /** With no patches in any later layer. */
  score: number;
  /** With the injection and the exit in force. Null unless the layers that it compares both have patches. */
  ilvas: number | null;
}

export interface LayerAnalysis extends Layers {
  rows: number;
  /** The least `keep` that these layers allow, as a share. */
  leastKeep: number;
  layers: LayerFindings[];
}

const USUAL_WINDOW_SHARE = 4 / 32;

export const analysisOptionsSchema = z.strictObject({
  ...trialShape,
  mostLoss: z.number().min(0).max(1).default(0.01),
  window: countSchema.optional(),
  top: countSchema.default(20),
  onProgress: callbackSchema<AnalysisOptions["onProgress"]>().optional(),
  signal: signalSchema.optional(),
});

function leavingAfter(exit: number): HiDivDropSpec {
  return { name: "hidivdrop", keep: 1, filters: [], stages: [], settings: { exit } };
}

function curveOf(measures: readonly LayerMeasures[], name: keyof LayerMeasures): number[] {
  return Array.from(measures[0][name], (_, index) => mean(measures.map((each) => each[name][index])));
}

export async function analyseLayers(
  model: DecoderModel,
  rows: readonly ImageQuestion[],
  { onProgress, mostLoss, window: givenWindow, top, ...settings }: z.infer<typeof analysisOptionsSchema>,
): Promise<LayerAnalysis> {
  const { layers: depth, patches } = extentOf(model, "an analysis for hidivdrop");
  const trials: Trial[] = [];
  for (const row of rows) trials.push(await makeTrial(model, row, settings));

  let done = 0;
  async function onEachRow<Result>(work: (trial: Trial) => Promise<Result>): Promise<Result[]> {
    const results: Result[] = [];
    for (const trial of trials) {
      results.push(await work(trial));
      onProgress?.({ done: ++done, passes: rows.length * (depth + 2) });
    }
    return results;
  }
  const measure = (probe: LayerProbe): Promise<LayerMeasures[]> =>
    onEachRow(({ prompt, opening }) =>
      runJob(() => model.native.measureLayers(model.number, prompt, opening, probe), settings.signal),
    );

  const scores = new Array<number>(depth);
  for (let last = depth; last >= 1; last--) {
    scores[last - 1] = mean(await onEachRow((trial) => trial.score(leavingAfter(last))));
    checkDenseScore(scores[depth - 1]);
  }
  const dense = await measure({ inject: 1, exit: depth, window: depth, top });
  const [visual, text, cross] = (["visual", "text", "cross"] as const).map((name) => curveOf(dense, name));
  const exit = plateauOf(scores, mostLoss);
  const inject = injectionOf(visual, exit);
  const window = Math.max(1, Math.min(givenWindow ?? Math.round(USUAL_WINDOW_SHARE * depth), exit - inject));
  const ilvas = curveOf(await measure({ inject, exit, window, top }), "ilvas").map((value) =>
    Number.isNaN(value) ? null : value,
  );

  const chosen = { inject, exit, filters: filtersOf(ilvas, PAPER.filters.length) };
  return {
    rows: rows.length,
    ...chosen,
    leastKeep: leastCost(chosen, patches) / (depth * patches),
    layers: scores.map((score, i) => ({
      layer: i + 1,
      visual: visual[i],
      text: text[i],
      cross: cross[i],
      score,
      ilvas: ilvas[i],
    })),
  };
}
