import sharp from "sharp";
import { describe, expect, it } from "vitest";
import * as scenes from "../scripts/reproduce/scenes/scenes.mjs";

const { DIGITS, GREY, PATCH, PICTURES, PLACES, SIDE, SOURCE_SIDE } = scenes;
const NAMES = [...DIGITS, ...PICTURES];
// An image's red is its thing's place in NAMES, and its green its number among that thing's.
const SOURCES = NAMES.flatMap((thing, red) =>
  Array.from({ length: 20 }, (_, green) => ({
    thing,
    pixels: Buffer.alloc(3 * SOURCE_SIDE ** 2, Uint8Array.of(red, green, 0)),
  })),
);
const splits = scenes.splitSources(SOURCES);
const numbers = (length: number) => [...Array(length).keys()];

/** What the pixels alone show. */
async function look(image: Buffer) {
  const pixels = await sharp(image).raw().toBuffer();
  const [things, patches] = [new Map<string, string>(), [] as number[]];
  for (const patch of numbers(scenes.PATCHES)) {
    const [top, left] = [PATCH * Math.floor(patch / 12), PATCH * (patch % 12)];
    const red = pixels[3 * (top * SIDE + left)];
    if (red === GREY) continue;
    patches.push(patch);
    things.set(PLACES[3 * Math.floor(top / 64) + Math.floor(left / 64)], NAMES[red]);
  }
  return { things, patches };
}

describe("the test bed's scenes", () => {
  it("share no source image between the splits, and use them all", () => {
    const used = Object.values(splits).map((split) => {
      const drawn = numbers(1000).flatMap((at) => [scenes.questionAt(split, at), scenes.dialogueAt(split, at)]);
      return new Set(drawn.flatMap(({ objects }) => objects.map(({ pixels }) => `${pixels[0]} ${pixels[1]}`)));
    });
    expect(used.map(({ size }) => size)).toEqual([192, 24, 24]);
    expect(new Set(used.flatMap((each) => [...each])).size).toBe(SOURCES.length);
  });

  it("have answers that their pixels bear out, in known words", async () => {
    for (const number of numbers(60)) {
      const { objects, rounds } = scenes.dialogueAt(splits.train, number);
      const { things, patches } = await look(await scenes.paint(objects));
      expect(objects.flatMap(scenes.patchesOf).sort((a, b) => a - b)).toEqual(patches);
      const pairs = PLACES.filter((place) => things.has(place)).map((place) => [place, things.get(place)]);
      for (const { kind, question, answer } of rounds) {
        expect(scenes.WORDS).toEqual(expect.arrayContaining(`${question} ${answer}`.match(/\w+|\S/g) ?? []));
        const last = question.slice(question.lastIndexOf(" ") + 1, -1);
        const found = (pattern: RegExp) => [...answer.matchAll(pattern)].map((match) => match.slice(1));
        if (kind === "place") expect(answer).toBe(things.get(last));
        else if (kind === "presence") expect(answer).toBe([...things.values()].includes(last) ? "yes" : "no");
        else if (kind === "count") expect(answer).toBe(["one", "two", "three", "four"][things.size - 1]);
        else if (kind === "description") expect(found(/the (\w+) has an? (\w+)/g)).toEqual(pairs);
        else expect(new Map(found(/(\w+) (\w+)/g).map(([thing, place]) => [place, thing]))).toEqual(things);
      }
    }
  });

  it("have balanced answers", () => {
    const shareOf = (kind: string, answer: string) =>
      numbers(2000).filter((at) => scenes.questionAt(splits.test, at, kind).answer === answer).length / 2000;
    expect(shareOf("presence", "yes")).toBeCloseTo(1 / 2, 1);
    for (const count of ["one", "two", "three", "four"]) expect(shareOf("count", count)).toBeCloseTo(1 / 4, 1);
    for (const thing of PICTURES) expect(shareOf("place", thing)).toBeCloseTo(1 / 6, 1);
  });
});
