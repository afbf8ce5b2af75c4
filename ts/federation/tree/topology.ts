// A tree of devices, edges and a cloud, and how its requests divide among them.
import { dirname, resolve } from "node:path";
import * as z from "zod";
import { messageOf, SkiplaneError } from "../../errors.js";
import { readTextIfPresent } from "../../files/read.js";
import { checkFormat, countSchema, pathSchema, validate } from "../../validation.js";
import { show, showList } from "../../wording.js";

export const TREE_FORMAT = "skiplane-tree";
const VERSION = 1;

export interface TreeNode {
  name: string;
  /** The root has none. */
  parent?: string;
  /** The layer that it answers from, counted from 1. It holds the layers up to this one. */
  exit: number;
  /** The requests that enter here, in any unit of rate. Default: 0. */
  arrivals?: number;
  /** The most requests that it may send to its parent, in that unit. */
  uplink?: number;
  /** Its part of the training rows, in proportion to the other nodes' shares; or a file of its own. With neither, it only serves. */
  share?: number;
  file?: string;
}

export interface Tree {
  format: typeof TREE_FORMAT;
  version: 1;
  nodes: TreeNode[];
}

const amountSchema = z.number().min(0).max(1e15);

const treeSchema = z.strictObject({
  format: z.literal(TREE_FORMAT),
  version: z.literal(VERSION),
  nodes: z
    .array(
      z.strictObject({
        name: z.string().regex(/^\P{Cc}{1,200}$/u, "expected a name of 1 to 200 printable characters"),
        parent: z.string().optional(),
        exit: countSchema,
        arrivals: amountSchema.optional(),
        uplink: amountSchema.optional(),
        share: amountSchema.optional(),
        file: pathSchema.optional(),
      }),
    )
    .min(1),
});

export const total = (values: readonly number[]): number => values.reduce((sum, value) => sum + value, 0);

function faultOf(node: TreeNode, byName: Map<string, TreeNode>): string | undefined {
  if (byName.get(node.name) !== node) return "appears twice. Give each node its own name";
  if (node.share !== undefined && node.file !== undefined) return "has both a share and a file. Give one of them";
  if (node.parent === undefined) return node.uplink === undefined ? undefined : "has an uplink, but no parent";
  const parent = byName.get(node.parent);
  if (!parent) return `has the parent ${show(node.parent)}, which is not in the tree`;
  // Exits rise towards the root, so there is no cycle.
  if (parent.exit <= node.exit)
    return `exits at layer ${node.exit}, so its parent must exit later, but ${show(parent.name)} exits at ${parent.exit}`;
  return node.uplink === undefined ? "needs an uplink: the most requests that it may send to its parent" : undefined;
}

/** `subject` completes "Invalid ...". */
export function checkTree(given: unknown, subject = "tree"): Tree {
  if (
    Object(given).format === TREE_FORMAT &&
    Number.isInteger(Object(given).version) &&
    Object(given).version > VERSION
  )
    checkFormat(given, TREE_FORMAT, VERSION, `The ${subject}`);
  const tree = validate(treeSchema, given, subject);
  const refuse = (problem: string): SkiplaneError =>
    new SkiplaneError("INVALID_ARGUMENT", `Invalid ${subject}: ${problem}.`);
  const byName = new Map(tree.nodes.map((node) => [node.name, node]));
  for (const node of tree.nodes) {
    const fault = faultOf(node, byName);
    if (fault) throw refuse(`the node ${show(node.name)} ${fault}`);
  }
  const roots = tree.nodes.filter(({ parent }) => parent === undefined).map(({ name }) => name);
  if (roots.length > 1) throw refuse(`expected one node without a parent, got ${showList(roots, 5)}`);
  if (!tree.nodes.some(({ arrivals }) => arrivals)) throw refuse("no requests arrive. Give some node `arrivals`");
  if (!tree.nodes.some(({ share, file }) => share || file))
    throw refuse("no node has rows. Give some node a `share` or a `file`");
  return tree;
}

/** A node's relative `file` starts in the tree's folder. */
export async function readTree(path: string): Promise<Tree> {
  const text = await readTextIfPresent(path);
  if (text === undefined) throw new SkiplaneError("FILE_ERROR", `There is no tree at ${path}. Check the path.`);
  let parsed: unknown;
  try {
    parsed = JSON.parse(text.replace(/^\uFEFF/, ""));
  } catch (error) {
    throw new SkiplaneError("INVALID_ARGUMENT", `The tree ${path} is not valid JSON (${messageOf(error)}).`);
  }
  const tree = checkTree(parsed, `tree ${path}`);
  for (const node of tree.nodes) if (node.file !== undefined) node.file = resolve(dirname(path), node.file);
  return tree;
}

export function checkDepth(tree: Tree, layers: number): void {
  const last = exitsOf(tree).at(-1);
  if (last === layers) return;
  throw new SkiplaneError(
    "INVALID_ARGUMENT",
    `Expected the tree's root to exit at the model's last layer, ${layers}, got ${last}.`,
  );
}

/** The layers at which some node answers, ascending. Whatever is given by exit is in this order. */
export function exitsOf({ nodes }: Tree): number[] {
  return [...new Set(nodes.map(({ exit }) => exit))].sort((a, b) => a - b);
}

/** The nodes' numbers, each child before its parent. */
export function leavesFirst({ nodes }: Tree): number[] {
  return [...nodes.keys()].sort((a, b) => nodes[a].exit - nodes[b].exit);
}

/** By node: its parent's number. */
export function parentsOf({ nodes }: Tree): (number | undefined)[] {
  const numbers = new Map<string | undefined, number>(nodes.map(({ name }, index) => [name, index]));
  return nodes.map(({ parent }) => numbers.get(parent));
}

export interface Rates {
  /** By node: the requests that reach it, those that it answers, and their ratio, which is 1 where none come. */
  nodes: { incoming: number; served: number; fraction: number }[];
  /** By exit: its share of all the answers. */
  serving: number[];
}

/** A node sends up all that its uplink takes, since a deeper exit answers better. */
export function ratesOf(tree: Tree): Rates {
  const parents = parentsOf(tree);
  const nodes = tree.nodes.map(({ arrivals = 0 }) => ({ incoming: arrivals, served: 0, fraction: 1 }));
  for (const index of leavesFirst(tree)) {
    const [node, parent] = [nodes[index], parents[index]];
    const sent = Math.min(tree.nodes[index].uplink ?? 0, node.incoming);
    node.served = node.incoming - sent;
    if (node.incoming > 0) node.fraction = node.served / node.incoming;
    if (parent !== undefined) nodes[parent].incoming += sent;
  }
  const servedAt = (exit: number): number =>
    total(nodes.map(({ served }, index) => (tree.nodes[index].exit === exit ? served : 0)));
  const served = exitsOf(tree).map(servedAt);
  return { nodes, serving: served.map((rate) => rate / total(served)) };
}

/** Divides `count` into whole parts in proportion to `weights`. Each is within one of its due, and a weight of 0 gets none. */
export function apportion(count: number, weights: readonly number[]): number[] {
  const whole = total(weights);
  let [reached, given] = [0, 0];
  return weights.map((weight) => {
    reached += weight;
    const part = Math.round((reached / whole) * count) - given;
    given += part;
    return part;
  });
}
