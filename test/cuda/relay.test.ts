import { expect, onTestFinished, test } from "vitest";
import { BEST_LIBRARY } from "../support/cuda.js";
import { randomModel, randomSequences } from "../support/engine.js";
import { fitHeads, mixedPolicy } from "../support/frozen.js";
import { expectChainToMatch } from "../support/relay.js";

test("a chain of nodes gives predict's bits, with CAT's heads and a reducer", async () => {
  const layers = 3;
  const sequences = randomSequences(9, 8, 3);
  const model = await randomModel({ layers }, { device: "cuda", library: BEST_LIBRARY });
  onTestFinished(() => model.dispose());
  await fitHeads(model, "cat", 20);
  await model.thin({ window: 0, reducer: "norm", layers: [1], ratio: 0.3 });
  const policy = await mixedPolicy(model, sequences, layers, "meta");
  const exits = await expectChainToMatch(model, sequences, [1, 2, 3], { precision: "f32", policy });
  expect(exits).toContain(layers);
  expect(new Set(exits).size).toBeGreaterThan(1);
});
