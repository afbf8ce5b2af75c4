// What the commands for decoders share: opening the model and its draft as the flags say.
import { join } from "node:path";
import { holdsFeatureDraft } from "../decoder/draft/open.js";
import { DRAFTER_NAMES, type Drafter, type DrafterName, makeDrafter } from "../decoder/drafters.js";
import { SHORTCUTS_FILE } from "../decoder/shortcuts.js";
import { Decoder } from "../decoder.js";
import { SkiplaneError } from "../errors.js";
import { statIfPresent } from "../files/read.js";
import { show } from "../wording.js";
import type { ComputeFlags } from "./flags.js";
import { settingsOf } from "./method-flags.js";
import { warn } from "./output.js";

export interface DecoderFlags extends ComputeFlags {
  speculate?: string;
  draft?: string;
  contextLength?: number;
}

/** "name", or "name:key=value,key=value". */
function parseSpeculate(text = "auto"): { name: DrafterName; settings: Record<string, unknown> } {
  const [, name, list] = /^([a-z-]+)(?::(\w+=[^,=]+(?:,\w+=[^,=]+)*))?$/.exec(text) ?? [];
  if (!DRAFTER_NAMES.includes(name as DrafterName)) {
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      `Expected --speculate to be one of ${DRAFTER_NAMES.join(", ")}, perhaps with settings such as chain:length=4; got ${show(text)}.`,
    );
  }
  return { name: name as DrafterName, settings: settingsOf(list?.split(",") ?? [], "--speculate") };
}

async function holdsShortcuts(path: string): Promise<boolean> {
  return (
    (await statIfPresent(path))?.isDirectory() === true &&
    (await statIfPresent(join(path, SHORTCUTS_FILE))) !== undefined
  );
}

type DraftKind = "none" | "model" | "self" | "features";

async function kindOfDraft(name: DrafterName, draft: string | undefined, hasLayer: boolean): Promise<DraftKind> {
  if (name === "linear-shortcuts" || hasLayer) return "self";
  if (draft === undefined) return "none";
  if (name === "specvlm" || (await holdsFeatureDraft(draft))) return "features";
  return (await holdsShortcuts(draft)) ? "self" : "model";
}

/** What is wrong with the pair, to follow "--speculate NAME". */
function mismatchOf(name: DrafterName, kind: DraftKind): string | undefined {
  if (name === "auto") return undefined;
  if (name === "off" || name === "lookup") return kind === "none" ? undefined : "uses no draft. Leave it out";
  if (name === "specvlm")
    return kind === "features"
      ? undefined
      : "needs a draft from `skiplane distill`, and no layer. Name it with --draft";
  if (kind === "features") return "cannot use a draft that predicts features. Choose specvlm or auto";
  return kind === "none" ? "needs a smaller model, or a folder of shortcuts. Name it with --draft" : undefined;
}

export async function withDecoder(
  path: string,
  flags: DecoderFlags,
  use: (decoder: Decoder, drafter: Drafter) => Promise<void>,
): Promise<void> {
  const { device, precision, threads, contextLength, draft } = flags;
  const { name, settings: given } = parseSpeculate(flags.speculate);
  const { layer, ...settings } = given;
  const kind = await kindOfDraft(name, draft, layer !== undefined);
  const mismatch = mismatchOf(name, kind);
  if (mismatch) throw new SkiplaneError("INVALID_ARGUMENT", `--speculate ${name} ${mismatch}.`);
  // Mistakes in the settings show before a model loads.
  makeDrafter(name, kind === "features" ? draft : {}, settings);
  if (kind === "self" && draft === undefined)
    warn("Without fitted shortcuts, a self-draft is seldom right. Fit them with `skiplane calibrate`.");
  if (name === "easd") warn("easd is lossy: it changes what the model says.");

  const options = { device, precision, threads, contextLength, onWarning: warn };
  const opened: Decoder[] = [];
  try {
    for (const each of draft !== undefined && kind === "model" ? [path, draft] : [path])
      opened.push(await Decoder.load(each, options));
    const sources = { none: undefined, model: opened[1], self: { shortcuts: draft, layer }, features: draft };
    await use(opened[0], makeDrafter(name, sources[kind], settings));
  } finally {
    for (const decoder of opened) decoder.dispose();
  }
}
