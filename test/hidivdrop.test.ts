// HiDivDrop: its schedules, its pass, a model that is trained with it, and the analysis that picks its layers.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import fc from "fast-check";
import sharp from "sharp";
import { describe, expect, test } from "vitest";
import { filtersOf, injectionOf, plateauOf } from "../ts/decoder/vision/hidivdrop/choice.js";
import { solveSchedule } from "../ts/decoder/vision/hidivdrop/schedule.js";
import { openSafetensors, serializeSafetensors } from "../ts/files/safetensors.js";
import { drafters, drawTokens, reducers, Trainer } from "../ts/index.js";
import { startCli } from "./support/cli.js";
import { CPU } from "./support/engine.js";
import { relativeError } from "./support/expected.js";
import { loadInto, startChat, testHiDivDrop } from "./support/hidivdrop.js";
import { asking, LLAVAS, openLlava, SQUARE, TALL, WIDE } from "./support/llavas.js";
import { patchJson, readJson, scratchCopy, scratchFile, scratchFolder } from "./support/scratch.js";
import { failure } from "./support/toy.js";

const VICUNA = { layers: 32, patches: 576 };
const PAPER_LAYERS = { inject: 9, exit: 25, filters: [10, 14, 16, 18] };
const CHAT = [asking("What colour is the cat?", WIDE)];
const BRIEF = { maxTokens: 6, stopTokens: [], drafter: drafters.off() };
const SMALL = { inject: 2, exit: 3, filters: [2], stages: [9] };

const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
const runs = (...pairs: number[][]) => pairs.flatMap(([value, length]) => new Array(length).fill(value));

/** The patches that enter each layer. */
function entering({ inject, exit, filters, stages }, { layers, patches }): number[] {
  return Array.from({ length: layers }, (_, index) => {
    const passed = filters.filter((layer) => layer <= index).length;
    return index + 1 < inject || index >= exit ? 0 : Math.round(patches * (stages[passed - 1] ?? 1));
  });
}

async function openQuietly(folder = LLAVAS.llava) {
  const warnings: string[] = [];
  const model = await openLlava(folder, { threads: 1, onWarning: (_message, code) => warnings.push(code) });
  return { model, warnings };
}

/** The tiny LLaVA, with its layers repeated up to 32 and its patches' positions up to 576. */
async function deepLlava(): Promise<string> {
  const folder = scratchCopy(LLAVAS.llava);
  const { tensors } = await openSafetensors(join(LLAVAS.llava, "model.safetensors"));
  for (const [name, tensor] of [...tensors]) {
    const [, start, layer, end] = /^(language_model\.model\.layers\.)(\d+)(.*)/.exec(name) ?? [];
    for (let copy = Number(layer); copy < 32; copy += 4) tensors.set(`${start}${copy}${end}`, tensor);
    if (!name.includes("position_embedding")) continue;
    const bytes = Buffer.alloc(2 * 577 * 24, await buffer(tensor.pieces()));
    tensors.set(name, { ...tensor, shape: [577, 24], pieces: () => [bytes] });
  }
  await writeFile(join(folder, "model.safetensors"), serializeSafetensors({ tensors, metadata: {} }));
  const { text_config, vision_config } = readJson(join(folder, "config.json"));
  patchJson(join(folder, "config.json"), {
    image_seq_length: 576,
    text_config: { ...text_config, num_hidden_layers: 32 },
    vision_config: { ...vision_config, image_size: 96 },
  });
  patchJson(join(folder, "preprocessor_config.json"), {
    crop_size: { height: 96, width: 96 },
    size: { shortest_edge: 96 },
  });
  return folder;
}

