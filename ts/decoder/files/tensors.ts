// Finds the engine's tensors among a file's, and checks that the two agree.

import type { DecoderConfig, Encoding, StoredTensor, StoredTensors } from "../../../lib/decoding.js";
import { SkiplaneError } from "../../errors.js";
import { show } from "../../wording.js";
import { type Architecture, inconsistent, type Layout } from "./family.js";

export interface FoundTensor {
  path: string;
  offset: number;
  type: string;
  shape: number[];
}

const FLOATS = ["F32", "F16", "BF16"];
const isBlocks = (type: string): boolean => type.startsWith("Q");

type Suffix = "weight" | "bias";

const indices = (length: number, at: (index: number) => number): Int32Array =>
  Int32Array.from({ length }, (_, index) => at(index));

export class Gatherer {
  readonly stored: StoredTensors = {};
  readonly unused: Set<string>;
  /** The rows to pick, which are the same in every block. */
  private readonly picks: Partial<Record<"query" | "key" | "keyValue", Int32Array>>;

  constructor(
    private readonly found: ReadonlyMap<string, FoundTensor>,
    private readonly layout: Layout,
    private readonly config: DecoderConfig,
    private readonly path: string,
  ) {
    this.unused = new Set(found.keys());
    this.picks = picksOf(layout, config);
  }

  /** `shape` is [rows, columns], or [rows] for a vector. */
  take(name: string, shape: number[], transposed = false): StoredTensor {
    const tensor = this.found.get(name);
    if (!tensor) throw inconsistent(this.path, `lacks the tensor ${show(name)}`);
    const { path, offset, type } = tensor;
    const expected = transposed ? shape.toReversed() : shape;
    if (tensor.shape.join() !== expected.join()) {
      const shapes = `[${tensor.shape.join(", ")}], but the configuration makes it [${expected.join(", ")}]`;
      throw inconsistent(path, `has ${show(name)} as ${shapes}`);
    }
    if (!FLOATS.includes(type) && !(isBlocks(type) && shape.length === 2)) {
      throw new SkiplaneError(
        "UNSUPPORTED_MODEL",
        `${path} stores ${show(name)} as ${type}; Skiplane supports ${FLOATS.join(", ")} for it. Choose another model.`,
      );
    }
    this.unused.delete(name);
    const [rows, columns = 1] = shape;
    return { path, offset, encoding: type as Encoding, rows, columns, ...(transposed && { transposed }) };
  }

  /** A tensor of any shape, as a matrix of `rows` rows. */
  takeAs(name: string, shape: number[], rows: number): StoredTensor {
    return { ...this.take(name, shape), rows, columns: shape.reduce((size, side) => size * side) / rows };
  }

  norm(name: string, theirs: string, width = this.config.width): void {
    const { plusOne } = this.layout;
    this.stored[`${name}.weight`] = [{ ...this.take(`${theirs}.weight`, [width]), ...(plusOne && { plusOne }) }];
    if (!this.config.unbiased.includes("norm")) this.stored[`${name}.bias`] = [this.take(`${theirs}.bias`, [width])];
  }

