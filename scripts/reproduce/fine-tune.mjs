// What `transformers` makes of fine-tuned decoders' folders, and the memory that checkpointing saves.
import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { cp, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { arrayBuffer } from "node:stream/consumers";
import { Decoder, Trainer } from "skiplane";
import { takeEngine } from "../../dist/decoder/engines.js";
import { openDecoderFiles } from "../../dist/decoder/files/open.js";
import { openOnDevice } from "../../dist/devices/choice.js";
import { openSafetensors } from "../../dist/files/safetensors.js";
import { printTable } from "../bench/report.mjs";
import { GEMMA3, ROOT, SMOLLM2 } from "../support/paths.mjs";
import { run, ScriptError } from "../support/process.mjs";
import { installEnvironment, PEER_ENVIRONMENT } from "../support/python.mjs";
import { compare, largestError } from "./llava.mjs";

/**
 * A saved folder, and what `transformers` is to be given: `tokens`, or for a model that sees `messages`. `ids` are those
 * of TEXTS, and `tokens` those of CHAT, in the GGUF file that it came from.
 * @typedef {{ name: string, folder: string, tokens?: number[], messages?: Message[], ids?: number[][] }} Saved
 * @import { Message, Tune } from "skiplane"
 */

const TOLERANCE = 1e-4;
const FIXTURES = join(ROOT, "test", "fixtures");
const FAMILIES = ["llama", "mistral", "qwen2", "qwen3", "gemma3", "gpt-neox", "gpt2"];
const LETTERS = [..."abcdefghijklmnopqrs"];
const LONG_CHAT = 1024;
const CHAT = [{ role: "user", content: "When does the ferry leave?" }];
/** SmolLM2 lacks the byte 4, which `transformers` drops before it merges, and llama.cpp after. */
const TEXTS = /** @type {string[]} */ (
  JSON.parse(await readFile(join(FIXTURES, "vocabularies", "texts.json"), "utf8"))
).filter((text) => !text.includes("\u0004"));

/**
 * @param {string} source
 * @param {string} out
 * @param {Tune} tune
 * @param {Message[]} prompt
 */
async function trainToy(source, out, tune, prompt) {
  const decoder = await Decoder.load(source, { device: "cpu", precision: "f32", threads: 1 });
  const messages = [...prompt, { role: "assistant", content: "defgh" }];
  await new Trainer(decoder, { tune, out, epochs: 4, learningRate: 1e-2 }).fit([{ messages }]);
  decoder.dispose();
}

/** @param {string} scratch */
async function saveToys(scratch) {
  /** @type {Saved[]} */
  const saved = [];
  const tokens = LETTERS.map((_, index) => (7 * index) % LETTERS.length);
  const vocab = Object.fromEntries(LETTERS.map((letter, id) => [letter, id]));
  for (const family of [...FAMILIES, "gemma3-vision"]) {
    const source = join(scratch, family);
    await cp(join(FIXTURES, "decoders", family), source, { recursive: true });
    const tokenizer = { pre_tokenizer: { type: "ByteLevel" }, model: { type: "BPE", vocab, merges: [] } };
    await writeFile(join(source, "tokenizer.json"), JSON.stringify(tokenizer));
    await writeFile(join(source, "tokenizer_config.json"), '{"tokenizer_class":"PreTrainedTokenizerFast"}');
    for (const tune of /** @type {const} */ (["whole", "lora"])) {
      await trainToy(source, `${source}-${tune}`, tune, [{ role: "user", content: "abc" }]);
      saved.push({ name: `${family}, ${tune}`, folder: `${source}-${tune}`, tokens });
    }
  }
  for (const family of FAMILIES) {
    const [decoder, folder] = [
      await Decoder.load(join(FIXTURES, "decoders", `${family}.gguf`)),
      join(scratch, `${family}-gguf`),
    ];
    await decoder.save(folder);
    decoder.dispose();
    saved.push({ name: `${family}, untrained from GGUF`, folder, tokens });
  }
  const image = join(FIXTURES, "llavas", "images", "wide.png");
  /** @type {Message[]} */
  const messages = [
    {
      role: "user",
      content: [
        { type: "image", image },
        { type: "text", text: "What is it?" },
      ],
    },
  ];
  for (const family of ["llava", "next", "siglip"]) {
    for (const tune of /** @type {const} */ (["whole", "lora", "projector"])) {
      const folder = join(scratch, `${family}-${tune}`);
      await trainToy(join(FIXTURES, "llavas", family), folder, tune, messages);
      saved.push({ name: `LLaVA ${family}, ${tune}`, folder, messages });
    }
  }
  return saved;
}

/** @param {Awaited<ReturnType<typeof openDecoderFiles>>} files */
async function encodeWith(files) {
  const vocabulary = await files.openVocabulary();
  const encode = (/** @type {string} */ text) => vocabulary.encode(text, { addSpecial: true });
  const tokens = vocabulary.hasChatTemplate ? vocabulary.encodeChat(CHAT) : encode(CHAT[0].content);
  return { tokens, ids: TEXTS.map(encode) };
}

/**
 * @param {string} name
 * @param {string} model
 * @param {string} folder
 * @param {number} longest
 * @param {boolean} checkpoints
 * @returns {Promise<Saved & { peakBytes: number, parameters: number, hash: string }>}
 */
async function trainReal(name, model, folder, longest, checkpoints) {
  const script = ["scripts/reproduce/fine-tune-run.mjs", model, folder, `${longest}`, `${checkpoints}`];
  const cost = JSON.parse(await run(process.execPath, script, { stdout: "pipe" }));
  const hash = createHash("sha256");
  for await (const piece of createReadStream(join(folder, "model.safetensors"))) hash.update(piece);
  const encoded = await encodeWith(await openDecoderFiles(model));
  return { name: `${name}, lora from GGUF`, folder, ...encoded, hash: hash.digest("hex"), ...cost };
}

/**
 * @param {Saved} saved
 * @param {Parameters<typeof compare>[1] & { ids?: number[][], chat?: number[] }} theirs
 */
async function check({ folder, tokens, ids }, theirs) {
  if (!tokens) {
    const decoder = await Decoder.load(folder, { device: "cpu", precision: "f32" });
    const { errors, isSame } = await compare(decoder, theirs).finally(() => decoder.dispose());
    return { errors: [errors.logits], sameIds: isSame };
  }
  // The toys' vocabularies are not those of their families, so only the engine opens these.
  const files = await openDecoderFiles(folder);
  const { native, release } = await openOnDevice({ device: "cpu" }, console.error, takeEngine);
  await native.load(0, files.config, files.tensors, { precision: "f32", tokens: files.config.vocabulary });
  const logits = await native.logits(0, Int32Array.from(tokens)).finally(release);
  /** @type {Record<string, Float32Array>} */
  const expected = {};
  for (const [name, tensor] of (await openSafetensors(theirs.file)).tensors)
    expected[name] = new Float32Array(await arrayBuffer(tensor.pieces()));
  const { float32, float64 } = expected;
  const errors = [largestError(logits, float32), largestError(logits, float64), largestError(float32, float64)];
  if (!ids) return { errors };
  const wanted = JSON.stringify({ tokens, ids });
  const found = [await encodeWith(files), { tokens: theirs.chat, ids: theirs.ids }];
  return { errors, sameIds: found.every((each) => JSON.stringify(each) === wanted) };
}

/** @param {import("../bench/sides.mjs").Options} options */
export async function reproduceFineTune({ scratch }) {
  const plain = await trainReal("SmolLM2-135M", SMOLLM2, join(scratch, "plain"), LONG_CHAT, false);
  const checkpointed = await trainReal("SmolLM2-135M", SMOLLM2, join(scratch, "checkpointed"), LONG_CHAT, true);
  const megabytes = (/** @type {number} */ bytes) => `${Math.round(bytes / 1e6)} MB`;
  printTable(`LoRA on SmolLM2-135M in f32, with ${plain.parameters} parameters and a chat of ${LONG_CHAT} tokens`, [
    ["Activations", "Peak memory of the process", "Weights"],
    ["kept", megabytes(plain.peakBytes), plain.hash.slice(0, 12)],
    ["checkpointed", megabytes(checkpointed.peakBytes), checkpointed.hash.slice(0, 12)],
  ]);

  const gemma = await trainReal("Gemma 3 270M", GEMMA3, join(scratch, "real-gemma3"), 64, false);
  const saved = [...(await saveToys(scratch)), plain, gemma];
  const job = join(scratch, "job.json");
  await writeFile(job, JSON.stringify({ saved, texts: TEXTS, chat: CHAT }));
  const script = ["scripts/reference/saved_decoders.py", job];
  const output = await run(await installEnvironment("peers"), script, { env: PEER_ENVIRONMENT, stdout: "pipe" });
  const answers = JSON.parse(output.trimEnd().split("\n").at(-1) ?? "");
  const rows = [["Saved folder", "From f32", "From f64", "Its f32 from its f64", "Equal token ids"]];
  let hasFailed = plain.hash !== checkpointed.hash;
  for (const [index, each] of saved.entries()) {
    const { errors, sameIds } = await check(each, answers[index]);
    // In a real model, two sums in f32 each round by nearly the tolerance, so the exact one decides.
    hasFailed ||= !((errors[1] ?? errors[0]) <= TOLERANCE) || sameIds === false;
    rows.push([
      each.name,
      ...[0, 1, 2].map((at) => errors[at]?.toExponential(1) ?? ""),
      sameIds === undefined ? "" : sameIds ? "yes" : "no",
    ]);
  }
  printTable("The largest distance of the logits from those of transformers. All but the last two are toys", rows);
  if (hasFailed) throw new ScriptError("A result differs from that of transformers, or with checkpointing.");
}
