// "Federated Learning for Collaborative Inference Systems": system accuracy under each weighting of the exits.
import { Classifier, evaluateTree, Federation } from "skiplane";
import { printTable } from "../bench/report.mjs";
import { MINILM } from "../support/paths.mjs";

/** @import { Tree, WeightingName } from "skiplane" */

const SEEDS = [0, 1, 2];
/** The per cent of the requests that the devices, the edges and the cloud answer. */
const TRAFFICS = [
  [80, 15, 5],
  [5, 15, 80],
];
/** Whether each depends on the traffic. One that does not is trained once for both. */
const WEIGHTINGS = { "equal-weight": false, "flops-prop": false, "serving-rate": true, "balanced-adj": true };
const EXITS = [1, 3, 6];
const MAX_LENGTH = 16;
const SIZE = { rounds: 10, localSteps: 8, batchSize: 16 };

/**
 * The paper's four devices, two edges and a cloud. Each tier has a third of the rows.
 * @param {number[]} traffic
 * @returns {Tree}
 */
function treeFor([, edges, cloud]) {
  const device = { exit: EXITS[0], arrivals: 25, uplink: (edges + cloud) / 4, share: 1 };
  const edge = { parent: "cloud", exit: EXITS[1], uplink: cloud / 2, share: 2 };
  const nodes = [
    ...[0, 1, 2, 3].map((index) => ({ name: `device ${index}`, parent: `edge ${index >> 1}`, ...device })),
    ...[0, 1].map((index) => ({ name: `edge ${index}`, ...edge })),
    { name: "cloud", exit: EXITS[2], share: 4 },
  ];
  return { format: "skiplane-tree", version: 1, nodes };
}

/**
 * As per cent, with the sample's standard deviation.
 * @param {number[]} shares
 */
function meanAndDeviation(shares) {
  const mean = shares.reduce((a, b) => a + b) / shares.length;
  const variance = shares.reduce((sum, share) => sum + (share - mean) ** 2, 0) / (shares.length - 1);
  return `${(100 * mean).toFixed(1)} ± ${(100 * Math.sqrt(variance)).toFixed(1)}`;
}

/**
 * @param {import("../bench/datasets.mjs").DataSet} data
 * @param {import("../bench/sides.mjs").Options} options
 */
export async function reproduceCollaborativeInference({ name, labels, train, test }, { threads }) {
  const trees = TRAFFICS.map(treeFor);
  const table = [];
  for (const [key, followsTraffic] of Object.entries(WEIGHTINGS)) {
    const weighting = /** @type {WeightingName} */ (key);
    /** @type {Map<Tree, number[]>} */
    const accuracies = new Map(trees.map((tree) => [tree, []]));
    for (const seed of SEEDS) {
      for (const served of followsTraffic ? trees.map((tree) => [tree]) : [trees]) {
        const settings = { device: "cpu", labels, maxLength: MAX_LENGTH, seed, threads, onWarning() {} };
        const model = await Classifier.fromPretrained(MINILM, settings);
        const result = await new Federation(model, { tree: served[0], weighting, holdBack: 0, ...SIZE }).fit(train);
        for (const tree of served) {
          const { systemAccuracy, exits } = await evaluateTree(model, tree, test);
          accuracies.get(tree)?.push(systemAccuracy);
          const byExit = exits.map(({ accuracy }) => accuracy.toFixed(3)).join(" ");
          const weights = result.tree?.exits.map(({ weight }) => weight.toFixed(3)).join(" ");
          console.error(
            `${weighting}, seed ${seed}, ${TRAFFICS[trees.indexOf(tree)].join("-")}: weights ${weights}, ` +
              `exits ${byExit}, system ${systemAccuracy.toFixed(3)}, ${result.seconds.toFixed(0)} s`,
          );
        }
        model.dispose();
      }
    }
    table.push([weighting, ...[...accuracies.values()].map(meanAndDeviation)]);
  }
  printTable(`${name}: system accuracy on ${test.length} rows, in per cent, over ${SEEDS.length} seeds`, [
    ["", ...TRAFFICS.map((traffic) => traffic.join("-"))],
    ...table,
  ]);
}
