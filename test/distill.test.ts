// Distilling a draft: what it learns from, what it leaves alone, and how it spends its budget.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { configOf, newShape } from "../ts/decoder/draft/config.js";
import { shortlistOf } from "../ts/decoder/draft/open.js";
import { nextRunNumber } from "../ts/decoder/engines.js";
import { Budget } from "../ts/distill/budget.js";
import { distillOptionsSchema } from "../ts/distill/options.js";
import { LessonPool } from "../ts/distill/pool.js";
import { TokenCounts } from "../ts/distill/shortlist.js";
import { Teacher } from "../ts/distill/teacher.js";
import { distill, reducers } from "../ts/index.js";
import { TINY_LLAMA, tinyDecoder } from "./support/decoders.js";
import { draftOf, fixedTree, openTiny, PROMPTS, roundsOf } from "./support/drafts.js";
import { largestGap } from "./support/engine.js";
import { fixture } from "./support/fixtures.js";
import { asking, openLlava, SQUARE, TALL, WIDE } from "./support/llavas.js";
import { answer, bitsOf } from "./support/packing.js";
import { scratchCopy, scratchFile, scratchFolder } from "./support/scratch.js";

const BRIEF = { steps: 6, maxTokens: 12, batchTokens: 24, sequences: 4 };
const QUESTIONS = [SQUARE, TALL, WIDE].flatMap((image) => PROMPTS.map((text) => ({ messages: [asking(text, image)] })));
const answered = ({ messages }, content: string) => ({ messages: [...messages, { role: "assistant", content }] });
const bytesOf = ({ out }) => readFileSync(join(out, "draft.safetensors"));

async function tokensPerPass(model, folder: string, prompts): Promise<number> {
  const answers = await Promise.all(
    prompts.map((prompt) => answer(model, prompt, { maxTokens: 24, drafter: fixedTree(folder) })),
  );
  return (24 * prompts.length) / answers.reduce((sum, { targetPasses }) => sum + targetPasses, 0);
}

