import { beforeAll, expect, inject, test, vi } from "vitest";
import { EXECUTOR_LIBRARY } from "../../scripts/support/paths.mjs";
import { BEST_LIBRARY, firstUse } from "../support/cuda.js";
import { draftOf, fixedTree, testEagles } from "../support/drafts.js";
import { asking, openLlava, SQUARE } from "../support/llavas.js";
import { answer, bitsOf } from "../support/packing.js";

beforeAll(async () => {
  vi.stubEnv("SKIPLANE_CUDA_LIBRARY", BEST_LIBRARY);
  vi.stubEnv("SKIPLANE_CACHE", BEST_LIBRARY === EXECUTOR_LIBRARY ? (await firstUse()).cache : inject("runFolder"));
});

test("a draft learns as it does on the CPU, and leaves the bits of plain decoding", async () => {
  const [cpu, gpu] = [await openLlava(undefined, { device: "cpu" }), await openLlava(undefined, { device: "cuda" })];
  const question = [asking("What is this?", SQUARE)];
  const rows = [question, question, [...question, { role: "assistant", content: "A ball." }]].map((messages) => ({
    messages,
  }));
  const options = {
    steps: 2,
    sequences: 2,
    maxTokens: 4,
    batchTokens: 4,
    temperature: 0,
    shortlist: 16,
    precision: "f32",
  };
  const [expected, { out, result }] = [await draftOf(cpu, options, rows), await draftOf(gpu, options, rows)];
  expect(result.loss).toBeCloseTo(expected.result.loss, 4);
  const drafted = await answer(gpu, question, { maxTokens: 5, drafter: fixedTree(out, { nodes: 8, width: 3 }) });
  expect(bitsOf(drafted)).toEqual(bitsOf(await answer(gpu, question, { maxTokens: 5 })));
  expect(drafted.draftedTokens).toBeGreaterThan(0);
});

testEagles({ device: "cuda" });
