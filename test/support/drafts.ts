// Feature drafts for the tiny models, and what they promise on any device.
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { makeRequest } from "../../ts/decoder/request.js";
import { openSafetensors } from "../../ts/files/safetensors.js";
import { Decoder, distill, drafters } from "../../ts/index.js";
import { TINY_LLAMA } from "./decoders.js";
import { readCases } from "./expected.js";
import { fixture } from "./fixtures.js";
import { scratchFolder } from "./scratch.js";

export const PROMPTS = [
  "Hello there",
  "What is a cat?",
  "Count to ten",
  "The red ball",
  "Why?",
  "Say more",
  "And then",
];

export async function openTiny(options = {}, path = TINY_LLAMA): Promise<Decoder> {
  const model = await Decoder.load(path, options);
  onTestFinished(() => model.dispose());
  return model;
}

/** Untrained, unless `options` has steps. */
export async function draftOf(model: Decoder, options = {}, rows: unknown[] = PROMPTS) {
  const out = scratchFolder();
  const result = await distill(model, rows, { out, steps: 0, maxTokens: 2, holdBack: 1, ...options });
  const { tensors, metadata } = await openSafetensors(join(out, "draft.safetensors"));
  return { out, result, tensors, state: JSON.parse(metadata.skiplane) };
}

/** The paper's tree, which does not look at the clock. */
export const fixedTree = (folder: string, settings = {}) => drafters.specVlm(folder, { adapts: false, ...settings });

/** The engine's rounds that gave tokens, each with its draft. */
export async function roundsOf({ model }: Decoder, prompt, options) {
  const request = await makeRequest(model, prompt, { stopTokens: [], ...options });
  const rounds = [];
  for await (const round of model.scheduler.run(request.prompt, { ...request.options, trace: true }, request.prepare))
    if (round.tokens.length > 0) rounds.push(round);
  return rounds;
}

/** Each node's tokens from the root on. */
export function pathsOf({ tokens, parents }): number[][] {
  const paths: number[][] = [];
  for (const [node, token] of tokens.entries()) paths.push([...(parents[node] < 0 ? [] : paths[parents[node]]), token]);
  return paths;
}

export function testEagles(runtime): void {
  test.each(readCases("eagles.json"))("the $name draft in EAGLE's layout grows PyTorch's trees", async (each) => {
    const drafter = fixedTree(fixture(`eagles/${each.name}`), each.settings);
    const maxTokens = each.trees.length + each.settings.depth + 2;
    const [first, ...rounds] = await roundsOf(await openTiny(runtime), { tokens: each.prompt }, { drafter, maxTokens });
    expect(first.tokens).toHaveLength(1);
    for (let index = 0; index < each.trees.length; index += rounds.shift().tokens.length) {
      const { draft } = rounds[0];
      const logs = pathsOf(draft).map((path, node) => [path.join(" "), Math.log(draft.likelihoods[node])]);
      const expected = Object.entries(each.trees[index]).map(([path, share]) => [
        path,
        expect.closeTo(Math.log(share), 4),
      ]);
      expect(Object.fromEntries(logs)).toEqual(Object.fromEntries(expected));
    }
  });
}