describe("the schedule", () => {
  test.each([
    [80, [192, 120, 74, 36]],
    [64, [128, 80, 42, 20]],
    [48, [56, 34, 18, 8]],
  ])("has the paper's layers for a mean of %i, whether it is solved or given as %j", (keep, stages) => {
    for (const options of [{ keep }, { keep: keep / 576 }, { stages }]) {
      const schedule = solveSchedule(options, VICUNA);
      expect(schedule).toMatchObject(PAPER_LAYERS);
      // Each stage spans at least two layers, so one patch of a budget may be left.
      expect(32 * keep - sum(entering(schedule, VICUNA))).toBeOneOf(options.stages ? [0] : [0, 1]);
    }
    expect(solveSchedule({}, VICUNA)).toEqual(solveSchedule({ keep: 64 }, VICUNA));
  });

  test.each([12, 14, 16])("meets a third, two ninths and a ninth of 144 patches in %i layers", (layers) => {
    for (const keep of [48, 32, 16]) {
      const schedule = solveSchedule({ keep }, { layers, patches: 144 });
      expect(keep - sum(entering(schedule, { layers, patches: 144 })) / layers).toSatisfy(
        (gap) => gap >= 0 && gap < 0.2,
      );
      expect([schedule.inject > 1, schedule.exit < layers, schedule.filters.length > 2]).toEqual([true, true, true]);
    }
  });

  test("moves only the layers that were left to it", () => {
    const extent = { layers: 16, patches: 144 };
    expect(solveSchedule({ keep: 32 }, extent)).toMatchObject({ inject: 5, exit: 13, filters: [6, 8, 9, 10] });
    expect(solveSchedule({ keep: 16 }, extent)).toMatchObject({ inject: 6, exit: 13, filters: [6, 8, 9, 10] });
    expect(solveSchedule({ keep: 16, inject: 5 }, extent)).toMatchObject({ inject: 5, filters: [5, 8, 9, 10] });
    expect(solveSchedule({ keep: 9 }, extent)).toEqual({ inject: 6, exit: 6, filters: [], stages: [] });
    expect(solveSchedule({ keep: 1 }, extent)).toMatchObject({ inject: 1, exit: 16, stages: [1, 1, 1, 1] });
    expect(solveSchedule({ filters: [] }, extent)).toEqual({ inject: 5, exit: 13, filters: [], stages: [] });
  });

  test("is concave and within its budget, or says what the least budget is", () => {
    const layer = fc.option(fc.integer({ min: 1, max: 40 }), { nil: undefined, freq: 2 });
    const filters = fc.option(fc.subarray([2, 3, 5, 8, 13, 21]), { nil: undefined, freq: 2 });
    const keep = fc.option(
      fc.integer({ min: 1, max: 1000 }).map((value) => value / 1000),
      { nil: undefined },
    );
    const extent = fc.record({ layers: fc.integer({ min: 1, max: 48 }), patches: fc.integer({ min: 1, max: 729 }) });
    const property = fc.property(fc.record({ keep, inject: layer, exit: layer, filters }), extent, (options, model) => {
      const { inject = 1, exit = model.layers, filters: given = [] } = options;
      fc.pre(inject <= exit && exit <= model.layers && given.every((each) => each >= inject && each < exit));
      const { name: _, keep: asked, ...fixed } = reducers.hiDivDrop(options);
      let [share, schedule] = [asked, undefined];
      try {
        schedule = solveSchedule(options, model);
      } catch (error) {
        share = Number(/at least ([\d.]+), or/.exec(error.message)[1]);
        expect(share).toBeGreaterThan(asked);
        schedule = solveSchedule({ ...options, keep: share }, model);
      }
      expect(reducers.hiDivDrop(schedule)).toMatchObject(fixed);
      expect(schedule.exit).toBeLessThanOrEqual(model.layers);
      expect(sum(entering(schedule, model))).toBeLessThanOrEqual((share ?? 1) * model.layers * model.patches + 1e-6);
      const drops = schedule.stages.map((stage, at) =>
        Math.round(model.patches * ((schedule.stages[at - 1] ?? 1) - stage)),
      );
      expect(drops).toEqual(drops.toSorted((a, b) => b - a));
    });
    fc.assert(property, { seed: 1, numRuns: 1000 });
  });

  test.each([
    [{ inject: 5, exit: 4 }, /exit: expected `inject` or a later/],
    [{ filters: [3, 3] }, /ascending/],
    [{ inject: 4, filters: [3] }, /from `inject` to before `exit`/],
    [{ exit: 4, filters: [4] }, /from `inject` to before `exit`/],
    [{ stages: [4, 8] }, /never rise/],
    [{ stages: [8, 0.5] }, /all shares, or all whole/],
    [{ stages: [0] }, /stages.0/],
    [{ keep: 8, stages: [4] }, /keep: expected none beside `stages`/],
    [{ selection: "hard", penalty: 1 }, /learns nothing/],
    [{ queries: "last" }, /"first-round"/],
    [{ exit: 33 }, /names layer 33, but the model has 32 layers\./],
    [{ inject: 33 }, /names layer 33/],
    [{ filters: [32] }, /a filter needs a layer after it/],
    [{ stages: [64, 8] }, /4 filters, after layers 10, 14, 16, 18, but 2 stages/],
    [{ filters: [10], stages: [577] }, /576 patches, but a stage has 577/],
    [{ keep: 17 }, /enter 1 layer of 32, .* at least 0.032, or 18 patches/],
    [{ keep: 32, ...PAPER_LAYERS }, /enter 2 layers of 32, .* or 37 patches/],
  ])("refuses %j", (options, message) => {
    expect(() => solveSchedule(reducers.hiDivDrop(options), VICUNA)).toThrow(failure("INVALID_ARGUMENT", message));
  });
});

