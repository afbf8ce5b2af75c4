// Fine-tuning, HiDivDrop and SpecVLM's draft against PyTorch in float64, on any device. scripts/reference/ makes the
// expected values.
import { describe, expect, test } from "vitest";
import type { RuntimeOptions } from "../../lib/addon.js";
import { ROUNDED_ERROR } from "./decoder-references.js";
import { ADAMW } from "./engine.js";
import { differences, readCases, relativeError } from "./expected.js";
import { BF16_GRADIENT_ERROR, F32_TOLERANCE } from "./references.js";
import { expectSketches } from "./sketches.js";
import { readValues, startCase, startDraftCase } from "./tuning.js";

export const CASES = readCases("tuning-gradients.json");
export const HIDIVDROP_CASES = readCases("hidivdrop-gradients.json");
export const DRAFT_CASES = readCases("draft-gradients.json");

export function expectGradients({ loss, gradients }, expected, bound = F32_TOLERANCE): void {
  expect.soft(Math.abs(loss - expected.loss), "loss").toBeLessThan(bound);
  expectSketches(gradients, expected.gradients, bound);
}

/** Small cases that together reach every kernel, and one whose attention takes several tiles. */
const BRIEF = /(, short|, long|^gpt-neox)$/;

export function testTuningAgainstReferences(runtime: RuntimeOptions, { brief = false } = {}): void {
  const chosen = (cases) => cases.filter(({ name }) => !brief || BRIEF.test(name));

  /** These random models magnify rounding, each by its own amount, so the yardstick is PyTorch's own error in bf16. */
  async function expectNearInBf16(each, exact) {
    const { loss, gradients } = await (await startCase(runtime, each, { precision: "bf16" })).differentiate();
    expect(Math.abs(loss / exact.loss - 1), "loss in bf16").toBeLessThan(ROUNDED_ERROR.bf16);
    for (const name in exact.gradients)
      expect
        .soft(relativeError(gradients[name], exact.gradients[name]), `${name} in bf16`)
        .toBeLessThan(2 * each.bf16Error);
  }

  test.each(chosen(CASES))("fine-tuning $name has the loss, every gradient and the merged matrices", async (each) => {
    const { native, differentiate } = await startCase(runtime, each);
    const result = await differentiate();
    expectGradients(result, each);
    expectSketches(await readValues(native, Object.keys(each.merged)), each.merged, F32_TOLERANCE);
    await expectNearInBf16(each, result);
  });

  test.each(chosen(HIDIVDROP_CASES))("HiDivDrop on $name has the loss, every gradient and the rows", async (each) => {
    const { native, examples, differentiate } = await startCase(runtime, each);
    const result = await differentiate();
    expectGradients(result, each);
    if (each.bf16Error) await expectNearInBf16(each, result);
    if (!brief) expect([...(await native.tune(0, [examples], 0, ADAMW)).rowsPerLayer]).toEqual(each.rowsPerLayer);
  });

  describe.each(chosen(DRAFT_CASES))("a draft, $name", (each) => {
    test("has the loss and every gradient", async () => {
      expectGradients(await (await startDraftCase(runtime, each)).differentiate(), each);
    });

    test("is near them in bf16", async () => {
      const { differentiate } = await startDraftCase(runtime, each, { precision: "bf16" });
      expectGradients(await differentiate(), each, BF16_GRADIENT_ERROR);
    });
  });

  for (const each of chosen(readCases("tuning-steps.json"))) {
    test(`AdamW follows PyTorch: ${each.name}`, async () => {
      const { native, examples, trained } = await startCase(runtime, each);
      const before = await readValues(native, trained);
      for (const [step, expected] of each.steps.entries()) {
        const batch = examples.toSpliced(step, 1);
        const { loss, gradientNorm, tokens } = await native.tune(0, [batch], step, each.optimizer);
        expect(Math.abs(loss - expected.loss), `step ${step}`).toBeLessThan(F32_TOLERANCE);
        expect(Math.abs(gradientNorm / expected.norm - 1), `step ${step}`).toBeLessThan(F32_TOLERANCE);
        expect(tokens).toBe(batch.flatMap(({ answers }) => [...answers]).filter(Boolean).length);
      }
      const after = await readValues(native, trained);
      const moves = Object.fromEntries(trained.map((name) => [name, differences(after[name], before[name])]));
      expectSketches(moves, each.moves, F32_TOLERANCE);
    });
  }
}
