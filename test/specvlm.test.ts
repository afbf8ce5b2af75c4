// SpecVLM's drafter: exactness for every compressor, the rows that its draft sees, and its tree.
import { describe, expect, test } from "vitest";
import { BRANCHES } from "../ts/decoder/draft/config.js";
import { drafters, reducers } from "../ts/index.js";
import { draftOf, fixedTree, openTiny, pathsOf, roundsOf, testEagles } from "./support/drafts.js";
import { CPU, largestGap } from "./support/engine.js";
import { asking, LLAVAS, openLlava, SQUARE, TALL, WIDE } from "./support/llavas.js";
import { answer, bitsOf, VARIANTS } from "./support/packing.js";
import { openToys } from "./support/toy-decoders.js";

const QUESTION = [asking("What is this?", SQUARE)];
const MODES = [
  ...[...BRANCHES, "weighted", "concatenated", "selected", "none"].map((compressor) => [compressor, undefined]),
  ...BRANCHES.map((branch) => ["selected", branch]),
];

/** An untrained draft that knows three tokens, and options under which the model says no others. So guesses are taken. */
async function narrowDraft(model, options = {}) {
  const { out, state } = await draftOf(model, { shortlist: 3, ...options });
  const logitBias = Object.fromEntries(state.shortlist.map((token) => [token, 30]));
  return { out, narrow: { logitBias, frequencyPenalty: 2 } };
}

async function expectPlainBits(model, prompt, drafter, options) {
  const drafted = await answer(model, prompt, { ...options, drafter });
  await model.clearCache();
  expect(bitsOf(drafted)).toEqual(bitsOf(await answer(model, prompt, options)));
  return drafted;
}

describe("an untrained draft leaves the bits of plain decoding", () => {
  test.each(MODES)("with the compressor %s and the branch %s", async (compressor, branch) => {
    const vlm = await openLlava();
    const { out, narrow } = await narrowDraft(vlm, { compressor });
    const drafter = fixedTree(out, { branch, nodes: 20, width: 3 });
    for (const prompt of [QUESTION, [asking("Which is red?", TALL, WIDE)], "No picture"])
      expect((await expectPlainBits(vlm, prompt, drafter, narrow)).acceptedTokens).toBeGreaterThan(0);
  });

  test.each([
    ["next", "auto", {}],
    ["siglip", "int8", {}],
    ["llava", "bf16", { reducer: reducers.random({ keep: 9 }) }],
    ["llava", "f32", { reducer: reducers.fastV({ keep: 9 }) }],
    ["llava", "f32", { reducer: reducers.consensusDrop({ keep: 9 }) }],
    ["next", "f32", { reducer: reducers.pruneSid({ keep: 20 }), kvPack: VARIANTS.plain }],
    ["llava", "f32", { kvPack: VARIANTS.together }],
    ["llava", "f32", { kvPack: VARIANTS.evict }],
  ])("in %s at %s with %j, across turns", async (family, precision, vision) => {
    const [vlm, plain] = [
      await openLlava(LLAVAS[family], { precision }),
      await openLlava(LLAVAS[family], { precision }),
    ];
    const { out, narrow } = await narrowDraft(vlm, { compressor: "concatenated" });
    const messages = [asking("What is this?", WIDE)];
    for (const next of [asking("And its colour?"), asking("And this?", TALL), undefined]) {
      const drafted = await answer(vlm, messages, { ...narrow, ...vision, drafter: fixedTree(out, { nodes: 12 }) });
      expect(bitsOf(drafted)).toEqual(bitsOf(await answer(plain, messages, { ...narrow, ...vision })));
      expect(drafted.acceptedTokens).toBeGreaterThan(0);
      if (messages.length === 3) expect(drafted.cachedTokens).toBeGreaterThan(0);
      messages.push({ role: "assistant", content: "A ball." }, next);
    }
  });

  test("for calls that overlap, with two drafts and with none", async () => {
    const vlm = await openLlava();
    const [first, second] = [await narrowDraft(vlm), await draftOf(vlm, { compressor: "weighted" })];
    const guessers = [fixedTree(first.out), drafters.specVlm(second.out), drafters.auto(first.out), drafters.off()];
    const calls = [QUESTION, "Hello", [asking("Why?", TALL)], QUESTION, "x".repeat(700)].flatMap((prompt, seed) =>
      guessers.map((drafter) => ({ prompt, drafter, options: { ...first.narrow, temperature: seed % 2, seed } })),
    );
    const together = await Promise.all(
      calls.map(({ prompt, drafter, options }) => answer(vlm, prompt, { ...options, drafter })),
    );
    for (const [index, { prompt, options }] of calls.entries())
      expect(bitsOf(together[index])).toEqual(bitsOf(await answer(vlm, prompt, options)));
    expect(together.filter((_, index) => index % 4 === 0).every(({ acceptedTokens }) => acceptedTokens > 0)).toBe(true);
  });

  test("after a cache that plain decoding left, and up to the end of the context", async () => {
    const model = await openTiny({ contextLength: 60 });
    const { out, narrow } = await narrowDraft(model);
    const options = { ...narrow, maxTokens: undefined };
    const plain = await answer(model, "Hello there, what is a cat?", options);
    const drafted = await answer(model, "Hello there, what is a cat?", { ...options, drafter: fixedTree(out) });
    expect(bitsOf(drafted)).toEqual(bitsOf(plain));
    expect([drafted.promptTokens + drafted.tokens.length, drafted.acceptedTokens > 0]).toEqual([60, true]);
  });
});

