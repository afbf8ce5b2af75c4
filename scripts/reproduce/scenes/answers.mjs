// Asking a model about scenes, and how often it is right.
import { drafters } from "skiplane";
import { mean } from "../../../dist/statistics.js";
import { chatOf, KINDS, paint, patchesOf, questionAt } from "./scenes.mjs";

/**
 * @import { Decoder, GenerateOptions } from "skiplane"
 * @import { Split } from "./scenes.mjs"
 * @typedef {ReturnType<typeof questionAt> & { image: Uint8Array }} Question
 */

/** The longest description has 24. */
export const MOST_TOKENS = 26;
const AT_ONCE = 16;

/**
 * @param {Split} split
 * @param {number} count
 * @param {string} [kind]
 * @returns {Promise<Question[]>}
 */
export function questionsOf(split, count, kind) {
  const questions = Array.from({ length: count }, (_, number) => questionAt(split, number, kind));
  return Promise.all(questions.map(async (question) => ({ ...question, image: await paint(question.objects) })));
}

/**
 * @param {Decoder} model
 * @param {Question} asked
 * @param {GenerateOptions} options
 * @param {boolean} [endsOpening] at the image, with an empty turn, which leaves the prompt's tokens as they are
 */
export function ask(model, { image, question }, options, endsOpening = false) {
  const rounds = [...(endsOpening ? [{ question: "", answer: "" }] : []), { question }];
  return model.generate(chatOf(image, rounds), { maxTokens: MOST_TOKENS, drafter: drafters.off(), ...options });
}

/**
 * Whether one of these patches stays, with no other object's or empty patch merged into it.
 * @param {number[]} patches
 * @param {number[]} fates
 */
function hasOwnRow(patches, fates) {
  return patches.some(
    (row) => fates[row] === row && fates.every((fate, patch) => fate !== row || patches.includes(patch)),
  );
}

/**
 * For each question: 1 if the greedy answer is right to the letter, and the share of the objects that keep a row.
 * Packing comes after the opening's pass, so there the opening ends before the question.
 * @param {Decoder} model
 * @param {Question[]} questions
 * @param {(number: number) => GenerateOptions} [optionsAt]
 */
export async function answerAll(model, questions, optionsAt = () => ({})) {
  /** @type {{ right: number[], objectsKept: number[] }} */
  const marks = { right: [], objectsKept: [] };
  /** @param {Question} question @param {number} number */
  const mark = async (question, number) => {
    const options = optionsAt(number);
    const { text, vision } = await ask(model, question, options, options.kvPack !== undefined);
    const fates = vision?.pictures[0].fates ?? [];
    marks.right[number] = Number(text.trim() === question.answer);
    marks.objectsKept[number] = mean(question.objects.map((object) => Number(hasOwnRow(patchesOf(object), fates))));
  };
  for (let first = 0; first < questions.length; first += AT_ONCE)
    await Promise.all(questions.slice(first, first + AT_ONCE).map((question, at) => mark(question, first + at)));
  return marks;
}

/**
 * A mean in per cent, and half the width of its 95% interval.
 * @param {number[]} values
 */
export function percent(values) {
  const middle = mean(values);
  const variance = mean(values.map((value) => (value - middle) ** 2)) / (values.length - 1);
  return { value: 100 * middle, error: 196 * Math.sqrt(variance) };
}

/** @param {number[]} values */
export function withError(values) {
  const { value, error } = percent(values);
  return `${value.toFixed(1)} ± ${error.toFixed(1)}`;
}

/**
 * The marks of each kind of question.
 * @param {number[]} right
 */
export function byKind(right) {
  return KINDS.map((_, kind) => right.filter((_, number) => number % KINDS.length === kind));
}
