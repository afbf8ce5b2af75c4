// FLAME's cost model. Its unit is a million multiply-adds.
import type { EncoderConfig } from "../../lib/addon.js";

export interface ForwardCost {
  layers: number;
  /** Of all the layers, and of one head. */
  backbone: number;
  head: number;
}

/** For a row of this many tokens. */
export function forwardCost(
  config: Pick<EncoderConfig, "layers" | "width" | "feedForwardWidth" | "classes" | "gated">,
  tokens: number,
): ForwardCost {
  const { layers, width, feedForwardWidth, classes, gated } = config;
  const token = width * (4 * width + (gated ? 3 : 2) * feedForwardWidth + 2 * tokens);
  return { layers, backbone: (layers * tokens * token) / 1e6, head: (width * classes) / 1e6 };
}

/** Of one row at a mean depth. The backward pass counts as two forward ones. */
export function trainingCost({ layers, backbone, head }: ForwardCost, depth: number): number {
  return 3 * ((backbone * depth) / layers + head * depth);
}
