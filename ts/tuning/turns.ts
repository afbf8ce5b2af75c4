// A chat's answers as texts, each with the prompt that `generate` would make for it.
import { textOfMessage } from "../decoder/text/parts.js";
import type { Message, Vocabulary } from "../decoder/vocabulary.js";
import { isAnswer } from "./chats.js";

export interface Turn {
  /** The answer's place among the messages. */
  index: number;
  prompt: string;
  /** Without the token that ends it. */
  answer: string;
}

/** How a model's chats are spelled out. */
export interface Spelling {
  /** Ends each answer. */
  endToken?: number;
  turnsOf(messages: readonly Message[], variables: Record<string, unknown>): Iterable<Turn>;
  /** Makes an encoder for the texts of one chat. */
  encoder(): (text: string) => number[];
}

/** Stands for a text. Unicode keeps these characters for such use. */
const blank = (number: number): string => `\ufdd2${number}\ufdd3`;
const BLANKS = /\ufdd2(\d+)\ufdd3/g;
const MOST_OUTLINES = 256;
/** An outline's size is quadratic in this. */
const MOST_OUTLINED_MESSAGES = 64;
const ANSWERED = { add_generation_prompt: false };

const spellingOfToken = (vocabulary: Vocabulary, token: number | undefined): string =>
  token === undefined ? "" : Buffer.from(vocabulary.bytesOf(token)).toString();

/** The texts as they are, with a marker and a line break for each image, and the end of text after each answer. */
function rawSpelling(vocabulary: Vocabulary): Spelling {
  const [endToken] = vocabulary.stopTokens;
  const image = `${vocabulary.marker}\n`;
  const textOf = ({ content }: Message): string =>
    typeof content === "string"
      ? content
      : content
          .map((part) => (part.type === "text" ? part.text : image.repeat(Object(part).frames?.length ?? 1)))
          .join("");
  return {
    endToken,
    *turnsOf(messages) {
      let prompt = "";
      for (const [index, message] of messages.entries()) {
        if (isAnswer(message, index)) yield { index, prompt, answer: textOf(message) };
        prompt += textOf(message) + (message.role === "assistant" ? spellingOfToken(vocabulary, endToken) : "");
      }
    },
    encoder: () => (text) => vocabulary.encode(text, { addSpecial: true }),
  };
}

/** What the template makes of a chat whose texts are blanks. The turns are added as they are needed. */
interface Outline {
  whole: string;
  turns: Turn[];
}

class TemplateSpelling implements Spelling {
  readonly endToken?: number;
  /** The spelling of `endToken`, if the template writes it. LLaVA 1.5's does not. */
  private readonly end?: string;
  /** The white space that the template puts between a prompt and its answer. */
  private readonly lead: string;
  private readonly outlines = new Map<string, Outline>();

  constructor(private readonly vocabulary: Vocabulary) {
    const probe = [
      { role: "user", content: "Hello" },
      { role: "assistant", content: blank(0) },
    ];
    const [before, after = ""] = vocabulary.renderChat(probe, ANSWERED).split(blank(0));
    const closing = vocabulary.encode(after, { addSpecial: false });
    const written =
      closing.find((token) => vocabulary.stopTokens.includes(token)) ??
      closing.find((token) => vocabulary.decode([token]) === "");
    this.endToken = written ?? vocabulary.stopTokens[0];
    this.end = written === undefined ? undefined : spellingOfToken(vocabulary, written);
    const prompt = vocabulary.renderChat(probe.slice(0, 1));
    this.lead = before.trimEnd().at(-1) === prompt.at(-1) ? before.slice(before.trimEnd().length) : "";
  }

  encoder(): (text: string) => number[] {
    return this.vocabulary.chatEncoder();
  }

  /** Chats of one shape share an outline, so each is rendered once, to check that the template only copies its texts. */
  *turnsOf(messages: readonly Message[], variables: Record<string, unknown>): Iterable<Turn> {
    const answers = messages.flatMap((message, index) => (isAnswer(message, index) ? [index] : []));
    const outlined =
      answers.length > 1 && messages.length <= MOST_OUTLINED_MESSAGES ? this.outlined(messages, variables) : undefined;
    for (const index of answers) yield outlined ? outlined(index) : this.turnAt(messages, index, variables);
  }

  private outlined(
    messages: readonly Message[],
    variables: Record<string, unknown>,
  ): ((index: number) => Turn) | undefined {
    const texts: string[] = [];
    const hide = (text: string): string => blank(texts.push(text) - 1);
    const blanked = messages.map(({ content, ...rest }): Message => {
      if (typeof content === "string") return { ...rest, content: hide(content) };
      const parts = content.flatMap((part): Exclude<Message["content"], string> => {
        if (part.type === "text") return [{ type: "text", text: hide(part.text) }];
        return Array.from({ length: part.type === "video" ? part.frames.length : 1 }, () => ({
          type: "image",
          image: "",
        }));
      });
      return { ...rest, content: parts };
    });
    // A template may trim a text in some places only.
    if (texts.some((text) => text === "" || text !== text.trim())) return undefined;
    const render = (chat: readonly Message[]): string =>
      this.vocabulary.renderChat(chat, { ...variables, ...ANSWERED });
    const [whole, key] = [render(messages), JSON.stringify([blanked, variables])];
    const outline = this.outlines.get(key) ?? { whole: render(blanked), turns: [] };
    if (this.outlines.size >= MOST_OUTLINES) this.outlines.clear();
    this.outlines.set(key, outline);
    const fill = (text: string): string => text.replace(BLANKS, (_, number) => texts[number]);
    if (fill(outline.whole) !== whole) return undefined;
    return (index) => {
      outline.turns[index] ??= this.turnAt(blanked, index, variables);
      return { index, prompt: fill(outline.turns[index].prompt), answer: fill(outline.turns[index].answer) };
    };
  }

  private turnAt(messages: readonly Message[], index: number, variables: Record<string, unknown>): Turn {
    const { vocabulary, end } = this;
    const prompt = vocabulary.renderChat(messages.slice(0, index), variables);
    const answered = vocabulary.renderChat(messages.slice(0, index + 1), { ...variables, ...ANSWERED });
    if (answered.startsWith(prompt)) {
      const rest = answered.slice(prompt.length);
      const at = end === undefined ? -1 : rest.lastIndexOf(end);
      return { index, prompt, answer: at < 0 ? rest.trimEnd() : rest.slice(0, at) };
    }
    // The prompt may have begun the answer, as with "<think>", or the template moves the system's turn.
    let shared = 0;
    while (prompt[shared] === answered[shared]) shared++;
    const [begun, text] = [prompt.slice(shared).trimStart(), textOfMessage(messages[index])];
    return { index, prompt, answer: begun && text.startsWith(begun) ? text.slice(begun.length) : this.lead + text };
  }
}

const spellings = new WeakMap<Vocabulary, Spelling>();

export function spellingOf(vocabulary: Vocabulary, isRaw = false): Spelling {
  if (isRaw || !vocabulary.hasChatTemplate) return rawSpelling(vocabulary);
  const spelling = spellings.get(vocabulary) ?? new TemplateSpelling(vocabulary);
  spellings.set(vocabulary, spelling);
  return spelling;
}
