// The rounds of Kaplan et al., "Federated Learning for Collaborative Inference Systems: The Case of Early Exit
// Networks": each node draws one exit, and trains it alone.
import { SkiplaneError } from "../../errors.js";
import { exits as policies } from "../../inference/exits.js";
import { mean } from "../../statistics.js";
import { show } from "../../wording.js";
import { FEDERATION_DEFAULTS } from "../defaults.js";
import type { CheckedOptions } from "../options.js";
import type { RoundResult, Strategy } from "../protocol.js";
import { rowsToProbe, varianceIn } from "./probe.js";
import { coefficient, drawExits, rowsByExit, samplingMatrix } from "./sampling.js";
import { scoreSystem } from "./system.js";
import { checkDepth, exitsOf, ratesOf, type Tree } from "./topology.js";
import { DEFAULT_WEIGHTING, exitWeights, WEIGHTINGS, type WeightingName } from "./weightings.js";

export interface TreeResult {
  weighting: WeightingName;
  localSteps: number;
  /** Each one's share of the answers, its weight in the last round, the rows that could train it, and the probe's result. */
  exits: { layer: number; serving: number; weight: number; rows: number; variance?: number }[];
  /** The requests that reach each one and that it answers, in the tree's unit, and their ratio. */
  nodes: { name: string; incoming: number; served: number; fraction: number }[];
}

export interface TreeStrategy extends Strategy {
  describe(history: readonly RoundResult[]): TreeResult;
}

const refuse = (message: string): SkiplaneError => new SkiplaneError("INVALID_ARGUMENT", message);

/** By client: its node's number. */
function nodesOf({ nodes }: Tree, names: readonly string[]): number[] {
  const free = new Map(nodes.map(({ name }, node) => [name, node]));
  return names.map((name) => {
    const node = free.get(name);
    if (node === undefined) throw refuse(`Expected each client to be named after its own node, got ${show(name)}.`);
    free.delete(name);
    return node;
  });
}

/** `clients` are the nodes that have rows, each with their count. */
export function treeStrategy(
  tree: Tree,
  clients: readonly { name: string; rows: number }[],
  layers: number,
  seed: number,
  options: CheckedOptions,
): TreeStrategy {
  checkDepth(tree, layers);
  const { weighting = DEFAULT_WEIGHTING, variancePower = 1, assist = 0, batchSize } = options;
  const rows = clients.map((client) => client.rows);
  const { localSteps = (options.epochs ?? FEDERATION_DEFAULTS.epochs) * Math.ceil(mean(rows) / batchSize) } = options;
  const exits = exitsOf(tree);
  const { serving, nodes: rates } = ratesOf(tree);
  const byNode = samplingMatrix(tree, assist);
  const names = clients.map(({ name }) => name);
  const chances = nodesOf(tree, names).map((node) => byNode[node]);
  const pooled = rowsByExit(chances, rows);

  /** Until every exit that serves has been probed, they count as equally noisy. */
  function weightsAfter(history: readonly RoundResult[]): number[] {
    const isKnown = unprobed(history).length === 0;
    const variances = exits.map((layer) => (isKnown && varianceIn(history, layer)) || 0);
    return exitWeights(weighting, { layers: exits, serving, variances }, variancePower);
  }

  function unprobed(history: readonly RoundResult[]): number[] {
    if (!WEIGHTINGS[weighting].probes) return [];
    return exits.filter((layer, exit) => serving[exit] > 0 && varianceIn(history, layer) === undefined);
  }

  const canProbe = (client: number, layer: number): boolean =>
    chances[client][exits.indexOf(layer)] > 0 && rows[client] >= rowsToProbe(batchSize);

  const advice = "Give rows to a node that exits there, or let the nodes above it assist.";
  const starved = weightsAfter([]).findIndex((weight, exit) => weight > 0 && pooled[exit] === 0);
  if (starved >= 0) throw refuse(`The exit at layer ${exits[starved]} counts, but no rows can train it. ${advice}`);
  const blind = unprobed([]).find((layer) => !rows.some((_, client) => canProbe(client, layer)));
  if (blind !== undefined)
    throw refuse(`To probe the exit at layer ${blind}, a node that trains it needs ${rowsToProbe(batchSize)} rows.`);

  const quotas = Array.from({ length: layers }, (_, index) => serving[exits.indexOf(index + 1)] ?? 0);
  const shape = tree.nodes.map(({ name, parent, exit, arrivals, uplink }) => [name, parent, exit, arrivals, uplink]);
  return {
    settings: { tree: JSON.stringify(shape), weighting, variancePower, assist, localSteps },
    exit: policies.full(),
    calibration: { method: "serving-rate", quotas },
    score: async (model, own) => ({ systemAccuracy: (await scoreSystem(model, tree, own)).systemAccuracy }),

    assign(round, history) {
      const [weights, wanted] = [weightsAfter(history), unprobed(history)];
      return drawExits(chances, seed, round).flatMap((exit, client) => {
        if (exit === undefined || weights[exit] === 0) return [];
        const probe = wanted.filter((layer) => canProbe(client, layer));
        return [{ client, exit: exits[exit], steps: localSteps, ...(probe.length > 0 && { probe }) }];
      });
    },

    aggregator: {
      weight: ({ client, exit = 0 }, layer, history) =>
        layer > exit ? 0 : coefficient(chances, rows, weightsAfter(history), client, exits.indexOf(exit)),
      factor: () => 1,
    },

    describe(history) {
      const weights = weightsAfter(history.slice(0, -1));
      return {
        weighting,
        localSteps,
        exits: exits.map((layer, exit) => ({
          layer,
          serving: serving[exit],
          weight: weights[exit],
          rows: pooled[exit],
          variance: varianceIn(history, layer),
        })),
        nodes: tree.nodes.map(({ name }, node) => ({ name, ...rates[node] })),
      };
    },
  };
}
