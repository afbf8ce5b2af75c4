// The decoders' vocabularies: ids from transformers for folders and from llama.cpp for GGUF files.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { openGgufVocabulary } from "../ts/decoder/files/gguf.js";
import { vocabularyFilesOfGguf } from "../ts/decoder/text/gguf-files.js";
import { vocabularyOfFolder, vocabularyOfGguf } from "../ts/decoder/text/open.js";
import { SkiplaneError } from "../ts/errors.js";
import { readCases } from "./support/expected.js";
import { fixture, GEMMA3, SMOLLM2 } from "./support/fixtures.js";
import { patchJson, readJson, scratchCopy, scratchFile, scratchFolder } from "./support/scratch.js";

const TEXTS = readJson(fixture("vocabularies/texts.json"));
const PLAIN = { addSpecial: false };
const SEEDED = { seed: 1, numRuns: 200 };
const HELLO = [{ role: "user", content: "Hello" }];

const folderOf = (name) => fixture(`vocabularies/${name}`);
const pipelineOf = (name) => readJson(join(folderOf(name), "tokenizer.json"));
const idsOf = (vocabulary) => TEXTS.map((text) => vocabulary.encode(text, PLAIN));
const refusal = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) });

/** An object is laid over a file, and a text takes its place. */
function patched(name, patch) {
  const folder = scratchCopy(folderOf(name));
  for (const [file, changes] of Object.entries(patch)) {
    if (typeof changes === "string") writeFileSync(join(folder, file), changes);
    else patchJson(join(folder, file), changes);
  }
  return vocabularyOfFolder(folder);
}

/** The table of scripts/reference/llama_cpp_tokens.py. */
function tinyMetadata(name, pre, { padding = 0, template = undefined, ...changes } = {}) {
  const { model, added_tokens } = pipelineOf(name);
  const added = new Map(added_tokens.map(({ content, special }) => [content, special ? 3 : 4]));
  const tokens = [
    ...new Set([...Object.keys(model.vocab).sort((a, b) => model.vocab[a] - model.vocab[b]), ...added.keys()]),
  ];
  for (let i = 0; i < padding; i++) tokens.push(`[PAD${tokens.length}]`);
  const table = {
    model: pre ? "gpt2" : "llama",
    pre: pre ?? "default",
    tokens,
    token_type: Int32Array.from(tokens, (token) => added.get(token) ?? (token.startsWith("<0x") ? 6 : 1)),
    scores: Float32Array.from(tokens, (_, id) => -(id >> 1)),
    merges: model.merges.map((pair) => pair.join(" ")),
    ...changes,
  };
  const entries = Object.entries(table).map(([key, value]) => [`tokenizer.ggml.${key}`, value]);
  return { ...Object.fromEntries(entries), "tokenizer.chat_template": template };
}

const tinyGguf = (name, pre, changes = {}) => vocabularyOfGguf(tinyMetadata(name, pre, changes), "tiny.gguf");

const REAL = { smollm2: await openGgufVocabulary(SMOLLM2), gemma3: await openGgufVocabulary(GEMMA3) };

