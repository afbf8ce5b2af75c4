// Scenes of a few small images on a grey canvas, and questions about them. Each depends on its split and number alone.
import { createHash } from "node:crypto";
import sharp from "sharp";
import { shuffled } from "../../../dist/training/sampling.js";

/**
 * @typedef {{ thing: string, pixels: Uint8Array }} Source `pixels` is [SOURCE_SIDE, SOURCE_SIDE, 3]
 * @typedef {{ name: string, sources: Record<string, Source[]> }} Split by thing
 * @typedef {Source & { place: string, top: number, left: number }} Placed
 * @typedef {{ kind: string, question: string, answer: string, thing?: string }} Round
 * @typedef {(count: number) => number} Draw a whole number below `count`
 */

export const SIDE = 192;
export const PATCH = 16;
export const SOURCE_SIDE = 32;
export const GREY = 128;
export const MOST_OBJECTS = 4;
export const PATCHES = (SIDE / PATCH) ** 2;
export const PLACES = ["northwest", "north", "northeast", "west", "centre", "east", "southwest", "south", "southeast"];
export const DIGITS = [..."0123456789"];
export const PICTURES = ["animal", "vehicle"];
/** With repeats, so that a third of the objects are pictures. */
export const THINGS = [...Array(2).fill(DIGITS), ...Array(5).fill(PICTURES)].flat();
const COUNTS = ["one", "two", "three", "four"];
const PHRASING = "what is in the there a an how many things describe it has yes no ? , .";
export const WORDS = [...PHRASING.split(" "), ...COUNTS, ...PLACES, ...DIGITS, ...PICTURES];

/**
 * Eight, one and one tenth of each thing's images.
 * @param {Source[]} sources
 */
export function splitSources(sources) {
  const piles = [...DIGITS, ...PICTURES].map((thing, stream) => {
    const own = sources.filter((source) => source.thing === thing);
    return shuffled(own, 0, stream);
  });
  /** @type {(name: string, from: number, to: number) => Split} */
  const part = (name, from, to) => {
    const cut = piles.map((pile) => pile.slice(Math.round(from * pile.length), Math.round(to * pile.length)));
    return { name, sources: Object.fromEntries(cut.map((pile) => [pile[0].thing, pile])) };
  };
  return { train: part("train", 0, 0.8), validation: part("validation", 0.8, 0.9), test: part("test", 0.9, 1) };
}

/**
 * @param {string} seed
 * @returns {Draw}
 */
function drawsOf(seed) {
  const bytes = createHash("shake256", { outputLength: 256 }).update(seed).digest();
  let used = 0;
  return (count) => bytes.readUInt32LE(4 * used++) % count;
}

/** @type {<T>(items: T[], draw: Draw) => T} */
const oneOf = (items, draw) => items[draw(items.length)];
/** @type {<T>(items: T[], draw: Draw) => T[]} */
const mixed = (items, draw) => shuffled(items, draw(2 ** 31), 0);
/** @param {string} thing */
const withArticle = (thing) => `${thing === "8" || thing === "animal" ? "an" : "a"} ${thing}`;

/**
 * Each is in one of the four corners of its place. They come in the order of the places.
 * @param {Split} split
 * @param {Draw} draw
 * @returns {Placed[]}
 */
function drawObjects({ sources }, draw) {
  const places = mixed([...PLACES.keys()], draw).slice(0, 1 + draw(MOST_OBJECTS));
  return places.sort().map((place) => ({
    ...oneOf(sources[oneOf(THINGS, draw)], draw),
    place: PLACES[place],
    top: (2 * Math.floor(place / 3) + draw(2)) * SOURCE_SIDE,
    left: (2 * (place % 3) + draw(2)) * SOURCE_SIDE,
  }));
}

/** @type {Record<string, (objects: Placed[], draw: Draw) => Omit<Round, "kind">>} */
const QUESTIONS = {
  place(objects, draw) {
    const { place, thing } = oneOf(objects, draw);
    return { question: `what is in the ${place}?`, answer: thing, thing };
  },
  presence(objects, draw) {
    const present = objects.map(({ thing }) => thing);
    const isPresent = draw(2) === 0;
    const thing = oneOf(isPresent ? present : THINGS.filter((each) => !present.includes(each)), draw);
    return { question: `is there ${withArticle(thing)}?`, answer: isPresent ? "yes" : "no", thing };
  },
  count: (objects) => ({ question: "how many things?", answer: COUNTS[objects.length - 1] }),
  description: (objects) => ({
    question: "describe it.",
    answer: `${objects.map(({ place, thing }) => `the ${place} has ${withArticle(thing)}`).join(", ")}.`,
  }),
};
export const KINDS = Object.keys(QUESTIONS);

