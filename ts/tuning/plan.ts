// Checks a decoder's rows and options, and settles the run. Nothing in the model changes.
import { createHash, type Hash } from "node:crypto";
import { stat } from "node:fs/promises";
import { basename } from "node:path";
import { setImmediate } from "node:timers/promises";
import type { DecoderModel } from "../decoder/model.js";
import { cannotSee, imagesOf } from "../decoder/prompt.js";
import { SkiplaneError, throwIfAborted, withFileErrors } from "../errors.js";
import { readRange } from "../files/read.js";
import { patchesAlong } from "../images/tiling.js";
import type { Reducer } from "../tokens/reducers.js";
import { OPTIMIZER } from "../training/defaults.js";
import { planSteps, type StepPlan, type StepSettings } from "../training/steps.js";
import { counted, grouped } from "../wording.js";
import { aboutChat, type ChatRows, chatAt } from "./chats.js";
import {
  activationBytes,
  defaultProjectorRateScale,
  defaultTuningEpochs,
  defaultTuningRate,
  MOST_ACTIVATION_BYTES,
  TUNING_DEFAULTS,
  type Tune,
} from "./defaults.js";
import { type ExampleOptions, sequencesOf } from "./examples.js";
import type { CheckedTuningOptions } from "./options.js";

/** Of rows that are made on demand, so many are checked ahead. */
const SAMPLED_ROWS = 64;
/** Of each tensor, to tell a checkpoint's starting weights from others of the same shape. */
const SAMPLED_BYTES = 64;

export interface TuningSettings extends StepSettings {
  tune: Tune;
  rank: number;
  alpha: number;
  freezeTower: boolean;
  maxLength: number;
  tokensAtOnce: number;
  precision: "auto" | "f32" | "bf16";
  reducer?: Reducer;
}

export interface TuningPlan extends StepPlan<TuningSettings> {
  chats: ChatRows;
  reading: ExampleOptions;
  checkpointActivations: boolean;
}

function chooseSettings(model: DecoderModel, rows: number, options: CheckedTuningOptions): TuningSettings {
  const { config, runtime, pictures, files } = model.parts;
  const { tune, batchSize, warmup, optimizer, weightDecay, clipNorm, tokensAtOnce } = options;
  const { rank = TUNING_DEFAULTS.rank, alpha = 2 * rank, freezeTower = false, reducer = files.reducer } = options;
  if (!pictures && (reducer || tune === "projector"))
    throw cannotSee(model, reducer ? "a reducer" : 'the tune "projector"');
  const { maxLength = Math.min(config.positions, TUNING_DEFAULTS.maxLength) } = options;
  if (maxLength > config.positions) {
    const problem = `The maximum length is ${grouped(maxLength)}, but the context has ${counted(config.positions, "token")}`;
    throw new SkiplaneError("INVALID_ARGUMENT", `${problem}. Ask for fewer.`);
  }
  return {
    tune,
    epochs: options.epochs ?? defaultTuningEpochs(rows, batchSize),
    batchSize,
    warmup,
    seed: options.seed ?? 0,
    rank,
    alpha,
    freezeTower,
    maxLength,
    tokensAtOnce,
    precision: options.precision ?? (runtime.precision === "int8" ? "auto" : runtime.precision),
    reducer: reducer ?? undefined,
    optimizer,
    learningRate: options.learningRate ?? defaultTuningRate(tune, config.width),
    headRateScale: options.projectorRateScale ?? defaultProjectorRateScale(tune),
    weightDecay,
    clipNorm,
    ...OPTIMIZER,
  };
}

async function hashModel({ parts: { files } }: DecoderModel, hash: Hash): Promise<void> {
  hash.update(JSON.stringify([files.config, files.sight?.tower]));
  for (const [{ path, offset, rows, columns }] of [files.tensors, files.sight?.tensors ?? {}].flatMap(Object.values))
    hash.update(await readRange(path, offset, Math.min(SAMPLED_BYTES, rows * columns)));
}

/** Finds a bad row before the training, but for an image that cannot be decoded. Returns about the longest's tokens. */
async function survey(model: DecoderModel, chats: ChatRows, reading: ExampleOptions, hash: Hash): Promise<number> {
  const { pictures, warn } = model.parts;
  const count = Array.isArray(chats) ? chats.length : Math.min(chats.length, SAMPLED_ROWS);
  let [longest, split] = [0, 0];
  for (let index = 0; index < count; index++) {
    const row = await chatAt(chats, Math.floor((index * chats.length) / count));
    await aboutChat(row.place, async () => {
      const [sequences, images] = [sequencesOf(model, row, reading), imagesOf(row.messages)];
      hash.update(JSON.stringify(sequences));
      for (const image of images) {
        if (typeof image === "string") await withFileErrors(`read ${image}`, () => stat(image));
        hash.update(typeof image === "string" ? basename(image) : image);
      }
      const patches = pictures ? images.length * patchesAlong(pictures.framing) ** 2 : 0;
      longest = Math.max(longest, sequences[sequences.length - 1].tokens.length + patches);
      split += Number(sequences.length > 1);
    });
    await setImmediate();
    throwIfAborted(reading.signal);
  }
  if (split > 0) {
    warn(
      `In ${grouped(split)} of ${counted(count, "chat")}, the template changes an answer once another turn follows, or ` +
        "does not end it. Such answers are learnt one at a time, each after the prompt that it will meet, which is slower.",
      "SPLIT_CHATS",
    );
  }
  return longest;
}

export async function planTuning(
  model: DecoderModel,
  chats: ChatRows,
  options: CheckedTuningOptions,
): Promise<TuningPlan> {
  const settings = chooseSettings(model, chats.length, options);
  const { maxLength, tokensAtOnce } = settings;
  const { raw, templateVariables, signal } = options;
  const reading = { maxLength, raw, templateVariables, signal };
  const hash = createHash("sha256").update(`${chats.length}`);
  await hashModel(model, hash);
  const longest = Math.min(maxLength, await survey(model, chats, reading, hash));
  const held = Math.max(longest, Math.min(tokensAtOnce, longest * settings.batchSize));
  const { checkpointActivations = held * activationBytes(model.parts.config) > MOST_ACTIVATION_BYTES } = options;
  return { ...planSteps(settings, chats.length, hash.digest("hex")), chats, reading, checkpointActivations };
}
