// The rows that a draft is distilled on, and the prompts in them.
import type { DecoderModel } from "../decoder/model.js";
import type { Prompt } from "../decoder/options.js";
import { imagesOf } from "../decoder/prompt.js";
import { SkiplaneError } from "../errors.js";
import { shuffled } from "../training/sampling.js";
import { type ChatRow, type ChatRows, checkChats, isAnswer } from "../tuning/chats.js";
import { spellingOf } from "../tuning/turns.js";
import { counted } from "../wording.js";
import type { DistillSettings } from "./options.js";

/** A text is a user's message. */
export type DistillRows = ChatRows | readonly (string | ChatRow)[];

const MOST_HELD_BACK = 16;

export interface Split {
  chats: ChatRows;
  /** Indices of `chats`. */
  training: number[];
  heldBack: number[];
}

export function splitRows(rows: DistillRows, { holdBack, seed }: DistillSettings): Split {
  checkChats(rows as ChatRows);
  const at = async (index: number): Promise<ChatRow> => {
    const row = await rows.at(index);
    return typeof row === "string" ? { messages: [{ role: "user", content: row }] } : (row as ChatRow);
  };
  const { length } = rows;
  const held = holdBack ?? Math.min(MOST_HELD_BACK, Math.ceil(length / 10));
  if (held >= length) {
    const problem = `Expected a row to learn from besides the ${counted(held, "row")} held back`;
    throw new SkiplaneError("INVALID_DATA", `${problem}, but got ${length} in all. Give more rows.`);
  }
  const order = shuffled(
    Array.from({ length }, (_, index) => index),
    seed,
    0,
  );
  return { chats: { length, at }, heldBack: order.slice(0, held), training: order.slice(held) };
}

/** What comes before the row's last answer, or all of a row that has none. */
export function promptOf({ parts: { vocabulary } }: DecoderModel, row: ChatRow, isRaw: boolean): Prompt {
  const last = row.messages.findLastIndex(isAnswer);
  const messages = last < 0 ? row.messages : row.messages.slice(0, last);
  if (vocabulary.hasChatTemplate && !isRaw) return messages;
  const turns = [...spellingOf(vocabulary, true).turnsOf([...messages, { role: "assistant", content: "" }], {})];
  return { text: turns[turns.length - 1].prompt, images: imagesOf(messages) };
}
