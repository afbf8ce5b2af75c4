import * as z from "zod";
import type { Estimator, Sampler } from "../../lib/addon.js";
import { countSchema, validate } from "../validation.js";
import {
  type ArtsOptions,
  type ConsensusDropOptions,
  type DcpOptions,
  type FastVOptions,
  type GsopOptions,
  type HiDivDropOptions,
  type PrepOptions,
  type PruneSidOptions,
  type RandomOptions,
  type TextScytheOptions,
  VISUAL_NAMES,
  VISUAL_OPTIONS,
  type VisualOptions,
  type VisualReducer,
} from "./visual.js";

/** For a classifier. */
export interface ReducerOptions {
  /** The share of the tokens, the first aside, that stays each time. Default: 0.5. */
  keep?: number;
  /** The layers after which it acts. Default: one, a third of the way up. */
  after?: readonly number[];
}

export interface LearningOptions {
  /** Default: "gumbel", or with a penalty "straight-through". */
  estimator?: Estimator;
  /** For the other estimators. Default: "pivotal", whose inclusion rates are exact. */
  sampler?: Sampler;
  /** Default: 1. */
  temperature?: number;
  /** In place of `keep`: each token kept adds this to the loss, and the model learns how many an input needs. */
  penalty?: number;
}

type ClassifierReducer = Readonly<
  | ({ name: "norm" | "random" | "merge"; followUp?: undefined } & ReducerOptions)
  | ({ name: "sigmoid-topk"; followUp?: undefined } & ReducerOptions & LearningOptions)
>;

/** Which of a classifier's tokens, or of a decoder's patches, go on. Make one with `reducers`. */
export type Reducer = ClassifierReducer | VisualReducer;

const after = z.array(countSchema).min(1).max(1024).optional();
const keepFrom = (least: number) =>
  z
    .number()
    .refine((keep) => keep >= least && keep <= 1, `expected a share from ${least} to 1 for a classifier`)
    .optional();
const plainOptions = z.strictObject({ keep: keepFrom(0.01), after });

/** All but `name`. */
const CLASSIFIER_OPTIONS = {
  "sigmoid-topk": plainOptions
    .extend({
      estimator: z.enum(["gumbel", "straight-through", "second-order"]).optional(),
      sampler: z.enum(["pivotal", "pareto", "adjusted-pareto"]).optional(),
      temperature: z.number().min(1e-3).max(1e3).optional(),
      penalty: z.number().min(1e-9).max(1e3).optional(),
    })
    .refine(({ penalty, keep, estimator }) => penalty === undefined || (keep === undefined && estimator !== "gumbel"), {
      error: 'expected no penalty beside `keep` or the estimator "gumbel", which fix the count',
      path: ["penalty"],
    }),
  merge: z.strictObject({ keep: keepFrom(0.5), after }),
  norm: plainOptions,
  random: plainOptions,
};

export const REDUCER_NAMES = Object.keys(CLASSIFIER_OPTIONS) as ClassifierReducer["name"][];

type OptionsByName = Readonly<Record<string, z.ZodObject>>;

/** What is wrong with a reducer for one kind of model. `theirs` are the other kind's. */
function problemOf(
  { name, ...options }: { name: string } & Record<string, unknown>,
  kind: string,
  ours: OptionsByName,
  theirs: OptionsByName,
): { path: PropertyKey[]; message: string; input: unknown } | undefined {
  if (!Object.hasOwn(ours, name)) {
    const whose = Object.hasOwn(theirs, name) ? `one that is for ${kind}:` : "one of";
    return { path: ["name"], message: `expected ${whose} ${Object.keys(ours).join(", ")}`, input: name };
  }
  const known = Object.keys(ours[name].shape);
  const stray = Object.keys(options).find((key) => !known.includes(key));
  if (stray !== undefined)
    return { path: [], message: `expected an option that ${name} has for ${kind} (${known.join(", ")})`, input: stray };
  const issue = ours[name].safeParse(options, { reportInput: true }).error?.issues[0];
  if (!issue) return undefined;
  const isRefined = issue.code === "custom" && issue.input instanceof Object;
  return { path: issue.path, message: issue.message, input: isRefined ? options[String(issue.path[0])] : issue.input };
}