describe("the pass", () => {
  testHiDivDrop(CPU);

  test("gives 32 layers the keys and the FLOPs of the paper's mean of 64, and decodes from position 621", async () => {
    const { model } = await openQuietly(await deepLlava());
    const tokens = [...runs([7, 35]), model.model.parts.pictures.token, ...runs([9, 10])];
    const reducer = reducers.hiDivDrop({ stages: [128, 80, 42, 20] });
    const { vision, promptTokens } = await model.generate({ tokens, images: [WIDE] }, { ...BRIEF, reducer });
    const visual = vision.keyRows.map((rows) => rows - 45);
    expect(visual).toEqual(runs([0, 8], [576, 2], [128, 4], [80, 2], [42, 2], [20, 7], [0, 7]));
    const flops = (counts) => sum(counts.map((n) => 4 * n * 4096 ** 2 + 2 * n ** 2 * 4096 + 3 * n * 4096 * 11008));
    expect([sum(visual), flops(visual), flops(runs([576, 32]))]).toEqual([2048, 420_593_729_536, 3_817_152_184_320]);
    expect(promptTokens).toBe(621);
    // The patches only give keys at their exit, and only the last row goes through the last layer.
    expect(vision.queryRows).toEqual(vision.keyRows.with(24, 45).with(31, 1));
    expect(vision.transformedRows).toEqual(vision.queryRows);
    expect(vision).toMatchObject({ patches: 576, kept: 20, notes: { inject: 9, exit: 25, meanPatches: 64 } });
    const { lastLayers, fates } = vision.pictures[0];
    expect(lastLayers.toSorted((a, b) => a - b)).toEqual(runs([10, 448], [14, 48], [16, 38], [18, 22], [25, 20]));
    expect(fates).toEqual(lastLayers.map((layer, patch) => (layer === 25 ? patch : -1)));
  });

  test("is the dense model's with every layer and no filter, in a cache and in training", async () => {
    const whole = { name: "hidivdrop", keep: 1, filters: [], stages: [], settings: { inject: 1, exit: 4 } };
    const [reduced, dense] = [await startChat(CPU, whole), await startChat(CPU, null)];
    expect(await reduced.differentiate()).toEqual(await dense.differentiate());
    const { native, options, tokens, opening } = reduced;
    await loadInto(native, options);
    expect(await native.logits(0, tokens, opening)).toEqual(await native.logits(0, tokens, dense.opening));
  });

  test("has the same logits with either top-k, and other gradients", async () => {
    const results = [];
    for (const hard of [0, 1]) {
      const reducer = { name: "hidivdrop", keep: 1, filters: [1, 2], stages: [0.5, 0.2], settings: { hard } };
      const { native, options, tokens, opening, differentiate } = await startChat(CPU, reducer);
      await loadInto(native, options);
      results.push({ ...(await differentiate()), logits: await native.logits(0, tokens, opening) });
    }
    const [soft, hard] = results;
    expect([soft.logits, soft.loss]).toEqual([hard.logits, hard.loss]);
    const name = "tower.projector.down.weight";
    expect(relativeError(soft.gradients[name], hard.gradients[name])).toBeGreaterThan(1e-3);
  });

  test("answers alike alone, in a batch with a drafter, and on a later turn, packed or not", async () => {
    const { model, warnings } = await openQuietly(LLAVAS.next);
    const later = [...CHAT, { role: "assistant", content: "Red." }, asking("And the dog?")];
    const calls = [CHAT, later, [asking("Which is the red ball?", TALL, SQUARE)]].flatMap((chat) =>
      [undefined, { rank: 3 }].map((kvPack) => [chat, { ...BRIEF, reducer: reducers.hiDivDrop(SMALL), kvPack }]),
    );
    const alone = [];
    for (const [chat, options] of calls) alone.push(await model.generate(chat, options));
    await model.clearCache();
    const drafter = drafters.tree({ layer: 3 });
    const together = await Promise.all(calls.map(([chat, options]) => model.generate(chat, { ...options, drafter })));
    expect(together).toMatchObject(alone.map(({ tokens, vision }) => ({ tokens, vision })));
    expect(alone[2].vision).toEqual(alone[0].vision);
    // Nine of a tile's 36 are a quarter of any prompt's.
    for (const { vision } of alone) expect(vision.kept).toBe(Math.round(vision.patches / 4));
    expect(warnings).toEqual(["UNTRAINED_REDUCER"]);
  });

  test("draws a patch the lighter the later it left", async () => {
    const tile = { left: 0, top: 0, width: 40, height: 40, patchWidth: 20, patchHeight: 20 };
    const picture = { width: 40, height: 40, side: 2, tiles: [tile], fates: [-1, -1, -1, 3], lastLayers: [2, 7, 5, 9] };
    const white = await sharp({ create: { width: 40, height: 40, channels: 3, background: "white" } })
      .png()
      .toBuffer();
    const { data, info } = await sharp(await drawTokens([white], { pictures: [picture] }))
      .raw()
      .toBuffer({ resolveWithObject: true });
    const shades = [0, 2, 1, 3].map(
      (patch) => data[3 * ((180 + 336 * (patch >> 1)) * info.width + 180 + 336 * (patch % 2))],
    );
    expect(shades).toEqual([64, 128, 191, 255].map((shade) => expect.closeTo(shade, -0.7)));
  });

  test("refuses bad settings at the addon", async () => {
    const { native, options, tokens, opening } = await startChat(CPU);
    await loadInto(native, options);
    const changes = [
      { settings: { inject: 0 } },
      { settings: { exit: 5 } },
      { settings: { inject: 3, exit: 2 } },
      { settings: { exit: 2 } },
      { settings: { queries: 3 } },
      { settings: { hard: 1, penalty: 1 } },
      { settings: { penalty: 1 }, filters: [], stages: [] },
      { filters: [2, 2], stages: [0.5, 0.5] },
      { filters: [1, 2], stages: [0.2, 0.5], settings: {} },
      ...[[], [0], [1.5], [Number.NaN], "x"].map((stages) => ({ stages })),
      { name: "hidiv" },
    ];
    const refused = async (work) => expect((async () => work())()).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
    for (const reducer of changes.map((change) => ({ ...opening.reducer, ...change }))) {
      await refused(() => native.score(0, tokens, { ...opening, reducer }));
      await refused(() => native.startFineTuning(1, { ...options, reducer }));
    }
    const probe = { inject: 1, exit: 4, window: 1, top: 1 };
    for (const change of [{ inject: 0 }, { exit: 5 }, { window: 0 }, { top: 0 }])
      await refused(() => native.measureLayers(0, tokens, opening, { ...probe, ...change }));
    for (const given of [undefined, { ...opening, length: 99 }, { ...opening, pictures: [] }])
      await refused(() => native.measureLayers(0, tokens, given, probe));
    await refused(() => native.measureLayers(0, tokens.with(0, -1), opening, probe));
    const { ilvas } = await native.measureLayers(0, tokens, opening, { ...probe, window: 2 ** 31 - 1 });
    expect([...ilvas]).toEqual(runs([Number.NaN, 4]));
  });
});

