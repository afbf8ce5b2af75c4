// The drafters: exactness, and the worked examples of AdaEDL, DynaTree and EASD.
import { describe, expect, test } from "vitest";
import { entropyThreshold } from "../ts/decoder/scoring.js";
import { addon, CPU, largestGap } from "./support/engine.js";
import { testExactSpeculation } from "./support/exact-speculation.js";
import { softmax } from "./support/heads.js";
import { drafter, openToys, promptOf } from "./support/toy-decoders.js";

const SAMPLED = ["off", "chain", "adaedl", "max-confidence", "tree", "dynatree", "lookup", "auto", "easd", "specvlm"];
const SIZES = { prompts: [1, 55, 150, 9], maxTokens: 60, precisions: ["f32", "bf16", "int8"], draws: 4000, length: 3 };

describe.each(addon.instructionSets())("on %s", (instructionSet) => {
  testExactSpeculation(
    { ...CPU, instructionSet },
    { ...SIZES, sampled: instructionSet === "portable" ? ["chain"] : SAMPLED },
  );
});

const near = (values: number[], digits = 5) => values.map((value) => expect.closeTo(value, digits));

/** One model's rounds, with a draft. Each always gives the same probabilities. */
async function roundsOf(target: number[], guessed: number[], name: string, settings = {}, request = {}) {
  const { withTable, generate } = await openToys(CPU);
  const [model, draft] = [await withTable([target]), await withTable([guessed])];
  return generate(model, { drafter: drafter(name, draft, settings), trace: true, maxTokens: 100, ...request });
}

/** Of the first token over many seeds, and of its being accepted. */
async function frequencies(target: number[], guessed: number[], name: string, settings = {}, sampling = {}) {
  const { withTable, generateAll } = await openToys(CPU);
  const [model, draft] = [await withTable([target]), await withTable([guessed])];
  const rounds = [];
  for (let first = 0; first < 20_000; first += 500) {
    const request = (_, at) => ({
      maxTokens: 2,
      sampling: { temperature: 1, seed: first + at, ...sampling },
      drafter: drafter(name, draft, settings),
      trace: true,
    });
    rounds.push(...(await generateAll(model, Array.from({ length: 500 }, request))).map((result) => result.rounds[0]));
  }
  const share = (holds) => rounds.filter(holds).length / rounds.length;
  return {
    rounds,
    accepted: share(({ accepted }) => accepted > 0),
    tokens: target.map((_, token) => share(({ tokens }) => tokens[0] === token)),
  };
}

/** Four standard errors of a share of 20,000 draws. */
const SAMPLING_ERROR = 4 * Math.sqrt(0.25 / 20_000);
const [P, Q] = [
  [0.2, 0.5, 0.3],
  [0.6, 0.3, 0.1],
];

describe("sampling", () => {
  const SHARES = [0.4, 0.3, 0.2, 0.06, 0.04];

  test.each([
    [{ temperature: 2 }, softmax(SHARES.map((share) => Math.log(share) / 2))],
    [{ topK: 2 }, [4 / 7, 3 / 7, 0, 0, 0]],
    [{ topP: 0.75 }, [4 / 9, 3 / 9, 2 / 9, 0, 0]],
    [{ topK: 3, topP: 0.75 }, [4 / 7, 3 / 7, 0, 0, 0]],
    [{ minP: 0.12 }, [...SHARES.slice(0, 4).map((share) => share / 0.96), 0]],
    [{ repetitionPenalty: 2 }, [0.16, ...SHARES.slice(1)].map((share) => share / 0.76)],
  ])("under %j has its distribution, through a draft too", async (sampling, expected) => {
    const { tokens } = await frequencies(SHARES, [0.1, 0.2, 0.25, 0.3, 0.15], "chain", {}, sampling);
    expect(largestGap(tokens, expected)).toBeLessThan(SAMPLING_ERROR);
    expect(tokens.map((share) => share === 0)).toEqual(expected.map((share) => share === 0));
  });

  test("with a seed gives one text under auto, lookup and the trees", async () => {
    const { random, generateAll } = await openToys(CPU);
    const [model, draft] = [await random(), await random({ error: 0.05 })];
    const request = { prompt: promptOf(9), maxTokens: 80, sampling: { temperature: 0.7, topP: 0.9, seed: 5 } };
    const guessers = [
      drafter("off"),
      drafter("auto", draft),
      drafter("lookup"),
      drafter("dynatree", draft),
      drafter("tree", draft),
    ];
    const [plain, ...others] = await generateAll(
      model,
      guessers.map((each) => ({ ...request, drafter: each })),
    );
    for (const { tokens } of others) expect(tokens).toEqual(plain.tokens);
    expect(
      (await generateAll(model, [{ ...request, sampling: { ...request.sampling, seed: 6 } }]))[0].tokens,
    ).not.toEqual(plain.tokens);
  });
});