function schemaFor<Result>(kind: string, ours: OptionsByName, theirs: OptionsByName): z.ZodType<Result> {
  return z.looseObject({ name: z.string() }, "expected one from `reducers`").transform((given, context) => {
    const { name, ...options } = given;
    const set = Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
    const problem = problemOf({ name, ...set }, kind, ours, theirs);
    if (!problem) return { name, ...ours[name].parse(set) } as Result;
    context.issues.push({ code: "custom", ...problem });
    return z.NEVER;
  });
}

/** A classifier's. */
export const reducerSchema = schemaFor<Reducer>("a classifier", CLASSIFIER_OPTIONS, VISUAL_OPTIONS);
/** A decoder's. */
export const visualReducerSchema = schemaFor<VisualReducer>("a decoder's images", VISUAL_OPTIONS, CLASSIFIER_OPTIONS);

/** One that some kind of model takes. The model that gets it checks that it is of that kind. */
function make(name: Reducer["name"], options: object): Reducer {
  const isVisual = VISUAL_NAMES.some((each) => each === name);
  const isForClassifier = REDUCER_NAMES.some((each) => each === name);
  const given = { name, ...options };
  const schema = !isVisual || (isForClassifier && (given as Reducer).after) ? reducerSchema : visualReducerSchema;
  return Object.freeze(validate<Reducer>(schema, given, "reducer"));
}

export const reducers = Object.freeze({
  /** A small network, trained with a classifier, picks the tokens: "Differentiable Top-k: From One-Hot to k-Hot". */
  sigmoidTopK: (options: ReducerOptions & LearningOptions = {}): Reducer => make("sigmoid-topk", options),
  /** A classifier's tokens with the longest vectors stay. */
  norm: (options: ReducerOptions = {}): Reducer => make("norm", options),
  /** The most alike tokens or patches are averaged; in a classifier, at most half at a time. It needs no training. */
  merge: (options: ReducerOptions | VisualOptions = {}): Reducer => make("merge", options),
  /** The baseline, for either kind of model. The same input always keeps the same tokens. */
  random: (options: ReducerOptions | RandomOptions = {}): Reducer => make("random", options),
  /** FastV: after an early layer, the patches that the prompt's last token attends to most stay. */
  fastV: (options: FastVOptions = {}): Reducer => make("fastv", options),
  /** PREP: a trial pass on pooled patches finds the layer to prune after. */
  prep: (options: PrepOptions = {}): Reducer => make("prep", options),
  /** Dual-Cue Pruning: the patches that tie the picture to the question's keywords in CLIP, and the most attended. */
  dcp: (options: DcpOptions = {}): Reducer => make("dcp", options),
  /** ConsensusDrop: the tower's saliency and the question's attention choose together, and the rest are merged. */
  consensusDrop: (options: ConsensusDropOptions = {}): Reducer => make("consensusdrop", options),
  /** TextScythe: the patches that the question's tokens point at, then salient ones that are unlike each other. */
  textScythe: (options: TextScytheOptions = {}): Reducer => make("textscythe", options),
  /** PruneSID: patches are grouped by principal components, and near duplicates go. It ignores the question. */
  pruneSid: (options: PruneSidOptions = {}): Reducer => make("prunesid", options),
  /** ARTS: at a middle layer the patches get their embeddings again, and the attention sinks choose among them. */
  arts: (options: ArtsOptions = {}): Reducer => make("arts", options),
  /** GSOP: the patches stay, and skip parts of layers in an order that `searchOperations` found. */
  gsop: (options: GsopOptions): Reducer => make("gsop", options),
  /** HiDivDrop: the patches enter late, are thinned at a few layers, and leave early. The model is trained with it. */
  hiDivDrop: (options: HiDivDropOptions = {}): Reducer => make("hidivdrop", options),
});

/** A classifier's, with its defaults written out, as a saved model keeps it. */
export function spellOut(reducer: Reducer, layers: number): Reducer {
  const given = JSON.parse(JSON.stringify(reducer)) as ClassifierReducer;
  const after = [Math.max(1, Math.floor(layers / 3))];
  if (given.name !== "sigmoid-topk") return { keep: 0.5, after, ...given };
  const count = given.penalty
    ? ({ estimator: "straight-through" } as const)
    : ({ keep: 0.5, estimator: "gumbel" } as const);
  return { ...count, after, sampler: "pivotal", temperature: 1, ...given };
}
