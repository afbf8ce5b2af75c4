import * as z from "zod";
import type { CatScore, Precision, ShortcutVariant } from "../../lib/addon.js";
import { type Exit, exitSchema } from "../inference/exits.js";
import { VARIANTS } from "../shortcuts/variants.js";
import { agreementSchema, countSchema } from "../validation.js";
import type { CalibrationMethod } from "./method.js";
import { catNaive, catUncalibrated, staticLayer } from "./methods/baselines.js";
import { budget } from "./methods/budget.js";
import { catIndependent } from "./methods/independent.js";
import { learnThenTest } from "./methods/learn-then-test.js";
import { cat, conformal } from "./methods/shared.js";

export const PRECISIONS = ["f32", "bf16", "int8"] as const satisfies Precision[];
export const CAT_SCORES = [
  "meta",
  "probability",
  "gap",
  "entropy",
  "divergence",
  "random",
] as const satisfies CatScore[];

export const METHODS = {
  conformal,
  cat,
  "cat-independent": catIndependent,
  "cat-naive": catNaive,
  "cat-uncalibrated": catUncalibrated,
  static: staticLayer,
  "learn-then-test": learnThenTest,
  "linear-shortcuts": conformal,
  "neo-kd": budget,
  "serving-rate": budget,
};

/** In tune.ts. They set no thresholds. */
export const TUNER_NAMES = ["eat", "product-anytime"] as const;

export type TunerName = (typeof TUNER_NAMES)[number];
export type MethodName = keyof typeof METHODS | TunerName;

/** Those that send a quota of the rows out at each layer. */
export const BUDGET_METHODS: MethodName[] = ["neo-kd", "serving-rate"];

export function isTuner(name: MethodName): name is TunerName {
  return !Object.hasOwn(METHODS, name);
}

const NO_THRESHOLDS: CalibrationMethod<object> = {
  usesCatHeads: false,
  guarantees: false,
  fixedRate: true,
  evidenceSchema: z.object({}),
  summarize: () => ({}),
  thresholds: (_evidence, _rows, _agreement, earlyLayers) => new Array(earlyLayers).fill(Infinity),
  rowsNeeded: () => 1,
};

export function methodNamed(name: MethodName): CalibrationMethod<object> {
  return isTuner(name) ? NO_THRESHOLDS : METHODS[name];
}

export const DEFAULT_METHOD = "conformal" satisfies MethodName;
export const DEFAULT_AGREEMENT = 0.99;
export const DEFAULT_CONFIDENCE = 0.95;
export const DEFAULT_TOLERANCE = 0.5;

export interface Calibration {
  method: MethodName;
  /** The rate that `exits.calibrated()` promises. */
  agreement: number;
  rows: number;
  /** What the method keeps of the rows. Rounding moves the scores, so each precision has its own. */
  evidence: Record<Precision, object>;
  /** Present if the thresholds are for CAT's heads. With none of these three, they are for the linear heads' margins. */
  score?: CatScore;
  /** Present if they are for the last head, read through these shortcuts. */
  variant?: ShortcutVariant;
  /** Present if they are for a budget: the share of the rows to leave at each layer. */
  quotas?: number[];
  /** The policy that a tuner chose, which stands in for thresholds. */
  exit?: Exit;
  confidence?: number;
  /** For regression: how near the full-depth value counts as the same answer. */
  tolerance?: number;
  /** Whether a row counted against the rate only if full depth gave its label and the early exit did not. */
  boundsAccuracy?: boolean;
  /** The rows that the heads were fitted on, if they were not trained with the model. */
  fittedRows?: number;
  /** [layers] the calibration rows that left at each. */
  exitCounts?: Record<Precision, number[]>;
}

export const methodSchema = z.enum([...Object.keys(METHODS), ...TUNER_NAMES] as MethodName[]);

function byPrecision<T>(schema: z.ZodType<T>): z.ZodType<Record<Precision, T>> {
  return z.record(z.enum(PRECISIONS), schema);
}

export const calibrationSchema: z.ZodType<Calibration> = z
  .object({
    method: methodSchema,
    agreement: agreementSchema,
    rows: countSchema,
    evidence: byPrecision(z.looseObject({})),
    score: z.enum(CAT_SCORES).optional(),
    variant: z.enum(VARIANTS).optional(),
    quotas: z.array(z.number().min(0)).optional(),
    exit: exitSchema.refine(({ name }) => name !== "calibrated", "expected a policy of its own").optional(),
    confidence: agreementSchema.optional(),
    tolerance: z.number().positive().optional(),
    boundsAccuracy: z.boolean().optional(),
    fittedRows: countSchema.optional(),
    exitCounts: byPrecision(z.array(z.int().min(0))).optional(),
  })
  .superRefine(({ method, evidence, rows }, context) => {
    const { error } = byPrecision(methodNamed(method).evidenceSchema).safeParse(evidence, { reportInput: true });
    for (const issue of error?.issues ?? []) context.addIssue({ ...issue, path: ["evidence", ...issue.path] });
    if (PRECISIONS.some((precision) => ((evidence[precision].maxima as unknown[] | undefined)?.length ?? 0) > rows)) {
      context.addIssue({ code: "custom", message: "expected no more maxima than rows", path: ["evidence"] });
    }
  });

export function rowsNeededFor(calibration: Calibration, agreement: number, layers: number): number {
  const { method, confidence = DEFAULT_CONFIDENCE } = calibration;
  return methodNamed(method).rowsNeeded(agreement, { confidence, earlyLayers: layers - 1 });
}

/** One for each early layer. */
export function thresholdsFor(
  calibration: Calibration,
  precision: Precision,
  agreement: number,
  layers: number,
): number[] {
  const { method, evidence, rows } = calibration;
  return methodNamed(method).thresholds(evidence[precision], rows, agreement, layers - 1);
}
