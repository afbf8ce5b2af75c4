// GSOP's search on a model and some rows, and the order that it saves.
import * as z from "zod";
import { SkiplaneError, throwIfAborted } from "../../../errors.js";
import { mean } from "../../../statistics.js";
import { callbackSchema, signalSchema } from "../../../validation.js";
import type { DecoderModel } from "../../model.js";
import { cannotSee } from "../../prompt.js";
import type { ImageQuestion } from "../questions.js";
import { checkDenseScore, makeTrial, type Trial, trialShape } from "../trials.js";
import { leastShare, prefixWithin } from "./budget.js";
import { skipsOf } from "./operations.js";
import { checkOrderFolder, writeOrder } from "./order-file.js";
import { candidatesOf, type Performance, sortOperations } from "./sorting.js";

export interface SearchProgress {
  /** The operations that have their place, of all. */
  ordered: number;
  operations: number;
  /** The passes over the rows so far. */
  evaluations: number;
}

export interface SearchOptions {
  /** "likelihood", the default, is the geometric mean probability of an answer's tokens. "match" is greedy accuracy. */
  score?: "likelihood" | "match";
  /** The share of each tile's patches in the salient group. Default: 0.25. */
  salientShare?: number;
  /** The first layers, in which that group skips nothing. Default: 12 in 32. */
  protectedLayers?: number;
  /** How many falling scores make it try all the operations again. 0 does so at every step. Default: 15. */
  thresholds?: number;
  /** The share of the dense score that is lost at the last of them. Default: 0.2. */
  mostLoss?: number;
  /** GSOP-F: a group skips a layer's keys and its queries together. */
  jointAttention?: boolean;
  /** Of the model's own answer, for a row that has none. Default: 16. */
  maxTokens?: number;
  onProgress?: (progress: SearchProgress) => void;
  signal?: AbortSignal;
}

export interface SearchResult {
  rows: number;
  /** In the order, and at its start those that lost nothing. */
  operations: number;
  free: number;
  evaluations: number;
  denseScore: number;
  /** On the rows that were searched, at shares of the FLOPs of their mean prompt. The last is the least there is. */
  budgets: { keep: number; score: number }[];
}

const USUAL_PROTECTED_SHARE = 12 / 32;
const REPORTED_SHARES = [0.75, 0.5, 0.35, 0.3, 0.25];

export const searchOptionsSchema = z.strictObject({
  ...trialShape,
  salientShare: z.number().gt(0).lt(1).default(0.25),
  protectedLayers: z.int().min(0).optional(),
  thresholds: z.int().min(0).max(1000).default(15),
  mostLoss: z.number().gt(0).max(1).default(0.2),
  jointAttention: z.boolean().default(false),
  onProgress: callbackSchema<SearchOptions["onProgress"]>().optional(),
  signal: signalSchema.optional(),
});

export async function searchOperations(
  model: DecoderModel,
  rows: readonly ImageQuestion[],
  folder: string,
  { onProgress, signal, ...options }: z.infer<typeof searchOptionsSchema>,
): Promise<SearchResult> {
  const { config, tower, architecture } = model.parts;
  const { layers } = config;
  const { salientShare, protectedLayers = Math.round(USUAL_PROTECTED_SHARE * layers) } = options;
  if (!tower) throw cannotSee(model, "a search for gsop");
  if (protectedLayers > layers)
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      `Expected protectedLayers from 0 to ${layers}, got ${protectedLayers}.`,
    );
  await checkOrderFolder(folder);
  const trials: Trial[] = [];
  for (const row of rows) trials.push(await makeTrial(model, row, { ...options, signal }));

  const sorting = { ...options, layers, protectedLayers };
  const progress = { ordered: 0, operations: candidatesOf(sorting).length };
  const known = new Map<string, number>();
  const report = (): void => onProgress?.({ ...progress, evaluations: known.size });
  const performance: Performance = async (pruned) => {
    throwIfAborted(signal);
    const skips = skipsOf(pruned, layers);
    let score = known.get(skips.join());
    if (score !== undefined) return score;
    const scores: number[] = [];
    const reducer = { name: "gsop", keep: 1, settings: { salientShare }, skips };
    for (const trial of trials) scores.push(await trial.score(reducer));
    score = mean(scores);
    known.set(skips.join(), score);
    report();
    return score;
  };
  const denseScore = await performance([]);
  checkDenseScore(denseScore);
  const { order, free } = await sortOperations(sorting, performance, ({ length }) => {
    progress.ordered = length;
    report();
  });

  const meanOf = (size: "patches" | "textTokens"): number => Math.round(mean(trials.map((trial) => trial[size])));
  const prompt = { patches: meanOf("patches"), textTokens: meanOf("textTokens"), salientShare };
  const least = leastShare(config, prompt, order);
  const budgets: SearchResult["budgets"] = [];
  for (const keep of [...REPORTED_SHARES.filter((share) => share > least), least])
    budgets.push({ keep, score: await performance(prefixWithin(config, prompt, order, keep)) });
  const result = { rows: rows.length, operations: order.length, free, evaluations: known.size, denseScore, budgets };
  const record = { architecture, ...options, protectedLayers, ...result };
  await writeOrder(folder, { layers, salientShare, operations: order }, record);
  return result;
}
