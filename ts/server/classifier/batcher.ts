// Turns requests into batches as they arrive. No timer holds a row back: a batch is whatever came while the engine ran.
import { Refusal } from "../refusal.js";

/** Fills the engine's kernels, yet keeps a short request's wait behind a long one short. */
const BATCH_TOKENS = 2048;
/** One call computes while the next waits behind it, so that the engine never waits for the event loop. */
const MOST_CALLS = 2;

export interface BatchObserver<Answer> {
  onBatch(rows: number, truncated: number): void;
  onLayers(rowsPerLayer: Int32Array): void;
  onAnswer(answer: Answer): void;
  onAbandoned(rows: number): void;
}

interface Request<Input, Answer> {
  inputs: readonly Input[];
  answers: Answer[];
  /** How many inputs have gone into a batch, and how many have come out. */
  admitted: number;
  answered: number;
  hasLeft(): boolean;
  /** Only the first call counts. */
  settle(failure?: unknown): void;
  isSettled: boolean;
}

export interface Row<Input, Answer> {
  request: Request<Input, Answer>;
  index: number;
}

/** What runs a batcher's rows. Each row that it admits reaches its `StageListener` once. */
export interface Stage<Input, Answer> {
  /** An estimate will do. */
  tokensOf(input: Input): number;
  admit(rows: Row<Input, Answer>[]): Promise<void>;
  /** Runs the rows that wait in it for later batches, if there are any. */
  finish?(): Promise<void> | undefined;
  /** Runs these apart from all others, and rejects with the cause of a failure. */
  runAlone(inputs: Input[]): Promise<Answer[]>;
}

export interface StageListener<Input, Answer> extends Pick<BatchObserver<Answer>, "onBatch" | "onLayers"> {
  onAnswer(row: Row<Input, Answer>, answer: Answer): void;
  /** A shared batch failed, and these rows will get no answer from it. */
  onLost(rows: Row<Input, Answer>[]): void;
}

export type StageMaker<Input, Answer> = (listener: StageListener<Input, Answer>) => Stage<Input, Answer>;

export function inputsOf<Input, Answer>(rows: readonly Row<Input, Answer>[]): Input[] {
  return rows.map(({ request, index }) => request.inputs[index]);
}

export class Batcher<Input, Answer> {
  /** The requests with inputs still to admit, in turn. */
  private readonly waiting = new Set<Request<Input, Answer>>();
  /** The requests whose answers are yet to be sent. */
  private readonly complete: Request<Input, Answer>[] = [];
  private readonly stage: Stage<Input, Answer>;
  private calls = 0;
  private isScheduled = false;

  constructor(
    makeStage: StageMaker<Input, Answer>,
    private readonly observer: BatchObserver<Answer>,
  ) {
    this.stage = makeStage({
      onBatch: (rows, truncated) => observer.onBatch(rows, truncated),
      onLayers: (rowsPerLayer) => observer.onLayers(rowsPerLayer),
      onAnswer: (row, answer) => this.answer(row, answer),
      onLost: (rows) => this.answerApart(rows),
    });
  }

  /** Whether the engine has work of it, which may outlast a request that failed. */
  get isBusy(): boolean {
    return this.calls > 0;
  }

  /** Takes at least one input. Once `hasLeft` is true, no more of them are admitted. */
  submit(inputs: readonly Input[], hasLeft: () => boolean): Promise<Answer[]> {
    return new Promise((resolve, reject) => {
      const settle = (failure?: unknown): void => {
        if (request.isSettled) return;
        request.isSettled = true;
        this.waiting.delete(request);
        if (request.answered === inputs.length) resolve(request.answers);
        else reject(failure);
      };
      const answers = new Array<Answer>(inputs.length);
      const request = { inputs, answers, admitted: 0, answered: 0, hasLeft, settle, isSettled: false };
      this.waiting.add(request);
      this.schedule();
    });
  }

  /** Waits for the event loop to read every request that has arrived. */
  private schedule(): void {
    if (this.isScheduled) return;
    this.isScheduled = true;
    setImmediate(() => {
      this.isScheduled = false;
      this.admitWaiting();
      // With nothing arriving, survivors have nobody to wait for.
      const finishing = this.calls === 0 && this.stage.finish?.();
      if (finishing) this.track(finishing);
      for (const request of this.complete.splice(0)) request.settle();
    });
  }

  private admitWaiting(): void {
    while (this.calls < MOST_CALLS && this.waiting.size > 0) {
      const rows = this.nextBatch();
      if (rows.length > 0) this.track(this.stage.admit(rows));
    }
  }

  private track(call: Promise<void>): void {
    this.calls++;
    const done = (): void => {
      this.calls--;
      // The engine gets its next batch first, and computes while the answers are written.
      this.admitWaiting();
      this.schedule();
    };
    call.then(done, done);
  }

  /** A request that does not fit goes to the back with its remaining inputs, so a long one starves nobody. */
  private nextBatch(): Row<Input, Answer>[] {
    const rows: Row<Input, Answer>[] = [];
    let room = BATCH_TOKENS;
    for (const request of this.waiting) {
      const { inputs } = request;
      if (request.hasLeft()) {
        this.observer.onAbandoned(inputs.length - request.admitted);
        request.settle(new Refusal("CLIENT_LEFT", "The client left before its answer."));
        continue;
      }
      for (; room > 0 && request.admitted < inputs.length; request.admitted++) {
        rows.push({ request, index: request.admitted });
        room -= this.stage.tokensOf(inputs[request.admitted]);
      }
      this.waiting.delete(request);
      if (request.admitted < inputs.length) this.waiting.add(request);
      if (room <= 0) break;
    }
    return rows;
  }

  private answer({ request, index }: Row<Input, Answer>, answer: Answer): void {
    request.answers[index] = answer;
    if (++request.answered === request.inputs.length) this.complete.push(request);
    this.observer.onAnswer(answer);
  }

  /** After a shared batch fails, each request's rows run alone, so that only the one at fault fails. */
  private answerApart(rows: readonly Row<Input, Answer>[]): void {
    for (const request of new Set(rows.map((row) => row.request))) {
      if (request.isSettled) continue;
      const own = rows.filter((row) => row.request === request);
      const answered = this.stage.runAlone(inputsOf(own)).then((answers) => {
        for (const [index, row] of own.entries()) this.answer(row, answers[index]);
      });
      this.track(answered.catch(request.settle));
    }
  }
}
