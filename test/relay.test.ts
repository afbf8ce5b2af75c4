// Layers run across nodes give the bits of one machine, and none runs twice.
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { UplinkCap } from "../ts/server/relay/cap.js";
import { batchOf, FULL, patience, predict, randomModel, randomSequences, SMALL } from "./support/engine.js";
import { answersOf, fitHeads, mixedPolicy } from "./support/frozen.js";
import { expectChainToMatch } from "./support/relay.js";

const SEQUENCES = randomSequences(40, 12, 4);
const model = await randomModel();
await fitHeads(model, "cat");

const POLICIES = {
  patience: async () => patience(3),
  calibrated: (of) => mixedPolicy(of, SEQUENCES, SMALL.layers),
  cat: (of) => mixedPolicy(of, SEQUENCES, SMALL.layers, "meta"),
};

describe.each(["f32", "bf16", "int8"])("in %s", (precision) => {
  test.each(Object.keys(POLICIES))("any chain gives predict's bits and rows under %s", async (name) => {
    const policy = await POLICIES[name](model);
    const property = fc.asyncProperty(fc.subarray([1, 2, 3, 4, 5], { minLength: 1 }), async (cuts) => {
      const layers = await expectChainToMatch(model, SEQUENCES, [...cuts, SMALL.layers], { precision, policy });
      expect(new Set(layers).size).toBeGreaterThan(2);
    });
    await fc.assert(property, { seed: 9, numRuns: 6 });
  });
});

test.each(["norm", "random", "merge", "sigmoid-topk"])("so does a chain with the reducer %s", async (reducer) => {
  const thinned = await randomModel();
  onTestFinished(() => thinned.dispose());
  const learning = { estimator: "gumbel", sampler: "pivotal", temperature: 1, penalty: 0, seed: 1 };
  await thinned.thin({ window: 0, reducer, layers: [2, 3], ratio: 0.4, learning });
  for (const policy of [FULL, await POLICIES.calibrated(thinned)]) {
    for (const lasts of [
      [2, 4, 6],
      [1, 3, 6],
    ]) {
      await expectChainToMatch(thinned, SEQUENCES, lasts, { precision: "f32", policy });
    }
  }
});

test("a row that goes on has the answer of the node's own exit", async () => {
  const relayed = await model.relay(batchOf(SEQUENCES), 2, { precision: "f32", policy: FULL });
  expect(relayed.goingOn).toHaveLength(SEQUENCES.length);
  const own = await predict(model, SEQUENCES, { policy: { name: "layer", values: [2] } });
  expect(answersOf(relayed)).toEqual(answersOf(own));
});

describe("the uplink's cap", () => {
  test("gives a second's rows at once, and refills at its rate", () => {
    const cap = new UplinkCap(10);
    const rows = new Array(25).fill(0.5);
    expect([0, 0, 500, 60_000].map((now) => cap.take(rows, now))).toEqual([10, 0, 5, 10]);
    const slow = new UplinkCap(0.5);
    expect([0, 1000, 2000].map((now) => slow.take(rows, now))).toEqual([1, 0, 1]);
  });

  /** The rows that go up after the first two seconds, of 20 seconds of rows that come one by one. */
  function streamed(rowsPerSecond: number, cap: UplinkCap): number[] {
    const taken = [];
    for (let row = 0; row < 20 * rowsPerSecond; row++) {
      const sureness = (row * 0.618034) % 1;
      if (cap.take([sureness], (1000 * row) / rowsPerSecond) === 1 && row >= 2 * rowsPerSecond) taken.push(sureness);
    }
    return taken;
  }

  test("passes every row of a stream below it, and the least sure of one above it", () => {
    expect(streamed(40, new UplinkCap(50))).toHaveLength(18 * 40);
    const taken = streamed(250, new UplinkCap(50));
    expect(taken.length).toBeLessThanOrEqual(19 * 50);
    expect(taken.length).toBeGreaterThanOrEqual(17 * 50);
    // A fifth of the rows fit. In the order of arrival, a quarter of those taken would pass this test.
    expect(taken.filter((sureness) => sureness < 0.25).length / taken.length).toBeGreaterThan(0.95);
  });
});
