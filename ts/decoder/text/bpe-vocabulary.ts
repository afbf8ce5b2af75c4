import { SkiplaneError } from "../../errors.js";
import type { AddedToken } from "../../text/files.js";
import type { Message, TextStream, Vocabulary } from "../vocabulary.js";
import { AddedTokenFinder } from "./added.js";
import type { Bpe } from "./bpe.js";
import type { ChatTemplate } from "./chat.js";
import { HIDDEN_MARKER, takesParts, templateMessages } from "./parts.js";
import type { Stages } from "./stages.js";
import type { TokenTable } from "./table.js";

/** All that a folder or a GGUF file says of its vocabulary. */
export interface Definition {
  table: TokenTable;
  bpe: Bpe;
  stages: Stages;
  added: readonly AddedToken[];
  startTokens: readonly number[];
  stopTokens: readonly number[];
  chat?: ChatTemplate;
  /** The spelling of the token that stands for an image, if the model sees. */
  marker?: string;
}

export class BpeVocabulary implements Vocabulary {
  readonly size: number;
  readonly stopTokens: readonly number[];
  readonly hasChatTemplate: boolean;
  readonly marker?: string;
  private readonly beforeNormalizing: AddedTokenFinder;
  private readonly afterNormalizing: AddedTokenFinder;
  private knownFingerprint?: string;
  private templateTakesParts?: boolean;

  constructor(private readonly definition: Definition) {
    const { table, added, stopTokens, chat } = definition;
    this.size = table.size;
    this.stopTokens = [...new Set(stopTokens)].filter((id) => table.has(id));
    this.hasChatTemplate = chat !== undefined;
    this.marker = definition.marker;
    this.beforeNormalizing = new AddedTokenFinder(added.filter(({ normalized }) => !normalized));
    this.afterNormalizing = new AddedTokenFinder(
      added
        .filter(({ normalized }) => normalized)
        .map((token) => ({ ...token, content: this.normalize(token.content) })),
    );
  }

  get fingerprint(): string {
    this.knownFingerprint ??= this.definition.table.fingerprint();
    return this.knownFingerprint;
  }

  encode(text: string, { addSpecial }: { addSpecial: boolean }): number[] {
    const ids = addSpecial ? [...this.definition.startTokens] : [];
    this.beforeNormalizing.split(text, ids, (raw, start) => this.encodeBetween(raw, start === 0, (part) => part, ids));
    return ids;
  }

  encodeChat(messages: readonly Message[], variables?: Record<string, unknown>): number[] {
    return this.chatEncoder()(this.renderChat(messages, variables));
  }

  renderChat(messages: readonly Message[], variables?: Record<string, unknown>): string {
    const { chat, table, marker } = this.definition;
    if (!chat) {
      const problem = `The model in ${table.path} has no chat template`;
      throw new SkiplaneError("INVALID_ARGUMENT", `${problem}. Give a plain prompt in place of messages.`);
    }
    this.templateTakesParts ??= marker !== undefined && takesParts(chat, marker);
    return chat.render(templateMessages(messages, marker, this.templateTakesParts), variables);
  }

  chatEncoder(): (text: string) => number[] {
    const { marker, startTokens } = this.definition;
    const restore = (part: string): string => (marker === undefined ? part : part.split(HIDDEN_MARKER).join(marker));
    const [opening, later] = [new Map<string, number[]>(), new Map<string, number[]>()];
    return (text) => {
      const ids: number[] = [];
      this.beforeNormalizing.split(text, ids, (raw, start) => {
        const known = start === 0 ? opening : later;
        const own = known.get(raw) ?? this.encodeBetween(raw, start === 0, restore, []);
        known.set(raw, own);
        for (const id of own) ids.push(id);
      });
      // A template spells out the start token if its model wants one. LLaVA's leave that to the processor.
      return marker === undefined || ids[0] === startTokens[0] ? ids : [...startTokens, ...ids];
    };
  }

  decode(ids: ArrayLike<number>): string {
    const stream = this.stream();
    let text = "";
    for (let i = 0; i < ids.length; i++) text += stream.push(ids[i]);
    return text + stream.end();
  }

  stream(): TextStream {
    const { table } = this.definition;
    const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
    return {
      push: (id) => (table.isText(id) ? decoder.decode(table.bytesOf(id), { stream: true }) : ""),
      end: () => decoder.decode(),
    };
  }

  bytesOf(id: number): Uint8Array {
    return this.definition.table.bytesOf(id).slice();
  }

  /** Appends the ids of a text between added tokens. `restore` changes it once the last of those have been found. */
  private encodeBetween(raw: string, first: boolean, restore: (part: string) => string, ids: number[]): number[] {
    this.afterNormalizing.split(this.normalize(raw), ids, (part, start) =>
      this.encodeFrom(0, restore(part), first && start === 0, ids),
    );
    return ids;
  }

  private normalize(text: string): string {
    return this.definition.stages.normalizers.reduce((result, normalizer) => normalizer(result), text);
  }

  /** Passes `text` through the splitters from `stage` on. */
  private encodeFrom(stage: number, text: string, first: boolean, ids: number[]): void {
    const { stages, bpe } = this.definition;
    if (stage === stages.splitters.length) bpe.encode(text, ids);
    else stages.splitters[stage](text, (word) => this.encodeFrom(stage + 1, word, first, ids), first);
  }
}