test("a single wrong child is emitted as often as the model says, and not as the ratio test would", async () => {
  const [target, draws] = [[0.2, 0.5, 0.3], 10_000];
  const { withTable, draftWithTable, generateAll } = await openToys(CPU);
  const model = await withTable([target]);
  await draftWithTable(model, [[0.6, 0.3, 0.1]]);
  const drafter = { name: "specvlm", source: { features: true }, settings: { adapts: 0, width: 1, nodes: 2 } };
  const counts = [0, 0, 0];
  for (let first = 0; first < draws; first += 500) {
    const request = (_, at) => ({ maxTokens: 3, sampling: { temperature: 1, seed: first + at }, drafter, trace: true });
    const results = await generateAll(model, Array.from({ length: 500 }, request));
    expect(new Set(results.map(({ rounds }) => rounds[1].draft.tokens.join()))).toEqual(new Set(["0"]));
    for (const { tokens } of results) counts[tokens[1]]++;
  }
  // Four standard errors.
  expect(
    largestGap(
      counts.map((count) => count / draws),
      target,
    ),
  ).toBeLessThan(4 * Math.sqrt(0.25 / draws));
});

test("of 576 patches the model keeps all, and the draft sees the paper's counts", async () => {
  const vlm = await openLlava();
  const prompt = [asking("What are these?", ...new Array(16).fill(SQUARE))];
  const seen = async (folder, branch?) => {
    const rounds = await roundsOf(vlm, prompt, { drafter: fixedTree(folder, { branch, nodes: 2 }), maxTokens: 3 });
    const textRows = vlm.tokenize(prompt).length - 16;
    expect([...rounds[0].opening.keyRows]).toEqual(new Array(vlm.layers).fill(textRows + 576));
    return rounds[1].draft.notes.visualRows;
  };
  const { out } = await draftOf(vlm);
  const counts = [];
  for (const branch of BRANCHES) counts.push(await seen(out, branch));
  for (const compressor of ["weighted", "concatenated", "none"])
    counts.push(await seen((await draftOf(vlm, { compressor })).out));
  expect(counts).toEqual([29, 29, 192, 2, 0, 192, 252, 576]);
});

describe("the tree", () => {
  test("has the paper's 60 nodes and at most 8 levels, each node after its parent and no likelier", async () => {
    const model = await openTiny();
    const rounds = await roundsOf(model, "Hello", { drafter: fixedTree((await draftOf(model)).out), maxTokens: 20 });
    for (const { draft } of rounds.slice(1, 6)) {
      const paths = pathsOf(draft);
      expect(new Set(paths.map(String)).size).toBe(59);
      expect(Math.max(...paths.map(({ length }) => length))).toBeLessThanOrEqual(8);
      for (const [node, parent] of draft.parents.entries()) {
        expect(parent).toBeLessThan(node);
        expect(draft.likelihoods[node]).toBeLessThanOrEqual(parent < 0 ? 1 : draft.likelihoods[parent]);
      }
    }
  });

  test("gives each of its nodes the logits of decoding that path alone", async () => {
    const vlm = await openLlava();
    const { out, narrow } = await narrowDraft(vlm);
    // Every path of two tokens is in it, and sampling visits them all.
    const drafter = fixedTree(out, { width: 3, depth: 1, nodes: 13 });
    const visited = new Set();
    for (let seed = 0; visited.size < 9 && seed < 200; seed++) {
      const options = {
        logitBias: Object.fromEntries(Object.keys(narrow.logitBias).map((token) => [token, 1000])),
        temperature: 50,
        seed,
        maxTokens: 4,
        logProbabilities: 20,
      };
      const drafted = await answer(vlm, QUESTION, { ...options, drafter });
      expect([bitsOf(drafted), drafted.targetPasses]).toEqual([bitsOf(await answer(vlm, QUESTION, options)), 2]);
      visited.add(drafted.tokens.slice(1, 3).join());
    }
    expect(visited.size).toBe(9);
  });
});

testEagles({});
