// The file that keeps a distilled draft.
import { join } from "node:path";
import * as z from "zod";
import type { StoredTensors } from "../../../lib/decoding.js";
import { SkiplaneError } from "../../errors.js";
import { replaceFile } from "../../files/atomic.js";
import { parseJson, statIfPresent } from "../../files/read.js";
import { openSafetensors, serializeSafetensors, type TensorStream } from "../../files/safetensors.js";
import { checkWritable } from "../../model/save.js";
import { checkFormat, validate } from "../../validation.js";
import { counted, show } from "../../wording.js";
import { hasIdentity, type Identity, identityOf, identitySchema } from "../identity.js";
import type { DecoderModel } from "../model.js";
import { configOf, type DraftShape, draftShapeSchema, type StoredDraft } from "./config.js";

export const DRAFT_FILE = "draft.safetensors";
const FORMAT = "skiplane-draft";
const VERSION = 1;

const stateSchema = z.object({
  model: identitySchema,
  draft: draftShapeSchema,
  shortlist: z
    .array(z.int().min(0))
    .min(2)
    .refine((tokens) => new Set(tokens).size === tokens.length, "expected each token once")
    .optional(),
});

async function readState(path: string) {
  const { tensors, metadata } = await openSafetensors(path);
  const state = parseJson(metadata.skiplane ?? "{}", path);
  checkFormat(state, FORMAT, VERSION, path);
  return { ...validate(stateSchema, state, path, "INVALID_MODEL"), tensors };
}

/** A draft may replace another, and nothing else. */
export async function checkDraftFolder(folder: string): Promise<void> {
  if ((await statIfPresent(folder))?.isDirectory() === false)
    throw new SkiplaneError(
      "OUTPUT_EXISTS",
      `Expected ${folder} to be a folder, but it is a file. Choose another path.`,
    );
  await checkWritable(folder);
  if (await statIfPresent(join(folder, DRAFT_FILE))) await readState(join(folder, DRAFT_FILE));
}

/** `training` is a record for people. */
export function writeDraft(
  model: DecoderModel,
  folder: string,
  tensors: Map<string, TensorStream>,
  facts: { draft: DraftShape; shortlist?: number[]; training: object },
): Promise<void> {
  const skiplane = JSON.stringify({ format: FORMAT, version: VERSION, model: identityOf(model), ...facts });
  return replaceFile(join(folder, DRAFT_FILE), serializeSafetensors({ tensors, metadata: { skiplane } }));
}

function describe({ architecture, layers, width }: Identity): string {
  return `${architecture} with ${counted(layers, "layer")} of width ${width}`;
}

export async function readDraft(model: DecoderModel, folder: string): Promise<StoredDraft> {
  const path = join(folder, DRAFT_FILE);
  const { model: theirs, draft: shape, shortlist, tensors: found } = await readState(path);
  if (!hasIdentity(model, theirs)) {
    const [made, given] = [theirs, identityOf(model)].map(describe);
    const difference = made === given ? "has another vocabulary" : `is ${given}`;
    throw new SkiplaneError(
      "INVALID_MODEL",
      `The draft in ${folder} is for another model: ${made}, but ${model.parts.name} ${difference}. ` +
        "Distil one for it with `skiplane distill`.",
    );
  }
  const damaged = (problem: string): SkiplaneError =>
    new SkiplaneError("INVALID_MODEL", `${path} ${problem}. Get a fresh copy, or distil it again.`);
  if (shortlist?.some((token) => token >= model.tokens)) throw damaged("lists a token that the model lacks");
  const entries = [...found].map(([name, { type, shape: sizes, offset }]): [string, StoredTensors[string]] => {
    const [rows, columns = 1, ...more] = sizes;
    if (type !== "F32" || !rows || more.length > 0) throw damaged(`has ${show(name)} as ${type} [${sizes.join(", ")}]`);
    return [name, [{ path, offset, encoding: type, rows, columns }]];
  });
  const config = configOf(model, shape, path);
  return { shape, config, tensors: Object.fromEntries(entries), shortlist: shortlist && Int32Array.from(shortlist) };
}
