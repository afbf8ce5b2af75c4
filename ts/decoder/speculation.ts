// A call's drafter or early exit, in the engine's terms.
import type { GenerationOptions } from "../../lib/decoding.js";
import { SkiplaneError } from "../errors.js";
import { runJob } from "../native.js";
import { BRANCHES } from "./draft/config.js";
import { openFeatureDraft } from "./draft/open.js";
import { type Drafter, drafters, type SelfDraft } from "./drafters.js";
import { DecoderModel } from "./model.js";
import type { GenerateOptions, TokenExit } from "./options.js";
import { numbersOf, placeOf } from "./settings.js";
import { readShortcuts, type Shortcuts } from "./shortcuts.js";

/** A draft that is most of the model pays only if it is short. */
const SELF_DRAFT_LENGTH = 2;
/** The threshold's term for early positions, where no fit has measured the texts. */
const USUAL_MEAN_LENGTH = 32;

export interface Speculation extends Pick<GenerationOptions, "drafter" | "earlyExit"> {
  /** Queues what must come just before the sequence starts. */
  prepare(): Promise<unknown>;
}

function loading(model: DecoderModel, shortcuts: Shortcuts | undefined, wanted: number[]): Speculation["prepare"] {
  const layers = shortcuts ? wanted : [];
  const matrices = shortcuts ? layers.map(shortcuts.matrixOf) : [];
  const key = shortcuts ? `${shortcuts.stamp} ${layers}` : "";
  return async () => {
    if (model.shortcutsKey === key) return;
    model.shortcutsKey = key;
    try {
      await runJob(() => model.native.loadShortcuts(model.number, layers, matrices));
    } catch (error) {
      model.shortcutsKey = "failed";
      throw error;
    }
  };
}

function checkDraft(model: DecoderModel, draft: DecoderModel): void {
  if (draft.native !== model.native) {
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      "A draft must be loaded with its model's device, threads and instruction set.",
    );
  }
  if (draft.parts.vocabulary.fingerprint === model.parts.vocabulary.fingerprint) return;
  throw new SkiplaneError(
    "INVALID_ARGUMENT",
    `The draft ${draft.parts.name} has another vocabulary than ${model.parts.name}. Choose a smaller model of the same family.`,
  );
}

async function selfDraft(
  model: DecoderModel,
  given: SelfDraft,
): Promise<{ layer: number } & Pick<Speculation, "prepare">> {
  const { layers } = model.parts.config;
  const shortcuts = given.shortcuts === undefined ? undefined : await readShortcuts(model, given.shortcuts);
  const gain = ({ layer, agreement }: Shortcuts["layers"][number]): number => (1 + agreement) / (1 + layer / layers);
  const best = shortcuts?.layers.reduce((a, b) => (gain(b) > gain(a) ? b : a)).layer;
  const layer = given.layer ?? best ?? Math.ceil(layers / 2);
  return { layer, prepare: loading(model, shortcuts, [layer]) };
}

async function withDrafter(model: DecoderModel, { name, source, settings: given }: Drafter): Promise<Speculation> {
  const { branch, ...numeric } = given;
  const settings = numbersOf({ ...(numeric as Record<string, number>), branch: placeOf(branch, ...BRANCHES) });
  const drafter =
    name === "linear-shortcuts"
      ? { name: "chain", settings: { length: SELF_DRAFT_LENGTH, ...settings } }
      : { name, settings };
  if (typeof source === "string")
    return { drafter: { ...drafter, source: { features: true } }, prepare: await openFeatureDraft(model, source) };
  if (source instanceof DecoderModel) checkDraft(model, source);
  if (!source || source instanceof DecoderModel)
    return { drafter: { ...drafter, source: source && { model: source.number } }, prepare: async () => {} };
  const { layer, prepare } = await selfDraft(model, source);
  return { drafter: { ...drafter, source: { layer } }, prepare };
}

async function withEarlyExit(
  model: DecoderModel,
  { lambda, shortcuts: folder, layers: given }: TokenExit,
): Promise<Speculation> {
  const shortcuts = folder === undefined ? undefined : await readShortcuts(model, folder);
  const every = Array.from({ length: model.parts.config.layers - 1 }, (_, index) => index + 1);
  const layers = [...(given ?? shortcuts?.layers.map(({ layer }) => layer) ?? every)];
  const earlyExit = { lambda, layers, meanLength: shortcuts?.meanLength ?? USUAL_MEAN_LENGTH };
  return { earlyExit, prepare: loading(model, shortcuts, layers) };
}

export function resolveSpeculation(
  model: DecoderModel,
  { drafter, earlyExit }: Pick<GenerateOptions, "drafter" | "earlyExit">,
): Promise<Speculation> {
  return earlyExit ? withEarlyExit(model, earlyExit) : withDrafter(model, drafter ?? drafters.auto());
}
