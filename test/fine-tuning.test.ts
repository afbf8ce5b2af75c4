// Trainer on decoders, and the folders that they are saved as. The models are toys with random weights.
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { describe, expect, test } from "vitest";
import { isDecoder } from "../ts/decoder/files/open.js";
import { Classifier, Decoder, reducers, Trainer } from "../ts/index.js";
import { openWeights } from "../ts/model/weights.js";
import { startCli } from "./support/cli.js";
import { EXPECTED, runModel, TOLERANCE } from "./support/decoder-references.js";
import { TINY_LLAMA, tinyDecoder } from "./support/decoders.js";
import { CPU } from "./support/engine.js";
import { largestError, readCases } from "./support/expected.js";
import { TINY_BERT } from "./support/fixtures.js";
import { asking, LLAVAS, openLlava, SQUARE, TALL, WIDE } from "./support/llavas.js";
import { patchJson, readJson, scratchCopy, scratchFile, scratchFolder } from "./support/scratch.js";
import { failure } from "./support/toy.js";

const chat = (asked, said) => ({
  messages: [
    typeof asked === "string" ? { role: "user", content: asked } : asked,
    { role: "assistant", content: said },
  ],
});
const TEXTS = [chat("one", "red"), chat("two", "green"), chat("three", "blue"), chat("four", "grey")];
const PICTURES = Object.entries({ wide: WIDE, tall: TALL, square: SQUARE }).map(([name, image]) =>
  chat(asking("What?", image), name),
);

const open = (path = TINY_LLAMA, options = {}) => openLlava(path, { threads: 1, ...options });
const train = (decoder, rows, options = {}) =>
  new Trainer(decoder, { epochs: 2, learningRate: 1e-2, ...options }).fit(rows);
const answers = (decoder, rows) =>
  Promise.all(
    rows.map(async ({ messages }) => (await decoder.generate(messages.slice(0, 1), { maxTokens: 9 })).text.trim()),
  );

async function saved(decoder) {
  const folder = scratchFolder();
  await decoder.save(folder);
  return folder;
}

const weightsOf = async (decoder) => readFileSync(join(await saved(decoder), "model.safetensors")).toString("base64");

async function tensorsIn(folder) {
  const tensors = {};
  for (const [name, { type, shape, pieces }] of await openWeights(folder))
    tensors[name] = `${type} ${shape} ${(await buffer(pieces())).toString("base64")}`;
  return tensors;
}

/** A checkpoint that has no tokenizer, with a letter for each token. */
function lettered(name) {
  const folder = scratchCopy(tinyDecoder(name));
  const vocab = Object.fromEntries([..."abcdefghijklmnopqrs"].map((letter, id) => [letter, id]));
  const tokenizer = { pre_tokenizer: { type: "ByteLevel" }, model: { type: "BPE", vocab, merges: [] } };
  writeFileSync(join(folder, "tokenizer.json"), JSON.stringify(tokenizer));
  writeFileSync(join(folder, "tokenizer_config.json"), '{"tokenizer_class":"PreTrainedTokenizerFast"}');
  return folder;
}