describe("a model that is trained with it", () => {
  const rows = Object.entries({ cat: WIDE, dog: TALL, ball: SQUARE }).map(([content, image]) => ({
    messages: [asking("What is it?", image), { role: "assistant", content }],
  }));
  const training = { tune: "whole", freezeTower: true, batchSize: 3, learningRate: 0.01, precision: "f32" };
  const seen = async (model, reducer?) => {
    const { keyRows } = (await model.generate(CHAT, { maxTokens: 1, reducer })).vision;
    return keyRows.map((count) => count - (model.tokenize(CHAT).length - 1));
  };

  test("learns, and then uses it unless told otherwise", async () => {
    const { model, warnings } = await openQuietly();
    const out = join(scratchFolder(), "trained");
    await new Trainer(model, { ...training, epochs: 40, reducer: reducers.hiDivDrop(SMALL), out }).fit(rows);
    for (const { messages } of rows)
      expect((await model.generate([messages[0]], { maxTokens: 8 })).text.trim()).toBe(messages[1].content);
    const loaded = await openQuietly(out);
    for (const each of [model, loaded.model]) {
      expect(await seen(each)).toEqual([0, 36, 9, 0]);
      expect(await seen(each, reducers.hiDivDrop())).toEqual([0, 36, 9, 0]);
      expect(await seen(each, reducers.hiDivDrop({ keep: 14 }))).toEqual([0, 36, 20, 0]);
      expect(await seen(each, reducers.hiDivDrop({ inject: 1, exit: 2, filters: [] }))).toEqual([36, 36, 0, 0]);
      expect(await seen(each, reducers.random({ keep: 5 }))).toEqual([5, 5, 5, 5]);
      expect(await seen(each, null)).toEqual([36, 36, 36, 36]);
    }
    expect([...warnings, ...loaded.warnings]).toEqual([]);

    const generate = (...flags) =>
      startCli(["generate", out, "--image", WIDE, "--prompt", "?", "--max-tokens", "1", ...flags]).finished;
    const [usual, off] = await Promise.all([generate(), generate("--reduce", "off", "--json")]);
    expect(usual.stderr).toMatch(/^Read .*with 36 patches in layer 2, 9 in layer 3 and 11.3 in the mean layer/);
    expect(JSON.parse(off.stdout)).toMatchObject({ vision: { kept: 36 }, lossless: true });
  });

  test("keeps the stages that it learnt, which a heavy penalty holds near the budget", async () => {
    const learnt = [];
    for (const penalty of [1e-6, 1e4]) {
      const { model } = await openQuietly();
      const [out, reducer] = [join(scratchFolder(), "trained"), reducers.hiDivDrop({ ...SMALL, exit: 4, penalty })];
      await new Trainer(model, { ...training, epochs: 20, learningRate: 0.02, reducer, out }).fit(rows);
      const [stage] = readJson(join(out, "skiplane.json")).reducer.stages;
      expect(await seen(model)).toEqual([0, 36, ...runs([Math.max(1, Math.round(36 * stage)), 2])]);
      learnt.push(Math.abs(stage - 0.25));
    }
    expect(learnt[0]).toBeGreaterThan(1 / 36);
    expect(learnt[1]).toBeLessThan(0.5 / 36);
  });

  test("takes no other reducer", async () => {
    const { model } = await openQuietly();
    await expect(new Trainer(model, { reducer: reducers.fastV() }).fit(rows)).rejects.toEqual(
      failure("INVALID_ARGUMENT", /Only hidivdrop is trained/),
    );
  });
});

