import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { describe, expect, onTestFinished, test } from "vitest";
import { replaceFile } from "../ts/files/atomic.js";
import { openSafetensors, serializeSafetensors, type TensorStream } from "../ts/files/safetensors.js";
import { Classifier, exits, Trainer } from "../ts/index.js";
import { TINY_BERT } from "./support/fixtures.js";
import { patchJson, readJson, scratchCopy, scratchFolder } from "./support/scratch.js";
import { failure, openToy, savedBits, TOY_LABELS, toyRows } from "./support/toy.js";

type Tensors = [string, TensorStream][];

const original: Tensors = [...(await openSafetensors(join(TINY_BERT, "model.safetensors"))).tensors];
const OWN_LABELS = { labels: undefined };

function writeTensors(path: string, tensors: Tensors) {
  return replaceFile(path, serializeSafetensors({ tensors: new Map(tensors), metadata: {} }));
}

async function tinyBertWith(tensors: Tensors) {
  const folder = scratchCopy(TINY_BERT);
  await writeTensors(join(folder, "model.safetensors"), tensors);
  return folder;
}

async function contentsOf(tensors: Tensors) {
  const read = async ([name, { shape, pieces }]: Tensors[0]) => [
    name,
    [shape, (await buffer(pieces())).toString("hex")],
  ];
  return Object.fromEntries(await Promise.all(tensors.map(read)));
}

async function loadAndSave(folder: string, options: object = OWN_LABELS): Promise<Tensors> {
  const out = scratchFolder();
  await (await openToy(options, folder)).model.save(out);
  return [...(await openSafetensors(join(out, "model.safetensors"))).tensors];
}

describe("the weights that transformers saved come back under its names", () => {
  test("as they are", async () => {
    expect(await contentsOf(await loadAndSave(TINY_BERT))).toEqual(await contentsOf(original));
  });

  test.each([
    ["without the prefix", (name: string) => name.replace("bert.", "")],
    [
      "from gamma and beta",
      (name: string) => name.replace("Norm.weight", "Norm.gamma").replace("Norm.bias", "Norm.beta"),
    ],
  ])("%s", async (_, rename) => {
    const folder = await tinyBertWith(original.map(([name, tensor]) => [rename(name), tensor]));
    expect(await contentsOf(await loadAndSave(folder))).toEqual(await contentsOf(original));
  });

  test("from shards", async () => {
    const folder = scratchCopy(TINY_BERT);
    rmSync(join(folder, "model.safetensors"));
    for (const shard of [0, 1]) {
      await writeTensors(
        join(folder, `part-${shard}.safetensors`),
        original.filter((_, i) => i % 2 === shard),
      );
    }
    const weight_map = Object.fromEntries(original.map(([name], i) => [name, `part-${i % 2}.safetensors`]));
    writeFileSync(join(folder, "model.safetensors.index.json"), JSON.stringify({ weight_map }));
    expect(await contentsOf(await loadAndSave(folder))).toEqual(await contentsOf(original));
  });

  test.each([
    ["F16", [0x3c00, 0xc100, 0x3400]],
    ["BF16", [0x3f80, 0xc020, 0x3e80]],
  ] as const)("from %s", async (type, bits) => {
    async function* pieces() {
      yield new Uint8Array(Uint16Array.from(bits).buffer);
    }
    const folder = await tinyBertWith([...original, ["classifier.bias", { type, shape: [3], pieces }]]);
    const saved = await contentsOf(await loadAndSave(folder));
    expect(saved["classifier.bias"][1]).toBe(Buffer.from(Float32Array.of(1, -2.5, 0.25).buffer).toString("hex"));
  });
});

test("a missing pooler and classifier start with deviation 0.02, by the seed", async () => {
  const folder = await tinyBertWith(original.filter(([name]) => !/pooler|classifier/.test(name)));
  const pooler = async (seed: number) => {
    const saved = await contentsOf(await loadAndSave(folder, { seed }));
    return [...new Float32Array(Uint8Array.from(Buffer.from(saved["bert.pooler.dense.weight"][1], "hex")).buffer)];
  };
  const weights = await pooler(1);
  expect(Math.abs(Math.hypot(...weights) / Math.sqrt(weights.length) - 0.02)).toBeLessThan(0.002);
  expect(await pooler(1)).toEqual(weights);
  expect(await pooler(2)).not.toEqual(weights);
});

test("a classifier keeps its head for its own labels in any order, and not for others", async () => {
  const head = async (labels: string[]) =>
    (await contentsOf(await loadAndSave(TINY_BERT, { labels })))["classifier.weight"];
  const stored = (await contentsOf(original))["classifier.weight"];
  expect(await head(["positive", "negative", "neutral"])).toEqual(stored);
  expect(await head(TOY_LABELS)).not.toEqual(stored);
});

