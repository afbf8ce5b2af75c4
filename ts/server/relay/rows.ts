// Rows on their way up a chain of servers, one sequence at a time, so that they can be ranked and batched anew.
import type { Carried } from "../../../lib/federation.js";
import type { Prediction } from "../../inference/run.js";

export const FALLBACKS = ["cap", "timeout", "down", "refused", "invalid", "mismatch", "no-parent"] as const;

/** Why a node answered a row that its policy was not sure of. */
export type Fallback = (typeof FALLBACKS)[number];

/** A row of the answer to POST /classify. */
export interface ServedPrediction extends Prediction {
  fallback?: Fallback;
}

/** One sequence of a `Carried`. The arrays are views. */
export interface CarriedRow extends Pick<Carried, "layer" | "type" | "positions" | "hidden" | "memory"> {
  label: number;
  streak: number;
}

/** What a node's own layers make of a row. If it goes on, the prediction is that of the node's last head. */
export interface Outcome extends Prediction {
  carried?: CarriedRow;
}

export function splitRows({ layer, type, lengths, positions, hidden, labels, streaks, memory }: Carried): CarriedRow[] {
  const [tokenBytes, columns] = [hidden.length / positions.length, memory.length / lengths.length];
  let end = 0;
  return Array.from(lengths, (length, index) => {
    const start = end;
    end += length;
    return {
      layer,
      type,
      positions: positions.subarray(start, end),
      hidden: hidden.subarray(start * tokenBytes, end * tokenBytes),
      memory: memory.subarray(index * columns, (index + 1) * columns),
      label: labels[index],
      streak: streaks[index],
    };
  });
}

function joined<List extends Int32Array | Float32Array | Uint8Array>(
  Kind: new (length: number) => List,
  parts: readonly List[],
): List {
  const whole = new Kind(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

/** Takes at least one row, all of one layer and type. */
export function joinRows(rows: readonly CarriedRow[]): Carried {
  const all = <Key extends keyof CarriedRow>(key: Key): CarriedRow[Key][] => rows.map((row) => row[key]);
  return {
    layer: rows[0].layer,
    type: rows[0].type,
    lengths: Int32Array.from(rows, (row) => row.positions.length),
    positions: joined<Int32Array>(Int32Array, all("positions")),
    hidden: joined<Uint8Array>(Uint8Array, all("hidden")),
    memory: joined<Float32Array>(Float32Array, all("memory")),
    labels: Int32Array.from(all("label")),
    streaks: Int32Array.from(all("streak")),
  };
}