describe("the analysis", () => {
  const rows = [WIDE, TALL].map((image) => ({ image, question: "What is it?", answer: "a cat" }));

  test("takes the plateau's start, the deepest early dip, and the highest peaks", () => {
    expect(plateauOf([0.1, 0.8, 0.5, 0.795, 0.81, 0.8], 0.01)).toBe(4);
    expect([plateauOf([0.5, 0.5], 0), plateauOf([0.1, 0.5], 0)]).toEqual([1, 2]);
    const visual = [0.2, 0.9, 0.8, 0.9, 0.7, 0.9, 0.9, 0.9, 0.9, 0.1];
    expect([injectionOf(visual, 9), injectionOf(visual, 4), injectionOf(visual, 2)]).toEqual([5, 3, 1]);
    const ilvas = [null, 0.6, 0.5, 0.9, 0.9, 0.4, 0.5, 0.3, 0.7, null];
    expect([filtersOf(ilvas, 4), filtersOf(ilvas, 2), filtersOf([null], 4)]).toEqual([[2, 4, 7, 9], [4, 9], []]);
  });

  test("scores each exit as `score` does, and the command prints layers that can be used", async () => {
    const { model, warnings } = await openQuietly();
    const progress = [];
    const own = rows.map(({ answer: _, ...row }) => row);
    const result = await model.analyseLayers(own, { maxTokens: 4, onProgress: (step) => progress.push(step) });
    expect([progress.length, progress.at(-1), warnings]).toEqual([12, { done: 12, passes: 12 }, []]);
    for (const { layer: exit, score } of result.layers) {
      const likelihoods = own.map(async ({ image, question }) => {
        const prompt = model.tokenize([asking(question, image)]);
        const { tokens } = await model.generate([asking(question, image)], { maxTokens: 4 });
        const reducer = reducers.hiDivDrop({ inject: 1, exit, filters: [] });
        const scores = await model.score({ tokens: [...prompt, ...tokens], images: [image] }, { reducer });
        return Math.exp(sum(scores.logProbabilities.slice(-tokens.length)) / tokens.length);
      });
      expect(score / (sum(await Promise.all(likelihoods)) / 2)).toBeCloseTo(1, 4);
    }
    const { inject, exit, filters, leastKeep } = result;
    const { vision } = await model.generate(CHAT, {
      maxTokens: 1,
      reducer: reducers.hiDivDrop({ inject, exit, filters, keep: leastKeep }),
    });
    expect([filters.length > 0, vision.kept, vision.notes.meanPatches / 36]).toEqual([
      true,
      1,
      expect.closeTo(leastKeep, 9),
    ]);

    const data = scratchFile("rows.jsonl", own.map((row) => JSON.stringify(row)).join("\n"));
    const calibrate = (...flags) =>
      startCli(["calibrate", LLAVAS.llava, data, "--precision", "f32", "--max-tokens", "4", ...flags]).finished;
    const [json, plain, stray] = await Promise.all([
      calibrate("--method", "hidivdrop", "--json"),
      calibrate("--method", "hidivdrop"),
      calibrate("--method", "gsop", "--top", "3"),
    ]);
    expect(JSON.parse(json.stdout)).toEqual({ method: "hidivdrop", ...result });
    expect(plain.stdout).toContain(
      `--reduce hidivdrop:KEEP,inject=${inject},exit=${exit},filters=${filters.join("+")}\n`,
    );
    expect(stray).toMatchObject({ status: 2, stderr: expect.stringContaining("--top is for --method hidivdrop.") });
  });

  test("refuses what it cannot measure, and stops when told", async () => {
    const { model } = await openQuietly();
    await expect(model.analyseLayers([])).rejects.toEqual(failure("INVALID_ARGUMENT", /at least one/));
    await expect(model.analyseLayers(rows, { top: 0 })).rejects.toEqual(failure("INVALID_ARGUMENT", /top/));
    await expect(model.analyseLayers(rows, { score: "match" })).rejects.toEqual(
      failure("INVALID_DATA", /none of the answers/),
    );
    const stop = new AbortController();
    await expect(model.analyseLayers(rows, { signal: stop.signal, onProgress: () => stop.abort() })).rejects.toEqual(
      failure("ABORTED"),
    );
  });
});