describe("AdaEDL", () => {
  const lengthOf = async (guessed: number[], name: string, settings = {}) =>
    (await roundsOf(guessed, guessed, name, { least: 0, ...settings })).rounds[0].drafted;

  test.each([
    [[0.5, 0.5], 0.62767],
    [[0.25, 0.25, 0.25, 0.25], 0.473446],
    [[0.6, 0.4], 0.633118],
    [[0.6, ...new Array(40).fill(0.01)], 0.344475],
  ])("scores case %# by its entropy in nats", async (guessed, score) => {
    expect(await lengthOf(guessed, "adaedl", { lambda: score - 2e-6 })).toBe(7);
    expect(await lengthOf(guessed, "adaedl", { lambda: score + 2e-6 })).toBe(0);
  });

  test("scores a certain draft 1, where max-confidence looks at the top probability alone", async () => {
    expect(await lengthOf([1, 0], "adaedl", { lambda: 1 - 1e-9 })).toBe(7);
    expect(await lengthOf([0.6, ...new Array(40).fill(0.01)], "max-confidence")).toBe(7);
    expect(await lengthOf([0.6, 0.4], "max-confidence")).toBe(7);
    expect(await lengthOf([0.4, 0.3, 0.3], "max-confidence")).toBe(0);
  });

  test.each([0, 0.9])("accepts 0.6 and emits the model's distribution, at lambda %d", async (lambda) => {
    const { accepted, tokens, rounds } = await frequencies(P, Q, "adaedl", { lambda });
    expect(largestGap([accepted, ...tokens], [0.6, ...P])).toBeLessThan(SAMPLING_ERROR);
    const corrections = rounds.filter((round) => round.accepted === 0).map((round) => round.tokens[0]);
    expect(corrections).not.toContain(0);
    expect(corrections.filter((token) => token === 1).length / corrections.length).toBeCloseTo(0.5, 1);
  });

  test("is a fixed chain if it never stops, and a draft equal to the model is always accepted", async () => {
    const sampling = { temperature: 1, seed: 3 };
    const fixed = await roundsOf(P, Q, "chain", { length: 7 }, { sampling });
    const adaptive = await roundsOf(P, Q, "adaedl", { lambda: 0, gamma: 1e-6 }, { sampling });
    expect(adaptive.rounds.map(({ tokens }) => tokens)).toEqual(fixed.rounds.map(({ tokens }) => tokens));
    for (const { drafted, accepted } of (await roundsOf(P, P, "adaedl", {}, { sampling })).rounds)
      expect(accepted).toBe(drafted);
  });
});

