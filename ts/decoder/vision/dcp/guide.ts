// The CLIP that guides DCP. A model reads each once, and its engine holds one at a time.
import { resolve } from "node:path";
import type { TowerConfig } from "../../../../lib/vision.js";
import { codeOf, SkiplaneError, throwIfAborted } from "../../../errors.js";
import { statIfPresent } from "../../../files/read.js";
import { HUB_NAME } from "../../../model/hub-name.js";
import { runJob } from "../../../native.js";
import type { DcpOptions } from "../../../tokens/visual.js";
import type { DecoderModel } from "../../model.js";
import type { ClipEncoder } from "./clip-tokenizer.js";
import { describeTower, readGuide } from "./guide-files.js";

const USUAL_GRADIENT_LAYERS = 2;
const LLAVA_CLIP = "openai/clip-vit-large-patch14-336";
const LLAVA_TOWER = describeTower({ width: 1024, heads: 16, feedForwardWidth: 4096 }, 336, 14);

export interface OpenGuide {
  encode: ClipEncoder;
  /** No other has it, not even the same files read again after a failure. */
  stamp: string;
  /** Unless the engine holds it, queues the job that makes it do so before returning. */
  load(): Promise<void>;
}

interface Guides {
  opened: Map<string, Promise<OpenGuide>>;
  /** The last that was queued. */
  held?: { stamp: string; loading: Promise<void> };
}

const guidesOf = new WeakMap<DecoderModel["parts"], Guides>();
let guidesRead = 0;

function towerOf({ parts: { name, tower } }: DecoderModel): TowerConfig {
  if (tower?.classToken) return tower;
  throw new SkiplaneError(
    "UNSUPPORTED_MODEL",
    `dcp needs a CLIP vision tower, but ${name} has ${tower ? "SigLIP's" : "none"}. Choose another reducer.`,
  );
}

async function usualClip({ parts: { name, towerName } }: DecoderModel, tower: TowerConfig): Promise<string> {
  // The name may be a path on the machine that trained the model.
  if (towerName && (HUB_NAME.test(towerName) || (await statIfPresent(towerName).catch(() => undefined))))
    return towerName;
  if (describeTower(tower, tower.image.width, tower.image.patch) === LLAVA_TOWER) return LLAVA_CLIP;
  throw new SkiplaneError(
    "INVALID_ARGUMENT",
    `dcp needs the whole CLIP that the vision tower came from, and ${name} does not name it. Give it as the option clip.`,
  );
}

/** Settles as `work` does, or rejects as soon as `signal` fires. */
async function unlessAborted<T>(work: Promise<T>, signal?: AbortSignal): Promise<T> {
  throwIfAborted(signal);
  let wake = (): void => {};
  const aborted = new Promise<void>((resolve) => {
    wake = resolve;
  });
  signal?.addEventListener("abort", wake);
  await Promise.race([work, aborted]).finally(() => signal?.removeEventListener("abort", wake));
  throwIfAborted(signal);
  return work;
}

export async function openGuide(model: DecoderModel, options: DcpOptions, signal?: AbortSignal): Promise<OpenGuide> {
  const tower = towerOf(model);
  const { clip = await usualClip(model, tower), gradientLayers = USUAL_GRADIENT_LAYERS } = options;
  const guides: Guides = guidesOf.get(model.parts) ?? { opened: new Map() };
  guidesOf.set(model.parts, guides);
  const key = `${gradientLayers} ${resolve(clip)}`;
  const forget = (error: unknown): never => {
    guides.opened.delete(key);
    throw error;
  };

  const open = async (): Promise<OpenGuide> => {
    const { guide, encode } = await readGuide(clip, tower, gradientLayers, signal);
    const stamp = String(guidesRead++);
    const load = (): Promise<void> => {
      // Calls that overlap share the job, so that none goes on with another guide if it fails.
      if (guides.held?.stamp !== stamp)
        guides.held = { stamp, loading: runJob(() => model.native.loadGuide(model.number, guide)).catch(forget) };
      return guides.held.loading;
    };
    return { encode, stamp, load };
  };
  for (;;) {
    throwIfAborted(signal);
    const opening = guides.opened.get(key) ?? open().catch(forget);
    guides.opened.set(key, opening);
    try {
      return await unlessAborted(opening, signal);
    } catch (error) {
      // If the call that began the download gave up, this one takes over.
      if (codeOf(error) !== "ABORTED" || signal?.aborted) throw error;
    }
  }
}
