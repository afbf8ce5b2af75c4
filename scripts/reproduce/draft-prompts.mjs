// Prompts to distil a draft on. No set of instructions is at hand, so they are made of patterns and the other sets' texts.
import { randomIndex } from "../../dist/training/sampling.js";
import { loadDataSet, readDataFile } from "../bench/datasets.mjs";
import { questionsOf, wikiParagraphs, wikiText } from "../bench/decoders.mjs";

/** @import { Options } from "../bench/sides.mjs" */

const COUNT = 8000;
/** A prompt that has this many words in a row from a test prompt is left out. */
const SHARED_WORDS = 7;

/** @type {Record<string, string>} */
const LISTS = {
  subject: `photosynthesis, inflation, black holes, democracy, vaccines, machine learning, plate tectonics, free will,
    the Roman Empire, climate change, electric circuits, DNA, the Industrial Revolution, supply and demand, jazz, gravity,
    the immune system, probability, public transport, the Cold War, solar power, chemical bonds, evolution, databases,
    encryption, meditation, nutrition, sleep, remote work, social media, the Renaissance, volcanoes, ocean currents, taxes,
    human rights, the stock market, modern art, language learning, bridges, satellites, thermodynamics, statistics,
    ancient Egypt, ethics, memory, marketing, leadership, recycling, farming, the internet, neural networks, calculus,
    geometry, optics, sound waves, world religions, trade, elections, poetry, film, architecture, friendship, stress,
    exercise, cooking, gardening, chess, football, space travel, robots, privacy, education, job interviews, saving money,
    atoms, the brain, viruses, rainforests, migration, urban planning, mythology, logic, computer networks, photography`,
  person: `a teacher, a doctor, a sailor, a detective, a chef, a scientist, a poet, a lawyer, a historian, an engineer,
    a travel guide, a child, an astronaut, a farmer, a journalist, a coach, a wizard, a philosopher, a manager, a student,
    a nurse, a musician, a robot, a shopkeeper, a therapist, an old king, a neighbour, a customer, a programmer`,
  form: `a short story, a poem, an email, a letter, a blog post, a speech, an essay, a dialogue, an advertisement,
    a lesson plan, a news report, a review, an outline, a paragraph, a song, a list of tips, a quiz, a proposal`,
  tone: "a formal, a funny, a friendly, a persuasive, a vivid, a simple, a serious, a hopeful",
  code: "Python, Python, Python, JavaScript, C++, Java, Go, C, Rust",
  task: `reverse a string, sort a list, check whether a number is prime, merge two dictionaries, count the vowels in a text,
    compute a factorial, parse a CSV file, remove duplicates from an array, search a sorted array, traverse a graph,
    implement a stack, implement a queue, multiply two matrices, find the largest element, check for a palindrome,
    reverse a linked list, compute a greatest common divisor, validate an email address, flatten a nested list,
    fetch a web page, find the depth of a tree, generate permutations, convert a number to binary, rename files in a folder,
    compute a moving average, simulate a bank account, shuffle a deck of cards, cache results, solve the knapsack problem`,
  language: "German, French, Spanish, Italian",
  name: "Anna, Ben, Carlos, Dana, Emma, Farid, Grace, Henry, Ivy, Jack, Lena, Tom, Mary, Sam",
  things: "apples, books, tickets, pencils, eggs, chairs, cookies, stamps, shirts, marbles, bottles, plants",
};

