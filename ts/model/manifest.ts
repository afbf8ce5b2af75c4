import { join } from "node:path";
import * as z from "zod";
import type { AnytimeRule } from "../../lib/addon.js";
import { anytimeRuleSchema } from "../anytime/rule.js";
import { type Calibration, calibrationSchema } from "../calibration/methods.js";
import { type Columns, columnsSchema } from "../data/rows.js";
import { type EatSettings, eatSchema } from "../eat/settings.js";
import { SkiplaneError } from "../errors.js";
import { readJsonIfPresent } from "../files/read.js";
import { type Strength, strengthSchema } from "../robustness/attack.js";
import { type Reducer, reducerSchema } from "../tokens/reducers.js";
import { checkFormat, countSchema, validate } from "../validation.js";

export const MANIFEST_FILE = "skiplane.json";

export const [CLASSIFIER_FORMAT, DECODER_FORMAT] = ["skiplane-classifier", "skiplane-decoder"];
/** Rises whenever an older release would misread the folder. Keys that it may safely ignore need no new version. */
const VERSION = 4;

/** What a saved model knows beyond its weights. */
export interface Manifest {
  labels: readonly string[];
  maxLength: number;
  /** The columns that it was trained on, as a hint for reading other files. */
  columns?: Columns;
  calibration?: Calibration;
  eat?: EatSettings;
  /** The rule of `exits.productAnytime`, if it is not the default. */
  anytime?: AnytimeRule;
  reducer?: Reducer;
  /** What it was trained to withstand: the default of an attack. */
  attack?: Strength;
  /** The labels are then the vocabulary, and are not stored. */
  maskedWords?: boolean;
  /** For masked words: the mean count of tokens up to the mask, in the rows that the shortcuts were fitted on. */
  meanLength?: number;
  /** False for heads that are still random. Stored only then. */
  hasExits?: boolean;
  hasTrainedHead?: boolean;
}

export const labelsSchema = z
  .array(z.string())
  .refine((labels) => new Set(labels).size === labels.length, "expected each label once");

/** Room for a pair's three special tokens. */
export const maxLengthSchema = countSchema.min(3);

const manifestSchema = z
  .object({
    labels: labelsSchema,
    maxLength: countSchema,
    columns: columnsSchema.optional(),
    calibration: calibrationSchema.optional(),
    eat: eatSchema.optional(),
    anytime: anytimeRuleSchema.optional(),
    hasExits: z.boolean().optional(),
    hasTrainedHead: z.boolean().optional(),
    reducer: reducerSchema.optional(),
    attack: strengthSchema.optional(),
    maskedWords: z.boolean().optional(),
    meanLength: z.number().min(1).max(1e9).optional(),
  })
  .refine(({ labels, maskedWords }) => maskedWords || labels.length > 0, {
    error: "expected at least one",
    path: ["labels"],
  });

export async function readManifest(folder: string): Promise<Manifest | undefined> {
  const path = join(folder, MANIFEST_FILE);
  const stored = await readJsonIfPresent(path);
  if (stored === undefined) return undefined;
  if (Object(stored).format === DECODER_FORMAT)
    throw new SkiplaneError(
      "UNSUPPORTED_MODEL",
      `${folder} holds a decoder. Use Decoder.load, or \`skiplane generate\`.`,
    );
  checkFormat(stored, CLASSIFIER_FORMAT, VERSION, path);
  return validate(manifestSchema, stored, path, "INVALID_MODEL");
}

/** A folder is stamped with the oldest version that reads it rightly. */
function oldestVersionFor({ eat, reducer, maskedWords, calibration }: Manifest): number {
  if (calibration?.method === "serving-rate") return 4;
  if (reducer || maskedWords || calibration?.variant || calibration?.quotas) return 3;
  return eat ? 2 : 1;
}

export function storedManifest(manifest: Manifest): object {
  const { labels, maxLength, columns, calibration, eat, anytime, reducer, attack, maskedWords, meanLength } = manifest;
  const untrained = (["hasExits", "hasTrainedHead"] as const).filter((key) => manifest[key] === false);
  const flags = Object.fromEntries(untrained.map((key) => [key, false]));
  return {
    format: CLASSIFIER_FORMAT,
    version: oldestVersionFor(manifest),
    labels: maskedWords ? [] : labels,
    maxLength,
    columns,
    calibration,
    eat,
    anytime,
    reducer,
    attack,
    maskedWords: maskedWords || undefined,
    meanLength,
    ...flags,
  };
}
