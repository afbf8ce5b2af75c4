// A fine-tuning run in the engine: a copy of the model that can learn.
import type { Slot, TensorInfo } from "../../lib/addon.js";
import type { FineTuning } from "../../lib/tuning.js";
import { nextRunNumber } from "../decoder/engines.js";
import { isTied, type Weights } from "../decoder/files/blueprint.js";
import type { DecoderModel } from "../decoder/model.js";
import { SkiplaneError } from "../errors.js";
import { elementCount, floatBytes, type TensorStream } from "../files/safetensors.js";
import { runJob } from "../native.js";
import type { TrainedState } from "../training/checkpoint.js";

export type RunSettings = Omit<FineTuning, "config" | "tensors" | "tower" | "tied" | "lossRows">;

export class EngineRun implements TrainedState, Weights {
  private readonly trained: ReadonlySet<string>;

  private constructor(
    private readonly model: DecoderModel,
    readonly number: number,
    readonly tensors: readonly TensorInfo[],
  ) {
    this.trained = new Set(tensors.map(({ name }) => name));
  }

  /** The run ends with `work`. */
  static async during<T>(
    model: DecoderModel,
    settings: RunSettings,
    signal: AbortSignal | undefined,
    work: (run: EngineRun) => Promise<T>,
  ): Promise<T> {
    const { files, config: loaded } = model.parts;
    const { tensors, sight } = files;
    // A table of positions is trained and saved whole, whatever the context length.
    const config = loaded.rotaries.length > 0 ? loaded : files.config;
    const tower = sight && { config: sight.tower, tensors: sight.tensors };
    const options = { ...settings, config, tensors, tower, tied: isTied(tensors), lossRows: 0 };
    // Another model may keep the engine alive after this one is disposed.
    const [{ native }, number] = [model, nextRunNumber()];
    try {
      return await work(
        new EngineRun(model, number, await runJob(() => native.startFineTuning(number, options), signal)),
      );
    } finally {
      await runJob(() => native.endRun(number)).catch(() => {});
    }
  }

  isChanged(name: string): boolean {
    return this.trained.has(name) || this.trained.has(`${name}.up`);
  }

  read(name: string, slot: Slot = "value"): Promise<Float32Array> {
    return runJob(() => this.model.native.readRun(this.number, name, slot));
  }

  download({ name, shape }: TensorInfo, slot: Slot): TensorStream {
    const read = () => this.read(name, slot);
    async function* pieces(): AsyncGenerator<Uint8Array> {
      yield floatBytes(await read());
    }
    return { type: "F32", shape, pieces };
  }

  async upload({ name, shape }: TensorInfo, slot: Slot, stored: TensorStream, origin: string): Promise<void> {
    if (stored.type !== "F32" || stored.shape.join() !== shape.join())
      throw new SkiplaneError(
        "INVALID_MODEL",
        `${origin} is not [${shape.join(", ")}] in F32. Start without resuming.`,
      );
    const values = new Float32Array(elementCount(shape));
    let filled = 0;
    for await (const piece of stored.pieces()) {
      floatBytes(values).set(piece, filled);
      filled += piece.length;
    }
    await runJob(() => this.model.native.writeRun(this.number, name, slot, values));
  }

  readCounters(): Promise<Int32Array> {
    return runJob(() => this.model.native.readRunCounters(this.number));
  }

  writeCounters(counters: Int32Array): Promise<void> {
    return runJob(() => this.model.native.writeRunCounters(this.number, counters));
  }
}
