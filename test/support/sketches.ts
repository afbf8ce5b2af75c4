// Comparing tensors with references that hold only a sketch of each. scripts/reference/tuning_parts.py has the same
// formulas.
import { expect } from "vitest";
import { differences } from "./expected.js";

const BUCKETS = 17;

function scramble(key: number, index: number): number {
  let word = (key + Math.imul(index, 0x9e3779b9)) | 0;
  word = Math.imul(word ^ (word >>> 16), 0x7feb352d);
  word = Math.imul(word ^ (word >>> 15), 0x846ca68b);
  return (word ^ (word >>> 16)) >>> 0;
}

/** Weights of a usual size that depend only on the name and the shape. */
export function patterned(name: string, [rows, columns]: number[]): Float32Array {
  const key = [...name].reduce((sum, letter) => (31 * sum + letter.charCodeAt(0)) >>> 0, 0);
  return Float32Array.from({ length: rows * (columns ?? 1) }, (_, index) => {
    const noise = scramble(key, index) / 2 ** 31 - 1;
    return columns ? noise * Math.sqrt(3 / columns) : 0.3 * noise + Number(name.endsWith("weight"));
  });
}

/** The distance between the tensors, over the reference's norm: as their sketches tell it, or their norms if that is more. */
function sketchError(actual: ArrayLike<number>, [norm, ...expected]: number[]): number {
  const sums = new Float64Array(BUCKETS);
  let squares = 0;
  for (let index = 0; index < actual.length; index++) {
    sums[index % BUCKETS] += (1 - 2 * (scramble(0, index) & 1)) * actual[index];
    squares += actual[index] ** 2;
  }
  const distance = Math.max(Math.hypot(...differences(sums, expected)), Math.abs(Math.sqrt(squares) - norm));
  return distance === 0 ? 0 : distance / norm;
}

export function expectSketches(actual, expected, bound: number): void {
  expect(Object.keys(actual).sort()).toEqual(Object.keys(expected).sort());
  for (const name in expected) expect.soft(sketchError(actual[name], expected[name]), name).toBeLessThan(bound);
}
