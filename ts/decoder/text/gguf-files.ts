// A GGUF file's vocabulary as the files of a Hugging Face folder, which give the same ids.
import { definitionOfGguf, type GgufDefinition } from "./gguf.js";
import { fallbackByteOf, SPACE_MARK } from "./spelling.js";
import { PATTERNS } from "./stages.js";

const BYTE_LEVEL = { type: "ByteLevel", add_prefix_space: false, trim_offsets: false, use_regex: false };

/** Every way to make a token of two others, the best score first. */
function mergesOfScores(ids: ReadonlyMap<string, number>, scores: ArrayLike<number>): string[][] {
  const merges: string[][] = [];
  const isMade = ([token]: [string, number]): boolean => fallbackByteOf(token) === undefined && !token.includes(" ");
  for (const [token] of [...ids].filter(isMade).sort(([, a], [, b]) => scores[b] - scores[a] || a - b)) {
    for (let middle = 1; middle < token.length; middle++) {
      const halves = [token.slice(0, middle), token.slice(middle)];
      if (halves.every((half) => ids.has(half) && fallbackByteOf(half) === undefined)) merges.push(halves);
    }
  }
  return merges;
}

function stagesOf({ recipe }: GgufDefinition, ids: ReadonlyMap<string, number>): Record<string, object | null> {
  const vocab = Object.fromEntries(ids);
  if ("merges" in recipe) {
    const split = (Regex: string): object =>
      Regex === PATTERNS.digit
        ? { type: "Digits", individual_digits: true }
        : { type: "Split", pattern: { Regex }, behavior: "Isolated", invert: false };
    return {
      normalizer: null,
      pre_tokenizer: { type: "Sequence", pretokenizers: [...recipe.patterns.map(split), BYTE_LEVEL] },
      decoder: BYTE_LEVEL,
      model: { type: "BPE", ignore_merges: recipe.wholeWords, vocab, merges: recipe.merges },
    };
  }
  const replace = (from: string, content: string): object => ({ type: "Replace", pattern: { String: from }, content });
  const [lead, strip] = recipe.leadingMark
    ? [[{ type: "Prepend", prepend: SPACE_MARK }], [{ type: "Strip", content: " ", start: 1, stop: 0 }]]
    : [[], []];
  return {
    normalizer: { type: "Sequence", normalizers: [...lead, replace(" ", SPACE_MARK)] },
    pre_tokenizer: null,
    decoder: {
      type: "Sequence",
      decoders: [replace(SPACE_MARK, " "), { type: "ByteFallback" }, { type: "Fuse" }, ...strip],
    },
    model: { type: "BPE", byte_fallback: true, vocab, merges: mergesOfScores(ids, recipe.scores) },
  };
}

function startingWith(token: string, id: number): object {
  const [start, text] = [
    { SpecialToken: { id: token, type_id: 0 } },
    (id: string) => ({ Sequence: { id, type_id: 0 } }),
  ];
  return {
    type: "TemplateProcessing",
    single: [start, text("A")],
    pair: [start, text("A"), start, text("B")],
    special_tokens: { [token]: { id: token, ids: [id], tokens: [token] } },
  };
}

export function vocabularyFilesOfGguf(metadata: Readonly<Record<string, unknown>>, path: string): Map<string, string> {
  const definition = definitionOfGguf(metadata, path);
  const { table, tokens, added, startTokens, stopTokens, bos, eos, template } = definition;
  const ids = new Map(tokens.flatMap((token, id) => (table.has(id) ? [[token, id] as const] : [])));
  const tokenizer = {
    version: "1.0",
    truncation: null,
    padding: null,
    added_tokens: added.map(({ control, ...token }) => ({ ...token, single_word: false, special: control })),
    post_processor: startTokens.length > 0 ? startingWith(tokens[startTokens[0]], startTokens[0]) : null,
    ...stagesOf(definition, ids),
  };
  const settings = {
    tokenizer_class: "PreTrainedTokenizerFast",
    bos_token: tokens[bos ?? -1],
    eos_token: tokens[eos ?? -1],
    clean_up_tokenization_spaces: false,
  };
  return new Map([
    ["tokenizer.json", JSON.stringify(tokenizer)],
    ["tokenizer_config.json", JSON.stringify(settings, null, 2)],
    ["generation_config.json", JSON.stringify({ bos_token_id: bos, eos_token_id: [...new Set(stopTokens)] }, null, 2)],
    ...(template ? [["chat_template.jinja", template] as const] : []),
  ]);
}