describe("training", () => {
  test.each([
    [
      "a text model",
      () => openTiny(),
      PROMPTS,
      ["A new question", "Goodbye"].map((content) => [{ role: "user", content }]),
    ],
    ["a model that sees", () => openLlava(), QUESTIONS, [[asking("A new question", TALL)], [asking("Goodbye", WIDE)]]],
  ])(
    "on prompts alone raises the tokens a pass of %s, and leaves the model as it was",
    async (_, open, rows, unseen) => {
      const model = await open();
      const before = bitsOf(await answer(model, unseen[0]));
      const trained = await draftOf(model, { steps: 150, maxTokens: 32, batchTokens: 128, reuse: 3 }, rows);
      expect(trained.result).toMatchObject({ steps: 150, heldBack: 1 });
      expect(trained.result.tokensPerPass).toBeGreaterThanOrEqual(1);
      const untrained = await tokensPerPass(model, (await draftOf(model)).out, unseen);
      expect(await tokensPerPass(model, trained.out, unseen)).toBeGreaterThan(1.3 * untrained);
      await model.clearCache();
      expect(bitsOf(await answer(model, unseen[0]))).toEqual(before);
    },
  );

  test.each(["selected", "weighted"])(
    "gives the gate of %s a gradient, from the question alone",
    async (compressor) => {
      const { model } = await openLlava();
      const settings = distillOptionsSchema.parse({ out: "unused", compressor, sequences: 1 });
      const config = configOf(
        model,
        newShape(model, { pruningRatio: 4, poolingRatio: 4, convolutionRatio: 3, queries: 2, compressor }),
        "",
      );
      const run = nextRunNumber();
      await model.native.startDistilling(run, {
        model: model.number,
        config,
        precision: "f32",
        seed: 0,
        logitWeight: 0.1,
        featureWeight: 1,
      });
      await model.native.setShortlist(run, shortlistOf(model, Int32Array.of(0, 1, 2)));
      // The gate is linear, so its weight's gradient is its bias's times its input.
      const gateInput = async (row) => {
        const [{ number }] = await new Teacher(model, run, { chats: [row], training: [0] }, settings).teach(
          1,
          () => true,
        );
        const { gradients } = await model.native.runGradients(run, [Int32Array.of(number)], 0);
        const [weight, [bias]] = ["weight", "bias"].map((part) => gradients[`compressor.gate.${part}`]);
        expect(Math.abs(bias)).toBeGreaterThan(0);
        return [...weight.subarray(0, 32)].map((value) => value / bias);
      };
      const input = await gateInput(answered(QUESTIONS[0], "A red ball."));
      for (const row of [answered(QUESTIONS[0], "Nothing that I know, I fear."), QUESTIONS[0]])
        expect(largestGap(await gateInput(row), input)).toBeLessThan(1e-4);
      expect(largestGap(await gateInput(answered(QUESTIONS[1], "A red ball.")), input)).toBeGreaterThan(1e-2);
    },
  );

  test("leaves a gate whose logits do not change with an earlier answer", async () => {
    const vlm = await openLlava();
    const drafter = fixedTree((await draftOf(vlm, BRIEF, QUESTIONS)).out);
    const gateOf = async (messages) => {
      const { notes } = (await roundsOf(vlm, messages, { drafter, maxTokens: 3 }))[1].draft;
      return [0, 1, 2, 3, 4].map((branch) => notes[`gate${branch}`]);
    };
    const logits = await gateOf(QUESTIONS[0].messages);
    for (const text of ["A ball.", "Two cats."])
      expect(await gateOf([...answered(QUESTIONS[0], text).messages, asking("Go on")])).toEqual(logits);
    expect(await gateOf(QUESTIONS[1].messages)).not.toEqual(logits);
  });

  test("by steps is repeatable whatever the threads, and follows the seed", async () => {
    const run = async (threads, seed) =>
      bytesOf(await draftOf(await openLlava(undefined, { threads }), { ...BRIEF, seed }, QUESTIONS));
    const first = await run(1, 1);
    expect([first.equals(await run(2, 1)), first.equals(await run(1, 2))]).toEqual([true, false]);
  });

  test("reads the answers that rows have, under a reducer too, unless told to write its own", async () => {
    const vlm = await openLlava();
    const rows = QUESTIONS.map((row) => answered(row, "QQQQ ZZZZ"));
    const given = vlm.tokenize("QZ").slice(-2);
    for (const reducer of [undefined, reducers.fastV({ keep: 9 })]) {
      const { state, result } = await draftOf(
        vlm,
        { ...BRIEF, shortlist: 5, reducer },
        { length: rows.length, at: async (index) => rows[index] },
      );
      expect(state.shortlist).toEqual(expect.arrayContaining(given));
      expect(result.tokens % result.lessons).toBe(0);
    }
    const own = await draftOf(vlm, { ...BRIEF, shortlist: 5, ownAnswers: true }, rows);
    expect(own.state.shortlist).not.toEqual(expect.arrayContaining(given));
  });

  test.each(["gpt2", "gpt-neox", "gemma3", "qwen3"])("suits the family %s", async (family) => {
    const folder = scratchCopy(tinyDecoder(family));
    const vocab = Object.fromEntries([..."abcdefghijklmnopqrs"].map((letter, id) => [letter, id]));
    const bytes = { type: "ByteLevel", add_prefix_space: false, use_regex: true };
    const tokenizer = {
      model: { type: "BPE", vocab, merges: [] },
      pre_tokenizer: bytes,
      decoder: bytes,
      added_tokens: [],
    };
    writeFileSync(join(folder, "tokenizer.json"), JSON.stringify(tokenizer));
    const model = await openTiny({}, folder);
    const prompts = ["abc", "fade", "deck", "head"];
    const drafter = fixedTree((await draftOf(model, BRIEF, prompts)).out);
    const drafted = await answer(model, prompts[0], { drafter });
    expect([bitsOf(drafted), drafted.acceptedTokens > 0]).toEqual([bitsOf(await answer(model, prompts[0])), true]);
  });

  test("goes on from a draft, even one in EAGLE's layout", async () => {
    const model = await openTiny();
    const from = fixture("eagles/qwen2");
    const treeOf = async (folder) =>
      (await roundsOf(model, "Hi", { drafter: fixedTree(folder), maxTokens: 9 }))[1].draft;
    const [copy, original] = [await treeOf((await draftOf(model, { from })).out), await treeOf(from)];
    expect(copy.tokens).toEqual(original.tokens);
    expect(largestGap(copy.likelihoods, original.likelihoods)).toBeLessThan(1e-5);
    const first = await draftOf(model, { ...BRIEF, steps: 30, from });
    const [fresh, resumed] = [
      await draftOf(model, { ...BRIEF, from }),
      await draftOf(model, { ...BRIEF, from: first.out }),
    ];
    expect(resumed.result.loss).toBeLessThan(fresh.result.loss);
  });
});

