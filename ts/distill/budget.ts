// How far a run has come, by its clock or by its steps, and what it can still afford.
import { type DistillSettings, USUAL_MINUTES } from "./options.js";

const WARMUP_STEPS = 50;

/** Work that has been done. */
export class Tally {
  tokens = 0;
  seconds = 0;

  add(tokens: number, seconds: number): void {
    this.tokens += tokens;
    this.seconds += seconds;
  }

  get secondsPerToken(): number {
    return this.seconds / this.tokens;
  }
}

export class Budget {
  step = 0;
  readonly taught = new Tally();
  readonly learnt = new Tally();
  private readonly started: number;
  private readonly allowed: number;

  /** `clock` is in seconds. */
  constructor(
    private readonly settings: Pick<DistillSettings, "minutes" | "steps" | "reuse">,
    readonly clock = (): number => performance.now() / 1000,
  ) {
    this.started = clock();
    this.allowed = 60 * (settings.minutes ?? USUAL_MINUTES);
  }

  get seconds(): number {
    return this.clock() - this.started;
  }

  get share(): number {
    const { steps } = this.settings;
    if (steps === 0) return 1;
    return Math.min(1, steps === undefined ? this.seconds / this.allowed : this.step / steps);
  }

  /** The tokens that the remaining steps will learn, if the pool has `owed` of them. Not before the first step. */
  private tokensLeft(owed: number): number {
    const { steps, reuse } = this.settings;
    if (steps !== undefined) return ((steps - this.step) * this.learnt.tokens) / this.step;
    const seconds = Math.max(0, this.allowed - this.seconds);
    const cost = this.learnt.secondsPerToken;
    return Math.min(seconds / cost, owed + (seconds - owed * cost) / (cost + this.taught.secondsPerToken / reuse));
  }

  /** The tokens of further lessons that the run has time to make, and to learn `reuse` times. */
  tokensToTeach(owed: number): number {
    return this.step === 0 ? 0 : Math.max(0, this.tokensLeft(owed) - owed) / this.settings.reuse;
  }

  /** Of the peak rate. It falls with the steps and not the clock, since most lessons are made early. */
  rateShare(owed: number): number {
    const { step } = this;
    const expected = step === 0 ? Infinity : step * (1 + this.tokensLeft(owed) / this.learnt.tokens);
    const steps = this.settings.steps ?? Math.max(expected, step + 1);
    return Math.min(1, (step + 1) / Math.min(WARMUP_STEPS, steps / 10)) * (1 - step / steps);
  }
}
