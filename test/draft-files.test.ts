// The folders of feature drafts, good and bad, and the commands that make and use them.
import { cpSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { replaceFile } from "../ts/files/atomic.js";
import { unpickle } from "../ts/files/pickle.js";
import { openSafetensors, serializeSafetensors } from "../ts/files/safetensors.js";
import { openTorchFile } from "../ts/files/torch.js";
import { distill, drafters, SkiplaneError, serve } from "../ts/index.js";
import { startCli } from "./support/cli.js";
import { TINY_LLAMA } from "./support/decoders.js";
import { draftOf, fixedTree, openTiny, PROMPTS, roundsOf } from "./support/drafts.js";
import { fixture } from "./support/fixtures.js";
import { LLAVAS, openLlava, SQUARE } from "./support/llavas.js";
import { answer } from "./support/packing.js";
import { patchJson, scratchCopy, scratchFile, scratchFolder } from "./support/scratch.js";

const [PICKLED, QWEN] = ["pickled", "qwen2"].map((name) => fixture(`eagles/${name}`));
const PICKLE = readFileSync(join(PICKLED, "pytorch_model.bin"));

async function rewrite(path: string, change: (tensors: Map<string, unknown>, state) => unknown): Promise<void> {
  const { tensors, metadata } = await openSafetensors(path);
  const state = JSON.parse(metadata.skiplane ?? "{}");
  change(tensors, state);
  await replaceFile(path, serializeSafetensors({ tensors, metadata: { skiplane: JSON.stringify(state) } }));
}

const refusal = (code: string, message: RegExp) => ({ code, message: expect.stringMatching(message) });
const use = (model, folder: string) => answer(model, "Hello", { drafter: fixedTree(folder), maxTokens: 4 });

describe("a draft's folder", () => {
  test("suits its model at any precision, and no other model", async () => {
    const { out } = await draftOf(await openTiny());
    for (const precision of ["int8", "bf16"])
      expect((await use(await openTiny({ precision }), out)).draftedTokens).toBeGreaterThan(0);
    await expect(use(await openLlava(), out)).rejects.toMatchObject(
      refusal("INVALID_MODEL", /another model: llama with 3 layers.*4 layers/),
    );
  });

  test("is read again once it is replaced", async () => {
    const model = await openTiny();
    const { out } = await draftOf(model);
    const guesses = async () =>
      (await roundsOf(model, "Hi", { drafter: fixedTree(out), maxTokens: 4 }))[1].draft.tokens;
    const before = await guesses();
    await distill(model, PROMPTS, { out, steps: 0, seed: 1, maxTokens: 2 });
    expect(await guesses()).not.toEqual(before);
  });

  test.each([
    ["NEWER_FORMAT", /version 2/, (_, state) => Object.assign(state, { version: 2 })],
    ["INVALID_MODEL", /skiplane-draft/, (_, state) => Object.assign(state, { format: "other" })],
    ["INVALID_MODEL", /another vocabulary/, (_, state) => Object.assign(state.model, { vocabulary: "other" })],
    ["INVALID_MODEL", /token that the model lacks/, (_, state) => Object.assign(state, { shortlist: [1, 999] })],
    ["INVALID_MODEL", /each token once/, (_, state) => Object.assign(state, { shortlist: [1, 1] })],
    ["INVALID_MODEL", /key heads/, (_, state) => Object.assign(state.draft, { keyHeads: 3 })],
    ["INVALID_MODEL", /damaged/, (_, state) => Object.assign(state.draft, { feedForwardWidth: 8 })],
    ["INVALID_MODEL", /damaged/, (_, state) => Object.assign(state.draft, { compressor: "selected" })],
    ["INVALID_MODEL", /damaged/, (_, state) => state.draft.rotary.frequencies.push(1)],
    ["INVALID_MODEL", /damaged.*fuse\.weight/, (tensors) => tensors.delete("fuse.weight")],
    ["INVALID_MODEL", /as I32/, (tensors) => Object.assign(tensors.get("fuse.bias"), { type: "I32" })],
  ])("is refused with %s and %s, and the model goes on", async (code, message, change) => {
    const model = await openTiny();
    const { out } = await draftOf(model);
    const copy = scratchCopy(out);
    await rewrite(join(copy, "draft.safetensors"), change);
    for (const each of await Promise.allSettled([use(model, copy), use(model, copy)]))
      expect(each.reason).toMatchObject(refusal(code, message));
    expect((await use(model, out)).draftedTokens).toBeGreaterThan(0);
  });

  test("must exist, and hold a draft", async () => {
    const model = await openTiny();
    for (const folder of [join(scratchFolder(), "none"), scratchFolder(), TINY_LLAMA, SQUARE])
      await expect(use(model, folder)).rejects.toMatchObject(refusal("MODEL_NOT_FOUND", /skiplane distill/));
    expect(() => drafters.specVlm(model)).toThrow(/folder of a feature draft/);
    expect(() => drafters.specVlm("draft", { branch: "none" })).toThrow(/branch/);
  });
});

describe("a folder in EAGLE's layout", () => {
  const renamed = (from: string, to: string) => (folder: string) =>
    rewrite(join(folder, "model.safetensors"), (tensors) => tensors.set(to, tensors.get(from)).delete(from));

  test.each([
    ["UNSUPPORTED_MODEL", /EAGLE-3/, renamed("layers.1.input_layernorm.weight", "midlayer.hidden_norm.weight")],
    [
      "INVALID_MODEL",
      /lacks the tensor "layers.1.mlp.up_proj.weight"/,
      renamed("layers.1.mlp.up_proj.weight", "other"),
    ],
    [
      "INVALID_MODEL",
      /another model.*32,000/,
      (folder) => patchJson(join(folder, "config.json"), { vocab_size: 32000 }),
    ],
    ["UNSUPPORTED_MODEL", /no place/, (folder) => patchJson(join(folder, "config.json"), { num_hidden_layers: 1 })],
    ["INVALID_MODEL", /no config.json/, (folder) => rmSync(join(folder, "config.json"))],
  ])("is refused with %s and %s", async (code, message, change) => {
    const folder = scratchCopy(QWEN);
    await change(folder);
    await expect(use(await openTiny(), folder)).rejects.toMatchObject(refusal(code, message));
  });
});

describe("pytorch_model.bin", () => {
  const patched = (from: string, to: string) => Buffer.from(PICKLE.toString("latin1").replace(from, to), "latin1");

  test.each([
    [/Git LFS/, Buffer.from("version https://git-lfs.github.com/spec/v1\n")],
    [/PyTorch 1.6 or later/, Buffer.from([0x80, 2, 0x8a, 10])],
    [/PyTorch 1.6 or later/, PICKLE.subarray(0, -30)],
    [/not a plain tensor/, patched("torch._utils\n_rebuild_tensor_v2", "other._utils\n_rebuild_tensor_v2")],
    [/big-endian/, patched("little", "big   ")],
  ])("is refused with %s", async (message, bytes) => {
    await expect(openTorchFile(scratchFile("weights.bin", bytes))).rejects.toMatchObject(
      refusal("INVALID_MODEL", message),
    );
  });

  test("keeps a call as a record, and knows no other way to make an object", () => {
    expect(unpickle(Buffer.from("cmodule\nfunction\nK\x07\x85R.", "latin1"))).toEqual({
      name: "module.function",
      args: [7],
    });
    expect(() => unpickle(Buffer.from("(imodule\nClass\n."))).toThrow(/opcode 0x69/);
  });

  test("gives tensors inside the file or a clear error, whichever bytes of its pickle and index change", async () => {
    const path = scratchFile("weights.bin", "");
    const change = fc.tuple(fc.integer({ min: -1200, max: 1800 }), fc.nat(255));
    const property = fc.asyncProperty(fc.array(change, { minLength: 1, maxLength: 3 }), async (changes) => {
      const bytes = Buffer.from(PICKLE);
      for (const [at, value] of changes) bytes[(at + bytes.length) % bytes.length] = value;
      writeFileSync(path, bytes);
      const result = await openTorchFile(path).catch((error) => error);
      if (result instanceof Map) for (const { offset } of result.values()) expect(offset).toBeLessThan(bytes.length);
      else expect(result).toBeInstanceOf(SkiplaneError);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });
});

describe("the command line", () => {
  const BRIEF = ["--steps", "3", "--max-tokens", "8", "--batch-tokens", "16", "--sequences", "2", "--json"];
  const run = (...args: string[]) => startCli(args, { SKIPLANE_DEVICE: "cpu" }).finished;
  const json = async (...args: string[]) => {
    const { status, stdout, stderr } = await run(...args);
    expect(status, stderr).toBe(0);
    return JSON.parse(stdout);
  };

  test("distils from lines of text, and generates with the draft, or with EAGLE's", async () => {
    const out = join(scratchFolder(), "draft");
    const prompts = scratchFile("prompts.txt", PROMPTS.map((prompt) => `Well, ${prompt}\n`).join(""));
    const made = await json("distill", TINY_LLAMA, prompts, "--out", out, ...BRIEF);
    expect([made.steps, made.tokens > 0, made.seconds > 0, made.tokensPerPass >= 1]).toEqual([3, true, true, true]);
    const generate = (...flags: string[]) =>
      json("generate", TINY_LLAMA, "--prompt", "Hi", "--max-tokens", "9", "--json", ...flags);
    const fixed = await generate("--draft", out, "--speculate", "specvlm:adapts=false,nodes=5");
    expect([fixed.draftedTokens > 0, fixed.lossless]).toEqual([true, true]);
    const { tokens } = await (await openTiny()).generate([{ role: "user", content: "Hi" }], { maxTokens: 9 });
    for (const each of [fixed, await generate("--draft", PICKLED)]) expect(each.tokens).toEqual(tokens);
  });

  test("distils from chats with images", async () => {
    const folder = scratchFolder();
    cpSync(SQUARE, join(folder, "square.png"));
    const rows = PROMPTS.map((question, index) => ({
      image: "square.png",
      question,
      answer: index % 2 ? "A ball." : undefined,
    }));
    writeFileSync(join(folder, "rows.jsonl"), rows.map((row) => JSON.stringify(row)).join("\n"));
    await json(
      "distill",
      LLAVAS.llava,
      join(folder, "rows.jsonl"),
      "--out",
      folder,
      "--compressor",
      "resampler",
      "--queries",
      "3",
      ...BRIEF,
    );
    expect(
      (await openSafetensors(join(folder, "draft.safetensors"))).tensors.get("compressor.resampler.queries").shape,
    ).toEqual([3, 32]);
  });

  test.each([
    [["--speculate", "specvlm"], /needs a draft from `skiplane distill`/],
    [["--speculate", "chain", "--draft", QWEN], /Choose specvlm or auto/],
  ])("refuses %j", async (flags, message) => {
    expect(await run("generate", TINY_LLAMA, "--prompt", "Hi", ...flags)).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(message),
    });
  });
});

test("a server drafts with one, and does not start with another model's", async () => {
  const model = await openTiny();
  const drafter = fixedTree((await draftOf(model)).out);
  const { url, close } = await serve(model, { port: 0, drafter });
  onTestFinished(close);
  const body = JSON.stringify({ prompt: "Hello", max_tokens: 8, temperature: 0 });
  const response = await fetch(`${url}/v1/completions`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body,
  });
  expect((await response.json()).choices[0].text).toBe((await model.generate("Hello", { maxTokens: 8 })).text);
  expect(await (await fetch(`${url}/metrics`)).text()).toMatch(/^\w*drafted_tokens\S* [1-9]/m);
  await expect(serve(await openLlava(), { port: 0, drafter })).rejects.toThrow(/another model/);
});
