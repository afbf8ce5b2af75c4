// How well a model answers questions about images under one reducer after another.
import * as z from "zod";
import type { Opening, VisualReducerSpec } from "../../../lib/vision.js";
import { SkiplaneError } from "../../errors.js";
import { NEWLINE } from "../../images/tiling.js";
import { runJob } from "../../native.js";
import { mean } from "../../statistics.js";
import { countSchema } from "../../validation.js";
import { drafters } from "../drafters.js";
import { finish, generatePieces } from "../generation.js";
import type { DecoderModel } from "../model.js";
import { makeRequest, type Request } from "../request.js";
import { type ImageQuestion, promptAbout } from "./questions.js";

/** The right answer may be spelled in more tokens, and a full stop and the end of the turn may follow it. */
const SPARE_TOKENS = 3;

export interface TrialSettings {
  score: "likelihood" | "match";
  maxTokens: number;
  signal?: AbortSignal;
}

export const trialShape = {
  score: z.enum(["likelihood", "match"]).default("likelihood"),
  maxTokens: countSchema.default(16),
};

/** One row, with its image decoded. */
export interface Trial {
  prompt: Int32Array;
  /** With no reducer. */
  opening: Opening;
  patches: number;
  textTokens: number;
  /** From 0 to 1. */
  score(reducer: VisualReducerSpec): Promise<number>;
}

function plainly(answer: string): string {
  return answer.trim().toLowerCase().replace(/\s+/g, " ").replace(/[.!]$/, "");
}

async function likelihood(
  model: DecoderModel,
  { prompt, signal }: Request,
  opening: Opening,
  answer: number[],
): Promise<number> {
  const tokens = Int32Array.from([...prompt, ...answer]);
  const { logProbabilities } = await runJob(() => model.native.score(model.number, tokens, opening), signal);
  return Math.exp(mean([...logProbabilities]));
}

export async function makeTrial(model: DecoderModel, row: ImageQuestion, settings: TrialSettings): Promise<Trial> {
  const { signal } = settings;
  const given = row.answer === undefined ? undefined : model.parts.vocabulary.encode(row.answer, { addSpecial: false });
  const maxTokens = given ? given.length + SPARE_TOKENS : settings.maxTokens;
  const prompt = promptAbout(model, row.question, [row.image]);
  const request = await makeRequest(model, prompt, { maxTokens, drafter: drafters.off(), reducer: null, signal });
  const dense = request.options.opening as Opening;
  const answerWith = (opening: Opening) =>
    finish(generatePieces(model, { ...request, options: { ...request.options, opening } }));
  const { tokens, text } = given ? { tokens: given, text: row.answer ?? "" } : await answerWith(dense);
  if (tokens.length === 0) throw new SkiplaneError("INVALID_DATA", "Expected each answer to have at least one token.");

  const { layout } = dense.pictures[0];
  const patches = layout.filter((patch) => patch !== NEWLINE).length;
  const score = async (reducer: VisualReducerSpec): Promise<number> => {
    const opening = { ...dense, key: `${dense.key} ${JSON.stringify(reducer)}`, reducer };
    if (settings.score === "likelihood") return likelihood(model, request, opening, tokens);
    return Number(plainly((await answerWith(opening)).text) === plainly(text));
  };
  const textTokens = dense.length - 1 + layout.length - patches;
  return { prompt: request.prompt, opening: dense, patches, textTokens, score };
}

export function checkDenseScore(score: number): void {
  if (score > 0) return;
  const remedy = "Score by likelihood, or leave the answers out to use the model's own";
  throw new SkiplaneError(
    "INVALID_DATA",
    `The model gives none of the answers, so no loss can be measured. ${remedy}.`,
  );
}
