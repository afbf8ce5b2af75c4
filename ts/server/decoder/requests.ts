// From an order to the engine's requests. Whatever can be wrong with it shows here, before any work starts.
import type { DecoderModel } from "../../decoder/model.js";
import type { GenerateOptions } from "../../decoder/options.js";
import { makeRequest, type Request } from "../../decoder/request.js";
import { grouped } from "../../wording.js";
import { blamed, FieldRefusal } from "./errors.js";
import type { Order } from "./fields.js";

/** An answer is held in memory, and its JSON must fit a string. */
const MOST_LOG_PROBABILITIES = 3_000_000;

function checkTokens(model: DecoderModel, field: string, tokens: readonly number[] | Int32Array): void {
  const count = model.tokens;
  const stray = tokens.find((token) => token >= count);
  if (stray === undefined) return;
  throw new FieldRefusal(field, `Expected the token ids of ${field} to be below ${grouped(count)}, got ${stray}.`);
}

function checkSize(requests: readonly Request[]): void {
  const most = requests.reduce((sum, { options }) => sum + options.maxTokens * ((options.alternatives ?? -1) + 1), 0);
  if (most <= MOST_LOG_PROBABILITIES) return;
  const problem = `The answer could hold ${grouped(most)} log-probabilities, and the limit is ${grouped(MOST_LOG_PROBABILITIES)}`;
  throw new FieldRefusal("logprobs", `${problem}. Ask for fewer tokens, choices or alternatives.`);
}

/** [prompts × choices]. A prompt's choices have successive seeds. */
export async function requestsOf(
  model: DecoderModel,
  { prompts, promptField, choices, options, usualMaxTokens }: Order,
  added: Pick<GenerateOptions, "drafter" | "reducer" | "kvPack" | "signal">,
): Promise<Request[]> {
  checkTokens(model, "logit_bias", Object.keys(options.logitBias ?? {}).map(Number));
  const requests: Request[] = [];
  for (const prompt of prompts) {
    const first = await makeRequest(model, prompt, { ...options, ...added }, usualMaxTokens).catch((error) => {
      throw blamed(promptField, error);
    });
    checkTokens(model, promptField, first.prompt);
    for (let choice = 0; choice < choices; choice++) {
      const sampling = { ...first.options.sampling, seed: (first.options.sampling.seed + choice) >>> 0 };
      requests.push({ ...first, options: { ...first.options, sampling } });
    }
  }
  checkSize(requests);
  return requests;
}
