// A call's reducer, in the engine's terms.
import { createHash } from "node:crypto";
import type { VisualReducerSpec } from "../../../lib/vision.js";
import { type Reducer, visualReducerSchema } from "../../tokens/reducers.js";
import { patchesKept, USUAL_KEEP, type VisualReducer } from "../../tokens/visual.js";
import { validate } from "../../validation.js";
import type { DecoderModel } from "../model.js";
import { numbersOf, placeOf } from "../settings.js";
import { openGuide } from "./dcp/guide.js";
import { queryOf } from "./dcp/keywords.js";
import { leastShare, prefixWithin } from "./gsop/budget.js";
import { skipsOf } from "./gsop/operations.js";
import { readOrder } from "./gsop/order-file.js";
import { openingSpec } from "./hidivdrop/spec.js";

/** What a reducer may know of the opening. */
export interface ReducerContext {
  patches: number;
  /** Its other rows. */
  textTokens: number;
  question: string;
  signal?: AbortSignal;
}

export interface ResolvedReducer {
  spec: VisualReducerSpec;
  /** Equal only if the same opening would keep the same patches. */
  key: string;
  /** Queues what must come just before the sequence starts. */
  prepare(): Promise<unknown>;
}

/** `stamp` stands for whatever else decides the choice. */
type Extras = Partial<VisualReducerSpec & Pick<ResolvedReducer, "prepare">> & { stamp?: string };

function settingsOf(reducer: VisualReducer): Parameters<typeof numbersOf>[0] {
  switch (reducer.name) {
    case "merge":
    case "gsop":
    case "hidivdrop":
      return {};
    case "random":
      return { seed: reducer.seed };
    case "fastv":
      return { layer: reducer.layer };
    case "arts":
      return { layer: reducer.layer, reinject: reducer.reinject };
    case "dcp":
      return { attentionLayer: reducer.attentionLayer, textShare: reducer.textShare };
    case "textscythe":
      return { alpha: reducer.alpha, variant: placeOf(reducer.variant, "full", "attention-similarity", "attention") };
    case "prep":
      return {
        group: reducer.groupSize,
        firstLayer: reducer.firstLayer,
        lastLayer: reducer.lastLayer,
        criterion: placeOf(reducer.criterion, "both", "entropy", "divergence"),
        rank: reducer.rank,
        cue: placeOf(reducer.cue, "both", "visual", "text"),
      };
    case "consensusdrop":
      return {
        alpha: reducer.alpha,
        visionTemperature: reducer.visionTemperature,
        crossTemperature: reducer.crossTemperature,
        pooling: placeOf(reducer.pooling, "all", "last", "max"),
        received: placeOf(reducer.saliency, "class", "received"),
        mergedShare: reducer.mergedShare,
        recovery: reducer.recovery,
        crossIsStudent: placeOf(reducer.student, "vision", "cross"),
      };
    case "prunesid":
      return {
        alpha: reducer.alpha,
        groups: reducer.groups,
        dynamic: reducer.dynamic,
        richness: reducer.richness,
        byAttention: placeOf(reducer.rankBy, "component", "attention"),
        centresTokens: placeOf(reducer.centre, "features", "tokens"),
      };
  }
}

function questionWords({ parts }: DecoderModel, { question }: ReducerContext): Extras {
  const ids = parts.vocabulary.encode(question, { addSpecial: false });
  return { words: Int32Array.from(ids.filter((id) => id < parts.config.vocabulary)) };
}

async function guidance(model: DecoderModel, reducer: VisualReducer<"dcp">, context: ReducerContext): Promise<Extras> {
  const { encode, load, stamp } = await openGuide(model, reducer, context.signal);
  return { words: encode(await queryOf(context.question, reducer.keywords)), prepare: load, stamp };
}

async function skipping(model: DecoderModel, reducer: VisualReducer<"gsop">, context: ReducerContext): Promise<Extras> {
  const { config } = model.parts;
  const { operations, salientShare: searched } = await readOrder(reducer.order, config.layers);
  const { salientShare = searched } = reducer;
  const prompt = { patches: context.patches, textTokens: context.textTokens, salientShare };
  // Only a budget that was asked for can be out of reach.
  const keep = reducer.keep ?? Math.max(USUAL_KEEP.gsop, leastShare(config, prompt, operations));
  const skips = skipsOf(prefixWithin(config, prompt, operations, keep), config.layers);
  return { keep: context.patches, settings: { salientShare }, skips };
}

async function extrasOf(model: DecoderModel, reducer: VisualReducer, context: ReducerContext): Promise<Extras> {
  if (reducer.name === "textscythe") return questionWords(model, context);
  if (reducer.name === "dcp") return guidance(model, reducer, context);
  if (reducer.name === "hidivdrop") return openingSpec(model, reducer);
  return reducer.name === "gsop" ? skipping(model, reducer, context) : {};
}

export async function resolveReducer(
  model: DecoderModel,
  given: Reducer,
  context: ReducerContext,
): Promise<ResolvedReducer> {
  const reducer = validate(visualReducerSchema, given, "reducer");
  const { name, keep = USUAL_KEEP[name] } = reducer;
  const { stamp, prepare = async () => {}, ...extras } = await extrasOf(model, reducer, context);
  const spec = { name, keep: patchesKept(keep, context.patches), settings: numbersOf(settingsOf(reducer)), ...extras };
  return {
    spec,
    key: createHash("sha256")
      .update(JSON.stringify([spec, stamp]))
      .digest("hex"),
    prepare,
  };
}
