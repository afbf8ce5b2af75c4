// A prompt's tokens and images, checked against the model.
import { SkiplaneError } from "../errors.js";
import type { ImageSource } from "../images/decode.js";
import { counted, grouped } from "../wording.js";
import type { DecoderModel } from "./model.js";
import type { Prompt } from "./options.js";
import { imagesOfMessage } from "./text/parts.js";
import type { Message } from "./vocabulary.js";

const MOST_IMAGES = 256;

export const isChat = (prompt: Prompt): prompt is readonly Message[] => Array.isArray(prompt);

export function imagesOf(prompt: Prompt): readonly ImageSource[] {
  if (typeof prompt === "string") return [];
  return isChat(prompt) ? prompt.flatMap(imagesOfMessage) : (prompt.images ?? []);
}

/** `wanted` completes "so it cannot take ...". */
export function cannotSee({ parts }: DecoderModel, wanted: string): SkiplaneError {
  const problem = `The model ${parts.name} reads only text, so it cannot take ${wanted}`;
  return new SkiplaneError("INVALID_ARGUMENT", `${problem}. Load a LLaVA model.`);
}

function tokensOf({ parts }: DecoderModel, prompt: Prompt, variables?: Record<string, unknown>): readonly number[] {
  if (isChat(prompt)) return parts.vocabulary.encodeChat(prompt, variables);
  if (typeof prompt !== "string" && "tokens" in prompt) return prompt.tokens;
  return parts.vocabulary.encode(typeof prompt === "string" ? prompt : prompt.text, { addSpecial: true });
}

export function checkImages(model: DecoderModel, images: number): void {
  if (images > 0 && !model.parts.pictures) throw cannotSee(model, "images");
  if (images <= MOST_IMAGES) return;
  const problem = `Expected at most ${MOST_IMAGES} images and frames in a prompt, got ${grouped(images)}`;
  throw new SkiplaneError("INVALID_ARGUMENT", `${problem}.`);
}

export function checkMarkers(
  { parts }: DecoderModel,
  tokens: readonly number[],
  images: number,
  ofChat: boolean,
): void {
  const markers = tokens.filter((token) => token === parts.pictures?.token).length;
  if (markers === images) return;
  const found = `${counted(markers, `${parts.vocabulary.marker} marker`)} for ${counted(images, "image")}`;
  throw new SkiplaneError(
    "INVALID_ARGUMENT",
    ofChat
      ? `The chat template made ${found}. It may not show the images of every role.`
      : `The prompt has ${found}. Give { text, images }, with one marker for each image.`,
  );
}

/** Each image is one token. */
export function encodePrompt(
  model: DecoderModel,
  prompt: Prompt,
  variables?: Record<string, unknown>,
): readonly number[] {
  const images = imagesOf(prompt).length;
  checkImages(model, images);
  const tokens = tokensOf(model, prompt, variables);
  // Ids that come without `images` are read as they are.
  const isBare = typeof prompt !== "string" && "tokens" in prompt && !prompt.images;
  if (model.parts.pictures && !isBare) checkMarkers(model, tokens, images, isChat(prompt));
  return tokens;
}

/** `subject` has the `given` tokens, and `wanted` are to follow. */
export function checkContext({ parts }: DecoderModel, given: number, wanted: number, subject = "the text has"): void {
  if (given === 0)
    throw new SkiplaneError("INVALID_ARGUMENT", "Expected a text with at least one token, but it is empty.");
  const { positions } = parts.config;
  if (given + wanted <= positions) return;
  throw new SkiplaneError(
    "CONTEXT_EXCEEDED",
    `The model's context length is ${counted(positions, "token")}, but ${subject} ${grouped(given)}` +
      (given < positions
        ? ` and ${grouped(wanted)} more were asked for. Shorten it, or ask for fewer.`
        : ". Shorten it."),
  );
}
