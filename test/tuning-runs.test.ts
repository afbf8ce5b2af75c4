// What must hold of the addon's runs, however a batch is computed and whatever they are given.
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { ADAMW, CPU, changed } from "./support/engine.js";
import { largestError } from "./support/expected.js";
import { readValues, startCase, startDraftCase } from "./support/tuning.js";
import { CASES, DRAFT_CASES, expectGradients, HIDIVDROP_CASES } from "./support/tuning-references.js";

const caseNamed = (name: string) =>
  [...CASES, ...HIDIVDROP_CASES, ...DRAFT_CASES].find((each) => each.name === name) ?? expect.unreachable(name);

const failureOf = async (call) => {
  try {
    await call();
  } catch (error) {
    return error;
  }
};

describe.each([
  "gemma3",
  "gpt2",
  "gpt-neox",
  "next, whole",
  "next, adapters",
  "llava, every stage",
  "llava, learnt ratios",
])("fine-tuning %s", (name) => {
  const each = caseNamed(name);

  test.each(["f32", "bf16"])("has the same bits with checkpoints, and on one thread, in %s", async (precision) => {
    const resultOf = async (runtime, checkpoints) =>
      (await startCase(runtime, each, { precision, checkpoints })).differentiate();
    const plain = await resultOf(CPU, false);
    for (const other of [await resultOf(CPU, true), await resultOf({ ...CPU, threads: 1 }, false)]) {
      expect(other.loss).toBe(plain.loss);
      expect(changed(plain.gradients, other.gradients)).toEqual([]);
    }
  });

  test("has the same gradients in parts, with a few rows' logits at a time", async () => {
    const { examples, differentiate } = await startCase(CPU, each, { lossRows: 3 });
    expectGradients(await differentiate([examples.slice(2), [examples[1]], [examples[0]]]), each);
  });
});

test.each(["gemma3", "llama"])("%s has the same gradients from GGUF", async (name) => {
  const each = caseNamed(name);
  expectGradients(await (await startCase(CPU, { ...each, folder: `${each.folder}.gguf` })).differentiate(), each);
});

test.each(["llava, whole", "next, frozen tower", "siglip, projector", "next, projector", "llama, adapters"])(
  "a step of %s moves what is trained, and nothing else",
  async (name) => {
    const each = caseNamed(name);
    const { native, options, examples, trained } = await startCase(CPU, each);
    expect(trained.toSorted()).toEqual(Object.keys(each.gradients).sort());
    // A table that is not trained stays in its file.
    const own = Object.keys(options.tensors).filter((tensor) => tensor !== "embedding.token");
    const tower = Object.keys(options.tower?.tensors ?? {}).map((tensor) => `tower.${tensor}`);
    const before = await readValues(native, [...own, ...tower, ...trained]);
    await native.tune(0, [examples], 0, ADAMW);
    const moved = changed(before, await readValues(native, Object.keys(before)));
    expect(moved.sort()).toEqual([...trained, ...Object.keys(each.merged)].sort());

    // Without its adapter, a matrix is as it was.
    const fresh = await startCase(CPU, each);
    for (const run of [native, fresh.native]) {
      for (const matrix of Object.keys(each.merged))
        await run.writeRun(0, `${matrix}.up`, "value", new Float32Array(before[`${matrix}.up`].length));
    }
    const [worn, untouched] = [native, fresh.native].map((run) => readValues(run, Object.keys(each.merged)));
    expect(changed(await worn, await untouched)).toEqual([]);
  },
);

test("new adapters change nothing, and only `up` learns at first", async () => {
  const { native, options, examples } = await startCase(CPU, caseNamed("llama, adapters"));
  await native.startFineTuning(1, options);
  const { loss, gradients } = await native.runGradients(1, [examples], 0);
  expect(loss).toBeCloseTo(caseNamed("llama").loss, 5);
  for (const name in gradients) expect(gradients[name].some(Boolean), name).toBe(name.endsWith(".up"));
});

test("a gradient that is not finite changes no weight", async () => {
  const { native, examples, trained } = await startCase(CPU, caseNamed("llama"));
  await native.writeRun(0, "finalNorm.weight", "value", new Float32Array(16).fill(Number.NaN));
  const before = await readValues(native, trained);
  expect((await native.tune(0, [examples], 0, ADAMW)).gradientNorm).toBeNaN();
  expect(changed(before, await readValues(native, trained))).toEqual([]);
});

test("HiDivDrop's two kinds of top-k have the same loss, and only the soft one teaches the queries", async () => {
  const run = async (name) => (await startCase(CPU, caseNamed(name))).differentiate();
  const [soft, hard] = [await run("llava, soft"), await run("llava, hard")];
  expect(soft.loss).toBe(hard.loss);
  expect([soft, hard].map(({ gradients }) => gradients["blocks.0.query.weight"].some(Boolean))).toEqual([true, false]);
});

