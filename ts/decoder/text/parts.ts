// Messages with parts, as a chat template wants them.

import type { ImageSource } from "../../images/decode.js";
import type { Message, MessagePart } from "../vocabulary.js";
import type { ChatTemplate } from "./chat.js";

/** Takes the place of a marker that a message spells out, so that it is no image. Unicode keeps these for such use. */
export const HIDDEN_MARKER = "\ufdd0\ufdd1";

/** Where a text has its images, unless the model spells it otherwise. */
export const USUAL_MARKER = "<image>";

/** A text's parts, with `next` in the place of each marker. */
export function partsAround(text: string, marker: string, next: () => MessagePart): MessagePart[] {
  return text.split(marker).flatMap((piece, index) => {
    // A chat template puts its own line break after an image.
    const words = index > 0 ? piece.replace(/^\n/, "") : piece;
    return [...(index > 0 ? [next()] : []), ...(words === "" ? [] : [{ type: "text", text: words } as const])];
  });
}

const partsOf = ({ content }: Message): readonly MessagePart[] =>
  typeof content === "string" ? [{ type: "text", text: content }] : content;

const imagesOfPart = (part: MessagePart): readonly ImageSource[] =>
  part.type === "text" ? [] : part.type === "image" ? [part.image] : part.frames;

export const imagesOfMessage = (message: Message): ImageSource[] => partsOf(message).flatMap(imagesOfPart);

export const textOfMessage = (message: Message): string =>
  partsOf(message)
    .flatMap((part) => (part.type === "text" ? [part.text] : []))
    .join("\n");

/** Whether the template places images itself. One that came with the language model knows only texts. */
export function takesParts(template: ChatTemplate, marker: string): boolean {
  const content = [{ type: "image" }, { type: "text", text: "Hello" }];
  try {
    return template.render([{ role: "user", content }]).includes(marker);
  } catch {
    return false;
  }
}

/** The template never sees an image's path or bytes. Without `asParts`, a message's parts are the lines of one text. */
export function templateMessages(messages: readonly Message[], marker: string | undefined, asParts: boolean): object[] {
  const shown = (part: MessagePart): { type: string; text?: string }[] =>
    part.type === "text"
      ? [{ type: "text", text: marker ? part.text.replaceAll(marker, HIDDEN_MARKER) : part.text }]
      : imagesOfPart(part).map(() => ({ type: "image" }));
  return messages.map((message) => {
    const parts = partsOf(message).flatMap(shown);
    return { ...message, content: asParts ? parts : parts.map(({ text }) => text ?? marker).join("\n") };
  });
}
