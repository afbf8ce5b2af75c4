// What makes speculation safe to leave on: the same greedy tokens, and the same distribution.
import { describe, expect, test } from "vitest";
import { drafter, openToys, promptOf } from "./toy-decoders.js";

const WITH_DRAFT = ["chain", "tree", "adaedl", "max-confidence", "dynatree", "auto"];

const TARGET = [
  [0.2, 0.5, 0.3],
  [0.6, 0.15, 0.25],
  [0.3, 0.3, 0.4],
];
const DRAFT = [
  [0.6, 0.3, 0.1],
  [0.5, 0.1, 0.4],
  [0.1, 0.7, 0.2],
];
/** What chi-squared passes once in a thousand times, by the tokens of a text: 8 and 26 degrees of freedom. */
const CRITICAL = { 2: 26.12, 3: 54.05 };

function chiSquared(texts: number[][], table: number[][], length: number): number {
  const counts = new Array(3 ** length).fill(0);
  for (const text of texts) counts[Number.parseInt(text.join(""), 3)]++;
  return counts.reduce((sum, count, cell) => {
    const text = [0, ...Array.from(cell.toString(3).padStart(length, "0"), Number)];
    const expected = text.slice(1).reduce((share, token, at) => share * table[text[at]][token], texts.length);
    return sum + (count - expected) ** 2 / expected;
  }, 0);
}

export function testExactSpeculation(runtime, { prompts, maxTokens, precisions, draws, length, sampled }): void {
  test.each(precisions)(
    "every lossless drafter gives the bits of plain decoding in %s, alone and in a batch",
    async (precision) => {
      const { native, random, generate, generateAll } = await openToys(runtime);
      const [model, draft] = [await random({ precision }), await random({ precision, error: 0.08 })];
      const guessers = [
        ...WITH_DRAFT.map((name) => drafter(name, draft, name === "tree" ? { depth: 3 } : {})),
        drafter("lookup", undefined, { match: 1 }),
        { name: "dynatree", settings: { prune: 0.01, stop: 0.02 }, source: { layer: 2 } },
      ];
      const rounds = [];
      for (const [index, promptLength] of prompts.entries()) {
        const sampling = index % 2 === 0 ? {} : { repetitionPenalty: 1.3, frequencyPenalty: 0.1, presencePenalty: 0.2 };
        const request = { prompt: promptOf(promptLength, index), maxTokens, sampling, alternatives: 0, trace: true };
        const { tokens, logProbabilities } = await generate(model, request);
        await native.forget(model);
        for (const [at, result] of (
          await generateAll(
            model,
            guessers.map((each) => ({ ...request, drafter: each })),
          )
        ).entries()) {
          expect(result, guessers[at].name).toMatchObject({ tokens, logProbabilities });
          rounds.push(...result.rounds);
        }
      }
      // Some rounds took several guesses, some none, and some a branch that had to move in the cache.
      expect(
        rounds.some(({ accepted }) => accepted > 1) && rounds.some(({ drafted, accepted }) => drafted > 0 && !accepted),
      ).toBe(true);
      expect(
        rounds.some(({ tokens, draft, accepted }) =>
          tokens.slice(0, accepted).some((token, at) => token !== draft.tokens[at]),
        ),
      ).toBe(true);
    },
  );

  describe("sampled texts have the exact distribution", () => {
    async function statistic(name: string, settings = {}) {
      const { withTable, draftWithTable, generateAll } = await openToys(runtime);
      const [model, draft] = [await withTable(TARGET), await withTable(DRAFT)];
      const guesser = drafter(name, WITH_DRAFT.includes(name) || name === "easd" ? draft : undefined, settings);
      if (name === "specvlm") {
        await draftWithTable(model, DRAFT);
        guesser.source = { features: true };
      }
      const request = (seed: number) => ({
        prompt: [0, 1, 0],
        maxTokens: length,
        sampling: { temperature: 1, seed },
        drafter: guesser,
      });
      const texts = [];
      for (let first = 0; first < draws; first += 100)
        texts.push(
          ...(await generateAll(
            model,
            Array.from({ length: 100 }, (_, at) => request(first + at)),
          )),
        );
      return chiSquared(
        texts.map(({ tokens }) => tokens),
        TARGET,
        length,
      );
    }

    test.each(sampled)("with %s", async (name) => {
      const settings = { lookup: { match: 1 }, easd: { entropy: Infinity }, specvlm: { adapts: 0, width: 2 } }[name];
      expect(await statistic(name, settings)).toBeLessThan(CRITICAL[length]);
    });

    test("but not when a rejection draws from the model instead of the residual", async () => {
      expect(await statistic("easd", { entropy: Infinity, redrawFromTarget: 1 })).toBeGreaterThan(CRITICAL[length]);
    });
  });
}
