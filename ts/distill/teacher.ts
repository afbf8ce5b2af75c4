// The model's side of a distillation: it reads the rows' answers, or writes its own, and its features become lessons.
import { setMaxListeners } from "node:events";
import { drafters } from "../decoder/drafters.js";
import { finish, generatePieces } from "../decoder/generation.js";
import type { DecoderModel } from "../decoder/model.js";
import { imagesOf } from "../decoder/prompt.js";
import { makeRequest } from "../decoder/request.js";
import { makeOpening } from "../decoder/vision/opening.js";
import { codeOf, messageOf, SkiplaneError } from "../errors.js";
import { runJob } from "../native.js";
import { randomIndex, shuffled } from "../training/sampling.js";
import { aboutChat, type ChatRow, chatAt, hasAnswer } from "../tuning/chats.js";
import { sequencesOf } from "../tuning/examples.js";
import type { DistillSettings } from "./options.js";
import type { Lesson } from "./pool.js";
import { promptOf, type Split } from "./rows.js";
import { TokenCounts } from "./shortlist.js";

/** Of a chat that is read. Attention's cost grows with the square, and later tokens teach nothing new. */
const MOST_TOKENS = 4096;
/** So many rows in turn that teach nothing, or all the rows twice if that is more, end the run. */
const MOST_BARREN = 64;

interface Made {
  lesson: Lesson;
  prompt: ArrayLike<number> & Iterable<number>;
  answer: readonly number[];
}

export class Teacher {
  readonly counts: TokenCounts;
  /** A lesson's number decides its row and its draws, so the order in which they end does not matter. */
  private started = 0;
  private epoch = { number: -1, order: [] as number[] };
  private barren = 0;
  private tooLong?: string;

  constructor(
    private readonly model: DecoderModel,
    private readonly run: number,
    private readonly split: Split,
    private readonly settings: DistillSettings,
  ) {
    this.counts = new TokenCounts(model.tokens, model.parts.vocabulary.stopTokens);
  }

  /** Tries `count` rows, `sequences` at once, or fewer once `goesOn` is false. Nothing is left running. */
  async teach(count: number, goesOn: (lesson: Lesson) => boolean): Promise<Lesson[]> {
    const { sequences, signal: outer } = this.settings;
    const failure = new AbortController();
    const signal = AbortSignal.any([failure.signal, ...(outer ? [outer] : [])]);
    setMaxListeners(0, signal);
    const lessons: Lesson[] = [];
    const first = this.started;
    let end = first + count;
    const work = async (): Promise<void> => {
      while (this.started < end) {
        const made = await this.make(this.started++, signal);
        if (!made) continue;
        this.counts.add(made.prompt, made.answer);
        lessons.push(made.lesson);
        if (!goesOn(made.lesson)) end = 0;
      }
    };
    await Promise.all(Array.from({ length: sequences }, () => work().catch((error) => failure.abort(error))));
    failure.signal.throwIfAborted();
    this.barren = lessons.length > 0 ? 0 : this.barren + this.started - first;
    if (this.barren < Math.max(MOST_BARREN, 2 * this.split.training.length))
      return lessons.sort((a, b) => a.number - b.number);
    const cause = this.tooLong ?? "The model's answers end at once. Give other prompts, or rows with answers.";
    throw new SkiplaneError("INVALID_DATA", `No row gives anything to learn. ${cause}`);
  }

  private rowOf(number: number): Promise<ChatRow> {
    const { training, chats } = this.split;
    const epoch = Math.floor(number / training.length);
    if (this.epoch.number !== epoch)
      this.epoch = { number: epoch, order: shuffled(training, this.settings.seed, epoch + 1) };
    return chatAt(chats, this.epoch.order[number % training.length]);
  }

  /** Nothing for a row that does not fit the context, or has no token to learn. */
  private async make(number: number, signal: AbortSignal): Promise<Made | undefined> {
    const { model } = this;
    const row = await this.rowOf(number);
    const reads = hasAnswer(row) && !this.settings.ownAnswers;
    try {
      const made = await aboutChat(row.place, () =>
        reads ? this.read(number, row, signal) : this.answer(number, row, signal),
      );
      if (made.lesson.tokens > 0) return made;
      await runJob(() => model.native.dropLessons(this.run, Int32Array.of(number)));
    } catch (error) {
      if (codeOf(error) !== "CONTEXT_EXCEEDED") throw error;
      if (!this.tooLong) model.parts.warn(`Skipping the rows that are too long. ${messageOf(error)}`, "TRUNCATED");
      this.tooLong = messageOf(error);
    }
    return undefined;
  }

  private async answer(number: number, row: ChatRow, signal: AbortSignal): Promise<Made> {
    const { model, run } = this;
    const { temperature, reducer, maxTokens, raw } = this.settings;
    const seed = randomIndex(2 ** 32, ~this.settings.seed, number);
    const given = {
      temperature,
      seed,
      reducer,
      signal,
      templateVariables: row.templateVariables,
      drafter: drafters.off(),
    };
    const request = await makeRequest(model, promptOf(model, row, raw), given, maxTokens);
    const options = { ...request.options, lesson: { run, lesson: number } };
    const { tokens, promptTokens } = await finish(generatePieces(model, { ...request, options }));
    // The last token was never read, so it has no feature.
    const learnt = tokens.length - 1;
    return { lesson: { number, rows: promptTokens + learnt, tokens: learnt }, prompt: request.prompt, answer: tokens };
  }

  private async read(number: number, row: ChatRow, signal: AbortSignal): Promise<Made> {
    const { model, run } = this;
    const { reducer, raw } = this.settings;
    const { pictures, config } = model.parts;
    const whole = sequencesOf(model, row, { raw }).at(-1) ?? { tokens: [], answers: [] };
    // Answers before the last image are part of the opening, as they are when the model generates.
    const lastImage = pictures ? whole.tokens.lastIndexOf(pictures.token) : -1;
    const start = whole.answers.indexOf(1, lastImage + 1);
    const asked = start < 0 ? whole.tokens : whole.tokens.slice(0, start);
    const images = imagesOf(row.messages).slice(0, asked.filter((token) => token === pictures?.token).length);
    const seen = await makeOpening(model, { tokens: asked, images }, asked, { reducer, signal }, 1);
    const patches = seen?.opening.pictures.reduce((sum, { layout }) => sum + layout.length - 1, 0) ?? 0;
    const length = Math.min(whole.tokens.length, MOST_TOKENS, config.positions - patches);
    if (start >= length)
      throw new SkiplaneError("CONTEXT_EXCEEDED", `No answer starts within ${Math.max(0, length)} tokens.`);

    const tokens = Int32Array.from(whole.tokens.slice(0, length));
    const answers = Uint8Array.from(whole.answers.slice(0, length)).fill(0, 0, asked.length);
    const answer = whole.tokens.filter((_, index) => answers[index] === 1);
    const teach = () => model.native.teach(run, number, tokens, answers, seen?.opening);
    if (answer.length > 0) await Promise.all([seen?.prepare(), runJob(teach, signal)]);
    return { lesson: { number, rows: length + patches, tokens: answer.length }, prompt: asked, answer };
  }
}
