// Which exit each node trains in a round, and the coefficients that make the round's update unbiased.
import { SkiplaneError } from "../../errors.js";
import { randomIndex } from "../../training/sampling.js";
import { show } from "../../wording.js";
import { exitsOf, type Tree, total } from "./topology.js";

/** [nodes][exits] */
export type Matrix = readonly (readonly number[])[];

/** The chance that a node trains an exit: `assist` for each one before its own, and the rest for its own. */
export function samplingMatrix(tree: Tree, assist: number): Matrix {
  const exits = exitsOf(tree);
  return tree.nodes.map(({ name, exit }) => {
    const earlier = exits.indexOf(exit);
    if (earlier * assist >= 1) {
      throw new SkiplaneError(
        "INVALID_ARGUMENT",
        `With an assist of ${assist} for each of ${earlier} earlier exits, the node ${show(name)} would never train its ` +
          `own. Choose less than 1/${earlier}.`,
      );
    }
    return exits.map((layer) => (layer < exit ? assist : layer === exit ? 1 - earlier * assist : 0));
  });
}

/** By exit: the rows of all the nodes that may train it, whether or not a round draws them. */
export function rowsByExit(chances: Matrix, rows: readonly number[]): number[] {
  return chances[0].map((_, exit) => total(rows.map((count, node) => (chances[node][exit] > 0 ? count : 0))));
}

/**
 * What a node's change counts for when it trained an exit. A round's coefficients sum to 1 only on average, and scaling
 * them to 1 would bias the update.
 */
export function coefficient(
  chances: Matrix,
  rows: readonly number[],
  weights: readonly number[],
  node: number,
  exit: number,
): number {
  return (weights[exit] * rows[node]) / (rowsByExit(chances, rows)[exit] * chances[node][exit]);
}

const STEPS = 2 ** 32;

/** By node: the exit that it trains, or undefined if it sits out. It depends on the seed and the round alone. */
export function drawExits(chances: Matrix, seed: number, round: number): (number | undefined)[] {
  const roundSeed = randomIndex(STEPS, seed, round);
  return chances.map((own, node) => {
    let left = (randomIndex(STEPS, roundSeed, node) + 0.5) / STEPS;
    for (const [exit, chance] of own.entries()) {
      left -= chance;
      if (left < 0) return exit;
    }
    return undefined;
  });
}
