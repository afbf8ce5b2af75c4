// Chats as the engine learns them. The tokens before each answer are those that `generate` makes of its prompt.
import type { Example } from "../../lib/tuning.js";
import type { Picture } from "../../lib/vision.js";
import type { DecoderModel } from "../decoder/model.js";
import { checkImages, checkMarkers, imagesOf } from "../decoder/prompt.js";
import { imagesOfMessage } from "../decoder/text/parts.js";
import { MOST_PATCHES } from "../decoder/vision/pictures.js";
import type { Vocabulary } from "../decoder/vocabulary.js";
import { SkiplaneError } from "../errors.js";
import { bytesOf, type ImageSource, readPixels } from "../images/decode.js";
import { cutTiles, type Framing, tilingOf } from "../images/tiling.js";
import { counted } from "../wording.js";
import { aboutChat, type ChatRow, hasAnswer, isAnswer } from "./chats.js";
import { spellingOf } from "./turns.js";

export interface ExampleOptions {
  /** The most rows of an example, with its pictures'. Default: the context length. */
  maxLength?: number;
  /** Leaves out the chat template, as for a model that has none. */
  raw?: boolean;
  /** For the template, under the row's own. */
  templateVariables?: Readonly<Record<string, unknown>>;
  signal?: AbortSignal;
}

/** An example whose images, one token each, are still to be read. */
export interface Sequence {
  tokens: number[];
  answers: number[];
}

const startsWith = (tokens: readonly number[], start: readonly number[]): boolean =>
  start.length <= tokens.length && start.every((token, index) => token === tokens[index]);

/** The tokens of a text that follows another, so without the space that some vocabularies start a text with. */
function continuation(vocabulary: Vocabulary, text: string): number[] {
  const encode = (each: string): number[] => vocabulary.encode(each, { addSpecial: false });
  return vocabulary.decode(encode("a")) === "a" ? encode(text) : encode(`\0${text}`).slice(encode("\0").length);
}

/**
 * Usually one. A turn starts another if its prompt does not go on from the last answer and its end, as when the template
 * drops earlier reasoning, or writes no token after an answer. It stops at the first prompt of `maxLength` tokens.
 */
export function sequencesOf(model: DecoderModel, row: ChatRow, options: ExampleOptions = {}): Sequence[] {
  const { vocabulary, pictures, config } = model.parts;
  const { messages } = row;
  const { raw, maxLength = config.positions } = options;
  if (!hasAnswer(row))
    throw new SkiplaneError("INVALID_DATA", "Expected an answer to learn, but the chat is only a prompt. Add one.");
  if (messages.some((message, index) => isAnswer(message, index) && imagesOfMessage(message).length > 0))
    throw new SkiplaneError("INVALID_DATA", "An answer has an image, which a model cannot write. Give it to the user.");
  checkImages(model, imagesOf(messages).length);
  const spelling = spellingOf(vocabulary, raw);
  const [encode, end] = [spelling.encoder(), spelling.endToken === undefined ? [] : [spelling.endToken]];
  const sequences: Sequence[] = [];
  for (const turn of spelling.turnsOf(messages, { ...options.templateVariables, ...row.templateVariables })) {
    const [prompt, joined] = [encode(turn.prompt), encode(turn.prompt + turn.answer)];
    // A token that spans the boundary is one that `generate` could never come to.
    const answer = startsWith(joined, prompt) ? joined.slice(prompt.length) : continuation(vocabulary, turn.answer);
    const tokens = prompt.concat(answer, end);
    if (pictures) checkMarkers(model, tokens, imagesOf(messages.slice(0, turn.index)).length, true);
    if (tokens.some((token) => token >= config.vocabulary))
      throw new SkiplaneError("INVALID_DATA", "The chat spells out a token that the model lacks. Leave it out.");
    const last = sequences.at(-1);
    const earlier = last && startsWith(prompt, last.tokens) ? (sequences.pop() as Sequence).answers : [];
    const answers = tokens.map((_, index) => earlier[index] ?? Number(index >= Math.max(1, prompt.length)));
    sequences.push({ tokens, answers });
    if (prompt.length >= maxLength) break;
  }
  return sequences;
}

/** Unlike a prompt's, these are not remembered, and several are made at once. */
async function pictureOf(image: ImageSource, framing: Framing, signal?: AbortSignal): Promise<Picture> {
  const whole = await readPixels(image, await bytesOf(image), signal);
  const tiling = tilingOf(whole, framing);
  return { pixels: await cutTiles(whole, tiling, framing, signal), layout: tiling.layout };
}

/** Its tokens and the rows of its pictures. */
export function rowsOf({ tokens, pictures }: Example): number {
  return pictures.reduce((rows, { layout }) => rows + layout.length - 1, tokens.length);
}

export interface RowExamples {
  /** None if no answer starts within the maximum length. */
  examples: Example[];
  /** Whether some of an answer lay past it. */
  isCut: boolean;
}

/** All that a row teaches. Its errors name the row. */
export function examplesOf(model: DecoderModel, row: ChatRow, options: ExampleOptions = {}): Promise<RowExamples> {
  const { pictures: sight, config } = model.parts;
  const { maxLength = config.positions, signal } = options;
  return aboutChat(row.place, async () => {
    const [images, made]: [readonly ImageSource[], Picture[]] = [imagesOf(row.messages), []];
    const result: RowExamples = { examples: [], isCut: false };
    for (const { tokens, answers } of sequencesOf(model, row, options)) {
      const pictures: Example["pictures"] = [];
      let [length, rows, seen] = [0, 0, 0];
      for (let at = 0; at < tokens.length && rows < maxLength; at++, rows++) {
        if (tokens[at] === sight?.token) {
          made[pictures.length] ??= await pictureOf(images[pictures.length], sight.framing, signal);
          const picture = made[pictures.length];
          rows += picture.layout.length - 1;
          seen += picture.layout.length;
          if (seen > MOST_PATCHES) break;
          pictures.push({ ...picture, at });
        }
        if (answers[at]) length = at + 1;
      }
      result.isCut ||= length < tokens.length;
      if (length === 0) continue;
      result.examples.push({
        tokens: Int32Array.from(tokens.slice(0, length)),
        answers: Uint8Array.from(answers.slice(0, length)),
        pictures: pictures.filter(({ at }) => at < length),
      });
    }
    return result;
  });
}

/** The one of `examplesOf` that goes furthest, which for most templates has every answer. */
export async function exampleOf(model: DecoderModel, row: ChatRow, options: ExampleOptions = {}): Promise<Example> {
  const example = (await examplesOf(model, row, options)).examples.at(-1);
  if (example) return example;
  const limit = counted(options.maxLength ?? model.parts.config.positions, "token");
  throw new SkiplaneError("CONTEXT_EXCEEDED", `No answer of ${row.place ?? "the chat"} starts within ${limit}.`);
}