const PATTERNS = [
  "Explain {subject} to {person}.",
  "What are the main ideas behind {subject}? Give some examples.",
  "Compare {subject} and {subject}.",
  "How does {subject} affect everyday life?",
  "What are the advantages and disadvantages of {subject}?",
  "Why does {subject} matter for {subject}? Answer in detail.",
  "List five things that {person} should know about {subject}.",
  "Design a step by step plan for learning about {subject}.",
  "Write {form} about {subject} in {tone} style.",
  "Write {form} from {person} to {person} about {subject}.",
  "Write {form} about this: {caption}",
  "Continue this story: {sentence}",
  "You are {person}. Tell me what you think of {subject}.",
  "Speak as {person}, and give me advice on {subject}.",
  "Imagine that you are {person}. Describe your day.",
  "Tell me about {title}.",
  "Who or what is {title}, and why is it known?",
  "Write {form} with the title: {headline}",
  "What is the background of this news? {headline}",
  "{request}",
  "Is this claim true? Discuss it. {claim}",
  "{sentence} What follows from this? Explain your reasoning.",
  "Rewrite this in {tone} tone, and explain your changes: {sentence}",
  "Translate into {language}: {sentence}",
  "Summarize this text: {passage}",
  "{passage}\nWhich names and numbers does this mention? Answer in JSON.",
  "{review}\nWhat does the writer think, and why?",
  "Write a {code} function to {task}.",
  "How do I {task} in {code}? Explain the code and its complexity.",
  "Write a {code} program to {task} and then {task}.",
  "{name} has {large} {things} and gives {small} to each of {small} friends. How many are left?",
  "{name} buys {small} {things} at {large} dollars each, with a discount of {small}%. What is the total cost?",
  "Solve {small}x + {large} = {large} for x, step by step.",
  "If f(x) = {small}x^2 - {small}x + {large}, what is f({small})?",
  "A rectangle is {large} by {small} meters. Find its area and its perimeter.",
  "A bag has {small} red and {large} blue {things}. What is the probability of drawing a red one?",
  "{name} is older than {name}, who is {large}. {name} is {small} years younger. Who is the oldest, and why?",
  "{problem}",
];

/** @param {string} text */
function runsOf(text) {
  const words = text.toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? [];
  const starts = Math.max(1, words.length - SHARED_WORDS + 1);
  return Array.from({ length: starts }, (_, start) => words.slice(start, start + SHARED_WORDS).join(" "));
}

/** @param {string} text */
const firstSentences = (text) => (/^.{150,}?[.!?](?= )/.exec(text)?.[0] ?? text).slice(0, 500);

/** @param {string} text */
const unspaced = (text) => text.replace(/ @(.)@ /g, "$1").replace(/ ([,.;:)']|'s)|(\() /g, "$1$2");

/**
 * @param {Options} options
 * @returns {Record<string, string[]>}
 */
function fillersOf(options) {
  /** @param {string} name */
  const textsOf = (name) => loadDataSet(name, options).train.map(({ text }) => text);
  /** @param {string} name @param {string} file */
  const linesOf = (name, file) => readDataFile(options.data, name, file).toString().trim().split("\n");
  /** @param {number} first @param {number} count */
  const numbers = (first, count) => Array.from({ length: count }, (_, index) => String(first + index));
  const titles = wikiText(options, "wiki.test.raw").matchAll(/^ = ([^=]+) = $/gm);
  return {
    ...Object.fromEntries(Object.entries(LISTS).map(([name, list]) => [name, list.split(/,\s+/)])),
    small: numbers(2, 8),
    large: numbers(10, 190),
    title: [...titles].map(([, title]) => unspaced(title)),
    passage: wikiParagraphs(options, "wiki.test.raw").map((text) => firstSentences(unspaced(text))),
    headline: linesOf("ag_news", "test.csv").map((line) => line.split('","')[1]),
    claim: linesOf("liar", "train.tsv").map((line) => line.split("\t")[2]),
    sentence: linesOf("mnli", "taxinli10k.tsv")
      .slice(1)
      .map((line) => line.split("\t")[1]),
    problem: linesOf("gsm8k", "test_first60.jsonl").map((line) => JSON.parse(line).question),
    caption: textsOf("stsb"),
    request: textsOf("banking77"),
    review: textsOf("imdb").map((text) => firstSentences(text.replaceAll("<br />", " "))),
  };
}

/**
 * None shares a run of words with any of Spec-Bench's first turns, which include MT-Bench's.
 * @param {Options} options
 */
export function draftPrompts(options) {
  const fillers = fillersOf(options);
  const tested = new Set(questionsOf(options, "spec_bench").flatMap(({ prompt }) => runsOf(prompt[0].content)));
  let draws = 0;
  /** @param {string} _ @param {string} name */
  const fill = (_, name) => fillers[name][randomIndex(fillers[name].length, 0, draws++)];
  const prompts = Array.from({ length: COUNT }, (_, index) =>
    PATTERNS[index % PATTERNS.length].replace(/\{(\w+)\}/g, fill),
  );
  return [...new Set(prompts)].filter((prompt) => !runsOf(prompt).some((run) => tested.has(run)));
}
