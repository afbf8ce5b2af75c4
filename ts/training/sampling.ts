import { DEFAULT_METHOD, METHODS } from "../calibration/methods.js";
import { HOLD_BACK } from "./defaults.js";

/** MurmurHash3's finaliser. */
function mix(value: number): number {
  let bits = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return (bits ^ (bits >>> 16)) >>> 0;
}

/** One of `count`, which depends on the seed and the draw's number alone. */
export function randomIndex(count: number, seed: number, draw: number): number {
  return Math.floor((mix(mix(mix(seed) + 1) + Math.imul(draw, 0x9e3779b9)) / 2 ** 32) * count);
}

/** A permutation that depends on the seed and the stream alone. Checkpoints rely on it never changing. */
export function shuffled<T>(items: readonly T[], seed: number, stream: number): T[] {
  const key = mix(mix(seed) + stream + 1);
  const order = [...items];
  for (let last = order.length - 1; last > 0; last--) {
    const pick = Math.floor((mix(key + Math.imul(last, 0x9e3779b9)) / 2 ** 32) * (last + 1));
    [order[last], order[pick]] = [order[pick], order[last]];
  }
  return order;
}

/** How many rows to keep for calibration. `wanted` is a share or a count. */
export function holdBackCount(rows: number, agreement: number, wanted?: number): number {
  if (wanted !== undefined) return wanted < 1 ? Math.round(wanted * rows) : wanted;
  const usual = Math.min(Math.round(HOLD_BACK.share * rows), HOLD_BACK.mostRows);
  const needed = METHODS[DEFAULT_METHOD].rowsNeeded(agreement);
  if (usual >= needed) return usual;
  return needed <= HOLD_BACK.largestShare * rows ? needed : 0;
}