describe("a run", () => {
  test("with a reuse of 1 learns each lesson once, and with more needs fewer", async () => {
    const model = await openTiny();
    const [once, often] = [
      await draftOf(model, { ...BRIEF, steps: 40, reuse: 1 }),
      await draftOf(model, { ...BRIEF, steps: 40, reuse: 5 }),
    ];
    expect(once.result.learntTokens).toBeLessThanOrEqual(once.result.tokens);
    expect(often.result.learntTokens).toBeGreaterThan(3 * often.result.tokens);
    expect(often.result.learntTokens).toBeLessThanOrEqual(5 * often.result.tokens);
  });

  test("makes its lessons early if the pool has room, and as it goes if not", async () => {
    const model = await openTiny();
    const lastTeaching = async (poolMegabytes: number) => {
      const steps = [];
      const onProgress = ({ phase, step }) => phase === "teaching" && steps.push(step);
      await draftOf(model, { ...BRIEF, steps: 100, reuse: 2, poolMegabytes, onProgress });
      return steps.filter((step) => step > 50).length / steps.length;
    };
    expect(await lastTeaching(100)).toBeLessThan(0.2);
    expect(await lastTeaching(0.01)).toBeGreaterThan(0.4);
  });

  test("by the clock takes a step however short its time is", async () => {
    const phases = new Set();
    const options = { ...BRIEF, steps: undefined, minutes: 1e-9, onProgress: ({ phase }) => phases.add(phase) };
    expect((await draftOf(await openTiny(), options)).result.steps).toBe(1);
    expect([...phases]).toEqual(["teaching", "learning", "measuring"]);
  });

  test("that is aborted saves what it has learnt, if anything", async () => {
    const model = await openTiny();
    const abortedAt = async (when) => {
      const [out, controller] = [scratchFolder(), new AbortController()];
      const onProgress = (progress) => when(progress) && controller.abort();
      const error = await distill(model, PROMPTS, {
        ...BRIEF,
        steps: 50,
        out,
        onProgress,
        signal: controller.signal,
      }).catch((each) => each);
      expect([error.code, model.model.scheduler.size]).toEqual(["ABORTED", 0]);
      return { out, error };
    };
    const { out, error } = await abortedAt(({ step }) => step === 3);
    expect(error.message).toContain("after 3 steps");
    expect((await answer(model, "Hi", { drafter: fixedTree(out) })).draftedTokens).toBeGreaterThan(0);
    expect(existsSync(join((await abortedAt(() => true)).out, "draft.safetensors"))).toBe(false);
  });

  test("skips the rows that are too long, with one warning, and fails if all are", async () => {
    const warnings = [];
    const model = await openTiny({ contextLength: 90, onWarning: (message) => warnings.push(message) }, TINY_LLAMA);
    const long = "word ".repeat(90);
    const longChat = answered({ messages: [{ role: "user", content: long }] }, "Yes");
    expect((await draftOf(model, BRIEF, [...PROMPTS, long, longChat, long])).result.steps).toBe(6);
    expect(warnings).toEqual([expect.stringContaining("too long")]);
    await expect(draftOf(model, BRIEF, [long, longChat, long])).rejects.toThrow(
      /No row gives anything to learn.*row \d/,
    );
  });

  test.each([
    [{ minutes: 1 }, PROMPTS, /no steps beside minutes/],
    [{ compressor: "pooling" }, PROMPTS, /reads only text/],
    [{ logitWeight: 0, featureWeight: 0 }, PROMPTS, /one of the losses/],
    [{ epochs: 3 }, PROMPTS, /unknown key "epochs"/],
    [{}, ["Alone"], /besides the 1 row held back/],
    [{}, "prompts.txt", /Expected chats/],
    [{}, [1, 2, 3], /chat in row \d/],
    [{}, QUESTIONS, /In row \d+: .*reads only text/],
  ])("refuses %j, or its rows", async (options, rows, message) => {
    await expect(draftOf(await openTiny(), { ...BRIEF, ...options }, rows)).rejects.toThrow(message);
  });

  test("refuses a file for its folder before it starts", async () => {
    await expect(distill(await openTiny(), PROMPTS, { out: scratchFile("file", "") })).rejects.toMatchObject({
      code: "OUTPUT_EXISTS",
    });
  });
});

