// The rounds of "FLAME: Reducing Computation in Federated Learning via Sample-Adaptive Multi-Exit Training": every
// client holds the whole model, and each of its rows goes as deep as the schedule takes it.
import { SkiplaneError } from "../errors.js";
import { exits } from "../inference/exits.js";
import { DEFAULTS } from "../training/defaults.js";
import { shuffled } from "../training/sampling.js";
import { defaultPatience, SURE } from "../training/schedules.js";
import { counted } from "../wording.js";
import { AGGREGATORS } from "./aggregators/table.js";
import { FEDERATION_DEFAULTS } from "./defaults.js";
import type { CheckedOptions } from "./options.js";
import type { RoundResult, Strategy } from "./protocol.js";

/** At 1 every row leaves by the first head, with nothing to agree with. */
const LEAST_STEERED_PATIENCE = 2;

/** One less after a round over the budget, and one more after one under it. At `layers`, every row runs them all. */
export function steerPatience(patience: number, meanLayer: number, budget: number, layers: number): number {
  if (meanLayer > budget) return patience > LEAST_STEERED_PATIENCE ? Math.min(patience, layers + 1) - 1 : patience;
  return meanLayer < budget && patience < layers ? patience + 1 : patience;
}

function checkCounts(clients: number, { sample = clients, patience = [], budget = [] }: CheckedOptions): void {
  const counts = { "sampled clients": sample, patiences: patience.length, budgets: budget.length };
  for (const [what, count] of Object.entries(counts)) {
    if (count <= clients) continue;
    throw new SkiplaneError("INVALID_ARGUMENT", `Got ${count} ${what} for ${counted(clients, "client")}. Give fewer.`);
  }
}

export function flameStrategy(layers: number, clients: number, seed: number, options: CheckedOptions): Strategy {
  checkCounts(clients, options);
  const { budget, sample = clients, aggregate = FEDERATION_DEFAULTS.aggregate } = options;
  const { patience = [defaultPatience(layers)], confidence = FEDERATION_DEFAULTS.confidence } = options;
  const schedule = options.schedule ?? (options.patience || budget ? "flame" : DEFAULTS.schedule);

  function patienceOf(client: number, history: readonly RoundResult[]): number {
    const first = patience[client % patience.length];
    if (!budget) return first;
    for (const { updates } of history.toReversed()) {
      const last = updates.find((update) => update.client === client);
      if (last) return steerPatience(last.patience ?? first, last.meanLayer, budget[client % budget.length], layers);
    }
    return first;
  }

  return {
    settings: { schedule, confidence, patience, budget, sample, aggregate },
    aggregator: AGGREGATORS[aggregate],
    exit: schedule === "flame" ? exits.patience(defaultPatience(layers)) : exits.confidence(SURE),
    assign: (round, history) =>
      shuffled([...Array(clients).keys()], seed, round)
        .slice(0, sample)
        .map((client) => ({
          client,
          schedule,
          ...(schedule === "adaptive" && { confidence }),
          ...(schedule === "flame" && { patience: patienceOf(client, history) }),
        })),
  };
}
