// HiDivDrop's layers, from curves whose entry i is for layer i + 1.

/** The layers that have a value, and no neighbour with a higher one: the highest first, and the earlier on a tie. */
function peaksOf(curve: readonly (number | null)[]): number[] {
  const at = (layer: number): number => curve[layer - 1] ?? -Infinity;
  return curve
    .map((_, index) => index + 1)
    .filter((layer) => at(layer) > at(layer - 1) && at(layer) >= at(layer + 1))
    .sort((a, b) => at(b) - at(a));
}

/** The first layer from which on no exit loses more than a share of the last one's score. */
export function plateauOf(scores: readonly number[], mostLoss: number): number {
  const least = (1 - mostLoss) * scores[scores.length - 1];
  return scores.findLastIndex((score) => score < least) + 2;
}

/** The deepest local minimum of the patches' S_intra in the model's first half. Layer 1 counts only if there is no other. */
export function injectionOf(visual: readonly number[], exit: number): number {
  const last = Math.min(exit, Math.ceil(visual.length / 2));
  const dips = peaksOf(visual.map((value) => -value));
  return dips.find((layer) => layer > 1 && layer <= last) ?? 1;
}

/** The highest local maxima of ILVAS, in the order of the layers. */
export function filtersOf(ilvas: readonly (number | null)[], most: number): number[] {
  return peaksOf(ilvas)
    .slice(0, most)
    .sort((a, b) => a - b);
}
