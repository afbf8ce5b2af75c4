import type { DecoderConfig } from "../../lib/decoding.js";

/** "lora" is "LoRA: Low-Rank Adaptation of Large Language Models" (Hu et al., 2021). */
export const TUNES = ["lora", "whole", "projector"] as const;
export type Tune = (typeof TUNES)[number];

export const TUNING_DEFAULTS = { tune: "lora", rank: 16, batchSize: 8, maxLength: 4096, tokensAtOnce: 1024 } as const;

/** Activations past this are computed again, unless the caller says. */
export const MOST_ACTIVATION_BYTES = 2 ** 31;

/** LLaVA 1.5's rates at its width of 4,096. Narrower models take larger steps. */
export function defaultTuningRate(tune: Tune, width: number): number {
  if (tune === "projector") return 1e-3;
  return tune === "whole" ? Math.min(5e-4, 2e-5 * (4096 / width)) : Math.min(1e-3, 2e-4 * Math.sqrt(4096 / width));
}

/** Beside adapters, a projector that is trained already takes the steps of a whole model. */
export function defaultProjectorRateScale(tune: Tune): number {
  return tune === "lora" ? 0.1 : 1;
}

/** One pass, unless that makes too few steps. */
export function defaultTuningEpochs(rows: number, batchSize: number): number {
  return Math.min(5, Math.ceil(100 / Math.ceil(rows / batchSize)));
}

/** About what the backward pass needs of each token, in f32. */
export function activationBytes({ layers, width, feedForwardWidth }: DecoderConfig): number {
  return 4 * layers * (10 * width + 3 * feedForwardWidth);
}
