// The options of the reducers that thin a decoder's pictures.
import * as z from "zod";
import { countSchema, pathSchema, seedSchema } from "../validation.js";

export interface VisualOptions {
  /** The patches that stay, of all the prompt's pictures together: a share up to 1, or a count above it. */
  keep?: number;
  /** On a later turn, "keep" (the default) reuses the choice and its cache. "choose-again" reads the pictures anew. */
  followUp?: "keep" | "choose-again";
}

export interface RandomOptions extends VisualOptions {
  /** Default: 0, whatever the seed of the sampling, so that later turns find their cache. */
  seed?: number;
}

export interface FastVOptions extends VisualOptions {
  /** The layer after which it acts. Default: 2. */
  layer?: number;
}

export interface PrepOptions extends VisualOptions {
  /** How many patches become one token of the trial pass. Default: 64. */
  groupSize?: number;
  /** The layers after which it may act. Default: 6 and 15, times a 32nd of the model's layers. */
  firstLayer?: number;
  lastLayer?: number;
  /** What ranks those layers. Default: "both". */
  criterion?: "both" | "entropy" | "divergence";
  /** 0, the default, takes the best layer, and 1 the next. */
  rank?: number;
  /** Whose attention ranks the patches. Default: "both". */
  cue?: "both" | "visual" | "text";
}

export interface DcpOptions extends VisualOptions {
  /** The whole CLIP that the vision tower came from: a folder or a hub name. Default: the one that the model names. */
  clip?: string;
  /** In place of the question's noun phrases. */
  keywords?: readonly string[];
  /** How many of CLIP's last vision layers give gradients. Default: 2. */
  gradientLayers?: number;
  /** The vision layer whose attention is the image's cue. Default: three quarters of the way up. */
  attentionLayer?: number;
  /** The share of the budget that the keywords choose. Default: 0.5. */
  textShare?: number;
}

export interface ConsensusDropOptions extends VisualOptions {
  /** The weight of the tower's saliency against the question's attention. Default: 0.7. */
  alpha?: number;
  /** Default: 1 each. */
  visionTemperature?: number;
  crossTemperature?: number;
  /** How the text's rows of attention become one. Default: "all". */
  pooling?: "all" | "last" | "max";
  /** The attention that a patch gets from the class token (the default, if there is one), or from all the patches. */
  saliency?: "class" | "received";
  /** The share of the budget for tokens that merge the other patches. Default: 20/128. */
  mergedShare?: number;
  /** In place of `alpha`: the student chooses, and the other cue replaces this share of its choice. */
  recovery?: number;
  /** With `recovery`. Default: "vision". */
  student?: "vision" | "cross";
}

export interface TextScytheOptions extends VisualOptions {
  /** Higher, fewer of the question's tokens count, and each picks fewer patches. Default: 0.7. */
  alpha?: number;
  /** Default: "full". The others ignore the question, and "attention" also how alike the patches are. */
  variant?: "full" | "attention-similarity" | "attention";
}

export interface PruneSidOptions extends VisualOptions {
  /** Higher, more patches count as duplicates. Default: 32. */
  alpha?: number;
  /** In each tile. Default: a quarter of its budget. */
  groups?: number;
  /** Gives richer tiles more of the budget, so that `keep` holds on average. */
  dynamic?: boolean;
  /** With `dynamic`: that of a usual tile, from `skiplane calibrate`. Default: the mean of this prompt's. */
  richness?: number;
  /** What ranks a group's patches. Default: "component", as in the paper; its authors' code has "attention". */
  rankBy?: "component" | "attention";
  /** What gets a mean of 0. Default: "features", as in the paper; its authors' code has "tokens". */
  centre?: "features" | "tokens";
}

export interface ArtsOptions extends VisualOptions {
  /** How many layers run before it. Default: 13 in 32. */
  layer?: number;
  /** Whether the patches' embeddings are added to their states there. Default: true. */
  reinject?: boolean;
}