describe("loading refuses", () => {
  test.each([
    [{ model_type: "gpt2" }, "UNSUPPORTED_MODEL", /"gpt2"/],
    [{ hidden_act: "silu" }, "UNSUPPORTED_MODEL", /hidden_act .*"silu"/],
    [{ position_embedding_type: "relative_key" }, "UNSUPPORTED_MODEL", /relative_key/],
    [{ is_decoder: true }, "UNSUPPORTED_MODEL", /is_decoder/],
    [{ hidden_size: "24" }, "INVALID_MODEL", /hidden_size/],
    [{ intermediate_size: 48 }, "INVALID_MODEL", /shape \[40, 24\].*\[48, 24\]/],
    [{ num_hidden_layers: 5 }, "INVALID_MODEL", /lack bert\.encoder\.layer\.4/],
    [{ vocab_size: 100 }, "INVALID_MODEL", /146 tokens/],
  ] as const)("a config with %j", async (changes, code, message) => {
    const folder = scratchCopy(TINY_BERT);
    patchJson(join(folder, "config.json"), changes);
    await expect(openToy({}, folder)).rejects.toEqual(failure(code, message));
  });

  test("a folder with no safetensors, no config or no Skiplane model", async () => {
    const folder = scratchCopy(TINY_BERT);
    await expect(Classifier.load(folder)).rejects.toEqual(failure("MODEL_NOT_FOUND", /skiplane\.json/));
    rmSync(join(folder, "model.safetensors"));
    await expect(openToy({}, folder)).rejects.toEqual(failure("INVALID_MODEL", /pytorch_model\.bin/));
    await expect(openToy({}, scratchFolder())).rejects.toEqual(failure("MODEL_NOT_FOUND", /config\.json/));
  });

  test("a saved model from a later release, or without its exits", async () => {
    const folder = scratchFolder();
    await (await openToy()).model.save(folder);
    rmSync(join(folder, "skiplane.safetensors"));
    await expect(Classifier.load(folder)).rejects.toEqual(failure("INVALID_MODEL", /exits\.0/));
    patchJson(join(folder, "skiplane.json"), { version: 5 });
    await expect(Classifier.load(folder)).rejects.toEqual(failure("NEWER_FORMAT", /version 5.*Upgrade/));
  });
});

describe("saving", () => {
  test("keeps the labels, length, exits and calibration", async () => {
    const { model } = await openToy({ maxLength: 20 });
    await new Trainer(model, { epochs: 2, learningRate: 0.005, holdBack: 100 }).fit(toyRows(500));
    const folder = join(scratchFolder(), "new", "router");
    await model.save(folder);
    const loaded = await Classifier.load(folder, { threads: 1 });
    onTestFinished(() => loaded.dispose());

    expect([loaded.labels, loaded.maxLength]).toEqual([TOY_LABELS, 20]);
    for (const exit of [exits.calibrated(), exits.calibrated(0.9), exits.layer(2), exits.full()]) {
      expect(await loaded.predict(toyRows(50, 2), { exit })).toEqual(await model.predict(toyRows(50, 2), { exit }));
    }
    expect(await savedBits(loaded)).toEqual(await savedBits(model));
    expect(readJson(join(folder, "config.json"))).toMatchObject({
      architectures: ["BertForSequenceClassification"],
      id2label: { 0: "animal", 1: "colour", 2: "money" },
      label2id: { animal: 0, colour: 1, money: 2 },
    });
  });

  test("replaces a model of ours and leaves other files beside it", async () => {
    const folder = scratchFolder();
    await (await openToy()).model.save(folder);
    writeFileSync(join(folder, "README.md"), "mine");
    const vocabularyOnly = scratchCopy(TINY_BERT);
    rmSync(join(vocabularyOnly, "tokenizer.json"));
    await (await openToy({ labels: ["no", "yes"] }, vocabularyOnly)).model.save(folder);

    expect(readJson(join(folder, "skiplane.json")).labels).toEqual(["no", "yes"]);
    expect(readFileSync(join(folder, "README.md"), "utf8")).toBe("mine");
    expect(readdirSync(folder)).not.toContain("tokenizer.json");
  });

  test("never replaces a folder or file that is not ours", async () => {
    const { model } = await openToy();
    const folder = scratchCopy(TINY_BERT);
    await expect(model.save(folder)).rejects.toEqual(failure("OUTPUT_EXISTS", /config\.json/));
    await expect(model.save(join(folder, "vocab.txt"))).rejects.toEqual(failure("OUTPUT_EXISTS", /a file/));
    expect(readdirSync(folder)).toEqual(readdirSync(TINY_BERT));
  });
});
