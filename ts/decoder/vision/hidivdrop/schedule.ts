// Where HiDivDrop's patches enter, thin and leave, from whichever of those a caller has fixed and a budget.
import { SkiplaneError } from "../../../errors.js";
import { type HiDivDropOptions, USUAL_KEEP } from "../../../tokens/visual.js";
import { counted } from "../../../wording.js";

export interface Layers {
  inject: number;
  exit: number;
  filters: readonly number[];
}

export interface Schedule extends Layers {
  /** The share of the patches that stays after each filter. */
  stages: readonly number[];
}

/** A model's layers, and the patches of its usual picture. */
export interface Extent {
  layers: number;
  patches: number;
}

/** For Vicuna-7B. */
export const PAPER = { layers: 32, inject: 9, exit: 25, filters: [10, 14, 16, 18] } as const;

/** What a filter after the first keeps, unless the budget is so large that the first keeps more. */
const LATER_SHARE = 0.55;
/** Of a budget, what the layers with every patch may take before one is given up. In the paper's least, they take this. */
const WHOLE_SHARE = 0.75;
/** A share that is meant to give a whole number may fall just short of it. */
const ROUNDING = 1e-12;

function refusal(problem: string): SkiplaneError {
  return new SkiplaneError("INVALID_ARGUMENT", `Invalid reducer: ${problem}.`);
}

/** How many layers have every patch, and then how many have each stage. */
function spansOf({ inject, exit, filters }: Layers): number[] {
  return [...filters, exit].map((last, index) => last - (filters[index - 1] ?? inject - 1));
}

/** The patches that enter a layer, summed over the layers. */
function costOf(layers: Layers, patches: number, counts: readonly number[]): number {
  return spansOf(layers).reduce((sum, span, index) => sum + span * (counts[index - 1] ?? patches), 0);
}

/** With one patch after each filter. */
export function leastCost(layers: Layers, patches: number): number {
  return costOf(layers, patches, new Array(layers.filters.length).fill(1));
}

/** The paper's, at the same places in this window. */
function filtersWithin(inject: number, exit: number): number[] {
  const scale = (exit - inject) / (PAPER.exit - PAPER.inject);
  const scaled = PAPER.filters.map((layer) => inject + Math.round((layer - PAPER.inject) * scale));
  return [...new Set(scaled)].filter((layer) => layer < exit);
}

/** The paper's layers, scaled to the model's depth, and moved as far as those that are given need. */
function usualLayers(given: Partial<Layers>, depth: number): Layers {
  const scaled = (layer: number): number => Math.max(1, Math.round((layer * depth) / PAPER.layers));
  const [first = depth, last = 0] = [given.filters?.[0], given.filters?.at(-1)];
  const inject = given.inject ?? Math.min(scaled(PAPER.inject), first, given.exit ?? depth);
  const exit = given.exit ?? Math.max(scaled(PAPER.exit), last + 1, inject);
  if (exit > depth) {
    const needed = given.exit ?? Math.max(inject, last);
    const why = needed > depth ? "" : ", and a filter needs a layer after it";
    throw refusal(`hidivdrop names layer ${needed}, but the model has ${counted(depth, "layer")}${why}`);
  }
  return { inject, exit, filters: given.filters ?? filtersWithin(inject, exit) };
}

/** With one layer more that has patches, unless the given layers allow none. */
function wider({ inject, exit }: Layers, given: Partial<Layers>, depth: number): Layers | undefined {
  if (given.inject === undefined && inject > 1) return usualLayers({ ...given, inject: inject - 1, exit }, depth);
  if (given.exit === undefined && exit < depth) return usualLayers({ ...given, inject, exit: exit + 1 }, depth);
  return undefined;
}

/** With one layer fewer that has every patch. */
function steeper(layers: Layers, given: Partial<Layers>): Layers | undefined {
  const [first, ...later] = layers.filters;
  if (spansOf(layers)[0] === 1) return undefined;
  if (given.inject === undefined) return { ...layers, inject: layers.inject + 1 };
  if (first === undefined) return shorter(layers, given);
  return given.filters ? undefined : { ...layers, filters: [first - 1, ...later] };
}

/** With an earlier exit. */
function shorter({ inject, exit, filters }: Layers, given: Partial<Layers>): Layers | undefined {
  if (given.exit !== undefined || exit === inject || given.filters?.at(-1) === exit - 1) return undefined;
  return { inject, exit: exit - 1, filters: filters.filter((layer) => layer < exit - 1) };
}

