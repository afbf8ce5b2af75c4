// What a server and its clients say to each other, and the parts that a method of federating supplies.
// `trainLocally` in local.ts is the client's side, and `Coordinator` in coordinator.ts the server's.
import * as z from "zod";
import type { CalibrateOptions } from "../calibration/options.js";
import type { Row } from "../data/rows.js";
import type { Exit } from "../inference/exits.js";
import type { Model } from "../model/model.js";
import { GROUPINGS } from "../training/schedules.js";
import { checkFormat, countSchema, seedSchema, validate } from "../validation.js";
import { LOCAL_SCHEDULES } from "./defaults.js";

export const ORDER_STAMP = { format: "skiplane-order", version: 1 } as const;
export const REPORT_STAMP = { format: "skiplane-report", version: 1 } as const;

/** Rounds count from 1, and clients from 0. */
const addressSchema = z.object({ round: countSchema, client: z.int().min(0) });

const orderSchema = addressSchema
  .extend({
    format: z.literal(ORDER_STAMP.format),
    version: z.literal(ORDER_STAMP.version),
    seed: seedSchema,
    /** Of every step of the round. The heads' is `headRateScale` times this. */
    learningRate: z.number().positive(),
    headRateScale: z.number().positive(),
    optimizer: z.enum(["adamw", "sgd"]),
    weightDecay: z.number().min(0),
    clipNorm: z.number().min(0),
    batchSize: countSchema,
    epochs: countSchema.max(10_000),
    /** Takes the place of `epochs`. */
    steps: countSchema.optional(),
    schedule: z.enum(LOCAL_SCHEDULES).optional(),
    patience: countSchema.optional(),
    /** For "adaptive": the probability of its true label at which a row stops. */
    confidence: z.number().min(0).max(1).optional(),
    /** In place of a schedule: every row stops at this layer, and that head alone learns. */
    exit: countSchema.optional(),
    grouping: z.enum(GROUPINGS).optional(),
    /** Before it trains, the client measures the variance of these exits' gradients. */
    probe: z.array(countSchema).optional(),
  })
  .refine(({ schedule, exit }) => (schedule === undefined) !== (exit === undefined), "expected a schedule or an exit");

const variancesSchema = z.array(z.object({ exit: countSchema, variance: z.number().min(0).max(1e60) })).optional();

const reportSchema = addressSchema.extend({
  format: z.literal(REPORT_STAMP.format),
  version: z.literal(REPORT_STAMP.version),
  /** All that the client has. */
  rows: countSchema,
  /** The mean layer at which a row stopped in this round. */
  meanLayer: z.number().min(1),
  /** The mean over the last epoch. */
  loss: z.number(),
  seconds: z.number().min(0),
  /** The tensors that a step reached, by the engine's names. Every other one is as it came. */
  changed: z.array(z.string()),
  /** For the exits that the order probes. */
  variances: variancesSchema,
});

/** What one client does in one round. It, the base weights and the client's rows fix the bits. */
export type Order = z.infer<typeof orderSchema>;
export type Report = z.infer<typeof reportSchema>;

export function checkOrder(given: unknown): Order {
  checkFormat(given, ORDER_STAMP.format, ORDER_STAMP.version, "order");
  return validate(orderSchema, given, "order");
}

export function checkReport(given: unknown): Report {
  checkFormat(given, REPORT_STAMP.format, REPORT_STAMP.version, "report");
  return validate(reportSchema, given, "report");
}

export const updateSchema = z.object({
  client: z.int().min(0),
  name: z.string(),
  rows: z.number(),
  meanLayer: z.number(),
  loss: z.number(),
  seconds: z.number(),
  /** Of the tensors that it changed, in f32. */
  bytes: z.number(),
  /** As its order had them. */
  patience: z.number().optional(),
  exit: z.number().optional(),
  variances: variancesSchema,
});

const figure = z.number().nullable();

export const roundSchema = z.object({
  round: countSchema,
  /** On the server's rows, under the strategy's exit; null without rows. An AUC is also null without two classes. */
  accuracy: figure,
  meanLayer: figure,
  auc: figure,
  /** Of the rows that left in the first two thirds of the layers, and of the others. */
  earlyAuc: figure,
  lateAuc: figure,
  /** On a tree, if the server has rows: the share answered rightly when each node keeps those that it is surest of. */
  systemAccuracy: z.number().optional(),
  /** Means over the rows of the clients that counted; null if none did. */
  meanTrainLayer: figure,
  loss: figure,
  /** Millions of multiply-adds for a training row of the maximum length, by FLAME's cost model. */
  cost: figure,
  /** From the orders to the new weights: scoring and saving are left out. */
  seconds: z.number(),
  updates: z.array(updateSchema),
  leftOut: z.array(z.object({ client: z.int().min(0), name: z.string(), reason: z.string() })),
  /** The layers that kept their weights, because no client counted for them. */
  frozenLayers: z.array(z.int()),
});

/** A client's part in a round. */
export type ClientUpdate = z.infer<typeof updateSchema>;
export type RoundResult = z.infer<typeof roundSchema>;

/** A tensor becomes its base plus `factor(total)` times the sum of each client's `weight` times its change. */
export interface Aggregator {
  /** For the tensors of `layer` and its head; 0 is the embeddings. `history` has the rounds before this one. */
  weight(update: ClientUpdate, layer: number, history: readonly RoundResult[]): number;
  /** `total` is of the weights of every client that counted, whether or not it changed the tensor, and is not 0. Default: 1 / total. */
  factor?(total: number): number;
}

/** A client's order, less what it leaves to the run's options. */
export type Assignment = Pick<Order, "client"> & Partial<Omit<Order, "format" | "version" | "round">>;

/** It keeps no state: a resumed run gives it the same history, and so gets the same orders. */
export interface Strategy {
  /** Plain JSON that a resumed run must share. */
  settings: Record<string, unknown>;
  aggregator: Aggregator;
  /** How the server's rows leave when a round is scored, unless the options say. */
  exit: Exit;
  /** Its own figures for a round, on the server's rows. */
  score?(model: Model, rows: readonly Row[]): Promise<Partial<RoundResult>>;
  /** How the default policy is set at the end. Default: for the options' agreement. */
  calibration?: CalibrateOptions;
  /** Who trains in the round, each at most once. `history` has the rounds before it. */
  assign(round: number, history: readonly RoundResult[]): Assignment[];
}
