// The reducers of a decoder's images, as a user meets them. What each one chooses is tested against PyTorch elsewhere.
import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import sharp from "sharp";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { visionOptionsOf } from "../ts/cli/method-flags.js";
import { openClipTokenizer } from "../ts/decoder/vision/dcp/clip-tokenizer.js";
import { bareQuestion, queryOf } from "../ts/decoder/vision/dcp/keywords.js";
import { allOperations } from "../ts/decoder/vision/gsop/operations.js";
import { drafters, drawTokens, reducers, SkiplaneError } from "../ts/index.js";
import { patchesKept } from "../ts/tokens/visual.js";
import { startCli } from "./support/cli.js";
import { readCases } from "./support/expected.js";
import { asking, LLAVAS, openLlava, SQUARE, TALL, TINY_CLIP, WIDE } from "./support/llavas.js";
import { NAME, useHub } from "./support/mock-hub.js";
import { patchJson, readJson, scratchCopy, scratchFile, scratchFolder } from "./support/scratch.js";
import { ask } from "./support/serving.js";
import { failure, openToy } from "./support/toy.js";

const BRIEF = { maxTokens: 6, stopTokens: [], drafter: drafters.off() };
const CHAT = [asking("What colour is the cat?", WIDE)];

async function fatesOf(model, reducer, chat = CHAT) {
  return (await model.generate(chat, { maxTokens: 1, reducer })).vision.pictures[0].fates;
}