describe("DynaTree", () => {
  const firstDraft = async (guessed: number[], settings = {}) =>
    (await roundsOf(guessed, guessed, "dynatree", settings)).rounds[0];

  test("grows the tree of the worked example", async () => {
    const { draft } = await firstDraft([0.7, 0.2, 0.1]);
    expect([...draft.parents]).toEqual([-1, 0, 0, 1, 1, 2, 3, 3, 6]);
    expect([...draft.likelihoods]).toEqual(near([0.7, 0.49, 0.14, 0.343, 0.098, 0.098, 0.2401, 0.0686, 0.16807]));
    expect((await firstDraft([0.7, 0.2, 0.1], { prune: 0 })).drafted).toBe(11);
    expect([...(await firstDraft([0.7, 0.2, 0.1], { nodes: 4 })).draft.parents]).toEqual([-1, 0, 0, 1]);
  });

  test("is a chain where the draft is sure, and a fan where it is not", async () => {
    const sure = await firstDraft([0.95, 0.03, 0.02]);
    expect([[...sure.draft.parents], sure.tokens.length]).toEqual([[-1, 0, 1, 2, 3, 4, 5, 6], 9]);
    expect([...(await firstDraft([0.88, 0.05, 0.04, 0.03])).draft.parents]).toEqual([-1, 0, 1, 2, 3, 4]);
    expect([...(await firstDraft([0.35, 0.3, 0.2, 0.15])).draft.parents]).toEqual([-1, 0, 0, 0]);
  });

  test("follows its history, and commits one token after a wrong root", async () => {
    const guessed = [0.95, 0.03, 0.02];
    const stateOf = ({ draft }) => [draft.notes.baseDepth, draft.notes.sure, draft.notes.deep];
    const right = (await roundsOf(guessed, guessed, "dynatree")).rounds;
    expect([stateOf(right[3]), stateOf(right[4])]).toEqual([near([5, 0.9, 0.5]), near([6, 0.85, 0.45])]);
    const wrong = (await roundsOf(P, guessed, "dynatree")).rounds;
    expect(stateOf(wrong[4])).toEqual(near([4, 0.95, 0.55]));
    expect(wrong.map(({ tokens }) => [...tokens])).toEqual(new Array(100).fill([1]));
  });
});

describe("EASD", () => {
  const TARGET = [0.2, 0.16, 0.14, 0.12, 0.1, 0.08, 0.07, 0.05, 0.04, 0.04];
  const DRAFT = [0.19, 0.17, 0.13, 0.12, 0.08, 0.11, 0.07, 0.05, 0.04, 0.04];
  const firstToken = async (target, guessed, settings) => (await roundsOf(target, guessed, "easd", settings)).tokens[0];

  test("vetoes where both entropies are high and four of five leaders are shared", async () => {
    const vetoed = await roundsOf(TARGET, DRAFT, "easd", {}, { alternatives: 0 });
    expect([vetoed.tokens[0], Math.exp(vetoed.logProbabilities[0]), vetoed.rounds[0].draft.notes.vetoes]).toEqual(
      near([1, 0.2, 1]),
    );
    expect(await firstToken(TARGET, DRAFT, { entropy: 2.17054 })).toBe(1);
    expect(await firstToken(TARGET, DRAFT, { entropy: 2.17056 })).toBe(0);
    expect(await firstToken(TARGET, DRAFT, { overlap: 1 })).toBe(0);
    expect(await firstToken(DRAFT, TARGET, { entropy: 2.172 })).toBe(0);
    expect(await firstToken(DRAFT, TARGET, { entropy: 2.172, draftEntropy: 0 })).toBe(1);
    expect(await firstToken(DRAFT, TARGET, { entropy: 2.17474, draftEntropy: 0 })).toBe(0);
  });

  test("gives one greedy text at any length, and leaves the model's only for its runner-up, where the draft agreed", async () => {
    const { native, random, generate } = await openToys(CPU);
    const [model, draft] = [await random(), await random({ error: 0.1 })];
    const prompt = promptOf(5);
    const textOf = async (guesser) => (await generate(model, { prompt, maxTokens: 40, drafter: guesser })).tokens;
    expect(await textOf(drafter("easd", draft, { entropy: Infinity }))).toEqual(await textOf(drafter("off")));
    const text = await textOf(drafter("easd", draft, { entropy: 2.3 }));
    for (const length of [1, 3, 16])
      expect(await textOf(drafter("easd", draft, { entropy: 2.3, length }))).toEqual(text);

    const logits = await Promise.all(
      [model, draft].map((each) => native.logits(each, Int32Array.from([...prompt, ...text]))),
    );
    const vetoes = text.filter((token, at) => {
      const [own, guessed] = logits.map((all) => softmax(all.subarray(23 * (at + 4), 23 * (at + 5))));
      const [ownOrder, guessedOrder] = [own, guessed].map((shares) =>
        [...shares.keys()].sort((a, b) => shares[b] - shares[a]),
      );
      const isUnsure = [own, guessed].every(
        (shares) => shares.reduce((sum, share) => sum - share * Math.log(share), 0) > 2.3,
      );
      const shared = ownOrder.slice(0, 5).filter((leader) => guessedOrder.slice(0, 5).includes(leader)).length;
      const departs = isUnsure && shared >= 4 && ownOrder[0] === guessedOrder[0];
      expect(token).toBe(ownOrder[Number(departs)]);
      return departs;
    });
    expect(vetoes.length).toBeGreaterThan(0);
    expect(vetoes.length).toBeLessThan(text.length);
  });

  test.each([
    [{ entropy: Infinity }, P],
    [{ entropy: Infinity, redrawFromTarget: 1 }, [0.28, 0.5, 0.22]],
    [{ entropy: -Infinity, overlap: 0 }, [0.148571, 0.446429, 0.405]],
  ])("under %o emits its distribution", async (settings, expected) => {
    const { tokens, rounds } = await frequencies(P, Q, "easd", settings);
    expect(largestGap(tokens, expected)).toBeLessThan(SAMPLING_ERROR);
    expect(rounds.every((round) => round.tokens.length === 1 && round.tokens[0] !== round.draft.tokens[0])).toBe(
      settings.entropy < 0,
    );
  });

  test("is calibrated on the mean of the largest entropies", () => {
    expect(entropyThreshold(Array.from({ length: 30 }, (_, at) => (at + 1) / 10))).toBeCloseTo(2.95, 12);
  });
});

