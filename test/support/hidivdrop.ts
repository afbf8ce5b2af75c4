// What HiDivDrop must do on any device. Its gradients are compared with PyTorch's in tuning-references.ts.
import { expect, test } from "vitest";
import type { RuntimeOptions } from "../../lib/addon.js";
import { readCases } from "./expected.js";
import { openEngine, readCase, startCase } from "./tuning.js";

const PYRAMID = { name: "hidivdrop", keep: 1, filters: [2], stages: [0.3], settings: { inject: 2, exit: 3 } };
const CHAT = { parts: [5, 9, "wide", 31, 7, 12, 40, 41, 42], answers: [0, 0, 0, 0, 0, 0, 1, 1, 1] };

/** As model 0. */
export async function loadInto(native, { config, tensors, tower }) {
  await native.load(0, config, tensors, { precision: "f32", tokens: config.vocabulary, tower });
}

/** A run that trains the projector on one chat, and that chat's opening. A reducer of null is none. */
export async function startChat(runtime: RuntimeOptions, given = PYRAMID, family = "llava") {
  const reducer = given ?? undefined;
  const each = { folder: `llavas/${family}`, chats: [CHAT], options: { trains: "projector", tied: false, reducer } };
  const run = await startCase(runtime, each);
  const [{ tokens, pictures }] = run.examples;
  return { ...run, tokens, opening: { key: "chat", length: CHAT.answers.indexOf(1), pictures, reducer } };
}

export function testHiDivDrop(runtime: RuntimeOptions, { brief = false } = {}): void {
  const variants = [
    ["llava", { inject: 2, exit: 3 }],
    ["next", { queries: 2, weighted: 1 }],
    ["siglip", { inject: 2, queries: 1, hard: 1 }],
  ];
  test.each(variants.slice(0, brief ? 1 : undefined))(
    "%s scores an answer from its cache as training does, with %j",
    async (family, settings) => {
      const { native, options, tokens, opening, differentiate } = await startChat(
        runtime,
        { ...PYRAMID, settings },
        family,
      );
      await loadInto(native, options);
      const lossOf = async (given) =>
        -(await native.score(0, tokens, given)).logProbabilities.reduce((a, b) => a + b) / 3;
      const { loss } = await differentiate();
      expect(await lossOf(opening)).toBeCloseTo(loss, 4);
      if (!brief) expect(await lossOf({ ...opening, key: "dense", reducer: undefined })).not.toBeCloseTo(loss, 2);
    },
  );

  test.each(readCases("layer-measures.json").slice(brief ? 1 : 0))(
    "measures as PyTorch does, for $probe",
    async (each) => {
      const native = await openEngine(runtime);
      const { model, examples } = await readCase(each);
      const [{ tokens, pictures }] = examples;
      await loadInto(native, model);
      const measures = await native.measureLayers(
        0,
        tokens,
        { key: "chat", length: tokens.length, pictures },
        each.probe,
      );
      for (const [name, values] of Object.entries(each.measures))
        expect([...measures[name]], name).toEqual(
          values.map((value) => (value ? expect.closeTo(value, 4) : (value ?? NaN))),
        );
    },
  );
}
