// Decoders that are made up on the spot, driven through the addon without the TypeScript layer.
import { onTestFinished } from "vitest";
import { NO_COMPRESSION } from "../../ts/decoder/draft/config.js";
import { addon } from "./engine.js";
import { scratchFile } from "./scratch.js";

const CONFIG = {
  vocabulary: 23,
  positions: 400,
  width: 32,
  layers: 3,
  heads: 4,
  keyHeads: 2,
  headWidth: 8,
  feedForwardWidth: 48,
  activation: "silu",
  gated: false,
  normEpsilon: 0,
  rmsNorm: true,
  unbiased: ["queryKeyValue", "output", "feedForward", "norm"],
  headNorms: false,
  updateNorms: false,
  parallel: false,
  attentionScale: 0.5,
  embeddingScale: 1,
};

export const GREEDY = {
  temperature: 0,
  topK: 0,
  topP: 1,
  minP: 0,
  repetitionPenalty: 1,
  presencePenalty: 0,
  frequencyPenalty: 0,
  bias: { tokens: new Int32Array(), amounts: new Float32Array() },
  seed: 0,
};

function shapesOf({ vocabulary, width, layers, heads, keyHeads, headWidth, feedForwardWidth }) {
  const block = {
    attentionNorm: [width, 1],
    query: [heads * headWidth, width],
    keyValue: [2 * keyHeads * headWidth, width],
    output: [width, heads * headWidth],
    feedForwardNorm: [width, 1],
    up: [feedForwardWidth, width],
    down: [width, feedForwardWidth],
  };
  const blocks = Array.from({ length: layers }, (_, index) =>
    Object.entries(block).map(([name, shape]) => [`blocks.${index}.${name}.weight`, shape]),
  );
  const others = {
    "embedding.token": [vocabulary, width],
    "finalNorm.weight": [width, 1],
    "head.weight": [vocabulary, width],
  };
  return [...Object.entries(others), ...blocks.flat()];
}

function noise(seed: number) {
  let state = seed;
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return (state >>> 8) / 2 ** 23 - 1;
  };
}

function configOf(changes) {
  const { layers = CONFIG.layers } = changes;
  const rotaries = new Array(layers).fill({ frequencies: [1, 0.1], gain: 1 });
  return { ...CONFIG, rotaries, windows: new Array(layers).fill(0), ...changes };
}

function stored(shapes, weightAt) {
  const values: number[] = [];
  const places = shapes.map(([name, [rows, columns]]) => {
    const offset = 4 * values.length;
    for (let at = 0; at < rows * columns; at++)
      values.push(weightAt(name, Math.floor(at / columns), at % columns, columns));
    return [name, { offset, encoding: "F32", rows, columns }];
  });
  const path = scratchFile("weights", new Uint8Array(Float32Array.from(values).buffer));
  return Object.fromEntries(places.map(([name, place]) => [name, [{ path, ...place }]]));
}

/** A model whose features are its last token, one-hot, and whose head has the table's logarithms. */
function tabled(table: number[][]) {
  const width = table[0].length;
  const weightAt = (name, row, column) =>
    ({
      "embedding.token": Number(row === column),
      "fuse.weight": Number(row === column),
      "finalNorm.weight": width ** -0.5,
      "head.weight": Math.max(-60, Math.log(table[column % table.length][row])),
    })[name] ?? 0;
  return { weightAt, changes: { vocabulary: width, width, layers: 1, heads: 1, keyHeads: 1, feedForwardWidth: 2 } };
}

/** An engine that lasts until the test ends. */
export async function openToys(runtime) {
  const native = await addon.openDecoders(runtime);
  onTestFinished(() => native.dispose());
  let [models, sequences] = [0, 0];

  async function load(changes, weightAt, precision = "auto") {
    const config = configOf(changes);
    const model = models++;
    await native.load(model, config, stored(shapesOf(config), weightAt), { precision, tokens: config.vocabulary });
    return model;
  }

  /** Models that differ only in `error` are alike, as a model and its draft are. */
  function random({ error = 0, precision = "auto", ...changes } = {}) {
    const [shared, own] = [noise(1), noise(2)];
    const weightAt = (_name, _row, _column, columns) =>
      columns === 1 ? 1 : ((shared() + error * own()) * 2.5) / Math.sqrt(columns);
    return load({ windows: [0, 3, 70], ...changes }, weightAt, precision);
  }

  /** After token i, its probabilities are table[i]. One row stands for them all. */
  function withTable(table: number[][]) {
    const { changes, weightAt } = tabled(table);
    return load(changes, weightAt);
  }

  /** The same as a feature draft, for a model from `withTable`. */
  function draftWithTable(model: number, table: number[][]) {
    const { changes, weightAt } = tabled(table);
    const stack = configOf(changes);
    const shapes = shapesOf(stack).filter(([name]) => /^(blocks|head)/.test(name));
    const { "head.weight": head, ...tensors } = stored(
      [...shapes, ["fuse.weight", [stack.width, 2 * stack.width]]],
      weightAt,
    );
    const config = { stack, normsInput: true, fuseBiased: false, ...NO_COMPRESSION };
    const shortlist = { tokens: Int32Array.from(table[0].keys()), head: head[0] };
    return native.loadDraft(model, { config, tensors, shortlist, precision: "f32" });
  }

  /** Runs the requests side by side. Each is a prompt, sampling settings, and the engine's other options. */
  async function generateAll(model: number, requests) {
    const results = new Map();
    const starts = requests.map(({ prompt = [0], sampling, maxTokens = 20, stopTokens = [], ...options }) => {
      results.set(++sequences, { tokens: [], logProbabilities: [], rounds: [] });
      const whole = {
        sampling: { ...GREEDY, ...sampling },
        maxTokens,
        stopTokens: Int32Array.from(stopTokens),
        ...options,
      };
      return native.start(model, sequences, Int32Array.from(prompt), whole);
    });
    await Promise.all(starts);
    for (let rounds = await native.step(model); rounds.length > 0; rounds = await native.step(model)) {
      for (const round of rounds) {
        const result = results.get(round.sequence);
        result.tokens.push(...round.tokens);
        result.logProbabilities.push(...round.logProbabilities);
        if (round.tokens.length > 0) result.rounds.push(round);
      }
    }
    return [...results.values()];
  }

  const generate = async (model: number, request = {}) => (await generateAll(model, [request]))[0];
  return { native, random, withTable, draftWithTable, generate, generateAll };
}

export const drafter = (name: string, model?: number, settings = {}) => ({
  name,
  settings,
  source: model === undefined ? model : { model },
});

export const promptOf = (length: number, seed = 1) => {
  const next = noise(seed);
  return Array.from({ length }, () => Math.floor(((next() + 1) / 2) * CONFIG.vocabulary));
};
