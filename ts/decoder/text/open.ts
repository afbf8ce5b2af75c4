import type { Vocabulary } from "../vocabulary.js";
import { BpeVocabulary } from "./bpe-vocabulary.js";
import { definitionOfFolder, SETTINGS_FILES } from "./folder.js";
import { definitionOfGguf } from "./gguf.js";

/** The files that a folder's vocabulary may read. */
export const VOCABULARY_FILES: readonly string[] = [
  "tokenizer.json",
  "vocab.json",
  "merges.txt",
  ...SETTINGS_FILES,
  "chat_template.jinja",
  "chat_template.json",
  "config.json",
  "generation_config.json",
];

/** `imageToken` is given for a model that sees. */
export async function vocabularyOfFolder(folder: string, imageToken?: number): Promise<Vocabulary> {
  return new BpeVocabulary(await definitionOfFolder(folder, imageToken));
}

/** `metadata` is the file's key-value table, and is not kept. `path` is for messages. */
export function vocabularyOfGguf(metadata: Readonly<Record<string, unknown>>, path: string): Vocabulary {
  const { tokens: _tokens, recipe: _recipe, ...definition } = definitionOfGguf(metadata, path);
  return new BpeVocabulary(definition);
}
