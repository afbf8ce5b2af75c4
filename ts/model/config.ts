import { join } from "node:path";
import * as z from "zod";
import { SkiplaneError } from "../errors.js";
import { editedJson } from "../files/json.js";
import { parseJson, readTextIfPresent } from "../files/read.js";
import { validate } from "../validation.js";
import { show, showList } from "../wording.js";
import { bert } from "./families/bert.js";
import { distilbert } from "./families/distilbert.js";
import { modernbert } from "./families/modernbert.js";
import { roberta, xlmRoberta } from "./families/roberta.js";
import { vit } from "./families/vit.js";
import type { Architecture, Family } from "./family.js";
import { distinctLabels, problemTypeOf, type StoredHead } from "./labels.js";
import { checkSupported, unsupported } from "./settings.js";

export const CONFIG_FILE = "config.json";

/** By `model_type`. */
const FAMILIES = new Map<string, Family>([
  ["bert", bert],
  ["roberta", roberta],
  ["xlm-roberta", xlmRoberta],
  ["distilbert", distilbert],
  ["modernbert", modernbert],
  ["vit", vit],
]);

/** It has `labels` if the checkpoint is fine-tuned already. */
export interface ModelConfig extends Architecture, Partial<StoredHead> {
  family: Family;
  /** `model_type`. */
  type?: string;
  /** Whether it is opened under its masked-word head, and whether it was saved under that. */
  maskedWords?: boolean;
  hasMaskedWordHead: boolean;
  /** config.json as read. */
  text: string;
}

const commonSchema = z.looseObject({
  model_type: z.string().optional(),
  architectures: z.array(z.string()).nullish(),
  id2label: z.record(z.string(), z.coerce.string()).nullish(),
  num_labels: z
    .int()
    .min(0)
    .max(1 << 20)
    .nullish(),
  problem_type: z.string().nullish(),
});

function headOf(json: z.infer<typeof commonSchema>, family: Family): StoredHead | undefined {
  if (!json.architectures?.includes(family.savedClass)) return undefined;
  // `transformers` leaves its default of two labels out of the file.
  const names = json.id2label
    ? Object.values(json.id2label)
    : Array.from({ length: json.num_labels ?? 2 }, (_, id) => `LABEL_${id}`);
  return names.length > 0 ? { labels: distinctLabels(names), problem: json.problem_type ?? undefined } : undefined;
}

export async function readConfig(folder: string, maskedWords = false): Promise<ModelConfig> {
  const path = join(folder, CONFIG_FILE);
  const text = await readTextIfPresent(path);
  if (text === undefined) {
    throw new SkiplaneError("MODEL_NOT_FOUND", `${folder} has no ${CONFIG_FILE}. Name a Hugging Face model's folder.`);
  }
  const json = validate(commonSchema, parseJson(text, path), path, "INVALID_MODEL");
  // The first BERT checkpoints were saved before `model_type` existed.
  const type = json.model_type ?? ("attention_probs_dropout_prob" in json ? "bert" : undefined);
  const family = FAMILIES.get(type ?? "");
  if (!family) {
    throw new SkiplaneError(
      "UNSUPPORTED_MODEL",
      `${path} has model_type ${show(type)}; Skiplane supports ${showList([...FAMILIES.keys()])}. ` +
        "Choose a model such as sentence-transformers/all-MiniLM-L6-v2.",
    );
  }
  checkSupported(json, { quantization_config: [null], auto_map: [null], is_causal: [false] }, path);
  const hasMaskedWordHead = json.architectures?.includes(family.maskedWords?.savedClass ?? "") === true;
  const common = { type, text, hasMaskedWordHead };
  if (!maskedWords) return { ...(await family.readConfig(json, path)), ...common, family, ...headOf(json, family) };
  if (!family.maskedWords) throw unsupported(path, "model_type", type, '"bert" for masked words');
  return { ...(await family.maskedWords.readConfig(json, path)), ...common, family: family.maskedWords, maskedWords };
}

/** The config.json of a saved classifier. */
export function savedConfig({ text, type, family, maskedWords }: ModelConfig, labels: readonly string[]): string {
  const classes = !maskedWords && {
    problem_type: problemTypeOf(labels),
    id2label: { ...labels },
    label2id: Object.fromEntries(labels.map((label, id) => [label, id])),
  };
  return editedJson(text, CONFIG_FILE, ({ _name_or_path, _num_labels, num_labels, torch_dtype, ...kept }) => {
    return { ...kept, model_type: type, architectures: [family.savedClass], dtype: "float32", ...classes };
  });
}
