// What a saved decoder knows beyond its Hugging Face files.
import { join } from "node:path";
import * as z from "zod";
import { readJsonIfPresent } from "../../files/read.js";
import { DECODER_FORMAT, MANIFEST_FILE } from "../../model/manifest.js";
import { type Reducer, visualReducerSchema } from "../../tokens/reducers.js";
import { checkFormat, validate } from "../../validation.js";

const VERSION = 1;

export interface DecoderManifest {
  /** The one that it was trained with. */
  reducer?: Reducer;
}

const manifestSchema = z.object({ reducer: visualReducerSchema.optional() });

export async function readDecoderManifest(folder: string): Promise<DecoderManifest | undefined> {
  const path = join(folder, MANIFEST_FILE);
  const stored = await readJsonIfPresent(path);
  if (stored === undefined) return undefined;
  checkFormat(stored, DECODER_FORMAT, VERSION, path);
  return validate(manifestSchema, stored, path, "INVALID_MODEL");
}

export function storedDecoderManifest({ reducer }: DecoderManifest): object {
  return { format: DECODER_FORMAT, version: VERSION, reducer };
}
