import * as z from "zod";
import type { CatScore, ShortcutVariant } from "../../lib/addon.js";
import type { Data, Input } from "../data/rows.js";
import { SkiplaneError } from "../errors.js";
import { VARIANTS } from "../shortcuts/variants.js";
import { agreementSchema, signalSchema, validate } from "../validation.js";
import { showList } from "../wording.js";
import {
  BUDGET_METHODS,
  CAT_SCORES,
  DEFAULT_AGREEMENT,
  DEFAULT_METHOD,
  type MethodName,
  methodSchema,
} from "./methods.js";

export interface CalibrateOptions {
  /** How often the early answer must equal the full-depth one. Default: 0.99. */
  agreement?: number;
  /** Default: "conformal", and for masked words "linear-shortcuts". */
  method?: MethodName;
  /** What CAT's heads are judged by. Default: "meta". With "static" or "learn-then-test", it selects those heads. */
  score?: CatScore;
  /** For "learn-then-test" and "cat-naive": how sure the bound is. Default: 0.95, and 0.99. */
  confidence?: number;
  /** For "learn-then-test", in place of `agreement`: the most accuracy that exits may cost. The rows need labels. */
  accuracyLoss?: number;
  /** For regression: how near the full-depth value counts as the same answer. Default: 0.5. */
  tolerance?: number;
  /** For "linear-shortcuts": what the matrices stand in for. Default: "matrix", all the later layers. */
  variant?: ShortcutVariant;
  /** For "neo-kd" and "serving-rate", in place of `agreement`: the mean exit layer to aim for, or how the rows divide among the layers. */
  budget?: number;
  quotas?: readonly number[];
  /** Other rows, to fit heads on where they are needed. Without them, part of the calibration rows is taken. */
  fitOn?: Data<Input>;
  signal?: AbortSignal;
}

const optionsSchema = z.strictObject({
  agreement: agreementSchema.optional(),
  method: methodSchema.optional(),
  score: z.enum(CAT_SCORES).optional(),
  confidence: agreementSchema.optional(),
  accuracyLoss: agreementSchema.optional(),
  tolerance: z.number().positive().optional(),
  variant: z.enum(VARIANTS).optional(),
  budget: z.number().min(1).optional(),
  quotas: z
    .array(z.number().min(0).max(1e12))
    .refine((quotas) => quotas.some((quota) => quota > 0), "expected a quota above 0")
    .optional(),
  fitOn: z.custom<Data<Input>>().optional(),
  signal: signalSchema.optional(),
});

export type CheckedCalibrateOptions = z.infer<typeof optionsSchema> & { agreement: number; method: MethodName };

const ONLY_FOR: Partial<Record<keyof CalibrateOptions, MethodName[]>> = {
  score: ["cat", "cat-independent", "cat-naive", "cat-uncalibrated", "static", "learn-then-test"],
  confidence: ["learn-then-test", "cat-naive"],
  accuracyLoss: ["learn-then-test"],
  variant: ["linear-shortcuts"],
  budget: BUDGET_METHODS,
  quotas: BUDGET_METHODS,
};

export function checkCalibrateOptions(given: CalibrateOptions, maskedWords = false): CheckedCalibrateOptions {
  const options = validate(optionsSchema, given, "options");
  const { score, agreement, accuracyLoss, budget, quotas } = options;
  const { method = maskedWords || options.variant ? "linear-shortcuts" : DEFAULT_METHOD } = options;
  const refuse = (problem: string): SkiplaneError => new SkiplaneError("INVALID_ARGUMENT", problem);
  for (const [name, methods] of Object.entries(ONLY_FOR)) {
    if (options[name as keyof CalibrateOptions] === undefined || methods.includes(method)) continue;
    throw refuse(
      `The option ${name} belongs to ${showList(methods)}, but the method is "${method}". Change one of them.`,
    );
  }
  if (agreement !== undefined && accuracyLoss !== undefined) throw refuse("Give agreement or accuracyLoss, not both.");
  if (
    BUDGET_METHODS.includes(method) &&
    (agreement !== undefined || (budget === undefined) === (quotas === undefined))
  ) {
    throw refuse(`The method "${method}" takes either a budget or quotas, and no agreement.`);
  }
  if (maskedWords && method !== "linear-shortcuts") {
    throw refuse(`A masked-word model leaves early by "linear-shortcuts" alone, but the method is "${method}".`);
  }
  if (method === "cat-uncalibrated" && score !== undefined && score !== "meta" && score !== "probability") {
    throw refuse(`The method "${method}" needs a probability: the score "meta" or "probability", not "${score}".`);
  }
  return {
    ...options,
    method,
    agreement: accuracyLoss === undefined ? (agreement ?? DEFAULT_AGREEMENT) : 1 - accuracyLoss,
  };
}