describe("a draft", () => {
  test.each(["selected, every branch", "weighted", "concatenated"])(
    "%s has the same gradients in parts",
    async (name) => {
      const each = caseNamed(name);
      const { lessons, differentiate } = await startDraftCase(CPU, each);
      expectGradients(
        await differentiate([lessons.slice(3).reverse(), lessons.slice(1, 3), lessons.slice(0, 1)]),
        each,
      );
    },
  );

  test("learns, and leaves its model as it was", async () => {
    const { native, examples, lessons, differentiate } = await startDraftCase(CPU, caseNamed("selected, every branch"));
    const [logits, first] = [await native.logits(0, examples[1].tokens), await differentiate()];
    for (let step = 0; step < 20; step++) await native.tune(0, [lessons], step, { ...ADAMW, learningRate: 0.01 });
    expect((await differentiate()).loss).toBeLessThan(0.7 * first.loss);
    expect(largestError(await native.logits(0, examples[1].tokens), logits)).toBe(0);
  });
});

describe("bad input", () => {
  const withPicture = (changes) => (example) => ({ ...example, pictures: [{ ...example.pictures[0], ...changes }] });
  const answering = (rule) => (example) => ({ ...example, answers: example.answers.map(rule) });

  test.each([
    ["a token past the vocabulary", (example) => ({ ...example, tokens: example.tokens.with(0, 306) }), /306/],
    ["too few flags", (example) => ({ ...example, answers: example.answers.slice(1) }), /a flag for each/],
    ["no answer", answering(() => 0), /an answer/],
    ["a first token that is learnt", answering((flag, at) => flag || at === 0), /a token before it/],
    ["a picture that is learnt", answering((flag, at) => flag || at === 2), /no picture in an answer/],
    ["a picture past the tokens", withPicture({ at: 8 }), /picture/],
    ["a part of a tile", withPicture({ pixels: new Uint8Array(100) }), /tile/],
    ["a patch past the tiles", withPicture({ layout: Int32Array.of(36) }), /layout/],
    ["a patch twice", withPicture({ layout: Int32Array.of(1, 1) }), /layout/],
    ["a newline that the model lacks", withPicture({ layout: Int32Array.of(1, -1) }), /layout/],
  ])("%s is refused by name, and moves nothing", async (_name, spoil, message) => {
    const each = caseNamed("siglip, adapters, short");
    const { native, examples, differentiate } = await startCase(CPU, each);
    expect(await failureOf(() => native.tune(0, [examples, [spoil(examples[0])]], 0, ADAMW))).toMatchObject({
      code: "INVALID_ARGUMENT",
      message: expect.stringMatching(message),
    });
    expectGradients(await differentiate(), each);
  });

  const placesIn = (holder) =>
    Object.keys(holder).flatMap((key) => {
      const value = holder[key];
      if (ArrayBuffer.isView(value)) return [[holder, key], ...[0, 1, value.length - 1].map((at) => [value, at])];
      // The tests of loading spoil the tensors.
      return [[holder, key], ...(typeof value === "object" && key !== "tensors" ? placesIn(value) : [])];
    });
  const anything = fc.oneof(
    { arbitrary: fc.integer({ min: -2, max: 40 }), weight: 4 },
    fc.anything({ withTypedArray: true }),
    fc.int32Array({ min: -2, max: 40 }),
    fc.double(),
  );

  /** `calls` has good arguments for each method. What a call starts is run 1, on which `parts` are then tried. */
  async function spoilEach(native, calls, parts) {
    const spoilt = fc.asyncProperty(
      fc.constantFrom(...Object.keys(calls)),
      fc.nat(),
      anything,
      async (method, pick, value) => {
        const values = structuredClone(calls[method]);
        const places = placesIn(values).slice(1);
        const [holder, key] = places[pick % places.length];
        holder[key] = ArrayBuffer.isView(holder) && typeof value !== "number" ? -1 : value;
        const failure = await failureOf(async () => {
          await native[method](...values);
          if (method.startsWith("start")) await parts(1);
        });
        await native.endRun(1);
        // The last is for a number that is no model's.
        if (failure) expect(["INVALID_ARGUMENT", "INVALID_MODEL", "DISPOSED"], failure.message).toContain(failure.code);
      },
    );
    await fc.assert(spoilt, { seed: 1, numRuns: 400 });
  }

  test("any value in any place of fine-tuning gives a result or a plain error", async () => {
    const { native, options, examples } = await startCase(CPU, caseNamed("siglip, short"));
    const calls = {
      startFineTuning: [1, options],
      runGradients: [0, [examples], 0],
      tune: [0, [examples], 0, ADAMW],
      writeRun: [0, "finalNorm.weight", "mean", new Float32Array(32)],
    };
    await spoilEach(native, calls, (run) => native.runGradients(run, [examples], 0));
  });

  test("and in any place of distilling", async () => {
    const { native, options, shortlist, examples, lessons } = await startDraftCase(CPU, caseNamed("selected, short"));
    const [{ tokens, answers, pictures }] = examples;
    const chat = [0, tokens, answers, { key: "0", length: answers.indexOf(1), pictures }];
    const calls = {
      startDistilling: [1, options],
      setShortlist: [0, shortlist],
      teach: [0, ...chat],
      tune: [0, [lessons], 0, ADAMW],
    };
    await spoilEach(native, calls, async (run) => {
      await native.setShortlist(run, shortlist);
      await native.teach(run, ...chat);
      await native.runGradients(run, [lessons], 0);
    });
  });
});