/**
 * For training alone. Presence is very slow to learn, unless the model also has to name things and look them up.
 * @param {Placed[]} objects
 * @param {Draw} draw
 */
function inventory(objects, draw) {
  const answer = mixed(objects, draw).map(({ thing, place }) => `${thing} ${place}`);
  return { kind: "inventory", question: "what is there?", answer: answer.join(" ") };
}

/**
 * A scene with one question. The kinds take turns, unless one is given.
 * @param {Split} split
 * @param {number} number
 * @returns {Round & { objects: Placed[] }}
 */
export function questionAt(split, number, kind = KINDS[number % KINDS.length]) {
  const draw = drawsOf(`${split.name} question ${number}`);
  const objects = drawObjects(split, draw);
  return { objects, kind, ...QUESTIONS[kind](objects, draw) };
}

/**
 * A scene with up to seven short questions, none twice, and last a long one, which would give their answers away.
 * @param {Split} split
 * @param {number} number
 */
export function dialogueAt(split, number) {
  const draw = drawsOf(`${split.name} dialogue ${number}`);
  const objects = drawObjects(split, draw);
  const short = mixed(["place", "place", "place", "presence", "presence", "presence", "count"], draw);
  const ask = (/** @type {string} */ kind) => ({ kind, ...QUESTIONS[kind](objects, draw) });
  const rounds = [...short.slice(draw(8)).map(ask), draw(2) === 0 ? ask("description") : inventory(objects, draw)];
  return { objects, rounds: [...new Map(rounds.map((round) => [round.question, round])).values()] };
}

/**
 * As a PNG file's bytes.
 * @param {Placed[]} objects
 */
export function paint(objects) {
  const canvas = Buffer.alloc(SIDE * SIDE * 3, GREY);
  const line = SOURCE_SIDE * 3;
  for (const { pixels, top, left } of objects)
    for (let row = 0; row < SOURCE_SIDE; row++)
      canvas.set(pixels.subarray(row * line, (row + 1) * line), ((top + row) * SIDE + left) * 3);
  const raw = /** @type {const} */ ({ width: SIDE, height: SIDE, channels: 3 });
  return sharp(canvas, { raw }).png({ compressionLevel: 0 }).toBuffer();
}

/**
 * The patches that an object covers, in raster order.
 * @param {Placed} object
 */
export function patchesOf({ top, left }) {
  const across = SIDE / PATCH;
  return [0, 1, across, across + 1].map((step) => (top * across + left) / PATCH + step);
}

/**
 * A third of the time, every patch. Otherwise the objects' and some of the empty ones, more often few than many.
 * @param {Uint8Array} pixels [SIDE, SIDE, 3]
 * @param {string} seed
 */
export function thinnedPatches(pixels, seed) {
  const [draw, across, all] = [drawsOf(seed), SIDE / PATCH, [...Array(PATCHES).keys()]];
  const empty = all.filter((patch) => {
    const start = 3 * PATCH * (Math.floor(patch / across) * SIDE + (patch % across));
    return pixels.subarray(start, start + 3 * PATCH).every((value) => value === GREY);
  });
  const share = Math.min(1, (draw(150) / 100) ** 2);
  const dropped = new Set(mixed(empty, draw).slice(Math.round(share * empty.length)));
  return all.filter((patch) => !dropped.has(patch));
}

/**
 * @param {Uint8Array} image
 * @param {{ question: string, answer?: string }[]} rounds
 * @returns {import("skiplane").Message[]}
 */
export function chatOf(image, rounds) {
  return rounds.flatMap(({ question, answer }, index) => [
    {
      role: "user",
      content:
        index > 0
          ? question
          : [
              { type: "image", image },
              { type: "text", text: question },
            ],
    },
    ...(answer === undefined ? [] : [{ role: "assistant", content: answer }]),
  ]);
}
