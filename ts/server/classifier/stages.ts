// The three ways that a batch runs: texts to their exits, texts through a prefix, and a child's rows onward.
import type { Batch, PolicySpec } from "../../../lib/addon.js";
import type { Carried } from "../../../lib/federation.js";
import type { TextInput } from "../../data/rows.js";
import { classify, type Prediction, predictionsOf } from "../../inference/run.js";
import type { Model } from "../../model/model.js";
import { runJob } from "../../native.js";
import { type CarriedRow, joinRows, type Outcome, splitRows } from "../relay/rows.js";
import { inputsOf, type StageMaker } from "./batcher.js";
import { Pool } from "./pool.js";
import { charactersOf } from "./request.js";

const CHARACTERS_A_TOKEN = 4;

/** The layers up to `last` of a model, under a policy. */
export interface Prefix {
  model: Model;
  policy: PolicySpec;
  last: number;
}

export function estimatedTokens(model: Model, input: TextInput): number {
  return Math.min(model.maxLength, 2 + charactersOf(input) / CHARACTERS_A_TOKEN);
}

export function pooledStage(model: Model, policy: PolicySpec): StageMaker<TextInput, Prediction> {
  return (listener) => {
    const pool = new Pool(model, policy, listener);
    return {
      tokensOf: (input) => estimatedTokens(model, input),
      async admit(rows) {
        const slice = await model.encode(inputsOf(rows)).catch(() => undefined);
        if (!slice) return listener.onLost(rows);
        listener.onBatch(rows.length, slice.truncated);
        return pool.admit(rows, slice.batch);
      },
      finish: () => (pool.size > 0 ? pool.finish() : undefined),
      runAlone: async (inputs) => (await classify(model, inputs, policy)).predictions,
    };
  };
}

function relayStage<Input>(
  { model, policy, last }: Prefix,
  tokensOf: (input: Input) => number,
  prepare: (inputs: Input[]) => Promise<{ batch: Batch | Carried; truncated: number }>,
): StageMaker<Input, Outcome> {
  const options = { precision: model.runtime.precision, policy };
  return (listener) => {
    const runAlone = async (inputs: Input[]): Promise<Outcome[]> => {
      const { batch, truncated } = await prepare(inputs);
      const relayed = await runJob(() => model.native.relay(batch, last, options));
      listener.onBatch(inputs.length, truncated);
      listener.onLayers(relayed.rowsPerLayer);
      const outcomes: Outcome[] = predictionsOf(model, relayed);
      for (const [index, row] of splitRows(relayed.carried).entries()) outcomes[relayed.goingOn[index]].carried = row;
      return outcomes;
    };
    return {
      tokensOf,
      runAlone,
      async admit(rows) {
        const outcomes = await runAlone(inputsOf(rows)).catch(() => undefined);
        if (!outcomes) return listener.onLost(rows);
        for (const [index, row] of rows.entries()) listener.onAnswer(row, outcomes[index]);
      },
    };
  };
}

export function prefixStage(prefix: Prefix): StageMaker<TextInput, Outcome> {
  const { model } = prefix;
  return relayStage<TextInput>(
    prefix,
    (input) => estimatedTokens(model, input),
    (inputs) => model.encode(inputs),
  );
}

/** All its rows must come from one layer. */
export function carriedStage(prefix: Prefix): StageMaker<CarriedRow, Outcome> {
  return relayStage<CarriedRow>(
    prefix,
    (row) => row.positions.length,
    async (rows) => ({ batch: joinRows(rows), truncated: 0 }),
  );
}