describe("learning", () => {
  test.each([
    ["text", TINY_LLAMA, TEXTS, ["red", "green", "blue", "grey"]],
    ["pictures", LLAVAS.llava, PICTURES, ["wide", "tall", "square"]],
  ])("a model of %s says what it was taught, and so does its folder", async (_, path, rows, said) => {
    const [decoder, progress] = [await open(path), []];
    const result = await train(decoder, rows, { tune: "whole", epochs: 50, onProgress: (each) => progress.push(each) });
    expect(result).toMatchObject({
      rows: rows.length,
      steps: 50,
      loss: progress[49].loss,
      meanTrainLayer: decoder.layers,
    });
    expect(progress.map(({ phase }) => phase)).toEqual([...new Array(50).fill("training"), "saving"]);
    expect(result.loss).toBeLessThan(0.02 * progress[0].loss);
    expect(await answers(decoder, rows)).toEqual(said);
    expect(await answers(await open(await saved(decoder)), rows)).toEqual(said);
  });

  test.each([
    ["projector", {}, /multi_modal_projector|image_newline/],
    ["lora", {}, /multi_modal_projector|image_newline|language_model.*layers.*_proj\.weight/],
    ["whole", { freezeTower: true }, /^(?!.*vision_tower)/],
    ["whole", {}, /^(?!.*vision_tower.*(layers\.3\.|post_layernorm))/],
  ])("%s %j leaves every other tensor's bytes", async (tune, options, trained) => {
    const decoder = await open(LLAVAS.next);
    await train(decoder, PICTURES.slice(0, 1), { tune, ...options });
    const folder = await saved(decoder);
    const [before, after] = [await tensorsIn(LLAVAS.next), await tensorsIn(folder)];
    expect(Object.keys(after).sort()).toEqual(Object.keys(before).sort());
    const names = Object.keys(before);
    expect(names.filter((name) => before[name] !== after[name])).toEqual(names.filter((name) => trained.test(name)));
    expect(readdirSync(folder).sort()).toEqual([...readdirSync(LLAVAS.next), "skiplane.json"].sort());
    expect(readJson(join(folder, "config.json")).dtype).toBe("float32");
    // transformers refuses 1 for a float.
    expect(readFileSync(join(folder, "config.json"), "utf8")).toContain('"initializer_factor": 1.0,');
  });

  test("rows on demand, checkpointed activations and threads change no bit", async () => {
    const [plain, other] = [await open(LLAVAS.siglip), await open(LLAVAS.siglip, { threads: 2 })];
    await train(plain, PICTURES, { batchSize: 2 });
    await train(
      other,
      { length: 3, at: async (index) => PICTURES[index] },
      { batchSize: 2, checkpointActivations: true },
    );
    expect(await weightsOf(other)).toBe(await weightsOf(plain));
  });

  test("a batch in parts has the loss of the whole", async () => {
    const [whole, parted] = [await train(await open(), TEXTS), await train(await open(), TEXTS, { tokensAtOnce: 1 })];
    expect(parted.loss).toBeCloseTo(whole.loss, 4);
  });

  test("long chats are cut or skipped, with one warning", async () => {
    const warnings = [];
    const decoder = await open(TINY_LLAMA, { onWarning: (...given) => warnings.push(given) });
    const rows = [...TEXTS, chat("one", "red ".repeat(50)), chat("one ".repeat(50), "red")];
    expect(await train(decoder, rows, { maxLength: 50, batchSize: 1 })).toMatchObject({
      rows: 6,
      truncated: 1,
      skipped: 1,
    });
    expect(warnings).toEqual([[expect.stringMatching(/row [56] is over .* 50 tokens/), "TRUNCATED"]]);
    await expect(train(decoder, rows, { maxLength: 3 })).rejects.toEqual(
      failure("INVALID_DATA", /No chat has an answer/),
    );
  });

  test("a model stops at the token with which its template ends an answer", async () => {
    const folder = scratchCopy(TINY_LLAMA);
    const chat_template = "{% for m in messages %}{{ m.content }}{{ bos_token }}{% endfor %}";
    patchJson(join(folder, "tokenizer_config.json"), { chat_template });
    const decoder = await open(folder);
    const { stopTokens } = decoder.model.parts.vocabulary;
    const end = decoder.tokenize(TEXTS[0].messages).at(-1);
    expect(stopTokens).not.toContain(end);
    await train(decoder, TEXTS);
    expect(readJson(join(await saved(decoder), "generation_config.json")).eos_token_id).toEqual([...stopTokens, end]);
  });

  test("a call that is running ends on the weights that it began with", async () => {
    const [decoder, options] = [await open(), { maxTokens: 1500, stopTokens: [] }];
    const { tokens } = await decoder.generate("one", options);
    let running: Promise<{ tokens: number[] }>;
    const onProgress = ({ phase }) => {
      if (phase === "saving") running = decoder.generate("one", options);
    };
    await train(decoder, TEXTS, { onProgress });
    expect((await decoder.generate("one", { ...options, maxTokens: 20 })).tokens).not.toEqual(tokens.slice(0, 20));
    expect((await running).tokens).toEqual(tokens);
  });

  test.each([
    [TEXTS, { schedule: "joint" }, "INVALID_ARGUMENT", /unknown key "schedule"/],
    [TEXTS, { tune: "whole", rank: 4 }, "INVALID_ARGUMENT", /belong to the tune "lora"/],
    [TEXTS, { tune: "projector" }, "INVALID_ARGUMENT", /reads only text/],
    [TEXTS, { maxLength: 5000 }, "INVALID_ARGUMENT", /context has 2,048/],
    [TEXTS, { out: TINY_LLAMA }, "OUTPUT_EXISTS", /it holds "config.json"/],
    ["chats.jsonl", {}, "INVALID_ARGUMENT", /Await readChats/],
    [[], {}, "INVALID_DATA", /at least one chat/],
    [[TEXTS[0], { text: "one" }], {}, "INVALID_DATA", /chat in row 2/],
    [[{ messages: TEXTS[0].messages.slice(0, 1) }], {}, "INVALID_DATA", /In row 1: .* only a prompt/],
    [PICTURES, {}, "INVALID_DATA", /In row 1: .* reads only text/],
  ])("mistake %# is refused", async (rows, options, code, message) => {
    await expect(open().then((decoder) => train(decoder, rows, options))).rejects.toEqual(failure(code, message));
  });
});