describe("folders", () => {
  test.each(readCases("vocabularies.json"))("$name $patch has the ids of transformers", async (expected) => {
    const vocabulary = await patched(expected.name, expected.patch);
    expect(idsOf(vocabulary)).toEqual(expected.ids);
    expect(vocabulary.encode(TEXTS[2], { addSpecial: true })).toEqual([...expected.start, ...expected.ids[2]]);
    expect(vocabulary.size).toBe(expected.size);
    if (expected.chat)
      expect(vocabulary.encodeChat(expected.messages, { enable_thinking: false })).toEqual(expected.chat);
  });

  test("the layout of tokenizer.json does not matter", async () => {
    const { model, ...rest } = pipelineOf("llama3");
    const older = { model: { merges: [], ...model }, ...rest };
    older.model.merges = model.merges.map((pair) => pair.join(" "));
    const vocabulary = await patched("llama3", { "tokenizer.json": `\uFEFF${JSON.stringify(older, null, 2)}` });
    expect(idsOf(vocabulary)).toEqual(readCases("vocabularies.json").find(({ name }) => name === "llama3").ids);
  });

  test("stop tokens come from both configurations and eos_token", async () => {
    const patch = { "generation_config.json": '{"eos_token_id":[7,8,99999]}', "config.json": { eos_token_id: 9 } };
    expect((await patched("llama2", patch)).stopTokens).toEqual([7, 8, 9, 2]);
  });

  test("a special token beyond the embedding is left out", async () => {
    const { id } = pipelineOf("gemma3").added_tokens.at(-1);
    const extra = { added_tokens_decoder: { [id + 1]: { content: "<image>", special: true } } };
    const sizeWith = async (vocab_size) =>
      (await patched("gemma3", { "tokenizer_config.json": extra, "config.json": { vocab_size } })).size;
    expect([await sizeWith(id + 1), await sizeWith(id + 2)]).toEqual([id + 1, id + 2]);
  });

  test("tokenizer.model alone is refused with the remedy", async () => {
    const opening = vocabularyOfFolder(join(scratchFile("tokenizer.model", "pieces"), ".."));
    await expect(opening).rejects.toEqual(refusal("INVALID_MODEL", "save_pretrained"));
  });

  const split = { type: "Split", pattern: { Regex: "(a+)+$" }, behavior: "Isolated" };
  test.each([
    ["(a+)+$", { pre_tokenizer: { type: "Sequence", pretokenizers: [split, { type: "ByteLevel" }] } }],
    ["Lowercase", { normalizer: { type: "Lowercase" } }],
    ["Unigram", { model: { type: "Unigram", vocab: [["a", 0]] } }],
    ["dropout", { model: { ...pipelineOf("llama3").model, dropout: 0.1 } }],
    ["BertProcessing", { post_processor: { type: "BertProcessing" } }],
  ])("%s is refused by name", async (name, changes) => {
    await expect(patched("llama3", { "tokenizer.json": changes })).rejects.toEqual(refusal("UNSUPPORTED_MODEL", name));
  });

  test("a damaged tokenizer.json works or gives a SkiplaneError", async () => {
    const path = join(scratchCopy(folderOf("llama3")), "tokenizer.json");
    const text = readFileSync(path, "utf8");
    const damage = fc.tuple(fc.nat(text.length), fc.nat(30), fc.constantFrom(...'"\\,:[]{}-9', "", "9999999999"));
    const property = fc.asyncProperty(damage, async ([at, cut, inserted]) => {
      writeFileSync(path, text.slice(0, at) + inserted + (cut === 30 ? "" : text.slice(at + cut)));
      const outcome = await vocabularyOfFolder(join(path, "..")).then(idsOf, (error) => error);
      expect(outcome instanceof SkiplaneError || outcome.length === TEXTS.length).toBe(true);
    });
    await fc.assert(property, SEEDED);
  });
});