test("a lookup proposes what followed the longest match, round and round", async () => {
  const { withTable, generate } = await openToys(CPU);
  const model = await withTable([[0.1, 0.2, 0.3, 0.15, 0.25]]);
  const draftAfter = async (prompt) => [
    ...(await generate(model, { prompt, drafter: drafter("lookup", undefined, { length: 5, match: 2 }), trace: true }))
      .rounds[0].draft.tokens,
  ];
  expect(await draftAfter([1, 2, 3, 4, 4, 0, 2, 3, 0, 1, 2, 3])).toEqual([4, 4, 0, 2, 3]);
  expect(await draftAfter([0, 1, 2, 1, 2])).toEqual([1, 2, 1, 2, 1]);
  expect(await draftAfter([0, 1, 2, 1])).toEqual([]);
});

describe("an early exit", () => {
  const exitAt = (lambda: number, layers = [1, 2]) => ({ lambda, layers, meanLength: 10 });

  test("is the full model at lambda 1.112, and one layer at -1.112", async () => {
    const { random, generate } = await openToys(CPU);
    const model = await random();
    const request = { prompt: promptOf(140), alternatives: 0 };
    const { tokens, logProbabilities } = await generate(model, request);
    expect(await generate(model, { ...request, earlyExit: exitAt(1.112) })).toMatchObject({ tokens, logProbabilities });
    expect((await generate(model, { ...request, earlyExit: exitAt(-1.112) })).rounds.map(({ layer }) => layer)).toEqual(
      new Array(20).fill(1),
    );
  });

  test("leaves by the paper's threshold, and keeps an exact cache for the tokens that go on", async () => {
    const { native, random, generate } = await openToys(CPU);
    const model = await random();
    const firstLayers = [
      await random({ layers: 1, windows: [0] }),
      await random({ layers: 2, windows: [0, 3] }),
      model,
    ];
    const { tokens, rounds, logProbabilities } = await generate(model, {
      prompt: [4],
      maxTokens: 90,
      earlyExit: exitAt(0.1),
      alternatives: 0,
    });
    const logits = await Promise.all(firstLayers.map((each) => native.logits(each, Int32Array.from([4, ...tokens]))));
    for (const [at, { layer }] of rounds.entries()) {
      const shares = logits.map((all) => softmax(all.subarray(23 * at, 23 * (at + 1))));
      const gaps = shares.map((each) => each.toSorted((a, b) => b - a)).map(([best, second]) => best - second);
      expect(layer).toBe(
        1 + gaps.findIndex((gap, index) => index === 2 || gap > 0.09 + 0.1 * Math.exp((-4 * at) / 10)),
      );
      expect(Math.exp(logProbabilities[at])).toBeCloseTo(Math.max(...shares[layer - 1]), 5);
    }
    expect(new Set(rounds.map(({ layer }) => layer)).size).toBe(3);
  });
});
