import * as z from "zod";
import { SkiplaneError } from "../../errors.js";
import { countSchema } from "../../validation.js";
import { checkTree, type Tree } from "./topology.js";
import { WEIGHTING_NAMES, type WeightingName } from "./weightings.js";

export interface TreeOptions {
  /** Its nodes are the clients, and each trains one exit a round. `readTree` reads one from a file. */
  tree?: Tree;
  /** How much each exit counts. Default: "serving-rate". */
  weighting?: WeightingName;
  /** For "balanced-adj": the power of the variance that divides a serving rate. Default: 1. */
  variancePower?: number;
  /** The chance that a node trains a given exit before its own. Default: 0. */
  assist?: number;
  /** Every node's steps in a round. Default: those of `epochs` for a node with the mean count of rows. */
  localSteps?: number;
}

export const treeOptionsShape = {
  tree: z.custom<Tree>().optional(),
  weighting: z.enum(WEIGHTING_NAMES).optional(),
  variancePower: z.number().min(0).max(4).optional(),
  assist: z.number().min(0).lt(1).optional(),
  localSteps: countSchema.optional(),
};

/** What a tree settles by itself. */
const SETTLED = [
  "clients",
  "split",
  "alpha",
  "sample",
  "schedule",
  "confidence",
  "patience",
  "budget",
  "aggregate",
  "agreement",
];

/** Gives a checked copy of the tree, if there is one. */
export function checkTreeOptions(given: TreeOptions & { epochs?: number }): Tree | undefined {
  const refuse = (message: string): SkiplaneError => new SkiplaneError("INVALID_ARGUMENT", message);
  const firstGiven = (names: string[]): string | undefined => names.find((name) => Object(given)[name] !== undefined);
  if (given.tree === undefined) {
    const stray = firstGiven(Object.keys(treeOptionsShape));
    if (stray) throw refuse(`The option ${stray} needs a tree. Give one, or leave the option out.`);
    return undefined;
  }
  const settled = firstGiven(SETTLED);
  if (settled) throw refuse(`The option ${settled} does not apply to a tree. Leave it out.`);
  if (given.variancePower !== undefined && given.weighting !== "balanced-adj")
    throw refuse('The option variancePower belongs to the weighting "balanced-adj". Choose it.');
  if (given.localSteps !== undefined && given.epochs !== undefined)
    throw refuse("Give epochs or localSteps, not both.");
  return checkTree(given.tree);
}
