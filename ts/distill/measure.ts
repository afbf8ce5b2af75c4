// What a new draft gives on the prompts that were held back.
import { drafters } from "../decoder/drafters.js";
import { finish, generatePieces } from "../decoder/generation.js";
import type { DecoderModel } from "../decoder/model.js";
import { makeRequest } from "../decoder/request.js";
import { codeOf } from "../errors.js";
import { aboutChat, chatAt } from "../tuning/chats.js";
import type { DistillSettings } from "./options.js";
import { promptOf, type Split } from "./rows.js";

const MOST_TOKENS = 96;

/** Greedy, a prompt at a time, and no further one after `seconds`. Those that are too long are left out. */
export async function measureDraft(
  model: DecoderModel,
  { chats, heldBack }: Split,
  { out, raw, reducer, maxTokens, signal }: DistillSettings,
  seconds: number,
): Promise<{ heldBack: number; tokensPerPass: number }> {
  const deadline = performance.now() + 1000 * seconds;
  const sums = { prompts: 0, tokens: 0, passes: 0 };
  for (const index of heldBack) {
    const row = await chatAt(chats, index);
    const options = { drafter: drafters.specVlm(out), reducer, signal, templateVariables: row.templateVariables };
    try {
      const { tokens, targetPasses } = await aboutChat(row.place, async () => {
        const request = await makeRequest(model, promptOf(model, row, raw), options, Math.min(MOST_TOKENS, maxTokens));
        return finish(generatePieces(model, request));
      });
      sums.prompts++;
      sums.tokens += tokens.length;
      sums.passes += targetPasses;
      if (performance.now() > deadline) break;
    } catch (error) {
      if (codeOf(error) !== "CONTEXT_EXCEEDED") throw error;
    }
  }
  return { heldBack: sums.prompts, tokensPerPass: sums.tokens / sums.passes };
}