describe("stopping", () => {
  function stoppingAt(step) {
    const stop = new AbortController();
    return { signal: stop.signal, onProgress: (progress) => progress.step >= step && stop.abort() };
  }

  test.each(["lora", "whole"])("a stopped %s run resumes to the same bits", async (tune) => {
    const [unbroken, decoder] = [await open(LLAVAS.llava), await open(LLAVAS.llava)];
    const options = { tune, epochs: 3, batchSize: 2, checkpoint: join(scratchFolder(), "run"), resume: true };
    const { loss, tokens } = await train(unbroken, PICTURES, { ...options, resume: false });
    await expect(train(decoder, PICTURES, { ...options, resume: false, ...stoppingAt(2) })).rejects.toEqual(
      failure("ABORTED"),
    );
    for (const [model, rows, changes] of [
      [decoder, PICTURES, { epochs: 4 }],
      [decoder, PICTURES.toReversed(), {}],
      [unbroken, PICTURES, {}],
    ])
      await expect(train(model, rows, { ...options, ...changes })).rejects.toEqual(failure("CHECKPOINT_MISMATCH"));
    const steps = [];
    const result = await train(decoder, PICTURES, { ...options, onProgress: ({ step }) => steps.push(step) });
    expect([result.loss, result.tokens, steps[0], existsSync(options.checkpoint)]).toEqual([loss, tokens, 4, false]);
    expect(await weightsOf(decoder)).toBe(await weightsOf(unbroken));
  });

  test("without a checkpoint, the model keeps the steps so far", async () => {
    const decoder = await open();
    const before = await decoder.score(TEXTS[0].messages);
    await expect(train(decoder, TEXTS, { epochs: 9, ...stoppingAt(3) })).rejects.toEqual(failure("ABORTED"));
    const ofAnswer = ({ logProbabilities }) => logProbabilities.slice(-4, -1).reduce((sum, each) => sum + each);
    expect(ofAnswer(await decoder.score(TEXTS[0].messages))).toBeGreaterThan(ofAnswer(before));
  });

  test("a missing image fails before the first step, and a run goes on once a damaged one is mended", async () => {
    const [unbroken, decoder, folder] = [await open(LLAVAS.llava), await open(LLAVAS.llava), scratchFolder()];
    const [image, checkpoint] = [join(folder, "late.png"), join(folder, "run")];
    const rows = [...PICTURES, chat(asking("What?", image), "late")];
    const options = { epochs: 1, batchSize: 1, checkpoint, seed: 1 };
    await expect(train(decoder, rows, options)).rejects.toEqual(failure("FILE_ERROR", /In row 4: Cannot read/));
    expect(existsSync(checkpoint)).toBe(false);
    writeFileSync(image, "no picture");
    await expect(train(decoder, rows, options)).rejects.toEqual(failure("INVALID_DATA", /In row 4: Cannot use/));
    expect(existsSync(checkpoint)).toBe(true);
    writeFileSync(image, readFileSync(WIDE));
    await train(decoder, rows, { ...options, resume: true });
    await train(unbroken, rows, options);
    expect(await weightsOf(decoder)).toBe(await weightsOf(unbroken));
  });

  test.each([2, 20])("a run of %i steps that diverges leaves the model as it was", async (epochs) => {
    const decoder = await open(TINY_LLAMA, { onWarning: () => {} });
    const before = await decoder.score("one two");
    const options = { tune: "whole", epochs, learningRate: 1e38, warmup: 0 };
    await expect(train(decoder, TEXTS, options)).rejects.toEqual(failure("DIVERGED"));
    expect(await decoder.score("one two")).toEqual(before);
  });

  test("disposing ends a run, and removes the folder of an earlier one", async () => {
    const decoder = await open();
    await train(decoder, TEXTS);
    const first = decoder.model.parts.files.path;
    await train(decoder, TEXTS);
    const second = decoder.model.parts.files.path;
    expect([existsSync(first), existsSync(second)]).toEqual([false, true]);
    const running = train(decoder, TEXTS, { epochs: 9, onProgress: () => decoder.dispose() });
    await expect(running).rejects.toEqual(failure("DISPOSED"));
    expect(existsSync(second)).toBe(false);
  });
});

