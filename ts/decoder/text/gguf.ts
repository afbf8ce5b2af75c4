// The vocabulary in a GGUF file's metadata, with the ids that llama.cpp gives.

import * as z from "zod";
import { SkiplaneError } from "../../errors.js";
import { type AddedToken, idSchema } from "../../text/files.js";
import { validate } from "../../validation.js";
import { show, showList } from "../../wording.js";
import { Bpe } from "./bpe.js";
import type { Definition } from "./bpe-vocabulary.js";
import { ChatTemplate } from "./chat.js";
import { MergeList, ranksOfScores } from "./ranks.js";
import { PATTERNS, prependMark, splitBy } from "./stages.js";
import { damagedVocabulary, TokenTable } from "./table.js";

const [UNKNOWN, CONTROL, USER_DEFINED, UNUSED] = [2, 3, 4, 5];

/** By `tokenizer.ggml.pre`. The `modern` ones take a word whole if they can, and start a text with a token. */
const FAMILIES = [
  { names: ["gpt-2", "olmo", "mpt"], patterns: [PATTERNS.gpt2], modern: false },
  { names: ["smollm"], patterns: [PATTERNS.digit, PATTERNS.gpt2], modern: false },
  { names: ["qwen2", "deepseek-r1-qwen"], patterns: [PATTERNS.qwen2], modern: false },
  { names: ["llama-bpe", "llama3", "llama-v3"], patterns: [PATTERNS.llama3], modern: true },
  { names: ["tekken"], patterns: [PATTERNS.tekken], modern: true },
];

/** These end a turn whatever type a file gives them. */
const TURN_END =
  /^<(\|(eot_id|eom_id|im_end|end|endoftext|end_of_text)\||end_of_turn|end_of_utterance|eos|EOT|｜end▁of▁sentence｜)>$/;
/** This one only as a control token: to Gemma and Qwen it is a tag of HTML. */
const TEXT_END = "</s>";

const textsSchema = z.custom<string[]>(
  (value) => Array.isArray(value) && value.every((item) => typeof item === "string"),
  "expected a list of texts",
);
const numbersSchema = z.custom<ArrayLike<number>>(
  (value) => (Array.isArray(value) || ArrayBuffer.isView(value)) && typeof (value as unknown[])[0] === "number",
  "expected a list of numbers",
);

type Read = <T>(key: string, schema: z.ZodType<T>) => T;

function refuse(path: string, key: string, value: unknown, supported: string[]): never {
  throw new SkiplaneError(
    "UNSUPPORTED_MODEL",
    `${path} has tokenizer.ggml.${key} ${show(value)}; only ${showList(supported)} are supported. Choose another model.`,
  );
}

function readPerToken(read: Read, key: string, count: number, path: string): ArrayLike<number> {
  const values = read(key, numbersSchema.optional()) ?? new Uint8Array(count);
  if (values.length < count) throw damagedVocabulary(path, `has ${count} tokens but ${values.length} in ${key}`);
  return values;
}

function fillTable(table: TokenTable, tokens: string[], types: ArrayLike<number>): [AddedToken[], number[]] {
  const [added, turnEnds]: [AddedToken[], number[]] = [[], []];
  for (let id = 0; id < tokens.length; id++) {
    const content = tokens[id];
    // Converters fill the embedding's spare rows with these.
    if (content === "" || (content[0] === "[" && content === `[PAD${id}]`)) continue;
    const endsTurn = content[0] === "<" && (TURN_END.test(content) || (content === TEXT_END && types[id] === CONTROL));
    const control = endsTurn || types[id] === CONTROL || types[id] === UNKNOWN;
    const isAdded = control || types[id] === USER_DEFINED;
    table.add(id, content, isAdded);
    if (control || types[id] === UNUSED) table.silence(id);
    if (isAdded) added.push({ id, content, control, normalized: false, lstrip: false, rstrip: false });
    if (endsTurn) turnEnds.push(id);
  }
  table.index();
  return [added, turnEnds];
}

