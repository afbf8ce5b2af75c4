import * as z from "zod";
import type { Classifier } from "../classifier.js";
import type { Drafter } from "../decoder/drafters.js";
import { generateOptionsSchema, type VisionOptions, visionOptionsShape } from "../decoder/options.js";
import { Decoder } from "../decoder.js";
import { SkiplaneError } from "../errors.js";
import { type Exit, exitSchema, exits } from "../inference/exits.js";
import type { Model } from "../model/model.js";
import { countSchema, validate } from "../validation.js";
import { bodyBytesSchema, LARGE_BODY, type ListenOptions, listenSchema, type Server, USUAL_BODY } from "./options.js";

export interface ServeOptions extends ListenOptions {
  /** Default: `exits.calibrated()`. */
  exit?: Exit;
  /** The rows of one request. Default: 1,024. */
  maxRows?: number;
  /** The rows of all unanswered requests. Default: 8,192. */
  maxQueue?: number;
  /** Runs only this many layers, from the first. Default: all. */
  layers?: number;
  /** The URL of a server with more layers, which finishes the rows that this one is not sure of. */
  parent?: string;
  /** The parent's `key`. */
  parentKey?: string;
  /** How long the parent may take, in milliseconds. Default: 2,000. */
  parentTimeout?: number;
  /** The most rows a second that go to the parent. Default: no limit. */
  uplink?: number;
}

export interface DecoderServeOptions extends ListenOptions, VisionOptions {
  /** Default: `drafters.auto()`. */
  drafter?: Drafter;
  /** The sequences that run at once. Default: 16. */
  maxSequences?: number;
  /** The sequences that wait behind those. Default: 256. */
  maxQueue?: number;
}

const classifierSchema = listenSchema.extend({
  exit: exitSchema.default(exits.calibrated()),
  maxRows: countSchema.default(1024),
  maxQueue: countSchema.default(8192),
  maxBodyBytes: bodyBytesSchema.optional(),
  layers: countSchema.optional(),
  // The link looks further at these two, because a schema's message would show them.
  parent: z.string().optional(),
  parentKey: z.string().optional(),
  parentTimeout: countSchema.max(3_600_000).optional(),
  uplink: z.number().positive().optional(),
});

const decoderSchema = listenSchema.extend({
  drafter: generateOptionsSchema.shape.drafter,
  maxSequences: countSchema.default(16),
  maxQueue: z.int().min(0).default(256),
  ...visionOptionsShape,
});

/** A chat sends all its images again with each turn. */
const seeingSchema = decoderSchema.extend({ maxBodyBytes: bodyBytesSchema.default(LARGE_BODY) });

/** `folder` is needed if the model holds only a prefix. */
export async function serveClassifier(model: Model, options: unknown, folder?: string): Promise<Server> {
  const { maxBodyBytes, ...settings } = validate(classifierSchema, options, "options");
  const stray = (["uplink", "parentTimeout", "parentKey"] as const).find((name) => settings[name] !== undefined);
  if (stray && settings.parent === undefined) {
    throw new SkiplaneError("INVALID_ARGUMENT", `The option ${stray} needs a parent. Name one, or leave it out.`);
  }
  const [{ startServer }, { classifierService }] = await Promise.all([
    import("./shell.js"),
    import("./classifier/service.js"),
  ]);
  const service = await classifierService(model, { ...settings, folder, maxRelayBytes: maxBodyBytes ?? LARGE_BODY });
  return startServer(service, { ...settings, maxBodyBytes: maxBodyBytes ?? USUAL_BODY }, model.warn);
}

/** Answers POST /classify as `predict` would. Resolves once the server listens. */
export function serve(classifier: Classifier, options?: ServeOptions): Promise<Server>;
/** Answers OpenAI's routes for chat and completions as `generate` would. Resolves once the server listens. */
export function serve(decoder: Decoder, options?: DecoderServeOptions): Promise<Server>;
export async function serve(served: Classifier | Decoder, options: unknown = {}): Promise<Server> {
  if (!(served instanceof Decoder)) return serveClassifier(served.model, options);
  // The server's libraries are slow to load.
  const { startServer } = await import("./shell.js");
  const settings = validate(served.seesImages ? seeingSchema : decoderSchema, options, "options for a decoder");
  const { decoderService } = await import("./decoder/service.js");
  return startServer(await decoderService(served.model, settings), settings, served.model.parts.warn);
}