describe("the options", () => {
  test("keep is a share up to 1, and a count above", () => {
    const cases = [
      [0.29, 100, 29],
      [0.3, 576, 172],
      [2 / 9, 576, 128],
      [1, 576, 576],
      [2, 576, 2],
      [999, 36, 36],
      [1e-9, 36, 1],
    ];
    for (const [keep, patches, kept] of cases) expect(patchesKept(keep, patches)).toBe(kept);
    const exact = (thousandths: number, patches: number) =>
      patchesKept(thousandths / 1000, patches) === Math.max(1, Math.floor((thousandths * patches) / 1000));
    fc.assert(fc.property(fc.integer({ min: 1, max: 1000 }), fc.integer({ min: 1, max: 16384 }), exact), {
      seed: 1,
      numRuns: 2000,
    });
  });

  test.each([
    ["prep", { keep: 0 }, /keep: expected a share/],
    ["prep", { keep: 1.5 }, /whole number of patches, got 1.5/],
    ["prep", { firstLayer: 3, lastLayer: 2 }, /lastLayer: expected firstLayer or a later one, got 2/],
    ["fastV", { after: [2] }, /fastv has for a decoder's images \(layer, keep, followUp\), got "after"/],
    ["arts", { followUp: "again" }, /followUp: .*"choose-again"/],
    ["consensusDrop", { pooling: 1 }, /pooling: .*"max"/],
    ["consensusDrop", { alpha: 0.5, recovery: 0.1 }, /alpha: expected none beside/],
    ["pruneSid", { richness: 0.5 }, /without `dynamic`/],
    ["dcp", { keywords: [" "] }, /keywords.0/],
    ["gsop", undefined, /order: .*calibrate/],
    ["random", { after: [1], seed: 1 }, /random has for a classifier/],
    ["norm", { keep: 64 }, /for a classifier, got 64/],
  ])("%s refuses %j", (name, options, message) => {
    expect(() => reducers[name](options)).toThrow(failure("INVALID_ARGUMENT", message));
  });

  test("each kind of model refuses what is the other's", async () => {
    const model = await openLlava();
    for (const [reducer, message] of [
      [reducers.norm(), /for a decoder's images: prep, .*got "norm"/],
      [reducers.merge({ after: [1] }), /got "after"/],
      [reducers.fastV({ layer: 4 }), /layer from 1 to 3/],
      ["prep", /one from `reducers`/],
    ])
      await expect(model.generate(CHAT, { reducer })).rejects.toEqual(failure("INVALID_ARGUMENT", message));
    for (const [reducer, message] of [
      [reducers.prep(), /for a classifier: sigmoid-topk, .*got "prep"/],
      [reducers.random({ keep: 64 }), /share from 0.01 to 1 for a classifier/],
      [reducers.merge({ followUp: "keep" }), /got "followUp"/],
    ])
      await expect(openToy({ reducer })).rejects.toEqual(failure("INVALID_ARGUMENT", message));
    for (const kvPack of [{ rank: 0 }, { bits: 8 }, { partial: true, evict: true }, { decay: 0.5 }, { ranks: 4 }, 64])
      await expect(model.generate(CHAT, { kvPack })).rejects.toEqual(failure("INVALID_ARGUMENT", /kvPack/));
  });

  test("random has its own seed, and each has its usual budget", async () => {
    const model = await openLlava();
    const first = await model.generate(CHAT, { ...BRIEF, seed: 1, reducer: reducers.random() });
    const second = await model.generate(CHAT, { ...BRIEF, seed: 2, reducer: reducers.random() });
    expect([first.cachedTokens, second.cachedTokens > 18]).toEqual([0, true]);
    expect(await fatesOf(model, reducers.random({ seed: 1 }))).not.toEqual(first.vision.pictures[0].fates);
    const usual = { random: 18, merge: 18, fastV: 18, prep: 8, consensusDrop: 8, textScythe: 8, pruneSid: 8, arts: 10 };
    for (const [name, kept] of Object.entries(usual))
      expect((await model.generate(CHAT, { maxTokens: 1, reducer: reducers[name]() })).vision.kept, name).toBe(kept);
  });
});

describe.each(["random", "merge", "fastV", "prep", "dcp", "consensusDrop", "textScythe", "pruneSid", "arts", "gsop"])(
  "%s",
  (name) => {
    function make(followUp?: string) {
      if (name !== "gsop") return reducers[name]({ keep: 16, followUp, ...(name === "dcp" && { clip: TINY_CLIP }) });
      const order = scratchFolder();
      const stored = {
        format: "skiplane-operations",
        version: 1,
        layers: 4,
        salientShare: 0.5,
        operations: allOperations(4),
      };
      writeFileSync(join(order, "operations.json"), JSON.stringify(stored));
      return reducers.gsop({ order, keep: 16, followUp });
    }

    test("answers alike alone, and in a batch with a drafter, packed or not", async () => {
      const model = await openLlava(LLAVAS.next);
      const chats = [CHAT, [asking("Which is the red ball?", TALL, SQUARE)]];
      const calls = chats.flatMap((chat) =>
        [undefined, { rank: 3 }].map((kvPack) => [chat, { ...BRIEF, reducer: make(), kvPack }]),
      );
      const alone = [];
      for (const [chat, options] of calls) alone.push(await model.generate(chat, options));
      await model.clearCache();
      const drafter = drafters.tree({ layer: 3 });
      const together = await Promise.all(calls.map(([chat, options]) => model.generate(chat, { ...options, drafter })));
      expect(together).toMatchObject(alone.map(({ tokens, vision }) => ({ tokens, vision })));
      expect(together.every(({ draftedTokens }) => draftedTokens > 0)).toBe(true);
      expect(alone[1].vision.pictures).toEqual(alone[0].vision.pictures);
      if (name !== "gsop") expect(alone.map(({ vision }) => vision.kept)).toEqual([16, 16, 16, 16]);
    });

    test.each(["keep", "choose-again"])("on a second turn, does as %s says", async (followUp) => {
      const model = await openLlava();
      const options = { ...BRIEF, reducer: make(followUp), kvPack: { rank: 3, force: true } };
      const first = await model.generate(CHAT, options);
      const chat = [...CHAT, { role: "assistant", content: "Red." }, asking("And where is the dog's ball?")];
      const second = await model.generate(chat, options);
      if (followUp === "keep") {
        expect(second.vision).toEqual(first.vision);
        expect(second.cachedTokens).toBeGreaterThanOrEqual(first.promptTokens);
      } else {
        expect(second.cachedTokens).toBe(0);
        expect(second.vision.keyRows[0]).toBeGreaterThan(first.vision.keyRows[0]);
        const readsText = !["random", "merge", "pruneSid", "gsop"].includes(name);
        if (!readsText) expect(second.vision.pictures).toEqual(first.vision.pictures);
        if (name === "dcp") expect(second.vision.pictures).not.toEqual(first.vision.pictures);
      }
      await model.clearCache();
      expect(await model.generate(chat, options)).toMatchObject({ tokens: second.tokens, cachedTokens: 0 });
    });
  },
);

describe("dcp", () => {
  const dcp = (options = {}) => reducers.dcp({ clip: TINY_CLIP, ...options });

  test.each([
    ["What does the girl hold next to the red car?", "girl, red car"],
    [
      "Is there a Cat in the image? Is the cat on a table?\nAnswer the question using a single word or phrase.",
      "cat, image, table",
    ],
    [
      "Use the data to answer.\nWhich animal is on the sofa?\nA. a dog\nB. a horse\nAnswer with the option's letter.",
      "animal, sofa",
    ],
    ["Question: Which country is shown? Options: (A) Peru (B) Chad", "country"],
    ["Count the apples, pears and bananas.", "apples, pears, bananas"],
    ["What is it?", "What is it?"],
    [
      "Find a cat, a dog, a cow, a pig, a hen, a fox, a goat, a horse, a lion, a tiger and a zebra.",
      "cat, dog, cow, pig, hen, fox, goat, horse, lion, tiger",
    ],
  ])("asks CLIP about the noun phrases of %j", async (question, query) => {
    expect(await queryOf(question)).toBe(query);
  });

  test("strips options and instructions whatever they hold, and leaves a question that only looks like them", async () => {
    const line = fc.string({ unit: "grapheme-ascii" });
    const property = fc.property(
      fc.array(line, { maxLength: 6 }),
      fc.constantFrom("#.", "(#)", "#)"),
      (options, form) => {
        const listed = options.map((text, index) => `${form.replace("#", "ABCDEF"[index])} ${text}\n`).join("");
        return bareQuestion(`Where is the cat?\n${listed}Please answer yes or no.`) === "Where is the cat?";
      },
    );
    fc.assert(property, { seed: 1 });
    for (const question of ["A man stands by gate B. Who is he?", "Answer this: who is on the bus?"])
      expect(bareQuestion(question)).toBe(question);
  });

  test.each(readCases("clip-tokens.json"))(
    "tokenizes $text as transformers does, up to the end token",
    async ({ text, ids }) => {
      const encode = await openClipTokenizer(TINY_CLIP, 77);
      expect([...encode(text)]).toEqual(ids.slice(0, ids.indexOf(ids.at(-1)) + 1));
    },
  );

  test("follows the question's keywords, not its options, and only with its text's share", async () => {
    const model = await openLlava();
    const choice = (question: string, options = {}) => fatesOf(model, dcp(options), [asking(question, WIDE)]);
    const cat = await choice("Where is the cat?\nA. on a ball\nB. in a photo");
    expect(await choice("Where is the cat?\nA. with the red dog\nB. nowhere\nAnswer with a letter.")).toEqual(cat);
    expect(await choice("Where is the red ball?")).not.toEqual(cat);
    expect(await choice("Where is the red ball?", { keywords: ["cat"] })).toEqual(cat);
    expect(await choice("Where is the red ball?", { textShare: 0 })).toEqual(await choice("A cat?", { textShare: 0 }));
  });

  test("loads a guide once, and gives each of several overlapping calls its own", async () => {
    const model = await openLlava();
    const loads = vi.spyOn(model.model.native, "loadGuide");
    onTestFinished(() => loads.mockRestore());
    const all = (layers: number[]) =>
      Promise.all(layers.map((gradientLayers) => fatesOf(model, dcp({ gradientLayers, keep: 18, textShare: 1 }))));
    const [one] = await all([1, 1, 1]);
    const [four] = await all([4, 4]);
    expect(loads).toHaveBeenCalledTimes(2);
    expect(one).not.toEqual(four);
    await model.clearCache();
    expect(await all([1, 4, 1, 4])).toEqual([one, four, one, four]);
  });

  test("does not go on with the last guide when the next fails to load", async () => {
    const model = await openLlava();
    const clip = scratchCopy(TINY_CLIP);
    const weights = join(clip, "model.safetensors");
    const options = { keep: 18, textShare: 1 };
    const reducer = dcp({ ...options, clip, gradientLayers: 1 });
    const expected = await fatesOf(model, reducer);
    await fatesOf(model, dcp({ ...options, gradientLayers: 4 }));
    await model.clearCache();
    rmSync(weights);
    const outcomes = await Promise.allSettled([fatesOf(model, reducer), fatesOf(model, reducer)]);
    expect(outcomes).toMatchObject(new Array(2).fill({ reason: expect.any(SkiplaneError) }));
    writeFileSync(weights, readFileSync(join(TINY_CLIP, "model.safetensors")));
    expect(await fatesOf(model, reducer)).toEqual(expected);
  });

  test("fetches the CLIP that the model names once, though the call that began it gives up", async () => {
    const { hub } = await useHub(TINY_CLIP);
    const folder = scratchCopy(LLAVAS.llava);
    patchJson(join(folder, "config.json"), { mm_vision_tower: NAME });
    const model = await openLlava(folder);
    const expected = await fatesOf(model, dcp());
    const stop = new AbortController();
    const abandoned = model.generate(CHAT, { reducer: reducers.dcp(), signal: stop.signal }).catch((error) => error);
    const fetchOnce = globalThis.fetch;
    let waiting: Promise<number[][]>;
    vi.spyOn(globalThis, "fetch").mockImplementationOnce(async (...request) => {
      waiting = Promise.all([1, 2].map(() => fatesOf(model, reducers.dcp())));
      await new Promise((resolve) => setTimeout(resolve, 50));
      stop.abort();
      return fetchOnce(...request);
    });
    expect(await abandoned).toEqual(failure("ABORTED"));
    expect(await waiting).toEqual([expected, expected]);
    expect(hub.downloads.toSorted()).toEqual(["config.json", "model.safetensors", "tokenizer.json"]);
  });

  test("refuses a tower or a CLIP that does not fit", async () => {
    const changed = (file: string, changes: object) => {
      const clip = scratchCopy(TINY_CLIP);
      patchJson(join(clip, file), changes);
      return dcp({ clip });
    };
    const vision = readJson(join(TINY_CLIP, "config.json")).vision_config;
    const tower = (changes: object) => changed("config.json", { vision_config: { ...vision, ...changes } });
    const model = await openLlava();
    for (const [reducer, refusal] of [
      [reducers.dcp(), failure("INVALID_ARGUMENT", /does not name it/)],
      [dcp({ clip: "./absent" }), failure("MODEL_NOT_FOUND", /absent/)],
      [dcp({ clip: LLAVAS.llava }), failure("UNSUPPORTED_MODEL", /"clip"/)],
      [dcp({ gradientLayers: 5 }), failure("INVALID_ARGUMENT", /from 1 to 4/)],
      [tower({ patch_size: 6 }), failure("INVALID_MODEL", /patches of 6, but .* patches of 4/)],
      [tower({ num_hidden_layers: 2 }), failure("INVALID_MODEL", /2 vision layers/)],
      [changed("config.json", { projection_dim: 5 }), failure("INVALID_MODEL", /text_projection/)],
      [changed("tokenizer.json", { model: 1 }), failure("INVALID_MODEL", /not CLIP's tokenizer/)],
    ])
      await expect(fatesOf(model, reducer)).rejects.toEqual(refusal);
    await expect(fatesOf(await openLlava(LLAVAS.siglip), dcp())).rejects.toEqual(
      failure("UNSUPPORTED_MODEL", /SigLIP/),
    );
  });
});

describe("the drawing", () => {
  const GREY = [128, 128, 128];
  const plain = (width: number, height: number) =>
    sharp({ create: { width, height, channels: 3, background: "#808080" } })
      .png()
      .toBuffer();
  const tile = (left: number, top: number, size: number) => ({
    left,
    top,
    width: size,
    height: size,
    patchWidth: size / 2,
    patchHeight: size / 2,
  });
  const near = (colour: number[]) => colour.map((value) => expect.closeTo(value, -0.7));

  test("shows each fate where its patch lies, in a crop and in tiles", async () => {
    // A centre crop of a 6 by 2 image, and then three tiles across it.
    const tiles = [tile(200, 0, 200), tile(0, 0, 200), tile(200, 0, 200), tile(400, 0, 200)];
    const fates = [0, -1, 2, 2, ...[4, 4, 2, -1], ...[-2, -2, -2, -2], ...[-1, -1, -1, 15]];
    const picture = { width: 600, height: 200, side: 2, tiles, fates };
    const png = await drawTokens([await plain(600, 200)], { pictures: [picture] });
    const { data, info } = await sharp(png).raw().toBuffer({ resolveWithObject: true });
    const at = (panel: number, column: number, row: number) => {
      const [x, y] = [12 + 684 * panel + 112 * column + 56, 12 + 112 * row + 56];
      return [...data.subarray(3 * (y * info.width + x)).subarray(0, 3)];
    };
    expect([info.width, info.height]).toEqual([3 * 12 + 2 * 672, 2 * 12 + 224]);
    const [dark, pale] = [near([32, 32, 32]), near([223, 223, 223])];
    expect([at(0, 0, 0), at(0, 2, 0), at(0, 3, 0), at(0, 5, 1)]).toEqual([pale, GREY, dark, pale]);
    expect([at(1, 1, 1), at(1, 2, 0), at(1, 4, 0), at(1, 5, 1)]).toEqual([dark, pale, dark, GREY]);
    expect([at(0, 3, 1), at(1, 0, 1), at(1, 1, 0)]).toEqual([at(0, 2, 1), at(0, 2, 1), at(1, 0, 0)]);
    expect(new Set([at(0, 2, 1), at(1, 0, 0), GREY].map(String)).size).toBe(3);
  });

  test("takes any shape of image, and any number", async () => {
    const size = fc.constantFrom(1, 7, 50, 3000);
    const models = [await openLlava(), await openLlava(LLAVAS.next), await openLlava(LLAVAS.siglip)];
    const sizes = fc.array(
      fc.tuple(size, size).filter(([a, b]) => a * b < 1e6),
      { minLength: 1, maxLength: 3 },
    );
    const property = fc.asyncProperty(fc.nat(2), sizes, async (family, shapes) => {
      const images = await Promise.all(shapes.map(([width, height]) => plain(width, height)));
      const options = { maxTokens: 1, reducer: reducers.merge() };
      const { vision } = await models[family].generate([asking("?", ...images)], options);
      expect((await sharp(await drawTokens(images, vision)).metadata()).format).toBe("png");
    });
    await fc.assert(property, { seed: 1, numRuns: 8 });
  });

  test("takes only numbers from a report", async () => {
    const picture = { width: 40, height: 40, side: 2, tiles: [tile(0, 0, 40)], fates: [0, 1, 2, 3] };
    for (const [images, pictures, message] of [
      [[SQUARE], [{ ...picture, tiles: [{ ...tile(0, 0, 40), left: '"/><image href="x' }] }], /left/],
      [[SQUARE], [{ ...picture, fates: [0] }], /a fate for each patch/],
      [[SQUARE, SQUARE], [picture], /1 image, got 2/],
      [[SQUARE], undefined, /prompt had images/],
    ])
      await expect(drawTokens(images, pictures && { pictures })).rejects.toEqual(failure("INVALID_ARGUMENT", message));
  });
});

describe("the command line", () => {
  const generate = (...flags: string[]) =>
    startCli(["generate", LLAVAS.llava, "--max-tokens", "4", "--precision", "f32", ...flags]).finished;

  test.each([
    [{}, {}],
    [{ reduce: "off" }, { reducer: null }],
    [
      { reduce: "hidivdrop,filters=2+5,stages=9+4,weighted=true" },
      { reducer: reducers.hiDivDrop({ filters: [2, 5], stages: [9, 4], weighted: true }) },
    ],
    [{ reduce: "hidivdrop:16,filters=none" }, { reducer: reducers.hiDivDrop({ keep: 16, filters: [] }) }],
    [{ reduce: "fastv" }, { reducer: reducers.fastV() }],
    [{ reduce: "prep:0.25,cue=text,rank=1" }, { reducer: reducers.prep({ keep: 0.25, cue: "text", rank: 1 }) }],
    [{ reduce: "arts:reinject=false" }, { reducer: reducers.arts({ reinject: false }) }],
    [
      { reduce: "dcp,clip=2024,keywords=red cat+7" },
      { reducer: reducers.dcp({ clip: "2024", keywords: ["red cat", "7"] }) },
    ],
    [{ reduce: "gsop:64,order=a:b=c" }, { reducer: reducers.gsop({ keep: 64, order: "a:b=c" }) }],
    [{ reduce: "random", seed: 5 }, { reducer: reducers.random({ seed: 5 }) }],
    [{ kvRank: "32,bits=4,evict=true" }, { kvPack: { rank: 32, bits: 4, evict: true } }],
  ])("reads %j", (flags, options) => {
    expect(visionOptionsOf(flags)).toEqual(options);
  });

  test("refuses any other text with a message", () => {
    for (const reduce of [
      "",
      "norm",
      "prep:",
      "prep:x",
      "prep:8,9",
      "prep:8,cue=",
      "prep:8,name=arts",
      "off:3",
      "toString",
    ])
      expect(() => visionOptionsOf({ reduce }), reduce).toThrow(failure("INVALID_ARGUMENT"));
    for (const kvRank of ["", "1.5", "bits=4", "8,rank=4", "8,partial"])
      expect(() => visionOptionsOf({ kvRank }), kvRank).toThrow(failure("INVALID_ARGUMENT"));
  });

  test("generates as the library does, and draws it", async () => {
    const png = join(scratchFolder(), "new", "<b>&.png");
    const flags = ["--reduce", "consensusdrop:20,pooling=max", "--kv-rank", "3,partial=true", "--show-tokens", png];
    const { stdout } = await generate("--image", WIDE, "--image", TALL, "--prompt", "What is <b>?", "--json", ...flags);
    const options = {
      reducer: reducers.consensusDrop({ keep: 20, pooling: "max" }),
      kvPack: { rank: 3, partial: true },
    };
    const model = await openLlava();
    const { tokens, vision } = await model.generate([asking("What is <b>?", WIDE, TALL)], { ...options, maxTokens: 4 });
    expect(JSON.parse(stdout)).toMatchObject({ tokens, vision, lossless: false });
    expect(readFileSync(png).equals(await drawTokens([WIDE, TALL], vision))).toBe(true);

    const text = "Look: <image> What is it?";
    const raw = await generate("--raw", "--image", WIDE, "--prompt", text, "--reduce", "merge:5");
    const expected = await model.generate(
      { text, images: [WIDE] },
      { reducer: reducers.merge({ keep: 5 }), maxTokens: 4 },
    );
    expect(raw).toMatchObject({
      stdout: `${expected.text}\n`,
      stderr: expect.stringMatching(/keeping 5 of 36 patches/),
    });
  });

  test("exits 2 for a mistake, and draws nothing", async () => {
    const png = join(scratchFolder(), "tokens.png");
    const own = scratchFile("own.png", readFileSync(WIDE));
    const cases = [
      [["--prompt", "?", "--kv-rank", "8"], /--kv-rank acts on images/],
      [["--prompt", "<image><image>?", "--image", WIDE, "--show-tokens", png], /once for each image/],
      [["--prompt", "?", "--image", own, "--show-tokens", own], /not one of the images/],
    ];
    const runs = await Promise.all(cases.map(([flags]) => generate(...flags)));
    expect(runs).toEqual(
      cases.map(([, message]) => ({ status: 2, stdout: "", stderr: expect.stringMatching(message) })),
    );
    expect(existsSync(png)).toBe(false);
  });

  test("calibrates prunesid's richness", async () => {
    const rows = scratchFile("rows.jsonl", [WIDE, TALL].map((image) => JSON.stringify({ image })).join("\n"));
    const flags = ["--method", "prunesid", "--precision", "f32", "--json"];
    const { richness } = JSON.parse((await startCli(["calibrate", LLAVAS.next, rows, ...flags]).finished).stdout);
    const model = await openLlava(LLAVAS.next);
    const { vision } = await model.generate([asking("?", WIDE, TALL)], { maxTokens: 1, reducer: reducers.pruneSid() });
    expect(richness).toBeCloseTo(1 - vision.notes.redundancy, 6);
  });

  test("serves with a reducer and packing", async () => {
    const flags = ["--port", "0", "--json", "--precision", "f32", "--reduce", "textscythe:6", "--kv-rank", "2"];
    const { child, output } = startCli(["serve", LLAVAS.llava, ...flags]);
    onTestFinished(() => void child.kill());
    await vi.waitFor(() => expect(output.stdout).toContain("\n"), 60_000);
    const image = { type: "image_url", image_url: { url: `data:image/png;base64,${readFileSync(WIDE, "base64")}` } };
    const messages = [{ role: "user", content: [image, CHAT[0].content[1]] }];
    const { body } = await ask(`${JSON.parse(output.stdout).url}/v1/chat/completions`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ messages, max_tokens: 8, temperature: 0 }),
    });
    const options = { maxTokens: 8, reducer: reducers.textScythe({ keep: 6 }), kvPack: { rank: 2 } };
    expect(body.choices[0].message.content).toBe((await (await openLlava()).generate(CHAT, options)).text);
  });
});
