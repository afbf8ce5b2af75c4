// What the dense model knows, and what each method costs in right answers and saves in time.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { mean } from "../../../dist/statistics.js";
import { printTable } from "../../bench/report.mjs";
import { answerAll, ask, byKind, percent, questionsOf, withError } from "./answers.mjs";
import { BUDGETS } from "./methods.mjs";
import { plotOf } from "./plot.mjs";
import { DIGITS, KINDS, paint, questionAt } from "./scenes.mjs";
import { FOLDER, load, stage, withModel } from "./stages.mjs";

/**
 * @import { Question } from "./answers.mjs"
 * @import { Method } from "./methods.mjs"
 * @import { Bed } from "./stages.mjs"
 */

const QUESTIONS = 1000;
const TIMED_QUESTIONS = 200;
const GUESSING_QUESTIONS = 20_000;

/**
 * The marks of a guesser who sees no image, and gives each question its commonest answer in training.
 * @param {Bed} bed
 * @param {Question[]} questions
 */
function guess(bed, questions) {
  /** @type {Record<string, Record<string, number>>} */
  const counts = {};
  for (let number = 0; number < GUESSING_QUESTIONS; number++) {
    const { question, answer } = questionAt(bed.train, number);
    counts[question] ??= {};
    counts[question][answer] = (counts[question][answer] ?? 0) + 1;
  }
  return questions.map(({ question, answer }) => {
    const [commonest] = Object.entries(counts[question]).reduce((a, b) => (b[1] > a[1] ? b : a));
    return Number(answer === commonest);
  });
}

/**
 * @param {Bed} bed
 * @param {Method} method
 * @param {Question[]} questions
 */
function marksOf(bed, { name, keep, model, optionsAt }, questions) {
  return stage(`answers-${name}-${keep}`, () => withModel(model, bed, (each) => answerAll(each, questions, optionsAt)));
}

/**
 * Every method takes each question in turn, so that drift in the machine's speed favours none.
 * @param {Bed} bed
 * @param {Method[]} methods
 * @param {Question[]} questions
 */
async function timeAll(bed, methods, questions) {
  const folders = [...new Set(methods.map(({ model }) => model))];
  const models = await Promise.all(folders.map((folder) => load(folder, bed)));
  const milliseconds = methods.map(() => /** @type {number[]} */ ([]));
  for (const [number, question] of questions.entries()) {
    for (const [index, method] of methods.entries()) {
      const model = models[folders.indexOf(method.model)];
      await model.clearCache();
      const { prefillSeconds } = await ask(model, question, { ...method.optionsAt(number), maxTokens: 1 });
      milliseconds[index].push(1000 * prefillSeconds);
    }
  }
  for (const model of models) model.dispose();
  return { milliseconds };
}

/** @param {number[]} values */
function quartiles(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const [low, value, high] = [1, 2, 3].map((quarter) => sorted[Math.floor((quarter * sorted.length) / 4)]);
  return { low, value, high };
}

/**
 * @param {Bed} bed
 * @param {Method} dense
 * @param {Question[]} questions
 * @param {number[]} guessed
 */
async function reportDense(bed, dense, questions, guessed) {
  const image = await paint([]);
  const blanked = questions.map((question) => ({ ...question, image }));
  const marks = {
    "The model": (await marksOf(bed, dense, questions)).right,
    "With the image blanked": (await marksOf(bed, { ...dense, name: "blank" }, blanked)).right,
    "Chance: the commonest answer": guessed,
  };
  /** @type {(right: number[], isDigit: boolean) => number[]} */
  const about = (right, isDigit) =>
    right.filter((_, at) => questions[at].kind === "place" && DIGITS.includes(questions[at].answer) === isDigit);
  const rows = Object.entries(marks).map(([name, right]) => [
    name,
    ...[right, ...byKind(right), about(right, true), about(right, false)].map(withError),
  ]);
  const header = ["", "all", ...KINDS, "place, of a digit", "place, of a picture"];
  printTable(`Right answers to ${questions.length} questions about unseen scenes, %`, [header, ...rows]);
}

/**
 * A row for each method, with each group's cell at each budget. The dense model's cells repeat.
 * @template {{ name: string, keep: number }} Result
 * @param {string} title
 * @param {Result[]} results
 * @param {Record<string, (result: Result) => string>} groups
 */
function printByBudget(title, results, groups) {
  const header = Object.keys(groups).flatMap((group) => Object.keys(BUDGETS).map((share) => `${group}, ${share}`));
  const rows = [...new Set(results.map(({ name }) => name))].map((name) => {
    const own = results.filter((result) => result.name === name);
    const cells = Object.values(BUDGETS).map((keep) => own.find((result) => result.keep === keep) ?? own[0]);
    return [name, ...Object.values(groups).flatMap((cellOf) => cells.map(cellOf))];
  });
  printTable(title, [["", ...header], ...rows]);
}

/**
 * @param {Bed} bed
 * @param {Method[]} methods the dense model first
 */
export async function reportQuality(bed, methods) {
  const questions = await questionsOf(bed.test, QUESTIONS);
  const guessed = guess(bed, questions);
  await reportDense(bed, methods[0], questions, guessed);
  /** @type {Awaited<ReturnType<typeof marksOf>>[]} */
  const marks = [];
  for (const method of methods) marks.push(await marksOf(bed, method, questions));
  const times = await stage("times", () => timeAll(bed, methods, questions.slice(0, TIMED_QUESTIONS)));

  const results = methods.map((method, index) => {
    const { value, error } = percent(marks[index].right);
    const accuracy = { value, low: value - error, high: value + error };
    return { ...method, ...marks[index], accuracy, milliseconds: quartiles(times.milliseconds[index]) };
  });
  printByBudget(
    "Right answers with 95% intervals, and the median time to the first token with its quartiles",
    results,
    {
      "Right, %": ({ right }) => withError(right),
      ms: ({ milliseconds: { value, low, high } }) => `${value.toFixed(1)} (${low.toFixed(1)}–${high.toFixed(1)})`,
    },
  );
  const randomAt = (/** @type {number} */ keep) =>
    results.find((each) => each.name === "random" && each.keep === keep) ?? results[0];
  printByBudget("On the same questions, %", results.slice(1), {
    "Gain on random": ({ right, keep }) => withError(right.map((mark, at) => mark - randomAt(keep).right[at])),
    "Of dense": ({ accuracy }) => ((100 * accuracy.value) / results[0].accuracy.value).toFixed(1),
    "Objects with a row": ({ objectsKept }) => (100 * mean(objectsKept)).toFixed(0),
  });
  const file = join(FOLDER, "scenes.svg");
  await writeFile(file, plotOf(results, percent(guessed).value));
  console.log(`The plot is in ${file}.`);
}
