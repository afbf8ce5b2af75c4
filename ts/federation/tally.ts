// The weighted sum of a round's changes, which the engine holds.
import { SkiplaneError } from "../errors.js";
import { ELEMENT_BYTES, elementCount, type TensorStream } from "../files/safetensors.js";
import type { Model } from "../model/model.js";
import { upload, wholeTensor } from "../model/transfer.js";
import { runJob } from "../native.js";
import { show } from "../wording.js";
import type { Aggregator, ClientUpdate, RoundResult } from "./protocol.js";

/** The layer whose aggregation a tensor follows: 0 for the embeddings, and for a head or a pruner the one before it. */
export function layerOfTensor(name: string, layers: number): number {
  const [group, index] = name.split(".");
  if (group === "embedding") return 0;
  return /^\d+$/.test(index) ? Math.min(layers, Number(index) + 1) : layers;
}

/** Of these tensors in f32; by default, of all. */
export function bytesOf(model: Model, names?: readonly string[]): number {
  const tensors = model.tensors.filter(({ name }) => names?.includes(name) ?? true);
  return tensors.reduce((sum, { shape }) => sum + ELEMENT_BYTES.F32 * elementCount(shape), 0);
}

const fault = (message: string): SkiplaneError => new SkiplaneError("INVALID_DATA", message);

export class Tally {
  private readonly names: string[];
  /** [L + 1] of the clients' weights so far, from the embeddings on. */
  private readonly totals: number[];

  constructor(
    private readonly model: Model,
    private readonly aggregator: Aggregator,
  ) {
    this.names = model.tensors.map(({ name }) => name);
    this.totals = new Array(model.layers + 1).fill(0);
  }

  /** The model's present weights become the base. */
  async start(): Promise<void> {
    await runJob(() => this.model.native.resetOptimizer());
    await runJob(() => this.model.native.keepBase(this.names));
  }

  /** Fails unless the changed tensors are the model's and finite. `sent` has them, unless the model does. */
  async receive(changed: string[], sent?: ReadonlyMap<string, TensorStream>): Promise<void> {
    const { native, tensors } = this.model;
    if (new Set(changed).size < changed.length) throw fault("The report names a tensor twice.");
    for (const name of changed) {
      const tensor = tensors.find((each) => each.name === name);
      if (!tensor) throw fault(`The model has no tensor ${show(name)}.`);
      if (!sent) continue;
      const stored = sent.get(name);
      if (!stored) throw fault(`The update lacks ${name}, which its report names.`);
      if (stored.shape.join() !== tensor.shape.join())
        throw fault(`${name} has shape [${stored.shape.join(", ")}], not [${tensor.shape.join(", ")}].`);
      await upload(native, wholeTensor(tensor, "value"), stored, name);
    }
    const broken = (await runJob(() => native.changeNorms(changed))).findIndex((norm) => !Number.isFinite(norm));
    if (broken >= 0) throw fault(`The change of ${changed[broken]} is not finite.`);
  }

  /** Adds what was received, and puts the base back. */
  async add(update: ClientUpdate, changed: string[], history: readonly RoundResult[]): Promise<void> {
    const { native, layers } = this.model;
    const byLayer = this.totals.map((_, layer) => this.aggregator.weight(update, layer, history));
    const weights = changed.map((name) => byLayer[layerOfTensor(name, layers)]);
    await runJob(() => native.addChanges(changed, weights));
    for (const [layer, weight] of byLayer.entries()) this.totals[layer] += weight;
    await runJob(() => native.restoreBase(changed));
  }

  /** Puts the base back, whatever a client did. */
  discard(): Promise<void> {
    return runJob(() => this.model.native.restoreBase(this.names));
  }

  /** Gives the model its new weights, and resolves to the layers for which no client counted. */
  async apply(): Promise<number[]> {
    const { model, names, totals, aggregator } = this;
    const byLayer = totals.map((total) => (total === 0 ? 0 : (aggregator.factor?.(total) ?? 1 / total)));
    const factors = names.map((name) => byLayer[layerOfTensor(name, model.layers)]);
    await runJob(() => model.native.applyChanges(names, factors));
    const frozen = totals.flatMap((total, layer) => (total === 0 && layer > 0 ? [layer] : []));
    totals.fill(0);
    return frozen;
  }

  /** Leaves the weights of the last whole round, and frees the rest. */
  async close(): Promise<void> {
    await this.discard();
    await runJob(() => this.model.native.dropBase());
    await runJob(() => this.model.native.resetOptimizer());
  }
}
