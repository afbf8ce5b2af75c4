// What became of a prompt's images.
import type { OpeningReport } from "../../../lib/vision.js";
import type { TilePlace } from "../../images/tiling.js";

export interface PictureReport {
  /** Of the upright image, in pixels. */
  width: number;
  height: number;
  /** The patches along each side of a tile. */
  side: number;
  tiles: TilePlace[];
  /**
   * [tiles × side × side], each tile in raster order: a patch's own index if it stays, that of the patch it merged
   * into, -1 if it was dropped, and -2 if it is padding that the model never reads.
   */
  fates: number[];
  /** Under `hiDivDrop`, laid out as `fates`: the last layer that a patch entered, or 0 for padding. */
  lastLayers?: number[];
}

export interface VisionReport {
  /** Of all the pictures: those that the model would read, and those that stay (under `hiDivDrop`, until its exit). */
  patches: number;
  kept: number;
  /** By layer, the opening's rows that have keys, that have queries, and that went through the feed-forward part. */
  keyRows: number[];
  queryRows: number[];
  transformedRows: number[];
  /** The reducer's own findings, such as the layer that it chose. */
  notes: Record<string, number>;
  pictures: PictureReport[];
}

export type PictureShape = Omit<PictureReport, "fates" | "lastLayers">;

const PADDING = -2;

export function visionReportOf(shapes: readonly PictureShape[], report: OpeningReport): VisionReport {
  const count = (holds: (fate: number, index: number) => boolean): number =>
    report.fates.reduce((sum, fates) => sum + fates.filter(holds).length, 0);
  return {
    patches: count((fate) => fate !== PADDING),
    kept: count((fate, index) => fate === index),
    keyRows: [...report.keyRows],
    queryRows: [...report.queryRows],
    transformedRows: [...report.transformedRows],
    notes: report.notes,
    pictures: shapes.map((shape, index) => ({
      ...structuredClone(shape),
      fates: [...report.fates[index]],
      ...(report.lastLayers.length > 0 && { lastLayers: [...report.lastLayers[index]] }),
    })),
  };
}
