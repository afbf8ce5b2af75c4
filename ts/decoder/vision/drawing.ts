// A picture of which patches were kept, merged and dropped. Its markup holds only numbers.
import * as z from "zod";
import { SkiplaneError } from "../../errors.js";
import { decodeImage, forEachImage, type ImageSource } from "../../images/decode.js";
import type { TilePlace } from "../../images/tiling.js";
import { countSchema, validate } from "../../validation.js";
import { counted } from "../../wording.js";
import { imageSourceSchema } from "./questions.js";
import type { PictureReport, VisionReport } from "./report.js";

const [DROPPED, PADDING] = [-1, -2];
/** In pixels: a panel's longer side, what the panels of a line have together, and the space around each. */
const LARGEST_PANEL = 672;
const LONGEST_LINE = 3 * LARGEST_PANEL;
const GAP = 12;
/** Hues this far apart stay distinct for longest. */
const GOLDEN_ANGLE = 137.508;
const DARKEST = 0.75;
const MOST_PICTURES = 1024;

interface Box {
  left: number;
  top: number;
  width: number;
  height: number;
}

/** One view of a picture. `frame` holds the image and the patches, in the image's pixels. */
interface Panel {
  picture: number;
  image: Box;
  frame: Box;
  patches: (Box & { style: string })[];
}

const length = z.number().positive();
const pictureSchema = z
  .object({
    width: countSchema,
    height: countSchema,
    side: countSchema,
    tiles: z
      .array(
        z.object({
          left: z.number(),
          top: z.number(),
          width: length,
          height: length,
          patchWidth: length,
          patchHeight: length,
        }),
      )
      .min(1),
    fates: z.array(z.int().min(PADDING)),
    lastLayers: z.array(z.int().min(0)).optional(),
  })
  .refine(({ side, tiles, fates }) => fates.length === tiles.length * side ** 2, "expected a fate for each patch");
const reportSchema = z.object(
  { pictures: z.array(pictureSchema).min(1).max(MOST_PICTURES) },
  "expected the `vision` of a result whose prompt had images",
);

/** [patches]: SVG attributes. A cluster's patches share a hue, and its owner has a white edge. */
function stylesOf({ fates, lastLayers = [] }: PictureReport, stages: readonly number[]): string[] {
  const owners = [...new Set(fates.filter((fate, patch) => fate >= 0 && fate !== patch))].sort((a, b) => a - b);
  const hues = new Map(owners.map((owner, index) => [owner, Math.round(index * GOLDEN_ANGLE) % 360]));
  return fates.map((fate, patch) => {
    if (fate === DROPPED) {
      const survived = Math.max(0, stages.indexOf(lastLayers[patch])) / Math.max(1, stages.length);
      return `fill="black" fill-opacity="${DARKEST * (1 - survived)}"`;
    }
    const edge = fate === patch ? ' stroke="white"' : "";
    return hues.has(fate) ? `fill="hsl(${hues.get(fate)},90%,45%)" fill-opacity="0.65"${edge}` : `fill="none"${edge}`;
  });
}

/** The layers after which patches were dropped, ascending. */
function stagesOf(pictures: readonly PictureReport[]): number[] {
  const layers = pictures.flatMap(({ fates, lastLayers = [] }) => lastLayers.filter((_, at) => fates[at] === DROPPED));
  return [...new Set(layers)].sort((a, b) => a - b);
}

function enclosing(a: Box, b: Box): Box {
  const [left, top] = [Math.min(a.left, b.left), Math.min(a.top, b.top)];
  const [right, bottom] = [Math.max(a.left + a.width, b.left + b.width), Math.max(a.top + a.height, b.top + b.height)];
  return { left, top, width: right - left, height: bottom - top };
}

function boxOf({ left, top, patchWidth: width, patchHeight: height }: TilePlace, patch: number, side: number): Box {
  return { left: left + (patch % side) * width, top: top + Math.floor(patch / side) * height, width, height };
}

/** The first tile shows the whole image. Any others show it again between them, so they get a second panel. */
function panelsOf(report: PictureReport, picture: number, stages: readonly number[]): Panel[] {
  const { width, height, side, tiles, fates } = report;
  const each = side ** 2;
  const styles = stylesOf(report, stages);
  const image = { left: 0, top: 0, width, height };
  const read = [...fates.keys()].filter((patch) => fates[patch] !== PADDING);
  return [read.filter((patch) => patch < each), read.filter((patch) => patch >= each)]
    .filter((members, index) => index === 0 || members.length > 0)
    .map((members) => {
      const patches = members.map((patch) => ({
        ...boxOf(tiles[Math.floor(patch / each)], patch % each, side),
        style: styles[patch],
      }));
      return { picture, image, frame: patches.reduce<Box>(enclosing, image), patches };
    });
}

