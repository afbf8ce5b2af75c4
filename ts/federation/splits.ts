// Dealing one set of rows to clients. Each split depends on the rows and the seed alone, and leaves no client empty.
import { SkiplaneError } from "../errors.js";
import { randomIndex, shuffled } from "../training/sampling.js";
import { counted } from "../wording.js";

function checkEnough(clients: number, count: number, noun: string): void {
  if (clients <= count) return;
  throw new SkiplaneError(
    "INVALID_ARGUMENT",
    `Cannot deal ${counted(count, noun)} to ${counted(clients, "client")}. Ask for fewer clients.`,
  );
}

/** In the order of each key's first item. */
export function groupedBy<T>(items: readonly T[], keyOf: (item: T) => string): Map<string, T[]> {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return groups;
}

const emptyParts = <T>(clients: number): T[][] => Array.from({ length: clients }, () => []);

export function splitEvenly<T>(rows: readonly T[], clients: number, seed: number): T[][] {
  checkEnough(clients, rows.length, "row");
  const parts = emptyParts<T>(clients);
  for (const [index, row] of shuffled(rows, seed, -1).entries()) parts[index % clients].push(row);
  return parts;
}

/** Marsaglia and Tsang's Gamma(shape + 1), brought down to `shape`. In logarithms, since small shapes underflow. */
function logGammaDraw(shape: number, uniform: () => number): number {
  const centre = shape + 2 / 3;
  for (;;) {
    const normal = Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
    const cube = (1 + normal / Math.sqrt(9 * centre)) ** 3;
    if (cube > 0 && Math.log(uniform()) < normal ** 2 / 2 + centre * (1 - cube + Math.log(cube)))
      return Math.log(centre * cube) + Math.log(uniform()) / shape;
  }
}

/**
 * Each class is shared out in proportions drawn from Dirichlet(alpha). A client that gets nothing takes a row from
 * the largest.
 */
export function splitByDirichlet<T extends { label: string }>(
  rows: readonly T[],
  clients: number,
  alpha: number,
  seed: number,
): T[][] {
  checkEnough(clients, rows.length, "row");
  let draws = 0;
  const uniform = (): number => (randomIndex(2 ** 32, ~seed, draws++) + 0.5) / 2 ** 32;
  const parts = emptyParts<T>(clients);
  for (const members of groupedBy(shuffled(rows, seed, -1), ({ label }) => label).values()) {
    const logs = parts.map(() => logGammaDraw(alpha, uniform));
    const largest = logs.reduce((a, b) => Math.max(a, b));
    let total = 0;
    const edges = logs.map((log) => (total += Math.exp(log - largest)));
    let client = 0;
    for (const [index, row] of members.entries()) {
      while (edges[client] < (total * (index + 0.5)) / members.length) client++;
      parts[client].push(row);
    }
  }
  for (const part of parts.filter(({ length }) => length === 0))
    part.push(parts.reduce((a, b) => (b.length > a.length ? b : a)).pop() as T);
  return parts;
}

/** Keeps each group whole: the largest goes first, each to the client that has the fewest rows. */
export function packGroups<T>(groups: readonly T[][], clients: number): T[][] {
  checkEnough(clients, groups.length, "distinct value");
  const parts = emptyParts<T>(clients);
  for (const group of groups.toSorted((a, b) => b.length - a.length)) {
    const smallest = parts.reduce((a, b) => (b.length < a.length ? b : a));
    for (const row of group) smallest.push(row);
  }
  return parts;
}