describe("GGUF files", () => {
  const cases = readCases("vocabularies-gguf.json");

  test.each(cases.filter(({ real }) => real))("the real $real has llama.cpp's ids", ({ real, size, start, ids }) => {
    expect(idsOf(REAL[real])).toEqual(ids);
    expect(REAL[real].encode("", { addSpecial: true })).toEqual(start);
    expect(REAL[real].size).toBe(size);
  });

  test.each(cases.filter(({ name }) => name))("a tiny $name has llama.cpp's ids", ({ name, pre, ids }) => {
    expect(idsOf(tinyGguf(name, pre))).toEqual(ids);
  });

  test.each(cases.filter(({ name }) => name))("a tiny $name keeps them in a folder", async ({ name, pre, ids }) => {
    const folder = scratchFolder();
    for (const [file, text] of vocabularyFilesOfGguf(tinyMetadata(name, pre, { padding: 3 }), "tiny.gguf"))
      writeFileSync(join(folder, file), text);
    const [saved, source] = [await vocabularyOfFolder(folder), tinyGguf(name, pre)];
    // SmolLM2 lacks the byte 4, which transformers drops before it merges, and llama.cpp after.
    const isSpelled = (_, index) => name !== "smollm2" || !TEXTS[index].includes("\u0004");
    expect(idsOf(saved).filter(isSpelled)).toEqual(ids.filter(isSpelled));
    const facts = (each) => [each.fingerprint, each.stopTokens, each.encode("a", { addSpecial: true })];
    expect(facts(saved)).toEqual(facts(source));
  });

  test("the ends of turns stop, and are known by their spelling", () => {
    const spell = (vocabulary) => vocabulary.stopTokens.map((id) => Buffer.from(vocabulary.bytesOf(id)).toString());
    expect(spell(REAL.gemma3)).toEqual(["<eos>", "<end_of_turn>"]);
    expect(spell(REAL.smollm2)).toEqual(["<|im_end|>", "<|endoftext|>"]);
    expect(tinyGguf("llama2", null, { eot_token_id: 7, eom_token_id: 8 }).stopTokens).toEqual([2, 7, 8]);
  });

  test("a fingerprint is that of the folder, without the padding", async () => {
    const seen = new Set();
    for (const [name, pre] of [
      ["qwen", "qwen2"],
      ["pythia", "olmo"],
      ["llama2", null],
      ["gemma3", null],
    ]) {
      const [folder, file] = [await vocabularyOfFolder(folderOf(name)), tinyGguf(name, pre, { padding: 5 })];
      expect([file.size, file.fingerprint]).toEqual([folder.size, folder.fingerprint]);
      seen.add(file.fingerprint);
    }
    expect(seen.size).toBe(4);
  });

  test.each([
    ["UNSUPPORTED_MODEL", '"falcon"', { pre: "falcon" }],
    ["UNSUPPORTED_MODEL", '"t5"', { model: "t5" }],
    ["INVALID_MODEL", "tokenizer.ggml.tokens", { tokens: [1] }],
    ["INVALID_MODEL", "token_type", { token_type: [1] }],
    ["INVALID_MODEL", "into no token", { merges: ["q z"] }],
    ["INVALID_MODEL", "eos token", { eos_token_id: 9999 }],
  ])("%s names %s", (code, text, changes) => {
    expect(() => tinyGguf("qwen", "qwen2", changes)).toThrow(refusal(code, text));
  });
});

describe("chat templates", () => {
  const render = (template) => {
    const vocabulary = tinyGguf("qwen", "qwen2", { template });
    return vocabulary.decode(vocabulary.encodeChat(HELLO));
  };

  test("SmolLM2's own is applied", () => {
    const system = "system\nYou are a helpful AI assistant named SmolLM, trained by Hugging Face";
    const text = `<|im_start|>${system}<|im_end|>\n<|im_start|>user\nHello<|im_end|>\n<|im_start|>assistant\n`;
    expect(REAL.smollm2.encodeChat(HELLO)).toEqual(REAL.smollm2.encode(text, PLAIN));
  });

  test("the start token comes once, and chat_template.jinja has the last word", async () => {
    const template = "{{ bos_token }}{{ eos_token }}";
    expect(tinyGguf("llama2", null, { template }).encodeChat(HELLO)).toEqual([1, 2]);
    expect((await patched("llama2", { "chat_template.jinja": template })).encodeChat(HELLO)).toEqual([1, 2]);
  });

  test("a long conversation is within the bound on work", () => {
    const ids = REAL.smollm2.encodeChat(Array(2000).fill(HELLO[0]));
    expect(ids.filter((id) => id === REAL.smollm2.stopTokens[0])).toHaveLength(2001);
  });

  test("range and strftime_now are there", () => {
    expect(render("{{ range(3) | join }} {{ range(5, 0, -2) | join }} {{ strftime_now('%Y') }}")).toMatch(
      /^012 531 \d{4}$/,
    );
  });

  test.each([
    ["INVALID_ARGUMENT", "no chat template", undefined],
    ["INVALID_ARGUMENT", "Roles must alternate", "{{ raise_exception('Roles must alternate') }}"],
    ["INVALID_MODEL", "Cannot read", "{% if %}"],
    ["INVALID_ARGUMENT", "at most", "{{ range(9999999999) }}"],
    [
      "INVALID_ARGUMENT",
      "too much work",
      "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}",
    ],
    [
      "INVALID_ARGUMENT",
      "too much work",
      "{% set n = namespace(s='a') %}{% for a in range(99) %}{% set n.s = n.s + n.s %}{% endfor %}",
    ],
    ["INVALID_ARGUMENT", "too much work", `{% for a in range(99999) %}${"a".repeat(999)}{% endfor %}`],
    ["INVALID_ARGUMENT", "fails on", "{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}"],
  ])(
    "%s says %s",
    (code, text, template) => {
      expect(() => render(template)).toThrow(refusal(code, text));
    },
    30_000,
  );
});