export interface GsopOptions extends VisualOptions {
  /** A folder from `searchOperations`. */
  order: string;
  /** A share of the prompt's FLOPs, or the FLOPs that it would take with this many patches. */
  keep?: number;
  /** The share of each tile's patches in the salient group. Default: as in the search. */
  salientShare?: number;
}

/** Layers count from 1. Counts of patches are for one tile, and grow in proportion with a prompt's patches. */
export interface HiDivDropOptions extends VisualOptions {
  /** The most patches that enter a layer, on average over all the layers: a share up to 1, or a count. Default: a ninth. */
  keep?: number;
  /** The first and last layers that have patches. Default: 9 and 25 in 32, moved if `keep` needs it. */
  inject?: number;
  exit?: number;
  /** The layers after which they are thinned, from `inject` to before `exit`. Default: 10, 14, 16 and 18 in 32. */
  filters?: readonly number[];
  /** In place of `keep`: what stays after each filter, as shares or, if the first is above 1, as counts. */
  stages?: readonly number[];
  /** Whose attention scores the patches: the token before each answer (the default), before the first, or all the text. */
  queries?: "rounds" | "first-round" | "all";
  /** Weighs those tokens by the lengths of their states. */
  weighted?: boolean;
  /** In training, "hard" gives the scores no gradient. Default: "differentiable". */
  selection?: "differentiable" | "hard";
  /** In training, the stages are learnt, and the loss gains this times the square of the budget's relative error. */
  penalty?: number;
}

interface OptionsByName {
  prep: PrepOptions;
  dcp: DcpOptions;
  consensusdrop: ConsensusDropOptions;
  textscythe: TextScytheOptions;
  prunesid: PruneSidOptions;
  arts: ArtsOptions;
  gsop: GsopOptions;
  hidivdrop: HiDivDropOptions;
  fastv: FastVOptions;
  merge: VisualOptions;
  random: RandomOptions;
}

export type VisualName = keyof OptionsByName;
export type VisualReducer<Name extends VisualName = VisualName> = {
  [Each in Name]: Readonly<{ name: Each; after?: undefined } & OptionsByName[Each]>;
}[Name];

const share = z.number().min(0).max(1);
const layer = countSchema.max(1024);
const temperature = z.number().min(1e-3).max(1e3);

export const visualShape = {
  keep: z
    .number()
    .refine(
      (keep) => keep > 0 && (keep <= 1 || Number.isSafeInteger(keep)),
      "expected a share above 0 and up to 1, or a whole number of patches",
    )
    .optional(),
  followUp: z.enum(["keep", "choose-again"]).optional(),
};

function optionsSchema<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.strictObject(shape).partial().extend(visualShape);
}

const filtersSchema = z
  .array(layer)
  .refine((layers) => layers.every((each, index) => each > (layers[index - 1] ?? 0)), "expected ascending layers");
const stagesSchema = z
  .array(z.number().positive())
  .refine((sizes) => sizes.every((size, index) => size <= (sizes[index - 1] ?? size)), "expected sizes that never rise")
  .refine((sizes) => !(sizes[0] > 1) || sizes.every(Number.isInteger), "expected all shares, or all whole numbers");

