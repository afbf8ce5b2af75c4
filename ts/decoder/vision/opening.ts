// The start of a prompt, up to the first answer after its last image, in the engine's terms.
import { createHash } from "node:crypto";
import type { Opening } from "../../../lib/vision.js";
import { SkiplaneError } from "../../errors.js";
import type { ImageSource } from "../../images/decode.js";
import type { Reducer } from "../../tokens/reducers.js";
import { counted, grouped } from "../../wording.js";
import type { DecoderModel } from "../model.js";
import type { GenerateOptions, Prompt } from "../options.js";
import { cannotSee, checkContext, imagesOf, isChat } from "../prompt.js";
import { imagesOfMessage, textOfMessage } from "../text/parts.js";
import type { Message } from "../vocabulary.js";
import { packSettings } from "./packing.js";
import { MOST_PATCHES, type Pictures, type PreparedPicture } from "./pictures.js";
import { resolveReducer } from "./reducers.js";
import type { PictureShape } from "./report.js";

export type OpeningOptions = Pick<GenerateOptions, "reducer" | "kvPack" | "templateVariables" | "signal">;

export interface PreparedOpening {
  opening: Opening;
  shapes: PictureShape[];
  /** Queues what must come just before the job that reads it. */
  prepare(): Promise<unknown>;
}

/** The opening's tokens, and what a reducer takes to be asked. */
interface Extent {
  length: number;
  question: string;
}

function chatExtent(
  { parts }: DecoderModel,
  messages: readonly Message[],
  tokens: readonly number[],
  { reducer, templateVariables }: OpeningOptions,
  isScored: boolean,
): Extent {
  const lastImage = messages.findLastIndex((message) => imagesOfMessage(message).length > 0);
  const isAnswer = ({ role }: Message, index: number): boolean => role === "assistant" && index > lastImage;
  const latest = isScored ? messages.findLastIndex(isAnswer) : -1;
  const end = reducer?.followUp === "choose-again" ? latest : messages.findIndex(isAnswer);
  const asked = end < 0 ? messages : messages.slice(0, end);
  const question = textOfMessage(asked.findLast(({ role }) => role === "user") ?? messages[lastImage]);
  if (end < 0) return { length: tokens.length, question };
  // A template may spell the start of an answer in another way once the answer is there.
  const earlier = parts.vocabulary.encodeChat(asked, templateVariables);
  const differs = earlier.findIndex((token, index) => token !== tokens[index]);
  return { length: differs < 0 ? earlier.length : differs, question };
}

/** The question is what follows the last image, or else all the text. */
function rawExtent({ parts }: DecoderModel, tokens: readonly number[], last: number, isScored: boolean): Extent {
  const after = parts.vocabulary.decode(tokens.slice(last + 1)).trim();
  return { length: isScored ? 0 : tokens.length, question: after || parts.vocabulary.decode(tokens).trim() };
}

/** Stops at the first image that is too much. Without a reducer, the rows must fit the context with `wanted` more. */
async function preparePictures(
  model: DecoderModel,
  pictures: Pictures,
  images: readonly ImageSource[],
  { tokens, wanted }: { tokens: number; wanted: number },
  { reducer, signal }: OpeningOptions,
): Promise<PreparedPicture[]> {
  const prepared: PreparedPicture[] = [];
  let [patches, rows] = [0, tokens];
  for (const image of images) {
    const picture = await pictures.prepare(image, signal);
    prepared.push(picture);
    patches += picture.patches;
    rows += picture.layout.length - 1;
    const these = prepared.length < images.length ? `first ${counted(prepared.length, "image")}` : "images";
    if (patches > MOST_PATCHES) {
      const problem = `A prompt may have ${grouped(MOST_PATCHES)} patches, but with its ${these} it has ${grouped(patches)}`;
      throw new SkiplaneError("INVALID_ARGUMENT", `${problem}. Give fewer images.`);
    }
    if (!reducer) checkContext(model, rows, wanted, `with its ${these} the prompt has`);
  }
  return prepared;
}

/** Without one, it is the reducer that the model was trained with. */
export function reducerFor(model: DecoderModel, given: Reducer | null | undefined): Reducer | undefined {
  return given === undefined ? model.parts.reducer : (given ?? undefined);
}

/**
 * Nothing for a prompt without images. `tokens` are from `encodePrompt`, and `wanted` more are to be generated. With
 * none wanted the text is to be scored, so the opening of a raw one ends with the token after its last image.
 */
export async function makeOpening(
  model: DecoderModel,
  prompt: Prompt,
  tokens: readonly number[],
  given: OpeningOptions,
  wanted: number,
): Promise<PreparedOpening | undefined> {
  const options = { ...given, reducer: reducerFor(model, given.reducer) };
  const { reducer, kvPack, signal } = options;
  const [{ pictures }, images] = [model.parts, imagesOf(prompt)];
  if (!pictures && (reducer || kvPack)) throw cannotSee(model, reducer ? "a reducer" : "kvPack");
  if (!pictures || images.length === 0) return undefined;

  const places = tokens.flatMap((token, index) => (token === pictures.token ? [index] : []));
  const last = places[places.length - 1];
  const { question, ...extent } = isChat(prompt)
    ? chatExtent(model, prompt, tokens, options, wanted === 0)
    : rawExtent(model, tokens, last, wanted === 0);
  const length = Math.max(extent.length, last + 2);
  if (length > tokens.length)
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      "Expected some text after the prompt's last image, if only a line break.",
    );
  if (wanted === 0 && length === tokens.length)
    throw new SkiplaneError("INVALID_ARGUMENT", "Expected something to score after the images, such as an answer.");

  const prepared = await preparePictures(model, pictures, images, { tokens: tokens.length, wanted }, options);
  const patches = prepared.reduce((sum, picture) => sum + picture.patches, 0);
  const newlines = prepared.reduce((sum, { layout }) => sum + layout.length, 0) - patches;
  const context = { patches, textTokens: length - images.length + newlines, question, signal };
  const resolved = reducer && (await resolveReducer(model, reducer, context));
  const pack = kvPack && packSettings(kvPack);
  const key = createHash("sha256")
    .update(JSON.stringify([tokens.slice(0, length), prepared.map(({ hash }) => hash), resolved?.key, pack]))
    .digest("hex");
  const placed = prepared.map(({ pixels, layout }, index) => ({ pixels, layout, at: places[index] }));
  return {
    opening: { key, length, pictures: placed, reducer: resolved?.spec, pack },
    shapes: prepared.map(({ shape }) => shape),
    prepare: async () => resolved?.prepare(),
  };
}
