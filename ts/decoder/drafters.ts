import * as z from "zod";
import type { Decoder } from "../decoder.js";
import { countSchema, pathSchema, validate } from "../validation.js";
import { BRANCHES } from "./draft/config.js";
import { DecoderModel } from "./model.js";

/** The model's own first layers, and a matrix in place of the rest. */
export interface SelfDraft {
  /** A folder from `fitShortcuts`. Without one, the layer's output goes to the head as it is. */
  shortcuts?: string;
  /** Default: the fitted one that promises most, else the middle one. */
  layer?: number;
}

/** What guesses: a smaller model with the same vocabulary, on the same device, or part of the model itself. */
export type DraftSource = Decoder | SelfDraft;

const share = z.number().min(0).max(1);
const length = countSchema.max(64);
const width = countSchema.max(20);
const nodes = countSchema.max(1024);
const stopping = {
  length,
  least: z.int().min(0).max(64),
  lambda: share,
  alpha: share,
  beta1: share,
  beta2: share,
  epsilon: share,
};

/** docs/speculation.md explains each setting. */
const SETTINGS = {
  off: z.strictObject({}),
  auto: z.strictObject({}),
  lookup: z.strictObject({ length, match: countSchema.max(32) }),
  chain: z.strictObject({ length }),
  tree: z.strictObject({ depth: length, width, nodes }),
  adaedl: z.strictObject({ ...stopping, gamma: z.number().positive() }),
  "max-confidence": z.strictObject(stopping),
  dynatree: z.strictObject({
    depth: length.min(2),
    baseDepth: length,
    leastWidth: width,
    width,
    mostWidth: width,
    sure: share,
    unsure: share,
    stop: share,
    deep: share,
    prune: share,
    nodes,
    history: z.int().min(0).max(1000),
  }),
  easd: z.strictObject({
    length,
    entropy: z.union([z.number(), z.literal([Infinity, -Infinity])]),
    leaders: width,
    overlap: share,
    draftEntropy: z.boolean(),
    redrawFromTarget: z.boolean(),
  }),
  "linear-shortcuts": z.strictObject({ length }),
  specvlm: z.strictObject({
    width,
    nodes: nodes.min(2),
    depth: z.int().min(0).max(63),
    adapts: z.boolean(),
    sharpness: z.number().min(0.01).max(100),
    branch: z.enum(BRANCHES),
  }),
};

export type DrafterName = keyof typeof SETTINGS;
export type DrafterSettings<Name extends DrafterName> = Partial<z.infer<(typeof SETTINGS)[Name]>>;

export const DRAFTER_NAMES = Object.keys(SETTINGS) as DrafterName[];

/** How tokens are guessed ahead. Make one with `drafters`. */
export class Drafter {
  /** False for a drafter that changes what the model says. */
  readonly lossless: boolean;

  /** @internal */
  constructor(
    readonly name: DrafterName,
    /** @internal A path is a feature draft's folder. */
    readonly source: DecoderModel | SelfDraft | string | undefined,
    /** @internal */
    readonly settings: Readonly<Record<string, number | boolean | string | undefined>>,
  ) {
    this.lossless = name !== "easd";
    Object.freeze(this);
  }
}

const selfDraftSchema = z.strictObject(
  { shortcuts: pathSchema.optional(), layer: countSchema.optional() },
  "expected a Decoder, or { shortcuts, layer }",
);

export function makeDrafter(name: DrafterName, source: unknown, settings: unknown = {}): Drafter {
  const checked = validate(SETTINGS[name].partial() as z.ZodType<Drafter["settings"]>, settings, `settings of ${name}`);
  const isOptional = name === "off" || name === "auto" || name === "lookup";
  if (source === undefined && isOptional) return new Drafter(name, undefined, checked);
  if (name === "specvlm" || (name === "auto" && typeof source === "string"))
    return new Drafter(name, validate(pathSchema, source, "folder of a feature draft"), checked);
  const { model } = Object(source) as { model?: unknown };
  return new Drafter(name, model instanceof DecoderModel ? model : validate(selfDraftSchema, source, "draft"), checked);
}

function withDraft<Name extends DrafterName>(
  name: Name,
): (draft: DraftSource, settings?: DrafterSettings<Name>) => Drafter {
  return (draft, settings) => makeDrafter(name, draft, settings);
}

export const drafters = Object.freeze({
  /**
   * The default. Each round takes the lookup or the draft, at the length that pays best on this device, or neither. A
   * path is a draft as for `specVlm`.
   */
  auto: (draft?: DraftSource | string): Drafter => makeDrafter("auto", draft),
  /** A token a pass. */
  off: (): Drafter => makeDrafter("off", undefined),
  /** What followed the last few tokens before, in the prompt or the answer. */
  lookup: (settings?: DrafterSettings<"lookup">): Drafter => makeDrafter("lookup", undefined, settings),
  /** A fixed number of tokens. */
  chain: withDraft("chain"),
  /** A tree of fixed depth and width. */
  tree: withDraft("tree"),
  /** A chain that ends where the draft's entropy is high. */
  adaEdl: withDraft("adaedl"),
  /** A chain that ends where the draft's top probability is low. */
  maxConfidence: withDraft("max-confidence"),
  /** A tree that widens where the draft is unsure, and deepens where it is sure. */
  dynaTree: withDraft("dynatree"),
  /** Lossy: where both models are unsure of the same few tokens, the drafted one is banned. */
  easd: withDraft("easd"),
  /** A short chain from the model's own first layers. */
  linearShortcuts: (draft: SelfDraft = {}, settings?: DrafterSettings<"linear-shortcuts">): Drafter =>
    makeDrafter("linear-shortcuts", draft, settings),
  /** A tree from one block that predicts the model's features: a folder from `distill`, or in EAGLE's layout. */
  specVlm: (folder: string, settings?: DrafterSettings<"specvlm">): Drafter => makeDrafter("specvlm", folder, settings),
});