/** All but `name`. */
export const VISUAL_OPTIONS = {
  prep: optionsSchema({
    groupSize: countSchema.max(1 << 14),
    firstLayer: layer,
    lastLayer: layer,
    criterion: z.enum(["both", "entropy", "divergence"]),
    rank: z.int().min(0).max(1024),
    cue: z.enum(["both", "visual", "text"]),
  }).refine(({ firstLayer = 1, lastLayer = Infinity }) => firstLayer <= lastLayer, {
    error: "expected firstLayer or a later one",
    path: ["lastLayer"],
  }),
  dcp: optionsSchema({
    clip: pathSchema,
    keywords: z.array(z.string().max(256).regex(/\S/, "expected a word or phrase")).min(1).max(64),
    gradientLayers: layer,
    attentionLayer: layer,
    textShare: share,
  }),
  consensusdrop: optionsSchema({
    alpha: share,
    visionTemperature: temperature,
    crossTemperature: temperature,
    pooling: z.enum(["all", "last", "max"]),
    saliency: z.enum(["class", "received"]),
    mergedShare: share,
    recovery: share.gt(0),
    student: z.enum(["vision", "cross"]),
  })
    .refine(({ alpha, recovery }) => alpha === undefined || recovery === undefined, {
      error: "expected none beside `recovery`, which replaces the blend",
      path: ["alpha"],
    })
    .refine(({ student, recovery }) => student === undefined || recovery !== undefined, {
      error: "expected none without `recovery`",
      path: ["student"],
    }),
  textscythe: optionsSchema({
    alpha: z.number().min(0).max(100),
    variant: z.enum(["full", "attention-similarity", "attention"]),
  }),
  prunesid: optionsSchema({
    alpha: z.number().min(1e-3).max(1e6),
    groups: countSchema.max(512),
    dynamic: z.boolean(),
    richness: z.number().gt(0).max(2),
    rankBy: z.enum(["component", "attention"]),
    centre: z.enum(["features", "tokens"]),
  }).refine(({ richness, dynamic }) => richness === undefined || dynamic === true, {
    error: "expected none without `dynamic`",
    path: ["richness"],
  }),
  arts: optionsSchema({ layer: z.int().min(0).max(1024), reinject: z.boolean() }),
  gsop: optionsSchema({ salientShare: share }).extend({
    order: z.string("expected the folder that `skiplane calibrate --method gsop` wrote").pipe(pathSchema),
  }),
  hidivdrop: optionsSchema({
    inject: layer,
    exit: layer,
    filters: filtersSchema,
    stages: stagesSchema,
    queries: z.enum(["rounds", "first-round", "all"]),
    weighted: z.boolean(),
    selection: z.enum(["differentiable", "hard"]),
    penalty: z.number().gt(0).max(1e6),
  })
    .refine(({ inject = 1, exit = Infinity }) => inject <= exit, {
      error: "expected `inject` or a later layer",
      path: ["exit"],
    })
    .refine(({ inject = 1, exit = Infinity, filters = [] }) => filters.every((each) => each >= inject && each < exit), {
      error: "expected layers from `inject` to before `exit`",
      path: ["filters"],
    })
    .refine(({ keep, stages }) => keep === undefined || stages === undefined, {
      error: "expected none beside `stages`, which fix it",
      path: ["keep"],
    })
    .refine(({ penalty, selection }) => penalty === undefined || selection !== "hard", {
      error: 'expected none beside the selection "hard", which learns nothing',
      path: ["penalty"],
    }),
  fastv: optionsSchema({ layer }),
  merge: optionsSchema({}),
  random: optionsSchema({ seed: seedSchema }),
} satisfies { [Name in VisualName]: z.ZodType<OptionsByName[Name]> };

export const VISUAL_NAMES = Object.keys(VISUAL_OPTIONS) as VisualName[];

/** 128 of LLaVA-1.5's 576, the middle budget of these papers. */
const TWO_NINTHS = 2 / 9;

export const USUAL_KEEP: Readonly<Record<VisualName, number>> = {
  prep: TWO_NINTHS,
  dcp: 0.25,
  consensusdrop: TWO_NINTHS,
  textscythe: TWO_NINTHS,
  prunesid: TWO_NINTHS,
  arts: 0.3,
  gsop: 0.35,
  hidivdrop: 1 / 9,
  fastv: 0.5,
  merge: 0.5,
  random: 0.5,
};

/** A share that is meant to give a whole number may fall just short of it, as 0.29 * 100 does. */
const ROUNDING = 1e-12;

export function patchesKept(keep: number, patches: number): number {
  return Math.max(1, keep > 1 ? Math.min(keep, patches) : Math.floor(keep * patches * (1 + ROUNDING)));
}
