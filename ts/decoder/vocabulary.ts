// What a decoder needs of its tokenizer and chat template.

import type { ImageSource } from "../images/decode.js";

/** An image is a file's path, or its bytes. A video is read as its frames, one image after another. */
export type MessagePart =
  | { type: "text"; text: string }
  | { type: "image"; image: ImageSource }
  | { type: "video"; frames: readonly ImageSource[] };

export interface Message {
  role: string;
  content: string | readonly MessagePart[];
}

/** Turns ids into text as they come. Joined, the pieces equal `decode` of all the ids. */
export interface TextStream {
  /** Holds back the bytes of a character that is not yet whole. */
  push(id: number): string;
  /** What was held back. Broken bytes become U+FFFD. */
  end(): string;
}

export interface Vocabulary {
  /** One more than the largest id. */
  readonly size: number;
  /** Equal for two vocabularies whose ids mean the same, whether they came from a folder or a GGUF file. */
  readonly fingerprint: string;
  /** The tokens that end a text or a turn. */
  readonly stopTokens: readonly number[];
  readonly hasChatTemplate: boolean;
  /** The spelling of the token that stands for an image, if the model sees. */
  readonly marker?: string;
  /** Special tokens that are spelled out in the text are read as such. `addSpecial` adds what the model starts a text with. */
  encode(text: string, options: { addSpecial: boolean }): number[];
  /**
   * The conversation under the chat template, up to where the assistant begins. `variables` go to the template. Each
   * image is one token, and a `marker` that a message spells out is plain text.
   */
  encodeChat(messages: readonly Message[], variables?: Record<string, unknown>): number[];
  /** The two halves of `encodeChat`. An encoder is for texts that start alike, and remembers their parts. */
  renderChat(messages: readonly Message[], variables?: Record<string, unknown>): string;
  chatEncoder(): (text: string) => number[];
  /** As the continuation of a text, so no leading space is dropped. Control tokens and unknown ids give nothing. */
  decode(ids: ArrayLike<number>): string;
  stream(): TextStream;
  /** A token's own bytes; for a control token, its spelling. */
  bytesOf(id: number): Uint8Array;
}
