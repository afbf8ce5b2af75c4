// What every training run is: epochs of shuffled batches, under a rate that rises and then falls.
import type { OptimizerOptions } from "../../lib/addon.js";
import { SkiplaneError } from "../errors.js";
import { awaitedLater } from "../native.js";
import { shuffled } from "./sampling.js";

export interface StepSettings extends Omit<OptimizerOptions, "name"> {
  optimizer: OptimizerOptions["name"];
  epochs: number;
  batchSize: number;
  warmup: number;
  seed: number;
}

export interface StepPlan<Settings extends StepSettings = StepSettings> {
  /** Everything but the data and the starting weights that decides a run's bits. Flat, so a difference has a name. */
  settings: Settings;
  /** Those that are trained on. */
  rows: number;
  stepsPerEpoch: number;
  steps: number;
  /** Of the model and the rows. */
  fingerprint: string;
}

export function planSteps<Settings extends StepSettings>(
  settings: Settings,
  rows: number,
  fingerprint: string,
): StepPlan<Settings> {
  const stepsPerEpoch = Math.ceil(rows / settings.batchSize);
  return { settings, rows, stepsPerEpoch, steps: stepsPerEpoch * settings.epochs, fingerprint };
}

/** The share of the peak rate at a step, counted from 0: a linear rise, then a linear fall. No step gets 0. */
export function rateShare(step: number, steps: number, warmup: number): number {
  const rising = Math.round(warmup * steps);
  return step < rising ? (step + 1) / rising : (steps - step) / (steps - rising);
}

export interface StepOutcome {
  loss: number;
  gradientNorm: number;
}

export const isFiniteStep = ({ loss, gradientNorm }: StepOutcome): boolean =>
  Number.isFinite(loss) && Number.isFinite(gradientNorm);

/** The steps of one run. A step depends on its number alone, so a run can stop and go on anywhere. */
export abstract class Steps<
  Plan extends StepPlan = StepPlan,
  Position extends { step: number } = { step: number },
  Batch = unknown,
  Result = unknown,
> {
  private order = { epoch: 0, indices: [] as number[] };
  private started: number;

  /** `position` has the steps that are done, and the run's sums. */
  constructor(
    readonly plan: Plan,
    readonly position: Position,
  ) {
    this.started = position.step;
  }

  get finished(): boolean {
    return this.position.step === this.plan.steps;
  }

  /** Whether the weights are those of `position`. */
  get isAtRest(): boolean {
    return this.started === this.position.step;
  }

  /** Of the latest step, from 1. */
  get epoch(): number {
    return Math.ceil(this.position.step / this.plan.stepsPerEpoch);
  }

  /**
   * Takes steps until the run ends or `shouldPause`, with the next one always queued behind the one that computes.
   * Steps are never cancelled, and none is left running. It is at rest on return, and if a batch cannot be made.
   */
  async advance(shouldPause: () => boolean, afterStep: () => void): Promise<void> {
    const queue: Promise<Result>[] = [];
    const failures: unknown[] = [];
    try {
      for (;;) {
        while (queue.length < 2 && this.started < this.plan.steps && failures.length === 0 && !shouldPause()) {
          await this.batchAt(this.started).then(
            (batch) => queue.push(awaitedLater(this.start(this.started++, batch))),
            (error) => failures.push(error),
          );
        }
        const running = queue.shift();
        if (!running) break;
        this.record(await running);
        this.position.step++;
        afterStep();
      }
    } finally {
      await Promise.allSettled(queue);
    }
    if (failures.length > 0) throw failures[0];
  }

  protected abstract batchAt(step: number): Promise<Batch>;
  /** Queues the step before it returns. */
  protected abstract start(step: number, batch: Batch): Promise<Result>;
  /** Adds step `position.step` to the sums. */
  protected abstract record(result: Result): void;

  protected indicesAt(step: number): number[] {
    const { stepsPerEpoch, settings, rows } = this.plan;
    const epoch = Math.floor(step / stepsPerEpoch) + 1;
    if (epoch !== this.order.epoch) {
      this.order = { epoch, indices: shuffled([...Array(rows).keys()], settings.seed, epoch) };
    }
    const start = (step % stepsPerEpoch) * settings.batchSize;
    return this.order.indices.slice(start, start + settings.batchSize);
  }

  protected optimizerAt(step: number): OptimizerOptions {
    const { settings, steps } = this.plan;
    const { optimizer: name, headRateScale, beta1, beta2, epsilon, weightDecay, clipNorm } = settings;
    const learningRate = settings.learningRate * rateShare(step, steps, settings.warmup);
    return { name, learningRate, headRateScale, beta1, beta2, epsilon, weightDecay, clipNorm };
  }

  protected diverged({ loss, gradientNorm }: StepOutcome): SkiplaneError {
    return new SkiplaneError(
      "DIVERGED",
      `Training diverged at step ${this.position.step + 1}: the loss is ${loss} and the gradient norm ${gradientNorm}. ` +
        `Start again from the base model with a learning rate below ${this.plan.settings.learningRate}, or in f32.`,
    );
  }
}