describe("saving", () => {
  const CASES = readCases("decoders.json");
  const FAMILIES = CASES.filter(({ name, folder }) => name === folder && name !== "tiny-llama").map(({ name }) => name);
  const ROW = chat("abc", "defgh");
  const errorOf = async (folder, name) => largestError((await runModel(CPU, folder)).logits, EXPECTED[name]);

  test.each(FAMILIES)("%s, with every tensor written back, has the logits of transformers", async (name) => {
    const decoder = await open(lettered(name), { contextLength: 16 });
    await train(decoder, [ROW], { tune: "whole", learningRate: 1e-30 });
    expect(await errorOf(await saved(decoder), name)).toBeLessThan(TOLERANCE);
  });

  test.each(FAMILIES.flatMap((name) => ["whole", "lora"].map((tune) => [name, tune])))(
    "%s after a step of %s has the loss that the run's next step meets",
    async (name, tune) => {
      const [decoder, options] = [await open(lettered(name)), { tune, warmup: 0 }];
      const first = await train(decoder, [ROW], { ...options, epochs: 1 });
      const second = await train(await open(lettered(name)), [ROW], options);
      const learnt = (await decoder.score("abcdefgh")).logProbabilities.slice(2);
      expect(Math.abs(first.loss - second.loss)).toBeGreaterThan(100 * TOLERANCE);
      expect(Math.abs(learnt.reduce((sum, each) => sum + each) / 5 + second.loss)).toBeLessThan(TOLERANCE);
    },
  );

  test.each(CASES.filter(({ gguf }) => gguf))(
    "$name from GGUF is the checkpoint that it came from",
    async ({ name }) => {
      const folder = await saved(await open(tinyDecoder(`${name}.gguf`)));
      expect(await errorOf(folder, name)).toBeLessThan(TOLERANCE);
      const [ours, theirs] = [folder, tinyDecoder(name)].map((each) => readJson(join(each, "config.json")));
      expect([ours.model_type, ours.architectures]).toEqual([theirs.model_type, theirs.architectures]);
      // transformers reads no other name for it.
      if (name === "gpt-neox")
        expect(Math.floor(8 * ours.rotary_pct)).toBe(8 * theirs.rope_parameters.partial_rotary_factor);
      const shapes = async (each) => new Map([...(await openWeights(each))].map(([key, { shape }]) => [key, shape]));
      expect(await shapes(folder)).toEqual(await shapes(tinyDecoder(name)));
    },
  );

  test("a model is trained again into the folder that it is open from", async () => {
    const [decoder, out] = [await open(), scratchFolder()];
    await train(decoder, TEXTS, { out });
    const again = await open(out);
    await again.save(out);
    await train(decoder, TEXTS);
    await train(again, TEXTS, { out });
    await again.save(out);
    expect(await weightsOf(await open(out))).toBe(await weightsOf(decoder));
    await decoder.save(out);
    expect(await answers(again, TEXTS)).toEqual(await answers(decoder, TEXTS));
  });

  test("an aborted save leaves the old model, and one that was cut short is finished", async () => {
    const [folder, other] = [await saved(await open()), await open(LLAVAS.siglip)];
    const before = await tensorsIn(folder);
    await expect(other.save(folder, { signal: AbortSignal.abort() })).rejects.toEqual(failure("ABORTED"));
    expect(await tensorsIn(folder)).toEqual(before);
    const cut = join(scratchFolder(), "model");
    mkdirSync(cut);
    renameSync(folder, join(cut, ".skiplane-committed"));
    expect([await isDecoder(cut), (await open(cut)).layers]).toEqual([true, 3]);
  });

  test("the folder keeps the reducer, has a version, and is no classifier's", async () => {
    const decoder = await open(LLAVAS.siglip);
    const reducer = reducers.hiDivDrop({ inject: 2, exit: 3, filters: [2], stages: [0.25] });
    expect((await train(decoder, PICTURES, { reducer })).meanTrainLayer).toBeLessThan(decoder.layers);
    const folder = await saved(decoder);
    const manifest = join(folder, "skiplane.json");
    expect(readJson(manifest)).toEqual({ format: "skiplane-decoder", version: 1, reducer });
    expect((await open(folder)).model.parts.reducer).toEqual(reducer);

    await expect(Classifier.load(folder)).rejects.toEqual(failure("UNSUPPORTED_MODEL", /holds a decoder/));
    using classifier = await Classifier.fromPretrained(TINY_BERT, { labels: ["a", "b"] });
    await expect(classifier.save(folder)).rejects.toEqual(failure("OUTPUT_EXISTS", /a decoder/));
    await expect(decoder.save(await saved(classifier))).rejects.toEqual(failure("OUTPUT_EXISTS", /a classifier/));
    patchJson(manifest, { version: 2 });
    await expect(Decoder.load(folder)).rejects.toEqual(failure("NEWER_FORMAT"));
  });
});

