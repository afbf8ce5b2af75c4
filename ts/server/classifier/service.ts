import { Registry } from "prom-client";
import type { TextInput } from "../../data/rows.js";
import { SkiplaneError } from "../../errors.js";
import type { Exit } from "../../inference/exits.js";
import { FULL_DEPTH, resolveExit } from "../../inference/policy.js";
import { classify } from "../../inference/run.js";
import type { Model } from "../../model/model.js";
import { runJob } from "../../native.js";
import { addGauge } from "../gauge.js";
import { type NodeSettings, RelayNode } from "../relay/node.js";
import type { Outcome } from "../relay/rows.js";
import { RELAY_ROUTE } from "../relay/wire.js";
import type { Route, Service } from "../service.js";
import { Batcher, type BatchObserver } from "./batcher.js";
import { DriftMonitor } from "./drift.js";
import { addDriftGauges, batchMetrics } from "./metrics.js";
import { RowQueue } from "./queue.js";
import { charactersOf, inputsOfRequest } from "./request.js";
import { estimatedTokens, type Prefix, pooledStage, prefixStage } from "./stages.js";

export interface ClassifierSettings extends NodeSettings {
  exit: Exit;
  maxRows: number;
  maxQueue: number;
  maxRelayBytes: number;
  layers?: number;
}

/** The calibration knows the exit depths of its default policy alone. To a prefix, all deeper layers are the next. */
function driftMonitor({ model, last }: Prefix, exit: Exit): DriftMonitor | undefined {
  const { calibration } = model;
  if (!calibration || exit.name !== "calibrated") return undefined;
  if ((exit.agreement ?? calibration.agreement) !== calibration.agreement) return undefined;
  const counts = calibration.exitCounts?.[model.runtime.precision];
  if (counts?.length === model.layers && counts.some((count) => count > 0)) {
    const deeper = counts.slice(last).reduce((sum, count) => sum + count, 0);
    const expected = last < model.layers ? [...counts.slice(0, last), deeper] : counts;
    return new DriftMonitor(expected, (message) => model.warn(message, "DRIFT"));
  }
  model.warnOnce(
    "The calibration does not record where its rows left, so the drift warning is off until the model is " +
      "calibrated again.",
    "DRIFT_UNCHECKED",
  );
  return undefined;
}

/** Weights are packed on first use, which no request should wait for. */
async function warmUp({ model, policy, last }: Prefix): Promise<void> {
  const inputs = model.asQuestions([""]);
  for (const each of new Set([FULL_DEPTH, policy])) {
    if (last === model.layers) {
      await classify(model, inputs, each);
    } else {
      const { batch } = await model.encode(inputs);
      await runJob(() => model.native.relay(batch, last, { precision: model.runtime.precision, policy: each }));
    }
  }
}

/** What a text takes of the queue: on a prefix, its activations too. */
function elementsOf({ model, last }: Prefix, input: TextInput): number {
  return charactersOf(input) + (last < model.layers ? estimatedTokens(model, input) * model.config.encoder.width : 0);
}

export async function classifierService(model: Model, settings: ClassifierSettings): Promise<Service> {
  if (model.config.encoder.image) {
    throw new SkiplaneError("UNSUPPORTED_MODEL", "The server takes text, but this is an image model. Use `predict`.");
  }
  const { exit, maxRows, maxQueue, maxRelayBytes, layers: last = model.layers } = settings;
  const policy = resolveExit(model, exit);
  const prefix = { model, policy, last };
  // A request that could never fit the queue is too large, not too early.
  const mostRows = Math.min(maxRows, maxQueue);

  const registry = new Registry();
  const queue = new RowQueue(maxQueue);
  const { observer, countRow } = batchMetrics(registry, model.layers);
  const node = await RelayNode.open(prefix, settings, { registry, queue, mostRows, observer, countRow });
  await warmUp(prefix);

  const drift = policy === FULL_DEPTH ? undefined : driftMonitor(prefix, exit);
  const textObserver: BatchObserver<Outcome> = {
    ...observer,
    onBatch(rows, truncated) {
      observer.onBatch(rows, truncated);
      if (truncated > 0) model.warnOnce(model.truncationNotice(truncated, rows), "TRUNCATED", "truncation");
    },
    onAnswer(outcome) {
      observer.onAnswer(outcome);
      drift?.observe(outcome.carried ? last + 1 : outcome.layer);
    },
  };
  const { uplink, parent } = node;
  const texts = new Batcher<TextInput, Outcome>(
    uplink ? prefixStage(prefix) : pooledStage(model, policy),
    textObserver,
  );
  addGauge(registry, "skiplane_queued_rows", "Rows of the requests not yet answered.", () => queue.rows);
  if (drift) addDriftGauges(registry, drift);

  const answerTexts: Route["handler"] = ({ body, socket }) => {
    const inputs = inputsOfRequest(body, mostRows);
    const elements = inputs.reduce((sum, input) => sum + elementsOf(prefix, input), 0);
    return queue.hold(inputs.length, elements, () => {
      const outcomes = texts.submit(inputs, () => !socket.writable);
      return uplink ? outcomes.then((own) => uplink.complete(own, Infinity)) : outcomes;
    });
  };
  const answerChild: Route["handler"] = ({ body, socket }, reply) =>
    node.receive(body, performance.now() - reply.elapsedTime, () => !socket.writable);
  return {
    routes: [
      { method: "POST", url: "/classify", handler: answerTexts },
      { method: "POST", url: RELAY_ROUTE, handler: answerChild, maxBinaryBytes: maxRelayBytes },
    ],
    registry,
    health() {
      model.checkOpen();
      return { drifting: drift?.isDrifting ?? null, ...(parent && { parent: parent.fault ?? "up" }) };
    },
    isBusy: () => queue.rows > 0 || texts.isBusy || node.isBusy,
  };
}
