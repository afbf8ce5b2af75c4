import { beforeAll, expect, inject, test, vi } from "vitest";
import { EXECUTOR_LIBRARY } from "../../scripts/support/paths.mjs";
import { Federation, Trainer } from "../../ts/index.js";
import { BEST_LIBRARY, firstUse } from "../support/cuda.js";
import { largestGap, snapshot } from "../support/engine.js";
import { asking, openLlava, SQUARE } from "../support/llavas.js";
import { answer } from "../support/packing.js";
import { openToy, toyRows } from "../support/toy.js";

beforeAll(async () => {
  vi.stubEnv("SKIPLANE_CUDA_LIBRARY", BEST_LIBRARY);
  vi.stubEnv("SKIPLANE_CACHE", BEST_LIBRARY === EXECUTOR_LIBRARY ? (await firstUse()).cache : inject("runFolder"));
});

const nodes = [
  { name: "device", parent: "cloud", exit: 1, arrivals: 10, uplink: 2, share: 1 },
  { name: "cloud", exit: 4, share: 1 },
];

test.each([
  ["clients", { clients: 2, epochs: 1, schedule: "joint" }],
  ["a tree", { tree: { format: "skiplane-tree", version: 1, nodes }, weighting: "balanced-adj", localSteps: 1 }],
])("a federation of %s reaches the CPU's weights", async (_name, own) => {
  const weightsOn = async (device) => {
    const { model } = await openToy({ device, precision: "f32", threads: undefined });
    const before = await snapshot(model.model.native);
    const options = { rounds: 2, batchSize: 2, holdBack: 0, optimizer: "sgd", learningRate: 0.01, ...own };
    const { rounds } = await new Federation(model, options).fit(toyRows(8));
    expect(rounds.flatMap(({ leftOut }) => leftOut)).toEqual([]);
    return { before, after: await snapshot(model.model.native) };
  };
  const [cpu, gpu] = [await weightsOn("cpu"), await weightsOn("cuda")];
  const gap = (a, b) => Math.max(...Object.keys(a).map((name) => largestGap(a[name], b[name])));
  expect(gap(gpu.after, gpu.before)).toBeGreaterThan(1e-3);
  expect(gap(gpu.after, cpu.after)).toBeLessThan(1e-5);
});

test("a LLaVA is fine-tuned as on the CPU, and answers with its new weights", async () => {
  const question = [asking("What is this?", SQUARE)];
  const rows = [{ messages: [...question, { role: "assistant", content: "A ball." }] }];
  const tunedOn = async (device) => {
    const model = await openLlava(undefined, { device });
    const { loss } = await new Trainer(model, { epochs: 2, precision: "f32" }).fit(rows);
    return { loss, tokens: (await answer(model, question, { maxTokens: 3 })).tokens };
  };
  const [cpu, gpu] = [await tunedOn("cpu"), await tunedOn("cuda")];
  expect(gpu.loss).toBeCloseTo(cpu.loss, 4);
  expect(gpu.tokens).toEqual(cpu.tokens);
});