describe("skiplane train", () => {
  const start = (data, model, ...flags) =>
    startCli(["train", data, "--model", model, "--threads", "1", ...flags], { SKIPLANE_DEVICE: "cpu" });
  const fileOf = (rows) => scratchFile("chats.jsonl", rows.map((row) => JSON.stringify(row)).join("\n"));

  test("is interrupted, resumes, and writes what Trainer does", async () => {
    const [data, out] = [fileOf(TEXTS), join(scratchFolder(), "out")];
    const flags = [
      "--out",
      out,
      "--rank",
      "2",
      "--lora-alpha",
      "3",
      "--epochs",
      "150",
      "--lr",
      "0.01",
      "--precision",
      "f32",
    ];
    const first = start(data, TINY_LLAMA, ...flags);
    first.child.stderr.on("data", (text) => text.includes("step 15/") && first.child.kill("SIGINT"));
    expect(await first.finished).toMatchObject({ status: 130, stderr: expect.stringContaining("--resume") });
    const { status, stdout } = await start(data, TINY_LLAMA, ...flags, "--resume", "--json").finished;
    const decoder = await open();
    const { loss, parameters } = await train(decoder, TEXTS, { rank: 2, alpha: 3, epochs: 150 });
    expect([status, JSON.parse(stdout)]).toMatchObject([0, { rows: 4, loss, parameters, device: "cpu" }]);
    expect(await tensorsIn(out)).toEqual(await tensorsIn(await saved(decoder)));
    expect(readdirSync(out)).not.toContain("skiplane.checkpoint");
  });

  test.each([
    [TINY_LLAMA, ["--schedule", "joint"], /--schedule is for a classifier/],
    [TINY_BERT, ["--rank", "4"], /--rank is for a decoder/],
    [LLAVAS.llava, ["--reduce", "fastv"], /Only hidivdrop/],
  ])("refuses %# a flag that is not for the model", async (model, flags, message) => {
    const { finished } = start(fileOf(TEXTS), model, "--out", scratchFolder(), ...flags);
    expect(await finished).toMatchObject({ status: 2, stdout: "", stderr: expect.stringMatching(message) });
  });
});
