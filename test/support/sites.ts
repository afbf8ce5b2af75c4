import { readFileSync } from "node:fs";
import { expect } from "vitest";

/** The f32 tensors of a safetensors file, read without the code under test. */
export function tensorsIn(path: string): Record<string, { shape: number[]; values: Float32Array }> {
  const bytes = readFileSync(path);
  const start = 8 + Number(bytes.readBigUInt64LE());
  const { __metadata__, ...entries } = JSON.parse(bytes.toString("utf8", 8, start));
  return Object.fromEntries(
    Object.entries<{ shape: number[]; data_offsets: number[] }>(entries).map(([name, { shape, data_offsets }]) => {
      const own = Uint8Array.from(bytes.subarray(start + data_offsets[0], start + data_offsets[1]));
      return [name, { shape, values: new Float32Array(own.buffer) }];
    }),
  );
}

/** The largest difference between the weights of two files with the same tensors; NaN if any is. */
export function largestGap(path: string, other: string): number {
  const [ours, theirs] = [tensorsIn(path), tensorsIn(other)];
  const shapes = (tensors: typeof ours) => Object.entries(tensors).map(([name, { shape }]) => [name, shape]);
  expect(shapes(ours)).toEqual(shapes(theirs));
  expect(shapes(ours).length).toBeGreaterThan(0);
  return Object.entries(ours)
    .flatMap(([name, { values }]) => [...values].map((value, index) => Math.abs(value - theirs[name].values[index])))
    .reduce((a, b) => Math.max(a, b));
}
