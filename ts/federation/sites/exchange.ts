// The files that pass between a server and a site. A parcel is one safetensors file with all that a site needs of the
// model; an update has the tensors that the site changed, under the engine's names.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import * as z from "zod";
import { withFileErrors } from "../../errors.js";
import type { Contents } from "../../files/atomic.js";
import { parseJson } from "../../files/read.js";
import { openSafetensors, serializeSafetensors, type TensorStream } from "../../files/safetensors.js";
import { CONFIG_FILE, savedConfig } from "../../model/config.js";
import { PREPROCESSOR_FILES } from "../../model/inputs.js";
import { savedRegions } from "../../model/layout.js";
import { MANIFEST_FILE, storedManifest } from "../../model/manifest.js";
import type { Model } from "../../model/model.js";
import { type LoadOptions, openSaved } from "../../model/open.js";
import { holdsTensor } from "../../model/partial.js";
import { download, wholeTensor } from "../../model/transfer.js";
import { WEIGHTS_FILE } from "../../model/weights.js";
import { checkFormat, seedSchema, validate } from "../../validation.js";
import type { Order } from "../protocol.js";

export const ORDER_FILE = "order.json";
export const PARCEL_FILE = WEIGHTS_FILE;
export const REPORT_FILE = "report.json";
export const UPDATE_FILE = "update.safetensors";

const PARCEL_STAMP = { format: "skiplane-parcel", version: 1 } as const;
/** A site writes these and no others, whatever a parcel names. */
const MODEL_FILES = [CONFIG_FILE, MANIFEST_FILE, ...PREPROCESSOR_FILES];

const parcelSchema = z.object({ seed: seedSchema, files: z.record(z.string(), z.string()) });

/** Keeps the name of a tensor that a site does not get, since opening a model checks that none is missing. */
const WITHHELD: TensorStream = { type: "F32", shape: [0], async *pieces() {} };

/** The last layer that an order runs; undefined if its rows may run them all. */
export function depthOf({ exit, probe = [] }: Order): number | undefined {
  return exit && probe.reduce((a, b) => Math.max(a, b), exit);
}

export function writeContents(path: string, contents: Contents): Promise<void> {
  return withFileErrors(`write ${path}`, () => writeFile(path, contents));
}

/** Has the model's present weights, up to the layer `last`. */
export function parcelOf(model: Model, last: number): Contents {
  const { config, labels, maxLength, reducer, seed, layers } = model;
  const files = {
    ...model.preprocessor.files,
    [CONFIG_FILE]: savedConfig(config, labels),
    [MANIFEST_FILE]: JSON.stringify(storedManifest({ labels, maxLength, reducer })),
  };
  const tensors = new Map<string, TensorStream>();
  for (const [name, region] of savedRegions(model.tensors, config)) {
    const isSent = holdsTensor({ first: 1, last }, region.spans[0].tensor, layers);
    tensors.set(name, isSent ? download(model.native, region) : WITHHELD);
  }
  return serializeSafetensors({ tensors, metadata: { skiplane: JSON.stringify({ ...PARCEL_STAMP, seed, files }) } });
}

/** Unpacks the folder's parcel beside it, and loads the layers up to `last`. */
export async function openParcel(folder: string, last: number | undefined, options: LoadOptions): Promise<Model> {
  const path = join(folder, PARCEL_FILE);
  const given = parseJson((await openSafetensors(path)).metadata.skiplane ?? "{}", path);
  checkFormat(given, PARCEL_STAMP.format, PARCEL_STAMP.version, `parcel ${path}`);
  const { seed, files } = validate(parcelSchema, given, `parcel ${path}`, "INVALID_MODEL");
  for (const name of MODEL_FILES) if (name in files) await writeContents(join(folder, name), files[name]);
  return openSaved(folder, { ...options, seed, held: { last } });
}

export function updateOf(model: Model, changed: readonly string[]): Contents {
  const sent = model.tensors.filter(({ name }) => changed.includes(name));
  const tensors = new Map(sent.map((tensor) => [tensor.name, download(model.native, wholeTensor(tensor, "value"))]));
  return serializeSafetensors({ tensors, metadata: {} });
}
