import { Classifier } from "../classifier.js";
import { type Columns, columnsOf, type Row } from "../data/rows.js";
import { messageOf, SkiplaneError, throwIfAborted } from "../errors.js";
import type { Model } from "../model/model.js";
import { checkTrainingLabels } from "../training/labels.js";
import { show } from "../wording.js";
import { type Division, divideRows, type FederatedData, fingerprintOf } from "./clients.js";
import { Coordinator, endsTheRun, type Outcome } from "./coordinator.js";
import { checkFederable, trainLocally } from "./local.js";
import { type CheckedOptions, checkFederationOptions, type FederationOptions } from "./options.js";
import type { Order, Report } from "./protocol.js";
import { dealToNodes } from "./tree/rows.js";
import { type TreeResult, treeStrategy } from "./tree/strategy.js";

export interface FederationResult extends Outcome {
  /** By number, each with the count of its rows. */
  clients: { name: string; rows: number }[];
  /** The server's rows. */
  heldBack: number;
  /** The time that `fit` took, scoring and calibration included. */
  seconds: number;
  tree?: TreeResult;
}

/** Resolves to the client's report, or to why it has none. */
async function takeTurn(
  model: Model,
  rows: readonly Row[],
  order: Order,
  { signal, timeout }: CheckedOptions,
): Promise<Report | string> {
  throwIfAborted(signal);
  const turn = new AbortController();
  const stop = (): void => turn.abort();
  const timer = timeout === undefined ? undefined : setTimeout(stop, 1000 * timeout);
  signal?.addEventListener("abort", stop);
  try {
    return await trainLocally(model, rows, order, turn.signal);
  } catch (error) {
    throwIfAborted(signal);
    if (endsTheRun(error)) throw error;
    return turn.signal.aborted ? `It took more than ${timeout} s.` : messageOf(error);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", stop);
  }
}

async function federate(
  model: Model,
  division: Division,
  columns: Columns | undefined,
  options: CheckedOptions,
): Promise<FederationResult> {
  const started = performance.now();
  const { clients, heldBack } = division;
  throwIfAborted(options.signal);
  checkTrainingLabels(model, [...heldBack, ...clients.flatMap(({ rows }) => rows)]);
  const parties = { clients: clients.map(({ name }) => name), rows: heldBack, fingerprint: fingerprintOf(division) };
  const counts = clients.map(({ name, rows }) => ({ name, rows: rows.length }));
  const { tree, seed = model.seed } = options;
  const strategy = tree && treeStrategy(tree, counts, model.layers, seed, options);
  const coordinator = await Coordinator.open(model, { ...parties, strategy }, options);
  try {
    model.columns = columns;
    while (!coordinator.finished) {
      for (const order of coordinator.orders()) {
        const { client } = order;
        const answer = await takeTurn(model, clients[client].rows, order, options);
        await (typeof answer === "string" ? coordinator.leaveOut(client, answer) : coordinator.accept(client, answer));
      }
      await coordinator.finishRound();
    }
    return {
      ...(await coordinator.finish()),
      ...(strategy && { tree: strategy.describe(coordinator.history) }),
      clients: counts,
      heldBack: heldBack.length,
      seconds: (performance.now() - started) / 1000,
    };
  } finally {
    await coordinator.close();
  }
}

/** Trains a classifier as clients that share no rows would. They take turns on the one model, in this process. */
export class Federation {
  private readonly model: Model;
  private readonly options: CheckedOptions;

  constructor(classifier: Classifier, options: FederationOptions = {}) {
    if (!(classifier instanceof Classifier)) {
      throw new SkiplaneError(
        "INVALID_ARGUMENT",
        `Expected a Classifier, got ${show(classifier)}. Await Classifier.fromPretrained for one.`,
      );
    }
    this.model = classifier.model;
    checkFederable(this.model);
    this.options = checkFederationOptions(options);
  }

  /** Changes the model in place. The same rows, options, device and instruction set give the same bits. */
  async fit(data: FederatedData): Promise<FederationResult> {
    const { model, options } = this;
    const { tree, seed = model.seed } = options;
    const isSeparate = data instanceof Object && "clients" in data;
    const dealt = tree && !isSeparate ? { clients: await dealToNodes(tree, data, seed) } : data;
    const division = divideRows(dealt, seed, options);
    const columns = columnsOf("clients" in dealt ? dealt.clients[0] : dealt);
    return model.inTurn(() => federate(model, division, columns, options));
  }
}
