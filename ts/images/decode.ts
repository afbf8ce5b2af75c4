import { readFile, stat } from "node:fs/promises";
import type { Channels, Metadata, Sharp } from "sharp";
import { messageOf, SkiplaneError, withFileErrors } from "../errors.js";
import { grouped } from "../wording.js";
import type { Pixels } from "./resample.js";
import type { ImageTarget } from "./settings.js";
import { inSlices } from "./slices.js";

/** A small file can claim to hold a huge image. */
export const MOST_PIXELS = 100_000_000;
/** As in JPEG. It bounds the tables of `resample`. */
const LONGEST_SIDE = 65_535;
const MOST_FILE_BYTES = 512 << 20;
/** sharp works on libuv's four threads. */
const AT_ONCE = 4;
/** How JPEG, PNG, WebP, GIF, TIFF and AVIF start. sharp also draws SVG, whose cost no header tells. */
const SIGNATURES = /^(\xff\xd8|\x89PNG|RIFF.{4}WEBP|GIF8|II[*+]|MM.[*+]|.{4}ftyp)/s;
const UNKNOWN_FORMAT = "not in a known image format";
const TOO_MANY_PIXELS = `larger than ${grouped(MOST_PIXELS)} pixels`;
const TOO_LONG = `over ${grouped(LONGEST_SIDE)} pixels on a side`;

/** A file's path, or its bytes. */
export type ImageSource = string | Uint8Array;

/** An image that cannot be used. `reason` completes "it is ...". */
export class ImageError extends SkiplaneError {
  constructor(
    image: ImageSource,
    readonly reason: string,
    cause?: unknown,
  ) {
    const name = typeof image === "string" ? image : `of ${grouped(image.length)} bytes`;
    super("INVALID_DATA", `Cannot use the image ${name}: it is ${reason}.`, { cause });
  }
}

export async function bytesOf(image: ImageSource): Promise<Uint8Array> {
  if (typeof image !== "string") return image;
  const path = image;
  return withFileErrors(`read ${path}`, async () => {
    const found = await stat(path);
    if (!found.isFile()) throw new ImageError(path, "not a file");
    if (found.size > MOST_FILE_BYTES) throw new ImageError(path, `larger than ${MOST_FILE_BYTES >> 20} MB`);
    return readFile(path);
  });
}

function colourspaceOf(channels: number): string {
  return channels === 1 ? "b-w" : "srgb";
}

function reasonFor(error: unknown): string {
  const message = messageOf(error).trim().split("\n")[0];
  if (/pixel limit/.test(message)) return TOO_MANY_PIXELS;
  return /unsupported image format|is empty/.test(message) ? UNKNOWN_FORMAT : `damaged (${message})`;
}

/** A binary PPM file of bytes needs no decoder, whose start alone takes a millisecond. */
function plainPixels(image: ImageSource, bytes: Uint8Array): Pixels | undefined {
  const header = /^P6\s+([1-9]\d{0,4})\s+([1-9]\d{0,4})\s+255\s/.exec(String.fromCharCode(...bytes.subarray(0, 32)));
  if (!header) return undefined;
  const [data, width, height] = [bytes.subarray(header[0].length), Number(header[1]), Number(header[2])];
  if (data.length !== 3 * width * height) throw new ImageError(image, `damaged (not ${width} by ${height} pixels)`);
  if (width * height > MOST_PIXELS) throw new ImageError(image, TOO_MANY_PIXELS);
  if (Math.max(width, height) > LONGEST_SIDE) throw new ImageError(image, TOO_LONG);
  return { data, width, height };
}

/** Runs `work` on the upright image, of which only the header has been read, and restates what sharp throws. */
async function withImage<T>(
  image: ImageSource,
  bytes: Uint8Array,
  work: (opened: Sharp, header: Metadata) => Promise<T>,
): Promise<T> {
  const { default: sharp } = await import("sharp");
  try {
    // PIL, which the models were trained with, ignores colour profiles.
    const settings = { limitInputPixels: MOST_PIXELS, failOn: "error", autoOrient: true, ignoreIcc: true } as const;
    const plain = plainPixels(image, bytes);
    const opened = plain ? await reopened(plain) : sharp(bytes, settings);
    return await work(opened, await opened.metadata());
  } catch (error) {
    throw error instanceof SkiplaneError ? error : new ImageError(image, reasonFor(error), error);
  }
}

/** PIL's conversions, of a colour's byte and the pixel's fourth. sharp truncates the one, and has a profile for the other. */
const onWhite = (colour: number, alpha: number): number => 255 - Math.round(((255 - colour) * alpha) / 255);
const lessInk = (ink: number, black: number): number => Math.round(((255 - ink) * (255 - black)) / 255);

