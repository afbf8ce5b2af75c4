// The body of POST /relay and of its answer. docs/formats.md defines both.
import * as z from "zod";
import type { Carried } from "../../../lib/federation.js";
import { messageOf } from "../../errors.js";
import {
  ELEMENT_BYTES,
  type ElementType,
  type LoadedTensor,
  parseSafetensors,
  type SafetensorsFile,
  serializeSafetensors,
  type TensorStream,
} from "../../files/safetensors.js";
import { validate } from "../../validation.js";
import { counted, grouped, showList } from "../../wording.js";
import type { Prefix } from "../classifier/stages.js";
import { Refusal } from "../refusal.js";
import { FINGERPRINT_PARTS, type Fingerprint } from "./fingerprint.js";
import { type CarriedRow, FALLBACKS, joinRows, type ServedPrediction, splitRows } from "./rows.js";

export const RELAY_ROUTE = "/relay";

const FORMAT = "skiplane-relay";
const VERSION = 1;
const MOST_HEADER_BYTES = 4096;
/** An answer's row without its label, with room to spare. */
const ANSWER_ROW_BYTES = 256;

const TENSORS = ["lengths", "positions", "hidden", "labels", "streaks", "memory"] as const;
type Layout = Record<(typeof TENSORS)[number], { type: ElementType; shape: number[] }>;

const wholeNumberSchema = z
  .string()
  .regex(/^(0|[1-9]\d{0,8})$/, "expected a whole number")
  .transform(Number);

const metadataSchema = z.object({
  format: z.literal(FORMAT),
  version: z.literal(String(VERSION)),
  weights: z.string(),
  settings: z.string(),
  precision: z.string(),
  policy: z.string(),
  layer: wholeNumberSchema,
  milliseconds: wholeNumberSchema,
});

export interface Message {
  layer: number;
  rows: CarriedRow[];
  /** How long the sender can wait. */
  milliseconds: number;
}

function malformed(problem: string): Refusal {
  return new Refusal("INVALID_REQUEST", `Expected ${problem}.`);
}

function parsed(body: unknown): SafetensorsFile<LoadedTensor> {
  if (!Buffer.isBuffer(body)) throw malformed("a body of activations");
  try {
    return parseSafetensors(body, "the body", MOST_HEADER_BYTES);
  } catch (error) {
    // The advice is for a file.
    const problem = messageOf(error).replace(" Get a fresh copy.", "");
    throw new Refusal("INVALID_REQUEST", `Cannot read the activations: ${problem}`);
  }
}

/** One node's side of the format. */
export class Wire {
  private readonly type: Carried["type"];
  private readonly answerSchema: z.ZodType<{ rows: ServedPrediction[] }>;
  private readonly answerRowBytes: number;

  constructor(
    private readonly prefix: Prefix,
    private readonly fingerprint: Fingerprint,
  ) {
    const { labels, isRegression, layers, runtime } = prefix.model;
    this.type = runtime.precision === "f32" ? "F32" : "BF16";
    const row = z.object({
      label: isRegression ? z.string() : z.enum(labels),
      score: isRegression ? z.number() : z.number().min(0).max(1),
      layer: z.int().gt(prefix.last).max(layers),
      fallback: z.enum(FALLBACKS).optional(),
    });
    this.answerSchema = z.object({ format: z.literal(FORMAT), version: z.literal(VERSION), rows: z.array(row) });
    // JSON may spend six bytes on a character.
    this.answerRowBytes = ANSWER_ROW_BYTES + 6 * labels.reduce((longest, { length }) => Math.max(longest, length), 0);
  }

  async write(rows: readonly CarriedRow[], milliseconds: number): Promise<Buffer> {
    const carried = joinRows(rows);
    const layout = this.layoutOf(rows.length, carried.positions.length);
    const tensors = new Map<string, TensorStream>();
    for (const name of TENSORS) {
      const { buffer, byteOffset, byteLength } = carried[name];
      async function* pieces(): AsyncGenerator<Uint8Array> {
        yield new Uint8Array(buffer, byteOffset, byteLength);
      }
      tensors.set(name, { ...layout[name], pieces });
    }
    const metadata = {
      format: FORMAT,
      version: String(VERSION),
      ...this.fingerprint,
      layer: String(carried.layer),
      milliseconds: String(Math.max(0, Math.floor(milliseconds))),
    };
    const pieces: Uint8Array[] = [];
    for await (const piece of serializeSafetensors({ tensors, metadata })) pieces.push(piece);
    return Buffer.concat(pieces);
  }

