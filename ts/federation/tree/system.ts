// How well a whole tree answers, when each node keeps the requests that it is surest of.
import * as z from "zod";
import { Classifier } from "../../classifier.js";
import { type Data, labelledRowsOf, type Row } from "../../data/rows.js";
import { bestClass, logitsByLayer, softmax } from "../../inference/logits.js";
import type { Model } from "../../model/model.js";
import { mean } from "../../statistics.js";
import { shuffled } from "../../training/sampling.js";
import { signalSchema, validate } from "../../validation.js";
import { checkFederable, checkKnownLabels } from "../local.js";
import { apportion, checkDepth, checkTree, exitsOf, leavesFirst, parentsOf, ratesOf, type Tree } from "./topology.js";

/**
 * By request: the node that answers it. Requests enter in order, in proportion to the nodes' arrivals. A node answers
 * its fraction of those that reach it, the most confident first, and the earlier of two that tie.
 */
export function route(tree: Tree, requests: number, confidence: (request: number, layer: number) => number): number[] {
  const rates = ratesOf(tree).nodes;
  const parents = parentsOf(tree);
  let entered = 0;
  const waiting = apportion(
    requests,
    tree.nodes.map(({ arrivals = 0 }) => arrivals),
  ).map((count) => Array.from({ length: count }, () => entered++));
  const answeredBy = new Array<number>(requests);
  for (const node of leavesFirst(tree)) {
    const [{ exit }, parent] = [tree.nodes[node], parents[node]];
    const ranked = waiting[node].sort((a, b) => confidence(b, exit) - confidence(a, exit) || a - b);
    const kept = Math.round(rates[node].fraction * ranked.length);
    for (const [rank, request] of ranked.entries()) {
      if (rank < kept || parent === undefined) answeredBy[request] = node;
      else waiting[parent].push(request);
    }
  }
  return answeredBy;
}

export interface SystemScores {
  /** The share of the rows that the tree answers rightly. */
  systemAccuracy: number;
  /** By exit: the rows that it answered, and its accuracy on all the rows. */
  exits: { layer: number; served: number; accuracy: number }[];
}

/** Confidence is the top probability. */
export async function scoreSystem(
  model: Model,
  tree: Tree,
  labelled: readonly Row[],
  signal?: AbortSignal,
): Promise<SystemScores> {
  // A file is often sorted by label, which would give each device its own class.
  const rows = shuffled(labelled, 0, 0);
  const answers = (await logitsByLayer(model, rows, {}, signal)).map((heads, row) =>
    heads.map((logits) => {
      const best = bestClass(logits);
      return { confidence: softmax(logits)[best], right: Number(model.labels[best] === rows[row].label) };
    }),
  );
  const answeredBy = route(tree, rows.length, (row, layer) => answers[row][layer - 1].confidence);
  const layers = answeredBy.map((node) => tree.nodes[node].exit);
  return {
    systemAccuracy: mean(layers.map((layer, row) => answers[row][layer - 1].right)),
    exits: exitsOf(tree).map((layer) => ({
      layer,
      served: layers.filter((answering) => answering === layer).length,
      accuracy: mean(answers.map((heads) => heads[layer - 1].right)),
    })),
  };
}

/** Scores a classifier on labelled rows as the tree would serve them. */
export async function evaluateTree(
  classifier: Classifier,
  tree: Tree,
  data: Data<Row<string | number>>,
  options: { signal?: AbortSignal } = {},
): Promise<SystemScores> {
  const { model } = validate(
    z.custom<Classifier>((value) => value instanceof Classifier, "expected a Classifier"),
    classifier,
    "model",
  );
  const { signal } = validate(z.strictObject({ signal: signalSchema.optional() }), options, "options");
  const [checked, rows] = [checkTree(tree), labelledRowsOf(data)];
  checkFederable(model);
  checkKnownLabels(model, rows);
  checkDepth(checked, model.layers);
  return model.inTurn(() => scoreSystem(model, checked, rows, signal));
}
