// Huang et al., "SpecVLM", without images: a draft that is distilled for half an hour, on prompts that it never saw.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { distill, drafters } from "skiplane";
import { asChat, countSame, generateEach, questionsOf, totals } from "../bench/decoders.mjs";
import { printTable } from "../bench/report.mjs";
import { CACHE, SMOLLM2 } from "../support/paths.mjs";
import { ScriptError } from "../support/process.mjs";
import { draftPrompts } from "./draft-prompts.mjs";
import { openDecoder } from "./pairs.mjs";

/** @import { Options } from "../bench/sides.mjs" */
/** @typedef {Record<string, import("skiplane").Generation[]>} Results */

const DRAFT = join(CACHE, "bench", "smollm2-draft");
const MINUTES = 30;
const MOST_TOKENS = 128;
/** Of each of Spec-Bench's categories beside MT-Bench's, which have ten each. */
const OTHER_PROMPTS = 4;
/** The paper's tree is slow on a CPU, so it gets one prompt in this many. */
const FIXED_TREE_STRIDE = 4;
/** A token is a repeat if it ends a run of this many that the answer has had before. */
const REPEAT_TOKENS = 4;
/** An answer with a smaller share of repeats is fresh. */
const FRESH_SHARE = 0.1;

/**
 * @param {import("skiplane").Decoder} model
 * @param {Options} options
 */
async function distillOnce(model, options) {
  if (existsSync(join(DRAFT, "draft.safetensors"))) return;
  const prompts = draftPrompts(options);
  let tenths = -1;
  /** @param {import("skiplane").DistillProgress} progress */
  const onProgress = ({ share, tokens, step, loss }) => {
    if (Math.floor(10 * share) === tenths) return;
    tenths = Math.floor(10 * share);
    console.error(`Distilling, ${10 * tenths}%: ${tokens} tokens taught, step ${step}, loss ${loss?.toFixed(3)}`);
  };
  const result = await distill(model, prompts, { out: DRAFT, minutes: MINUTES, onProgress });
  console.log(`Distilled on ${prompts.length} prompts: ${JSON.stringify(result)}`);
}

/** @param {{ tokens: number[] }} answer */
function countRepeats({ tokens }) {
  const runs = tokens.slice(REPEAT_TOKENS - 1).map((_, start) => tokens.slice(start, start + REPEAT_TOKENS).join());
  return runs.length - new Set(runs).size;
}

/**
 * @param {string} name
 * @param {Results} results
 * @param {(index: number) => boolean} includes
 */
function lineOf(name, results, includes) {
  const [plain, ...drafted] = Object.values(results).map((answers) => answers.filter((_, index) => includes(index)));
  const { tokens, tokensPerSecond } = totals(plain);
  const repeats = plain.reduce((sum, answer) => sum + countRepeats(answer), 0);
  const figures = drafted
    .map(totals)
    .map((each) => `${each.tokensPerPass.toFixed(2)}; ${(each.tokensPerSecond / tokensPerSecond).toFixed(2)}`);
  return [name, String(plain.length), ((100 * repeats) / tokens).toFixed(0), tokensPerSecond.toFixed(0), ...figures];
}

/**
 * @param {import("skiplane").Decoder} model
 * @param {import("skiplane").Prompt[]} prompts
 * @param {Record<string, import("skiplane").Drafter>} contenders
 */
async function answersOf(model, prompts, contenders) {
  const all = Object.entries({ plain: drafters.off(), ...contenders });
  const settings = Object.fromEntries(all.map(([name, drafter]) => [name, { drafter }]));
  await generateEach(model, [asChat("Hello")], settings, { maxTokens: 16 });
  const results = await generateEach(model, prompts, settings, { maxTokens: MOST_TOKENS });
  if (Object.values(results).some((answers) => countSame(answers, results.plain) < prompts.length))
    throw new ScriptError("The draft changed an answer.");
  return { results, header: ["", "Prompts", "Repeats, %", "Plain, tokens a second", ...Object.keys(contenders)] };
}

/** @param {Options} options */
export async function reproduceSpecVlm(options) {
  const model = await openDecoder(SMOLLM2, options);
  await distillOnce(model, options);

  const chatted = questionsOf(options, "mt_bench");
  const others = questionsOf(options, "spec_bench").filter(
    ({ category }) => !chatted.some((each) => each.category === category),
  );
  const firstOthers = others.filter(({ category }, index) => others[index - OTHER_PROMPTS]?.category !== category);
  const questions = [...chatted, ...firstOthers];
  const prompts = questions.map(({ prompt }) => prompt);
  const contenders = {
    specvlm: drafters.specVlm(DRAFT),
    auto: drafters.auto(),
    "auto, with the draft": drafters.auto(DRAFT),
  };
  const { results, header } = await answersOf(model, prompts, contenders);
  const categories = [...new Set(questions.map(({ category }) => category))];
  const isFresh = results.plain.map((answer) => countRepeats(answer) < FRESH_SHARE * answer.tokens.length);
  const title = `SmolLM2-135M in Q4_1, greedy, at most ${MOST_TOKENS} tokens: tokens a pass; × plain. Every answer is that of plain decoding`;
  printTable(title, [
    header,
    lineOf("All", results, () => true),
    lineOf("MT-Bench", results, (index) => index < chatted.length),
    lineOf("The other categories", results, (index) => index >= chatted.length),
    lineOf("Answers with under a tenth of repeats", results, (index) => isFresh[index]),
    ...categories.map((name) => lineOf(name, results, (index) => questions[index].category === name)),
  ]);

  const few = prompts.filter((_, index) => index % FIXED_TREE_STRIDE === 0);
  const fixed = await answersOf(model, few, {
    "specvlm, with the paper's 60 nodes": drafters.specVlm(DRAFT, { adapts: false }),
  });
  printTable("The same with a fixed tree", [fixed.header, lineOf("Every fourth prompt", fixed.results, () => true)]);
  model.dispose();
}