  /** Checks all that rows need in order to share a batch safely. The engine checks the values. */
  read(body: unknown, mostRows: number): Message {
    const { tensors, metadata } = parsed(body);
    const { layer, milliseconds, ...fingerprint } = validate(metadataSchema, metadata, "metadata of the activations");
    this.checkOrigin(fingerprint, layer);
    const [sequences, tokens] = ["lengths", "positions"].map((name) => tensors.get(name)?.shape[0] ?? 0);
    if (sequences > mostRows) {
      throw new Refusal("TOO_MANY_ROWS", `Expected at most ${counted(mostRows, "row")}, got ${grouped(sequences)}.`);
    }
    if (tensors.size !== TENSORS.length) throw malformed(`the tensors ${showList(TENSORS)}`);
    const layout = this.layoutOf(sequences, tokens);
    const bytesOf = (name: keyof Layout): Uint8Array => {
      const [found, { type, shape }] = [tensors.get(name), layout[name]];
      if (found?.type === type && found.shape.join() === shape.join()) return found.bytes;
      throw malformed(`the tensor ${name} as ${type} [${shape.join(", ")}]`);
    };
    // A copy, because the body is not aligned.
    const aligned = (name: keyof Layout): ArrayBuffer => new Uint8Array(bytesOf(name)).buffer;
    const lengths = new Int32Array(aligned("lengths"));
    const { maxLength } = this.prefix.model;
    const isWithin = lengths.every((length) => length >= 1 && length <= maxLength);
    if (!isWithin || lengths.reduce((sum, length) => sum + length, 0) !== tokens) {
      throw malformed(`lengths from 1 to ${maxLength} that add up to the ${counted(tokens, "position")}`);
    }
    const rows = splitRows({
      layer,
      type: this.type,
      lengths,
      positions: new Int32Array(aligned("positions")),
      hidden: bytesOf("hidden"),
      labels: new Int32Array(aligned("labels")),
      streaks: new Int32Array(aligned("streaks")),
      memory: new Float32Array(aligned("memory")),
    });
    return { layer, rows, milliseconds };
  }

  /** The numbers in these rows' activations. */
  elementsOf(rows: readonly CarriedRow[]): number {
    return rows.reduce((sum, { hidden }) => sum + hidden.length, 0) / ELEMENT_BYTES[this.type];
  }

  writeAnswer(rows: ServedPrediction[]): object {
    return { format: FORMAT, version: VERSION, rows };
  }

  mostAnswerBytes(rows: number): number {
    return MOST_HEADER_BYTES + rows * this.answerRowBytes;
  }

  /** Throws unless it is what a deeper node could answer to that many rows. */
  readAnswer(json: unknown, count: number): ServedPrediction[] {
    const { rows } = validate(this.answerSchema, json, "answer");
    if (rows.length !== count) throw malformed(`${counted(count, "row")} in the answer, got ${rows.length}`);
    return rows;
  }

  private layoutOf(sequences: number, tokens: number): Layout {
    const { model, policy } = this.prefix;
    const each: Layout["lengths"] = { type: "I32", shape: [sequences] };
    return {
      lengths: each,
      labels: each,
      streaks: each,
      positions: { type: "I32", shape: [tokens] },
      hidden: { type: this.type, shape: [tokens, model.config.encoder.width] },
      // CAT's heads remember each early layer's probabilities.
      memory: { type: "F32", shape: [sequences, policy.catScore ? (model.layers - 1) * model.labels.length : 0] },
    };
  }

  /** Every hop must run a layer, so a loop of parents ends at the first node that it meets again. */
  private checkOrigin(fingerprint: Fingerprint, layer: number): void {
    for (const [part, difference] of Object.entries(FINGERPRINT_PARTS) as [keyof Fingerprint, string][]) {
      if (fingerprint[part] !== this.fingerprint[part]) {
        throw new Refusal("MODEL_MISMATCH", `This server has ${difference}.`);
      }
    }
    const { last } = this.prefix;
    if (layer < 1) throw malformed("rows that have passed a layer");
    if (layer >= last) {
      throw new Refusal("NO_DEEPER_LAYER", `The rows have passed layer ${layer}, and this server ends at ${last}.`);
    }
  }
}