async function colourPixels(opened: Sharp, { space }: Metadata, signal?: AbortSignal): Promise<Pixels> {
  const decoder =
    space === "cmyk" ? opened.pipelineColourspace(space).toColourspace(space) : opened.toColourspace("srgb");
  const { data, info } = await decoder.raw().toBuffer({ resolveWithObject: true });
  const { width, height, channels } = info;
  if (channels === 3) return { data, width, height };
  const convert = space === "cmyk" ? lessInk : onWhite;
  const hasAlphaToo = space === "cmyk" && channels > 4;
  // In place: a pixel moves down, over bytes that have been read.
  const convertRow = (row: number): void => {
    for (let pixel = row * width; pixel < (row + 1) * width; pixel++) {
      const from = channels * pixel;
      for (let colour = 0; colour < 3; colour++) {
        const value = convert(data[from + colour], data[from + 3]);
        data[3 * pixel + colour] = hasAlphaToo ? onWhite(value, data[from + 4]) : value;
      }
    }
  };
  await inSlices(height, 4 * width, convertRow, signal);
  return { data: data.subarray(0, 3 * width * height), width, height };
}

/** The whole image as PIL has it: upright, in RGB, and with white behind what is transparent. */
export async function readPixels(image: ImageSource, bytes: Uint8Array, signal?: AbortSignal): Promise<Pixels> {
  const plain = plainPixels(image, bytes);
  if (plain) return plain;
  if (!SIGNATURES.test(String.fromCharCode(...bytes.subarray(0, 12)))) throw new ImageError(image, UNKNOWN_FORMAT);
  return withImage(image, bytes, (opened, header) => {
    if (Math.max(header.width, header.height) <= LONGEST_SIDE) return colourPixels(opened, header, signal);
    throw new ImageError(image, TOO_LONG);
  });
}

async function reopened({ data, width, height }: Pixels, channels: Channels = 3): Promise<Sharp> {
  const { default: sharp } = await import("sharp");
  return sharp(data, { raw: { width, height, channels } });
}

/**
 * sharp enlarges half a pixel off centre. At twice the size, every second pixel falls where PIL's would, so those are
 * the ones kept.
 */
function enlarge(image: Sharp, { height, width, channels, kernel }: ImageTarget): Promise<Buffer> {
  return image
    .resize(2 * width, 2 * height, { fit: "fill", kernel })
    .affine([0.5, 0, 0, 0.5], { interpolator: "nearest", idx: -1, idy: -1 })
    .toColourspace(colourspaceOf(channels))
    .raw()
    .toBuffer();
}

/**
 * [height, width, channels] bytes: upright, with white behind what is transparent, and stretched to the size. It is for
 * data sets, so it resizes on sharp's threads, and comes near PIL's bytes where `resample` equals them.
 */
export async function decodeImage(image: ImageSource, target: ImageTarget): Promise<Uint8Array> {
  const { height, width, channels, kernel } = target;
  return withImage(image, await bytesOf(image), async (opened, header) => {
    const decoder = header.space === "cmyk" ? await reopened(await colourPixels(opened, header)) : opened;
    decoder.flatten({ background: "white" }).toColourspace(colourspaceOf(channels));
    if (kernel) {
      // PIL decodes at full size.
      decoder.resize(width, height, { fit: "fill", kernel, fastShrinkOnLoad: false, withoutEnlargement: true });
    }
    const { data, info } = await decoder.raw().toBuffer({ resolveWithObject: true });
    if (info.width === width && info.height === height) return data;
    if (kernel) return enlarge(await reopened({ ...info, data }, info.channels), target);
    const sizes = `${info.width} by ${info.height} pixels, and the model takes ${width} by ${height}`;
    throw new ImageError(image, `${sizes} without resizing`);
  });
}

/** A PNG file of one white pixel. */
export async function blankImage(): Promise<Uint8Array> {
  return (await reopened({ data: Uint8Array.of(255, 255, 255), width: 1, height: 1 })).png().toBuffer();
}

/** Does the work on a few items at a time, so that few whole images are in memory. Stops at the first failure. */
export async function forEachImage<T>(
  items: readonly T[],
  work: (item: T, index: number) => Promise<void>,
): Promise<void> {
  let next = 0;
  const worker = async (): Promise<void> => {
    try {
      while (next < items.length) await work(items[next], next++);
    } finally {
      next = items.length;
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, worker));
}
