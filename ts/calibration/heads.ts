import type { PolicySpec } from "../../lib/addon.js";
import type { Model } from "../model/model.js";
import { shortcutHeads } from "../shortcuts/variants.js";
import { ENSEMBLE } from "./methods/budget.js";
import type { Calibration } from "./methods.js";

/** What answers at an early layer, and gives the score that a threshold meets. Empty for the linear heads' margins. */
export type Heads = Omit<PolicySpec, "name" | "values">;

export function headsOf(model: Model, { method, score, variant }: Calibration): Heads {
  if (variant) return shortcutHeads(model, variant);
  return method === "neo-kd" ? { anytime: ENSEMBLE } : { catScore: score };
}
