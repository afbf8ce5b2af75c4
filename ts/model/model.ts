import type { AnytimeRule, NativeClassifier, Precision, TensorInfo, TrainingPrecision } from "../../lib/addon.js";
import type { Calibration } from "../calibration/methods.js";
import type { Columns, Input } from "../data/rows.js";
import type { EatSettings } from "../eat/settings.js";
import { SkiplaneError, throwIfAborted, type WarningCode, type WarningHandler } from "../errors.js";
import { Queue } from "../queue.js";
import type { Strength } from "../robustness/attack.js";
import type { Reducer } from "../tokens/reducers.js";
import { counted, grouped } from "../wording.js";
import type { Checkpoint } from "./checkpoint.js";
import type { ModelConfig } from "./config.js";
import type { Manifest } from "./manifest.js";
import { type LayerRange, lacksLayers } from "./partial.js";
import type { Preprocessor, Slice } from "./preprocessor.js";
import type { FittedGroup } from "./weights.js";

/** Where and how a model computes. */
export interface Runtime {
  /** "cpu" or "cuda:N". */
  device: string;
  /** For a GPU, its architecture, such as "sm_86". */
  instructionSet: string;
  threads: number;
  /** Of inference. */
  precision: Precision;
  trainingPrecision: TrainingPrecision;
}

/** The state behind a `Classifier`, which inference, calibration, training and saving share. */
export class Model implements Manifest {
  readonly native: NativeClassifier;
  readonly config: ModelConfig;
  /** The layers in memory. `native` refuses a call that needs another. */
  readonly held: Readonly<LayerRange>;
  readonly runtime: Readonly<Runtime>;
  readonly labels: readonly string[];
  readonly maxLength: number;
  columns?: Columns;
  calibration?: Calibration;
  /** Set through `applyThinning`, which tells the engine. */
  eat?: EatSettings;
  reducerTensors: TensorInfo[] = [];
  readonly reducer?: Reducer;
  /** A save keeps the reducer's tensors only if so. */
  hasTrainedReducer = false;
  attack?: Strength;
  meanLength?: number;
  anytime?: AnytimeRule;
  /** Whether the early heads, and the last one, were trained. False while they are as they started, at random. */
  hasExits: boolean;
  hasTrainedHead: boolean;
  /** Which of `native.fittedTensors()` are fitted to these weights. A save keeps only those. */
  readonly fitted: Set<FittedGroup>;

  private disposed = false;
  private readonly queue = new Queue();
  private readonly warned = new Set<string>();

  constructor(
    checkpoint: Checkpoint,
    readonly preprocessor: Preprocessor,
    manifest: Manifest,
    precision: Precision | "auto",
    readonly seed: number,
    readonly warn: WarningHandler,
  ) {
    this.native = checkpoint.native;
    this.config = checkpoint.config;
    this.held = checkpoint.held;
    const { inferencePrecision, trainingPrecision, ...place } = this.native.runtime();
    this.runtime = Object.freeze({
      ...place,
      precision: precision === "auto" ? inferencePrecision : precision,
      trainingPrecision: precision === "auto" || precision === "int8" ? trainingPrecision : precision,
    });
    this.labels = Object.freeze([...manifest.labels]);
    this.maxLength = manifest.maxLength;
    this.columns = manifest.columns;
    this.calibration = manifest.calibration;
    this.anytime = manifest.anytime;
    this.reducer = manifest.reducer;
    this.attack = manifest.attack;
    this.meanLength = manifest.meanLength;
    this.hasExits = !this.maskedWords && checkpoint.loaded.exits && manifest.hasExits !== false;
    this.hasTrainedHead = checkpoint.loaded.head && manifest.hasTrainedHead !== false;
    this.fitted = new Set(checkpoint.loaded.fitted);
  }

  /** Those that training changes. */
  get tensors(): TensorInfo[] {
    return [...this.native.tensors(), ...this.reducerTensors];
  }

  /** Whether it fills in a masked word. Its labels are then the vocabulary. */
  get maskedWords(): boolean {
    return this.config.maskedWords === true;
  }

  get layers(): number {
    return this.config.encoder.layers;
  }

  /** A regression model has one output, which its one label names. */
  get isRegression(): boolean {
    return this.labels.length === 1;
  }

  get takesImages(): boolean {
    return this.config.images !== undefined;
  }

  /** The inputs in order, in slices of a size that suits the engine. Each is made when the caller asks for it. */
  async *batches(inputs: readonly Input[], signal?: AbortSignal): AsyncGenerator<Slice> {
    throwIfAborted(signal);
    for await (const slice of this.preprocessor.slices(inputs)) {
      throwIfAborted(signal);
      yield slice;
    }
  }

  /** Inputs like those that the model will meet, from rows that may lack a masked word. */
  asQuestions(inputs: readonly Input[]): readonly Input[] {
    return this.preprocessor.asQuestions?.(inputs, this.seed) ?? inputs;
  }

  /** All the inputs in one slice. */
  encode(inputs: readonly Input[]): Promise<Slice> {
    return this.preprocessor.encode(inputs);
  }

  /** For what every call would otherwise repeat. */
  warnOnce(message: string, code: WarningCode, topic = message): void {
    if (this.warned.has(topic)) return;
    this.warned.add(topic);
    this.warn(message, code);
  }

  truncationNotice(truncated: number, rows: number): string {
    return `Truncated ${grouped(truncated)} of ${counted(rows, "row")} to the maximum length of ${this.maxLength} tokens.`;
  }

  /** Runs the calls that change the weights, or need them to stay still, one after another. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    return this.queue.inTurn(() => {
      this.checkOpen();
      return work();
    });
  }

  checkOpen(): void {
    if (this.disposed) throw new SkiplaneError("DISPOSED", "The model has been disposed. Load it again to use it.");
  }

  /** `action` is the subject of "needs them all". */
  checkWhole(action: string): void {
    const { held, layers } = this;
    if (held.first > 1 || held.last < layers) throw lacksLayers(held, layers, `${action} needs them all`);
  }

  dispose(): void {
    this.disposed = true;
    this.native.dispose();
    this.preprocessor.forget();
  }
}