test("the pool gives out each lesson `reuse` times, and then lets it go", () => {
  const sizes = fc.array(fc.integer({ min: 1, max: 50 }), { maxLength: 20 });
  const property = fc.property(sizes, fc.integer({ min: 1, max: 5 }), fc.nat(), (tokens, reuse, seed) => {
    const pool = new LessonPool(reuse, seed);
    for (const [number, count] of tokens.entries()) pool.add({ number, tokens: count, rows: count + 1 });
    const [uses, gone] = [tokens.map(() => 0), []];
    while (pool.owed > 0) {
      const { batch, spent } = pool.draw(40);
      expect(batch.filter(({ number }) => gone.includes(number))).toEqual([]);
      for (const { number } of batch) uses[number]++;
      gone.push(...spent.map(({ number }) => number));
    }
    expect([uses, gone.length, pool.rows]).toEqual([tokens.map(() => reuse), tokens.length, 0]);
  });
  fc.assert(property, { seed: 1 });
});

test("a budget of time is split between teaching and learning, and its rate falls to nothing", () => {
  let now = 0;
  const budget = new Budget({ minutes: 10, reuse: 5 }, () => now);
  // A token takes 1 ms to teach and 0.2 ms to learn, so 2 ms in all, and 600 seconds pay for 300,000.
  const spend = (tally, tokens, each) => {
    tally.add(tokens, tokens * each);
    now += tokens * each;
  };
  const rates = [];
  const owed = () => 5 * budget.taught.tokens - budget.learnt.tokens;
  spend(budget.taught, 1000, 1e-3);
  for (; budget.share < 1 - 1e-9; budget.step++) {
    spend(budget.taught, budget.tokensToTeach(owed()), 1e-3);
    rates.push(budget.rateShare(owed()));
    spend(budget.learnt, 1000, 2e-4);
  }
  expect([budget.taught.tokens, rates.length]).toEqual([expect.closeTo(300_000, 3), 1500]);
  expect([rates[0], rates[49], rates[750], rates[1499]]).toEqual(
    [0.02, 1 - 49 / 1500, 0.5, 1 / 1500].map((rate) => expect.closeTo(rate, 6)),
  );
});

test("a shortlist has the stop tokens, then the answers' tokens, the prompts' and the lowest ids", () => {
  const counts = new TokenCounts(20, [19]);
  counts.add([7], [12, 15, 15, 15]);
  counts.add([7], [12]);
  expect([2, 3, 4, 6].map((size) => [...counts.commonest(size)])).toEqual([
    [12, 19],
    [12, 15, 19],
    [7, 12, 15, 19],
    [0, 1, 7, 12, 15, 19],
  ]);
  expect(counts.commonest(99)).toHaveLength(20);
});