  /** `storedIndex` is the block's number in the file. */
  block(index: number, storedIndex = index, normsInput = true): void {
    const { width, heads, keyHeads, headWidth, feedForwardWidth, unbiased, ...config } = this.config;
    const { parts, blocks, transposed } = this.layout;
    const [queries, keys] = [heads * headWidth, keyHeads * headWidth];
    const theirs = (part: string | undefined): string => `${blocks}.${storedIndex}.${part}`;
    const norm = (part: keyof typeof parts, size?: number): void =>
      this.norm(`blocks.${index}.${part}`, theirs(parts[part]), size);
    type Piece = [part: string | undefined, rows: number, pick?: Int32Array];
    const linear = (name: string, group: (typeof unbiased)[number], columns: number, ...pieces: Piece[]): void => {
      const suffixes: Suffix[] = unbiased.includes(group) ? ["weight"] : ["weight", "bias"];
      for (const suffix of suffixes) {
        this.stored[`blocks.${index}.${name}.${suffix}`] = pieces.map(([part, rows, pick]) => {
          const key = `${theirs(part)}.${suffix}`;
          const whole = suffix === "bias" ? this.take(key, [rows]) : this.take(key, [rows, columns], transposed);
          return pick ? { ...whole, pick } : whole;
        });
      }
    };

    if (normsInput) norm("attentionNorm");
    if ("queryKeyValue" in parts) {
      linear("query", "queryKeyValue", width, [parts.queryKeyValue, 3 * queries, this.picks.query]);
      linear("keyValue", "queryKeyValue", width, [parts.queryKeyValue, 3 * queries, this.picks.keyValue]);
    } else {
      linear("query", "queryKeyValue", width, [parts.query, queries, this.picks.query]);
      linear("keyValue", "queryKeyValue", width, [parts.key, keys, this.picks.key], [parts.value, keys]);
    }
    linear("output", "output", queries, [parts.output, width]);
    norm("feedForwardNorm");
    linear("up", "feedForward", width, [parts.up, feedForwardWidth]);
    if (config.gated) linear("gate", "feedForward", width, [parts.gate, feedForwardWidth]);
    linear("down", "feedForward", feedForwardWidth, [parts.down, width]);
    if (config.headNorms) for (const part of ["queryNorm", "keyNorm"] as const) norm(part, headWidth);
    if (config.updateNorms) for (const part of ["attentionUpdateNorm", "feedForwardUpdateNorm"] as const) norm(part);
  }

  /** Every tensor must have a place, or the model would not be the one that was saved. */
  finish(isSpare: (name: string) => boolean = () => false): StoredTensors {
    const stray = [...this.unused].find((name) => !isSpare(name));
    if (stray === undefined) return this.stored;
    throw new SkiplaneError(
      "UNSUPPORTED_MODEL",
      `${this.found.get(stray)?.path} has the tensor ${show(stray)}, for which its configuration has no place. ` +
        "Choose another model, or get a fresh copy.",
    );
  }
}

function picksOf(layout: Layout, { heads, keyHeads, headWidth }: DecoderConfig): Gatherer["picks"] {
  const queries = heads * headWidth;
  if ("queryKeyValue" in layout.parts) {
    // `row` counts through all the queries, then the keys, then the values.
    const byHead = (row: number): number =>
      (3 * Math.floor((row % queries) / headWidth) + Math.floor(row / queries)) * headWidth + (row % headWidth);
    const all = indices(3 * queries, layout.fusedByHead ? byHead : (row) => row);
    return { query: all.slice(0, queries), keyValue: all.slice(queries) };
  }
  if (!layout.adjacentPairs) return {};
  const half = headWidth / 2;
  const paired = (row: number): number => row - (row % headWidth) + 2 * (row % half) + (Math.floor(row / half) % 2);
  return { query: indices(queries, paired), key: indices(keyHeads * headWidth, paired) };
}

export function gatherTensors(
  found: ReadonlyMap<string, FoundTensor>,
  layout: Layout,
  { config, tied }: Architecture,
  path: string,
): StoredTensors {
  const gatherer = new Gatherer(found, layout, config, path);
  const { stored } = gatherer;
  const table = (names: string[], rows: number): StoredTensor[] => {
    const name = names.find((each) => found.has(`${each}.weight`)) ?? names[0];
    return [gatherer.take(`${name}.weight`, [rows, config.width])];
  };
  stored["embedding.token"] = table([layout.token, ...(tied ? layout.head : [])], config.vocabulary);
  stored["head.weight"] = table([...layout.head, ...(tied ? [layout.token] : [])], config.vocabulary);
  if (layout.position && config.rotaries.length === 0)
    stored["embedding.position"] = table([layout.position], config.positions);
  for (let index = 0; index < config.layers; index++) gatherer.block(index);
  gatherer.norm("finalNorm", layout.finalNorm);
  return gatherer.finish();
}