/** With the file's own lists and settings, from which a folder's tokenizer can be written. */
export interface GgufDefinition extends Definition {
  tokens: string[];
  bos?: number;
  eos?: number;
  template?: string;
  recipe:
    | { merges: string[]; patterns: string[]; wholeWords: boolean }
    | { scores: Float32Array; leadingMark: boolean };
}

type Model = Pick<GgufDefinition, "bpe" | "stages" | "recipe"> & { usuallyStarts: boolean };

function byteLevelModel(read: Read, table: TokenTable): Model {
  const name = read("ggml.pre", z.string().default("default"));
  const supported = FAMILIES.flatMap(({ names }) => names);
  const { patterns, modern } =
    FAMILIES.find(({ names }) => names.includes(name)) ?? refuse(table.path, "pre", name, supported);
  const [merges, ranks] = [read("ggml.merges", textsSchema), new MergeList(table)];
  for (const line of merges) ranks.addLine(line);
  const bpe = new Bpe(table, ranks, { wholeWords: modern, dropsFirst: false });
  const recipe = { merges, patterns, wholeWords: modern };
  return { bpe, stages: { normalizers: [], splitters: patterns.map(splitBy) }, recipe, usuallyStarts: modern };
}

function sentencePieceModel(read: Read, table: TokenTable): Model {
  const scores = new Float32Array(readPerToken(read, "ggml.scores", table.size, table.path));
  const bpe = new Bpe(table, ranksOfScores(scores), { wholeWords: false, dropsFirst: false });
  const leadingMark = read("ggml.add_space_prefix", z.boolean().default(true));
  const stages = { normalizers: leadingMark ? [prependMark] : [], splitters: [] };
  return { bpe, stages, recipe: { scores, leadingMark }, usuallyStarts: true };
}

export function definitionOfGguf(metadata: Readonly<Record<string, unknown>>, path: string): GgufDefinition {
  const read: Read = (key, schema) =>
    validate(schema, metadata[`tokenizer.${key}`], `tokenizer.${key} in ${path}`, "INVALID_MODEL");
  const kind = read("ggml.model", z.string());
  if (kind !== "gpt2" && kind !== "llama") refuse(path, "model", kind, ["gpt2", "llama"]);
  const tokens = read("ggml.tokens", textsSchema);
  const table = new TokenTable(kind === "llama" ? "sentencepiece" : "byte-level", path, tokens.length);
  const [added, turnEnds] = fillTable(table, tokens, readPerToken(read, "ggml.token_type", tokens.length, path));
  const { bpe, stages, recipe, usuallyStarts } = (kind === "llama" ? sentencePieceModel : byteLevelModel)(read, table);

  const idOf = (role: string, usual?: number): number | undefined => {
    const id = read(`ggml.${role}_token_id`, idSchema.optional());
    if (id !== undefined && !table.has(id)) throw damagedVocabulary(path, `lacks its ${role} token, ${id}`);
    return id ?? (kind === "llama" && usual !== undefined && table.has(usual) ? usual : undefined);
  };
  const [bos, eos] = [idOf("bos", 1), idOf("eos", 2)];
  const starts = read("ggml.add_bos_token", z.boolean().default(usuallyStarts));
  const template = read("chat_template", z.string().optional());
  const spellings = { bos_token: tokens[bos ?? -1] ?? "", eos_token: tokens[eos ?? -1] ?? "" };
  return {
    table,
    bpe,
    stages,
    added,
    startTokens: starts && bos !== undefined ? [bos] : [],
    stopTokens: [eos, idOf("eot"), idOf("eom"), ...turnEnds].filter((id) => id !== undefined),
    chat: template ? new ChatTemplate(template, spellings, path) : undefined,
    tokens,
    bos,
    eos,
    template,
    recipe,
  };
}