describe("text", () => {
  const both = [
    ["Gemma 3", REAL.gemma3],
    ["a tiny Llama 3", tinyGguf("llama3", "llama-bpe")],
  ];
  const lone = fc.constantFrom("\ud800", "\udfff", "\ufeff", " ", "\n");
  const texts = fc.string({ unit: fc.oneof(fc.string({ unit: "binary", maxLength: 2 }), fc.string(), lone) });

  test.each(both)("%s gives a text back", (_, vocabulary) => {
    const property = fc.property(texts, (text) => {
      fc.pre(!text.includes("\u2581"));
      expect(vocabulary.decode(vocabulary.encode(text, PLAIN))).toBe(text.toWellFormed());
    });
    fc.assert(property, SEEDED);
  });

  test.each(both)("%s streams what the bytes of all its ids say", (_, vocabulary) => {
    // Both have their single bytes among these ids, and no control token.
    const [min, max] = vocabulary === REAL.gemma3 ? [238, 600] : [0, 280];
    const property = fc.property(fc.array(fc.integer({ min, max }), { maxLength: 40, size: "max" }), (ids) => {
      const stream = vocabulary.stream();
      const pieces = [...ids.map((id) => stream.push(id)), stream.end()];
      const expected = Buffer.concat(ids.map((id) => vocabulary.bytesOf(id))).toString();
      expect([pieces.join(""), vocabulary.decode(Int32Array.from(ids))]).toEqual([expected, expected]);
      expect(pieces.every((piece) => piece.isWellFormed())).toBe(true);
    });
    fc.assert(property, SEEDED);
  });

  test("a character is held back until it is whole", () => {
    const stream = REAL.gemma3.stream();
    const pieces = [0xf0, 0x9f, 0x91, 0x8d, 0xe2].map((byte) => stream.push(238 + byte));
    expect([...pieces, stream.end()]).toEqual(["", "", "", "\u{1f44d}", "", "\ufffd"]);
  });

  test("control tokens and unknown ids give nothing, and a leading space stays", async () => {
    const vocabulary = await vocabularyOfFolder(folderOf("llama2"));
    const ids = [-1, 0.5, 1e9, Number.NaN, ...vocabulary.encode("the</s>", { addSpecial: true })];
    expect(vocabulary.decode(ids)).toBe(" the");
    expect(REAL.gemma3.decode(REAL.gemma3.encode("<bos><b>a</b>\n\n<end_of_turn>", PLAIN))).toBe("<b>a</b>\n\n");
  });

  // Quadratic time would take hours.
  test("a megabyte of one word is encoded", async () => {
    const qwen = await vocabularyOfFolder(folderOf("qwen"));
    for (const [vocabulary, unit] of [
      [REAL.gemma3, "ab"],
      [REAL.smollm2, "  "],
      [qwen, "=="],
    ]) {
      const text = unit.repeat(1 << 19);
      expect(vocabulary.decode(vocabulary.encode(text, PLAIN)) === text).toBe(true);
    }
    const marks = "\u0301\u0323".repeat(1 << 18);
    expect(qwen.decode(qwen.encode(marks, PLAIN)).length).toBe(marks.length);
  }, 60_000);
});