/** In whole pixels, for a frame whose longer side takes `size`. */
function scaled(box: Box, frame: Box, size: number): Box {
  const at = (pixels: number): number => Math.round((pixels * size) / Math.max(frame.width, frame.height));
  const [left, top] = [at(box.left - frame.left), at(box.top - frame.top)];
  const [right, bottom] = [at(box.left + box.width - frame.left), at(box.top + box.height - frame.top)];
  return { left, top, width: Math.max(1, right - left), height: Math.max(1, bottom - top) };
}

function overlayOf({ frame, patches }: Panel, size: number): Buffer {
  const { width, height } = scaled(frame, frame, size);
  const boxes = patches.map((patch) => scaled(patch, frame, size));
  const outline = (box: Box): string => `M${box.left} ${box.top}h${box.width}v${box.height}h${-box.width}z`;
  // With the patches as holes, this veils what the model never saw.
  const veil = [{ left: 0, top: 0, width, height }, ...boxes].map(outline).join("");
  const marks = boxes.map((box, index) => {
    const { style } = patches[index];
    const inner = { left: box.left + 0.5, top: box.top + 0.5, width: box.width - 1, height: box.height - 1 };
    return `<path d="${outline(style.includes("stroke") ? inner : box)}" ${style}/>`;
  });
  return Buffer.from(
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}">` +
      `<path d="${veil}" fill-rule="evenodd" fill="white" fill-opacity="0.75"/>${marks.join("")}</svg>`,
  );
}

/** Where each panel's frame goes, in lines of an even length, so that pairs stay side by side. */
function arrange(panels: readonly Panel[]): { size: number; places: Box[] } {
  const columns = 2 * Math.ceil(Math.sqrt(panels.length) / 2);
  const size = Math.min(LARGEST_PANEL, Math.floor(LONGEST_LINE / columns));
  const places: Box[] = [];
  let [left, top, bottom] = [GAP, GAP, 0];
  for (const [index, { frame }] of panels.entries()) {
    if (index % columns === 0) [left, top] = [GAP, bottom + GAP];
    const place = { ...scaled(frame, frame, size), left, top };
    places.push(place);
    [left, bottom] = [left + place.width + GAP, Math.max(bottom, top + place.height)];
  }
  return { size, places };
}

/**
 * A PNG file's bytes. Kept patches are clear with a white edge, merged ones have their cluster's colour, and dropped
 * ones are dark, the less so the later they left. What the model never saw is pale.
 * `images` are the prompt's, a video's frames included, in order.
 */
export async function drawTokens(
  images: readonly ImageSource[],
  vision: Pick<VisionReport, "pictures"> | undefined,
): Promise<Uint8Array> {
  const sources = validate(z.array(imageSourceSchema), images, "images");
  const { pictures } = validate(reportSchema, vision, "report");
  if (sources.length !== pictures.length) {
    const problem = `Expected the prompt's ${counted(pictures.length, "image")}, got ${sources.length}.`;
    throw new SkiplaneError("INVALID_ARGUMENT", problem);
  }
  const stages = stagesOf(pictures);
  const panels = pictures.flatMap((report, picture) => panelsOf(report, picture, stages));
  const { size, places } = arrange(panels);
  const { default: sharp } = await import("sharp");
  const layers: Parameters<ReturnType<typeof sharp>["composite"]>[0][] = [];
  await forEachImage(panels, async (panel, index) => {
    const place = places[index];
    const { left, top, width, height } = scaled(panel.image, panel.frame, size);
    const pixels = await decodeImage(sources[panel.picture], { width, height, channels: 3, kernel: "cubic" });
    layers[index] = [
      {
        input: { create: { width: place.width, height: place.height, channels: 3, background: "grey" } },
        left: place.left,
        top: place.top,
      },
      {
        input: Buffer.from(pixels),
        raw: { width, height, channels: 3 },
        left: place.left + left,
        top: place.top + top,
      },
      { input: overlayOf(panel, size), left: place.left, top: place.top },
    ];
  });
  const { width, height } = places.reduce(enclosing);
  return sharp({ create: { width: width + 2 * GAP, height: height + 2 * GAP, channels: 3, background: "white" } })
    .composite(layers.flat())
    .removeAlpha()
    .png()
    .toBuffer();
}
