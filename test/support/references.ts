// The engine against `transformers` and PyTorch in float64. scripts/reference/ makes the expected values.
import { describe, expect, onTestFinished, test } from "vitest";
import type { RuntimeOptions } from "../../lib/addon.js";
import { elementCount } from "../../ts/files/safetensors.js";
import { openCheckpoint } from "../../ts/model/checkpoint.js";
import { largestError, readCases, readTensors, relativeError } from "./expected.js";
import { FAMILY_CASES, openFamily } from "./families.js";
import { fixture, MINILM, TINY_BERT } from "./fixtures.js";

export const F32_TOLERANCE = 1e-4;

// Low precision is bounded by the error's norm over the reference's. Independent roundings add in squares.
// bf16 keeps 8 bits, so a rounding is off by about 0.17%. A block rounds some 16 weights and activations, which over
// six blocks gives sqrt(96) * 0.17% = 1.7%. The bound is twice that.
// int8 rounds to 1/127 of a row's largest value, which is about 4 of its deviations, so a rounding is off by
// 4 / (127 * sqrt(12)) = 0.9%. Both operands of six products in six blocks give sqrt(72) * 0.9% = 7.7%. That takes no
// credit for the residual path, which is never quantised, so it is the bound as it stands.
export const LOGIT_ERROR = { bf16: 0.034, int8: 0.077 };
// A gradient is an activation times a signal that has been through the roundings of both passes: three times as many.
export const BF16_GRADIENT_ERROR = LOGIT_ERROR.bf16 * Math.sqrt(3);

const NO_DROPOUT = { dropout: { hidden: 0, attention: 0, head: 0 }, seed: 0, step: 0 };
const TINY = { folder: TINY_BERT, classes: 3, heads: "tiny-heads.safetensors" };
const REAL = { folder: MINILM, classes: 5, heads: "minilm-heads.safetensors" };

function toBatch({ ids, types, lengths }) {
  return { ids: Int32Array.from(ids), types: Int32Array.from(types), lengths: Int32Array.from(lengths) };
}

async function expectTensorsNear(actual, file, error, bound) {
  const expected = await readTensors(fixture(`reference/${file}`));
  expect(Object.keys(actual).sort()).toEqual(Object.keys(expected).sort());
  for (const name in expected) expect.soft(error(actual[name], expected[name], name), name).toBeLessThan(bound);
}

const gradientCases = readCases("gradients.json");
const logitCases = [
  ...gradientCases.filter(({ name }) => name.endsWith("all-heads")).map((each) => ({ ...each, model: TINY })),
  ...readCases("minilm-logits.json").map((each) => ({ ...each, name: `MiniLM, ${each.name}`, model: REAL })),
];

export function testAgainstReferences(runtime: RuntimeOptions, expectedRuntime: object): void {
  async function open({ folder, classes, heads }) {
    const { native } = await openCheckpoint(folder, { classes, runtime, seed: 0 });
    onTestFinished(() => native.dispose());
    expect(native.runtime()).toMatchObject(expectedRuntime);
    for (const [name, values] of Object.entries(await readTensors(fixture(`reference/${heads}`)))) {
      await native.write(name, "value", 0, "F32", new Uint8Array(values.buffer));
    }
    return native;
  }

  describe.each(logitCases)("every head's logits: $name", ({ model, batch, logits }) => {
    async function predict(precision) {
      const options = { precision, policy: { name: "full", values: [] }, trace: true };
      return (await (await open(model)).predict(toBatch(batch), options)).trace.logits;
    }

    test("match in f32", async () => {
      expect(largestError(await predict("f32"), logits)).toBeLessThan(F32_TOLERANCE);
    });

    test.each(["bf16", "int8"])("are near in %s", async (precision) => {
      expect(relativeError(await predict(precision), logits)).toBeLessThan(LOGIT_ERROR[precision]);
    });
  });

  describe.each(gradientCases)("every gradient: $name", ({ batch, labels, objective, loss, gradients }) => {
    async function differentiate(precision) {
      const options = { ...NO_DROPOUT, ...objective, precision };
      return (await open(TINY)).gradients(toBatch(batch), Int32Array.from(labels), options);
    }

    test("matches in f32", async () => {
      const result = await differentiate("f32");
      expect(Math.abs(result.loss - loss)).toBeLessThan(F32_TOLERANCE);
      await expectTensorsNear(result.gradients, gradients, largestError, F32_TOLERANCE);
      // Some gradients are small enough for a real mistake to hide under an absolute bound.
      await expectTensorsNear(result.gradients, gradients, relativeError, F32_TOLERANCE);
    });

    // Under patience, rounding could move a sequence's exit, and with it the function that is differentiated.
    if (objective.policy.name === "full") {
      test("is near in bf16", async () => {
        await expectTensorsNear((await differentiate("bf16")).gradients, gradients, relativeError, BF16_GRADIENT_ERROR);
      });
    }
  });

  describe.each(FAMILY_CASES)("the family $name", (family) => {
    const objective = {
      ...NO_DROPOUT,
      policy: { name: "full", values: [] },
      exitWeights: family.headWeights,
      passWeights: family.headWeights,
    };
    const file = `gradients-${family.name}.safetensors`;

    test("has every head's logits", async () => {
      const { logits } = await openFamily(family, runtime);
      expect(largestError(await logits("f32"), family.logits)).toBeLessThan(F32_TOLERANCE);
      for (const [precision, bound] of Object.entries(LOGIT_ERROR)) {
        expect(relativeError(await logits(precision), family.logits), precision).toBeLessThan(bound);
      }
    });

    test("has every gradient", async () => {
      const { differentiate } = await openFamily(family, runtime);
      const { loss, gradients } = await differentiate({ ...objective, precision: "f32" });
      expect(Math.abs(loss - family.loss)).toBeLessThan(F32_TOLERANCE);
      await expectTensorsNear(gradients, file, largestError, F32_TOLERANCE);
      // Softmax ignores a shift, so the gradient of the keys' bias is zero but for rounding.
      const unlessZero = (actual, expected, name) =>
        /(key|k_lin)\.bias$/.test(name) ? 0 : relativeError(actual, expected);
      await expectTensorsNear(gradients, file, unlessZero, F32_TOLERANCE);
    });
  });

  test.each(readCases("training.json"))("AdamW follows PyTorch: $name", async (run) => {
    const native = await open(TINY);
    for (const [step, expected] of run.steps.entries()) {
      const { batch, labels } = run.batches[step % run.batches.length];
      const result = await native.trainStep(toBatch(batch), Int32Array.from(labels), {
        ...NO_DROPOUT,
        ...run.objective,
        step,
        precision: "f32",
        grouping: "exit",
        optimizer: { ...run.optimizer, learningRate: expected.rate },
      });
      const where = `step ${step}`;
      expect([...result.layers], where).toEqual(expected.layers);
      expect(result.optimizerSteps, where).toBe(expected.norms.length);
      expect(Math.abs(result.loss - expected.loss), where).toBeLessThan(F32_TOLERANCE);
      expect(Math.abs(result.gradientNorm / Math.max(...expected.norms) - 1), where).toBeLessThan(F32_TOLERANCE);
    }

    const weights = {};
    for (const { name, shape } of native.tensors()) {
      weights[name] = await native.read(name, "value", 0, elementCount(shape));
    }
    await expectTensorsNear(weights, run.weights, largestError, F32_TOLERANCE);
  });
}
