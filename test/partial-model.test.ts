import { expect, onTestFinished, test } from "vitest";
import { FULL_DEPTH } from "../ts/inference/policy.js";
import { classify } from "../ts/inference/run.js";
import { openPretrained } from "../ts/model/open.js";
import { saveExits, saveModel } from "../ts/model/save.js";
import { runJob } from "../ts/native.js";
import { trainClassifier } from "../ts/training/classifier.js";
import { checkTrainerOptions } from "../ts/training/options.js";
import { TINY_BERT } from "./support/fixtures.js";
import { scratchFolder } from "./support/scratch.js";
import { failure, TOY_LABELS, toyRows } from "./support/toy.js";

const ROWS = toyRows(12);
const LACKS = failure("INVALID_ARGUMENT", /holds only layers? \d.* of 4/);
const atLayer = (layer: number) => ({ name: "layer", values: [layer] });

async function open(held?: { first?: number; last?: number }) {
  const model = await openPretrained(TINY_BERT, {
    labels: TOY_LABELS,
    threads: 1,
    precision: "f32",
    held,
    onWarning() {},
  });
  onTestFinished(() => model.dispose());
  return model;
}

test("a part has its layers, their heads, and the embeddings only with layer 1", async () => {
  const groups = async (held) =>
    [...new Set((await open(held)).tensors.map(({ name }) => /^\w+(\.\d)?/.exec(name)?.[0]))].sort();
  expect(await groups({ last: 1 })).toEqual(["blocks.0", "embedding", "exits.0"]);
  expect(await groups({ first: 2, last: 3 })).toEqual(["blocks.1", "blocks.2", "exits.1", "exits.2"]);
  expect(await groups({ first: 4 })).toEqual(["blocks.3", "classifier", "pooler"]);
});

test("parts answer as the whole does", async () => {
  const [whole, lower, upper] = [await open(), await open({ last: 2 }), await open({ first: 3 })];
  expect(await classify(lower, ROWS, atLayer(2))).toEqual(await classify(whole, ROWS, atLayer(2)));
  const { batch } = await whole.encode(ROWS);
  const options = { precision: "f32", policy: FULL_DEPTH, trace: false } as const;
  const { carried } = await lower.native.relay(batch, 2, options);
  expect((await upper.native.relay(carried, 4, options)).scores).toEqual(
    (await whole.native.predict(batch, options)).scores,
  );
});

test("a part refuses whatever needs another layer", async () => {
  const [lower, upper] = [await open({ last: 2 }), await open({ first: 3 })];
  const { batch } = await lower.encode(ROWS);
  const options = { precision: "f32", policy: FULL_DEPTH } as const;
  const uses = [
    () => classify(lower, ROWS, FULL_DEPTH),
    () => classify(lower, ROWS, atLayer(3)),
    () => classify(lower, ROWS, { name: "patience", values: [2] }),
    () => classify(lower, ROWS, { ...atLayer(1), shortcut: { variant: "identity", meanLength: 1 } }),
    () => classify(upper, ROWS, FULL_DEPTH),
    () => runJob(() => lower.native.relay(batch, 3, options)),
    () => runJob(() => upper.native.relay(batch, 4, options)),
    async () => {
      const { carried } = await lower.native.relay(batch, 1, options);
      return runJob(() => upper.native.relay(carried, 4, options));
    },
    () => runJob(() => lower.native.read("classifier.bias", "value", 0, 1)),
    () => runJob(() => upper.native.keepBase(["embedding.token"])),
    () => trainClassifier(lower, ROWS, checkTrainerOptions({ holdBack: 0 })),
    () => saveModel(lower, scratchFolder()),
    () => saveExits(upper, scratchFolder()),
  ];
  for (const use of uses) await expect(use(), String(use)).rejects.toEqual(LACKS);
});

test.each([{ first: 0 }, { last: 5 }, { first: 3, last: 2 }, { last: 1.5 }])(
  "%o is no range of layers",
  async (held) => {
    await expect(open(held)).rejects.toEqual(failure("INVALID_ARGUMENT", /within the model's 1 to 4/));
  },
);