function changeWhile(
  start: Layers,
  isNeeded: (layers: Layers) => boolean,
  change: (layers: Layers) => Layers | undefined,
): Layers {
  const next = isNeeded(start) && change(start);
  return next ? changeWhile(next, isNeeded, change) : start;
}

function dropsOf(counts: readonly number[], patches: number): number[] {
  return counts.map((count, index) => (counts[index - 1] ?? patches) - count);
}

/** Whole patches, such that no filter drops more than the one before. */
function countsAfter(firstShare: number, filters: number, patches: number): number[] {
  const sizes = Array.from({ length: filters }, (_, index) =>
    Math.max(1, Math.floor(patches * firstShare * Math.max(firstShare, LATER_SHARE) ** index)),
  );
  const drops = dropsOf(sizes, patches).sort((a, b) => b - a);
  return drops.map((_, index) => drops.slice(0, index + 1).reduce((left, drop) => left - drop, patches));
}

/** The concave stages that spend most of a budget, which `leastCost` is within. */
function countsWithin(layers: Layers, patches: number, budget: number): number[] {
  const fits = (counts: number[]): boolean =>
    costOf(layers, patches, counts) <= budget &&
    dropsOf(counts, patches).every((drop, index, drops) => drop >= (drops[index + 1] ?? 0));
  let [low, high] = [fits(countsAfter(1, layers.filters.length, patches)) ? 1 : 0, 1];
  while (high - low > ROUNDING) {
    const middle = (low + high) / 2;
    [low, high] = fits(countsAfter(middle, layers.filters.length, patches)) ? [middle, high] : [low, middle];
  }
  // What rounding down has left goes to the earliest stages that it fits.
  const topUp = (counts: number[]): number[] => {
    const larger = counts.map((count, index) => counts.with(index, count + 1)).find(fits);
    return larger ? topUp(larger) : counts;
  };
  return topUp(countsAfter(low, layers.filters.length, patches));
}

function withStages(layers: Layers, stages: readonly number[], patches: number): Schedule {
  const { filters } = layers;
  if (stages.length !== filters.length) {
    const these = filters.length > 0 ? `, after layers ${filters.join(", ")}` : "";
    throw refusal(`hidivdrop has ${counted(filters.length, "filter")}${these}, but ${counted(stages.length, "stage")}`);
  }
  if (stages[0] > patches) throw refusal(`a tile of this model has ${patches} patches, but a stage has ${stages[0]}`);
  return { ...layers, stages: stages[0] > 1 ? stages.map((count) => count / patches) : stages };
}

/** `options` have passed their schema. */
export function solveSchedule({ keep, stages, ...given }: HiDivDropOptions, extent: Extent): Schedule {
  const { layers: depth, patches } = extent;
  let layers = usualLayers(given, depth);
  if (stages || (keep === undefined && given.filters?.length === 0)) return withStages(layers, stages ?? [], patches);

  const asked = keep ?? USUAL_KEEP.hidivdrop;
  let budget = Math.floor((asked > 1 ? asked : asked * patches) * depth * (1 + ROUNDING));
  const wholeCost = (each: Layers): number => (patches * spansOf(each)[0]) / (each.filters.length ? WHOLE_SHARE : 1);
  const roomFor = ({ inject, exit, filters }: Layers): number =>
    budget - patches * (exit - inject + 1) - (filters.length > 0 ? 1 : patches);
  layers = changeWhile(
    layers,
    (each) => roomFor(each) >= 0,
    (each) => wider(each, given, depth),
  );
  const isTight = (each: Layers): boolean =>
    Math.max(wholeCost(each), leastCost(each, patches)) > budget && patches * (each.exit - each.inject + 1) > budget;
  layers = changeWhile(layers, isTight, (each) => steeper(each, given));
  // Only a budget that was asked for can be out of reach.
  if (keep === undefined) budget = Math.max(budget, Math.ceil(wholeCost(layers)), leastCost(layers, patches));
  layers = changeWhile(
    layers,
    (each) => leastCost(each, patches) > budget,
    (each) => shorter(each, given),
  );

  const least = leastCost(layers, patches);
  if (least > budget) {
    const whole = counted(spansOf(layers)[0], "layer");
    throw refusal(
      `hidivdrop cannot keep as little as ${keep} on average: all ${patches} patches of a tile enter ${whole} of ` +
        `${depth}, so it needs a \`keep\` of at least ${Math.ceil((1000 * least) / (depth * patches)) / 1000}, or ` +
        `${Math.max(2, Math.ceil(least / depth))} patches`,
    );
  }
  return { ...layers, stages: countsWithin(layers, patches, budget).map((count) => count / patches) };
}
