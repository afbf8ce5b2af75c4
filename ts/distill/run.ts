// The steps of a distillation, and when the model makes more lessons for them.

import { shortlistOf } from "../decoder/draft/open.js";
import type { DecoderModel } from "../decoder/model.js";
import { SkiplaneError, throwIfAborted } from "../errors.js";
import { callNative, runJob } from "../native.js";
import { splitIntoParts } from "../tuning/parts.js";
import { Budget } from "./budget.js";
import type { DistillProgress, DistillSettings } from "./options.js";
import { type Lesson, LessonPool } from "./pool.js";
import { usualShortlist } from "./shortlist.js";
import type { Teacher } from "./teacher.js";

/** The paper's, and EAGLE's clipping. */
const ADAMW = {
  name: "adamw",
  headRateScale: 1,
  beta1: 0.9,
  beta2: 0.95,
  epsilon: 1e-8,
  weightDecay: 0,
  clipNorm: 0.5,
} as const;
/** A step's activations are those of one part. */
const PART_ROWS = 2048;
/** In `sequences`. The passes at a wave's end are partly empty, so a wave that can wait is not a small one. */
const [SMALL_WAVE, LARGE_WAVE] = [4, 16];
/** The shortlist is chosen again when the lessons have grown by this factor. */
const SHORTLIST_GROWTH = 1.25;
const MOST_FAILED_STEPS = 5;
const LOSS_MEMORY = 20;

export function usualRate(width: number): number {
  return Math.min(1e-2, 1.2 / width);
}

function partsOf(batch: readonly Lesson[]): Int32Array[] {
  const parts = splitIntoParts(batch, ({ rows }) => rows, PART_ROWS);
  return parts.map((part) => Int32Array.from(part, ({ number }) => number));
}

export class DistillRun {
  readonly budget: Budget;
  lessons = 0;
  loss?: number;
  private readonly pool: LessonPool;
  /** The rows that the pool may hold. */
  private readonly capacity: number;
  private taughtRows = 0;
  private listed?: { tokens: Int32Array; taught: number };
  private failedSteps = 0;

  constructor(
    private readonly model: DecoderModel,
    private readonly run: number,
    private readonly teacher: Teacher,
    private readonly settings: DistillSettings,
  ) {
    const { reuse, seed, poolMegabytes, precision } = settings;
    this.budget = new Budget(settings);
    this.pool = new LessonPool(reuse, seed);
    const kept = precision === "auto" ? callNative(() => model.native.runtime()).trainingPrecision : precision;
    // An embedding and a feature for each row.
    const rowBytes = 2 * model.parts.config.width * (kept === "bf16" ? 2 : 4);
    this.capacity = reuse === 1 ? 0 : (poolMegabytes * 2 ** 20) / rowBytes;
  }

  /** The one that the latest step used. */
  get shortlist(): Int32Array {
    return this.listed?.tokens ?? this.commonest();
  }

  /** Lessons come as early as there is room for them, so that each one's uses are far apart. */
  async finish(): Promise<void> {
    const { budget, settings } = this;
    while (budget.share < 1 || (budget.step === 0 && settings.steps !== 0)) {
      throwIfAborted(settings.signal);
      const wave = this.nextWave();
      await (wave > 0 ? this.teach(wave) : this.learn());
    }
  }

  report(phase: DistillProgress["phase"]): void {
    const { share, step, taught } = this.budget;
    this.settings.onProgress?.({ phase, share, step, tokens: taught.tokens, loss: this.loss });
  }

  /** How many lessons to make now. */
  private nextWave(): number {
    const { budget, pool, lessons } = this;
    const { sequences, batchTokens } = this.settings;
    if (lessons === 0) return sequences;
    const affordable = (budget.tokensToTeach(pool.owed) * lessons) / budget.taught.tokens;
    const fitting = ((this.capacity - pool.rows) * lessons) / this.taughtRows;
    const wanted = Math.floor(Math.min(affordable, fitting, LARGE_WAVE * sequences));
    if (pool.owed < batchTokens && budget.share < 1) return Math.max(wanted, sequences);
    return wanted >= SMALL_WAVE * sequences ? wanted : 0;
  }

  private async teach(count: number): Promise<void> {
    const { budget } = this;
    let time = budget.clock();
    const made = await this.teacher.teach(count, ({ tokens }) => {
      const earlier = time;
      time = budget.clock();
      budget.taught.add(tokens, time - earlier);
      this.report("teaching");
      return budget.share < 1;
    });
    for (const lesson of made) {
      this.pool.add(lesson);
      this.lessons++;
      this.taughtRows += lesson.rows;
    }
  }

  private commonest(): Int32Array {
    return this.teacher.counts.commonest(this.settings.shortlist ?? usualShortlist(this.model.parts.config.width));
  }

  private async updateShortlist(): Promise<void> {
    const { model, run, listed } = this;
    const taught = this.budget.taught.tokens;
    if (listed && (listed.tokens.length === model.tokens || taught < SHORTLIST_GROWTH * listed.taught)) return;
    const tokens = this.commonest();
    await runJob(() => model.native.setShortlist(run, shortlistOf(model, tokens)));
    this.listed = { tokens, taught };
  }

  /** A step is never cancelled, so the weights are whole whenever the run stops. */
  private async learn(): Promise<void> {
    const { model, run, budget, pool } = this;
    const { batchTokens, learningRate: peak = usualRate(model.parts.config.width) } = this.settings;
    await this.updateShortlist();
    const started = budget.clock();
    const optimizer = { ...ADAMW, learningRate: peak * budget.rateShare(pool.owed) };
    const { batch, spent } = pool.draw(batchTokens);
    const [{ loss, gradientNorm }] = await Promise.all([
      runJob(() => model.native.tune(run, partsOf(batch), budget.step, optimizer)),
      runJob(() =>
        model.native.dropLessons(
          run,
          Int32Array.from(spent, ({ number }) => number),
        ),
      ),
    ]);
    budget.step++;
    budget.learnt.add(
      batch.reduce((sum, { tokens }) => sum + tokens, 0),
      budget.clock() - started,
    );
    this.failedSteps = Number.isFinite(gradientNorm) ? 0 : this.failedSteps + 1;
    if (this.failedSteps === MOST_FAILED_STEPS)
      throw new SkiplaneError("DIVERGED", `The gradients were not finite up to step ${budget.step}. Try a lower rate.`);
    const before = this.loss ?? loss;
    if (this.failedSteps === 0) this.loss = before + (loss - before) / Math.min(budget.step, LOSS_MEMORY);
    this.report("learning");
  }
}
