import { join } from "node:path";
import { Classifier } from "../../classifier.js";
import { type Dataset, sortLabels } from "../../data/dataset.js";
import { SkiplaneError } from "../../errors.js";
import { Federation, type FederationResult } from "../../federation/federation.js";
import { checkFederationOptions, type FederationOptions } from "../../federation/options.js";
import type { RoundResult } from "../../federation/protocol.js";
import { dealToNodes } from "../../federation/tree/rows.js";
import { readTree } from "../../federation/tree/topology.js";
import { parseExit } from "../../inference/exit-flag.js";
import { checkOutputFolder, TRAINING_CHECKPOINT_FILE } from "../../model/save.js";
import { mean } from "../../statistics.js";
import { pathSchema, validate } from "../../validation.js";
import { counted, grouped } from "../../wording.js";
import type { ComputeFlags, RowFlags } from "../flags.js";
import { depth, describeCalibration, describeRuntime, note, printResult, score } from "../output.js";
import { resumably } from "../progress.js";
import { loadOptions, readRows, tableRequest, withModel } from "../session.js";

const SAME_AS_OPTIONS = [
  ...["clients", "split", "alpha", "rounds", "sample", "timeout", "aggregate", "resume", "holdBack", "agreement"],
  ...["schedule", "confidence", "patience", "budget", "epochs", "optimizer", "grouping"],
  ...["weighting", "variancePower", "assist", "localSteps"],
];

export interface FederateFlags extends ComputeFlags, RowFlags {
  model: string;
  out: string;
  lr?: number;
  batch?: number;
  maxLength?: number;
  exit?: string;
  validation?: string;
  tree?: string;
}

function federationOptions(flags: FederateFlags, checkpoint: string): FederationOptions {
  const same = Object.fromEntries(Object.entries(flags).filter(([name]) => SAME_AS_OPTIONS.includes(name)));
  const exit = flags.exit === undefined ? undefined : parseExit(flags.exit);
  return { ...same, learningRate: flags.lr, batchSize: flags.batch, exit, checkpoint };
}

function describeRound({
  round,
  updates,
  meanTrainLayer,
  accuracy,
  systemAccuracy,
  auc,
  seconds,
}: RoundResult): string {
  const parts = [
    counted(updates.length, "client"),
    meanTrainLayer !== null && `depth ${meanTrainLayer.toFixed(2)}`,
    accuracy !== null && `accuracy ${score(accuracy)}`,
    systemAccuracy !== undefined && `system ${score(systemAccuracy)}`,
    auc !== null && `AUC ${auc.toFixed(3)}`,
    `${seconds.toFixed(1)} s`,
  ];
  return `round ${round}: ${parts.filter(Boolean).join(", ")}`;
}

function describeTree({ tree, rounds }: FederationResult): [string, string][] {
  const lines = (tree?.exits ?? []).map(({ layer, serving, weight }): [string, string] => [
    `Exit at layer ${layer}`,
    `serves ${score(serving)}, weighs ${score(weight)}`,
  ]);
  const { systemAccuracy } = rounds[rounds.length - 1];
  return systemAccuracy === undefined ? lines : [...lines, ["System accuracy", score(systemAccuracy)]];
}

function summary(result: FederationResult): [string, string][] {
  const { rounds, clients, calibration, heldBackAccuracy, modelBytes } = result;
  const updates = rounds.flatMap((round) => round.updates);
  const rows = clients.reduce((sum, client) => sum + client.rows, 0);
  const megabytes = (bytes: number): string => `${(bytes / 1e6).toFixed(1)} MB`;
  const sent = mean(updates.map(({ bytes }) => bytes));
  const lines: [string, string][] = [
    ["Rows", `${grouped(rows)} on ${counted(clients.length, "client")}, ${grouped(result.heldBack)} on the server`],
    ["Time", `${result.seconds.toFixed(1)} s for ${counted(rounds.length, "round")}`],
    ["Updates", `${grouped(updates.length)}, and ${grouped(rounds.flatMap(({ leftOut }) => leftOut).length)} left out`],
    ["Mean update", `${megabytes(sent)} of the model's ${megabytes(modelBytes)}`],
    ["Mean training layer", depth(mean(updates.map(({ meanLayer }) => meanLayer)), result.layers)],
    ...describeTree(result),
    ["Calibration", calibration ? describeCalibration(calibration) : "none; runs at full depth"],
  ];
  return heldBackAccuracy === undefined ? lines : [...lines, ["Held-back accuracy", score(heldBackAccuracy)]];
}

export async function federate(paths: string[], flags: FederateFlags): Promise<void> {
  const out = validate(pathSchema, flags.out, "--out");
  const checkpoint = join(out, TRAINING_CHECKPOINT_FILE);
  const tree = flags.tree === undefined ? undefined : await readTree(validate(pathSchema, flags.tree, "--tree"));
  const options = { ...federationOptions(flags, checkpoint), tree };
  checkFederationOptions(options);
  if (!tree && paths.length === 0)
    throw new SkiplaneError("INVALID_ARGUMENT", "Expected data to train on. Name a file.");
  if (tree && (paths.length > 1 || flags.client !== undefined))
    throw new SkiplaneError("INVALID_ARGUMENT", "A tree divides one file by its shares, and names the others itself.");
  if (
    flags.client === undefined
      ? options.split === "column"
      : paths.length > 1 || (options.split ?? "column") !== "column"
  )
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      "The split by a column takes one file, and --client to name the column.",
    );
  await checkOutputFolder(out);
  const sets: (Dataset & { name: string })[] = [];
  const read = async (name: string): Promise<Dataset> => {
    const request = { ...tableRequest(flags, true, sets[0]?.columns), client: flags.client };
    sets.push({ ...(await readRows(name, request)), name });
    return sets[sets.length - 1];
  };
  for (const name of paths) await read(name);
  const nodes = tree && (await dealToNodes(tree, sets[0] ?? [], loadOptions(flags).seed ?? 0, read));
  const validation =
    flags.validation === undefined
      ? undefined
      : await readRows(flags.validation, tableRequest(flags, true, sets[0].columns));
  const labels = sortLabels(new Set([...sets, validation].flatMap((set) => set?.labels ?? [])));
  const data = !nodes && sets.length === 1 ? sets[0] : { clients: nodes ?? sets };
  const modelOptions = { ...loadOptions(flags), labels, maxLength: flags.maxLength };

  await withModel(Classifier.fromPretrained(flags.model, modelOptions), async (classifier) => {
    const { device, instructionSet, threads, trainingPrecision: precision } = classifier.runtime;
    const runtime = describeRuntime(classifier.runtime, precision);
    note(`Federating (${runtime})`);
    const onRound = (round: RoundResult): void => note(describeRound(round));
    const fit = (signal: AbortSignal) =>
      new Federation(classifier, { ...options, validation, onRound, signal }).fit(data);
    const result = await resumably(fit, checkpoint);
    await classifier.save(out);
    const skipped = sets.reduce((sum, set) => sum + set.skipped.length, 0);
    const json = { ...result, skipped, device, instructionSet, threads, precision };
    printResult(flags.json, json, [["Device", runtime], ...summary(result), ["Saved to", out]]);
  });
}
