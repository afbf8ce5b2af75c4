// Resizing that gives PIL's bytes. sharp's filters place and weight their taps differently, by up to tens of levels.

import { inSlices } from "./slices.js";

/** By the number that PIL gives each filter. */
export const KERNELS = ["nearest", "lanczos3", "linear", "cubic"] as const;
export type Kernel = (typeof KERNELS)[number];

/** [height, width, 3] */
export interface Pixels {
  data: Uint8Array;
  width: number;
  height: number;
}

/**
 * Along one axis: the `length` pixels from `start` are resized to `scaled`, and `count` of those are taken, from
 * `first`. What the former has outside the image is background, and what the latter has outside `scaled` is black.
 */
export interface Span {
  start: number;
  length: number;
  scaled: number;
  first: number;
  count: number;
}

/** PIL's weights are fixed-point, and each of its two passes rounds to bytes. */
const FRACTION_BITS = 22;
const ONE = 1 << FRACTION_BITS;

const sinc = (x: number): number => (x === 0 ? 1 : Math.sin(Math.PI * x) / (Math.PI * x));

/** Of the distance, which is less than `reach`. The cubic is Keys's, with a = -0.5. */
const FILTERS = {
  linear: { reach: 1, weigh: (x: number) => 1 - x },
  cubic: { reach: 2, weigh: (x: number) => (x < 1 ? (1.5 * x - 2.5) * x * x + 1 : (((x - 5) * x + 8) * x - 4) * -0.5) },
  lanczos3: { reach: 3, weigh: (x: number) => sinc(x) * sinc(x / 3) },
};

/** What makes one pixel: the image's from `first` on, and the background with the weight `outside`. */
interface Taps {
  first: number;
  weights: Int32Array;
  outside: number;
}

function filtered(kernel: keyof typeof FILTERS, { length, scaled }: Span, at: number): [number, Int32Array] {
  const { reach, weigh } = FILTERS[kernel];
  const stretch = Math.max(length / scaled, 1);
  const centre = (at + 0.5) * (length / scaled);
  const first = Math.max(Math.trunc(centre - reach * stretch + 0.5), 0);
  const end = Math.min(Math.trunc(centre + reach * stretch + 0.5), length);
  const weights = new Float64Array(end - first).map((_, tap) => {
    const distance = Math.abs((first + tap - centre + 0.5) * (1 / stretch));
    return distance < reach ? weigh(distance) : 0;
  });
  const sum = weights.reduce((total, weight) => total + weight);
  return [first, Int32Array.from(weights.map((weight) => (weight / sum) * ONE + 0.5 * Math.sign(weight)))];
}

/** PIL adds up the steps, and its rounding decides the ties. */
function nearestPlaces({ length, scaled, first, count }: Span): number[] {
  const places: number[] = [];
  for (let at = 0, place = length / scaled / 2; at < first + count; at++, place += length / scaled) {
    if (at >= first) places[at - first] = Math.min(Math.trunc(place), length - 1);
  }
  return places;
}

/** [count], along an axis on which the image has `size` pixels. A black pixel has no taps. */
function tapsOf(span: Span, size: number, kernel: Kernel): Taps[] {
  const nearest = kernel === "nearest" ? nearestPlaces(span) : [];
  return Array.from({ length: span.count }, (_, index) => {
    const at = span.first + index;
    if (at < 0 || at >= span.scaled) return { first: 0, weights: new Int32Array(), outside: 0 };
    const [inSpan, all] = kernel === "nearest" ? [nearest[index], Int32Array.of(ONE)] : filtered(kernel, span, at);
    const first = span.start + inSpan;
    const weights = all.subarray(Math.max(-first, 0), Math.max(size - first, 0));
    const sum = (values: Int32Array): number => values.reduce((total, weight) => total + weight, 0);
    return { first: Math.max(first, 0), weights, outside: sum(all) - sum(weights) };
  });
}

/** The pixels that `taps` read start at `from`, `step` bytes apart. */
function blend(
  source: Uint8Array,
  from: number,
  step: number,
  { weights, outside }: Taps,
  background: readonly number[],
  target: Uint8ClampedArray,
  to: number,
): void {
  let red = (ONE / 2 + outside * background[0]) | 0;
  let green = (ONE / 2 + outside * background[1]) | 0;
  let blue = (ONE / 2 + outside * background[2]) | 0;
  for (let tap = 0, at = from; tap < weights.length; tap++, at += step) {
    const weight = weights[tap];
    red = (red + Math.imul(source[at], weight)) | 0;
    green = (green + Math.imul(source[at + 1], weight)) | 0;
    blue = (blue + Math.imul(source[at + 2], weight)) | 0;
  }
  target[to] = red >> FRACTION_BITS;
  target[to + 1] = green >> FRACTION_BITS;
  target[to + 2] = blue >> FRACTION_BITS;
}

const BLACK = [0, 0, 0];
const tapCount = (taps: readonly Taps[]): number => taps.reduce((sum, { weights }) => sum + weights.length + 1, 0);

/** [down.count, across.count, 3]. Only what the result shows is computed, so no shape of image costs more than its size. */
export async function resample(
  { data, width, height }: Pixels,
  { across, down }: { across: Span; down: Span },
  { kernel, background = BLACK }: { kernel: Kernel; background?: readonly number[] },
  signal?: AbortSignal,
): Promise<Uint8Array> {
  const isWhole = ({ start, length, scaled, first, count }: Span, size: number): boolean =>
    start === 0 && first === 0 && length === size && scaled === size && count === size;
  if (isWhole(across, width) && isWhole(down, height)) return data;
  // A step is the bytes from one pixel to the next along the axis.
  const x = { span: across, taps: tapsOf(across, width, kernel), step: 3, resultStep: 3 };
  const y = { span: down, taps: tapsOf(down, height, kernel), step: 3 * width, resultStep: 3 * across.count };
  // The order of the passes shows in the rounding. This is Pillow 13's.
  const isTall = down.length - down.scaled > Math.max(0, 2 * (across.length - across.scaled));
  const [early, late] = isTall ? [y, x] : [x, y];

  const reading = late.taps.filter(({ weights }) => weights.length > 0);
  const start = reading[0]?.first ?? 0;
  const lines = Math.max(start, ...reading.map(({ first, weights }) => first + weights.length)) - start;
  const lineBytes = 3 * early.span.count;
  const between = new Uint8ClampedArray(lines * lineBytes);
  const earlyPass = (line: number): void => {
    const { taps, step } = early;
    const from = (start + line) * late.step;
    for (let at = 0; at < taps.length; at++)
      blend(data, from + taps[at].first * step, step, taps[at], background, between, line * lineBytes + 3 * at);
  };
  await inSlices(lines, tapCount(early.taps), earlyPass, signal);

  const [source, result] = [new Uint8Array(between.buffer), new Uint8ClampedArray(3 * down.count * across.count)];
  const { first, scaled, count } = early.span;
  const latePass = (line: number): void => {
    const taps = late.taps[line];
    const [from, to] = [(taps.first - start) * lineBytes, line * late.resultStep];
    for (let at = Math.max(-first, 0); at < Math.min(scaled - first, count); at++)
      blend(source, from + 3 * at, lineBytes, taps, background, result, to + at * early.resultStep);
  };
  await inSlices(late.taps.length, (count * tapCount(late.taps)) / late.taps.length, latePass, signal);
  return new Uint8Array(result.buffer);
}
