/** A batch in order, as parts of at most `budget` rows each, unless a part is one item. */
export function splitIntoParts<Item>(items: readonly Item[], rowsOf: (item: Item) => number, budget: number): Item[][] {
  const parts: Item[][] = [];
  let rows = Infinity;
  for (const item of items) {
    if (rows + rowsOf(item) > budget) {
      parts.push([]);
      rows = 0;
    }
    parts[parts.length - 1].push(item);
    rows += rowsOf(item);
  }
  return parts;
}
