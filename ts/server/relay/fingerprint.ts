// What two nodes must have in common for one to finish the other's rows.
import { createHash, type Hash } from "node:crypto";
import type { NativeClassifier, PolicySpec, TensorInfo } from "../../../lib/addon.js";
import { openCheckpoint } from "../../model/checkpoint.js";
import type { Model } from "../../model/model.js";
import { holdsTensor } from "../../model/partial.js";
import { download, wholeTensor } from "../../model/transfer.js";
import { inGroups } from "../../model/weights.js";

/** With what a refusal calls each. The device is not among them, so that unlike machines can work together. */
export const FINGERPRINT_PARTS = {
  weights: "other weights",
  settings: "other labels, or another configuration, tokeniser, maximum length or reducer",
  precision: "another precision",
  policy: "another exit policy or other thresholds",
} as const;

export type Fingerprint = Record<keyof typeof FINGERPRINT_PARTS, string>;

/** Sorts keys, and keeps the infinities that JSON would lose. */
function canonical(_key: string, value: unknown): unknown {
  if (typeof value === "number") return String(value);
  if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}

function digestOf(value: object): string {
  return createHash("sha256").update(JSON.stringify(value, canonical)).digest("hex");
}

async function addTensors(hash: Hash, native: NativeClassifier, tensors: TensorInfo[]): Promise<void> {
  for (const tensor of tensors.toSorted((a, b) => (a.name < b.name ? -1 : 1))) {
    hash.update(tensor.name);
    for await (const piece of download(native, wholeTensor(tensor, "value")).pieces()) hash.update(piece);
  }
}

async function openLayer(model: Model, layer: number, folder: string): Promise<NativeClassifier> {
  const runtime = { device: "cpu", threads: 1, instructionSet: "auto" } as const;
  const held = { first: layer, last: layer };
  return (await openCheckpoint(folder, { classes: model.labels.length, runtime, seed: model.seed, held })).native;
}

/** Of every layer. One that the model lacks is read from `folder`, and freed before the next. */
async function weightsDigest(model: Model, policy: PolicySpec, folder: string | undefined): Promise<string> {
  const hash = createHash("sha256");
  await addTensors(hash, model.native, model.reducerTensors);
  for (let layer = 1; layer <= model.layers; layer++) {
    const isLacking = layer > model.held.last;
    if (isLacking && folder === undefined) model.checkWhole("its fingerprint");
    const native = isLacking && folder !== undefined ? await openLayer(model, layer, folder) : model.native;
    try {
      const heads = policy.catScore ? native.fittedTensors().filter(({ name }) => inGroups(name, ["cat"])) : [];
      const isOwn = ({ name }: TensorInfo): boolean => holdsTensor({ first: layer, last: layer }, name, model.layers);
      await addTensors(hash, native, [...native.tensors(), ...heads].filter(isOwn));
    } finally {
      if (native !== model.native) native.dispose();
    }
  }
  return hash.digest("hex");
}

export async function fingerprintOf(model: Model, policy: PolicySpec, folder?: string): Promise<Fingerprint> {
  const { labels, maxLength, reducer, eat, config, preprocessor } = model;
  return {
    weights: await weightsDigest(model, policy, folder),
    settings: digestOf({ labels, maxLength, reducer, eat, encoder: config.encoder, files: preprocessor.files }),
    precision: model.runtime.precision,
    policy: digestOf(policy),
  };
}
