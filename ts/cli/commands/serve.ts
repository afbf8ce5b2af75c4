import { readFile } from "node:fs/promises";
import { isDecoder } from "../../decoder/files/open.js";
import { SkiplaneError, withFileErrors } from "../../errors.js";
import { parseExit } from "../../inference/exit-flag.js";
import type { Model } from "../../model/model.js";
import { loadOptionsSchema, openSaved } from "../../model/open.js";
import type { Server } from "../../server/options.js";
import { type ServeOptions, serveClassifier, serve as startServing } from "../../server/serve.js";
import { validate } from "../../validation.js";
import { type DecoderFlags, withDecoder } from "../decoder-session.js";
import { spellFlag } from "../flags.js";
import { type VisionFlags, visionOptionsOf } from "../method-flags.js";
import { note, printResult } from "../output.js";
import { loadOptions, openSavedModel } from "../session.js";

export type ServeFlags = DecoderFlags &
  VisionFlags &
  Omit<ServeOptions, "exit" | "key" | "parentKey"> & { exit?: string; keyFile?: string; maxSequences?: number };

const OWN_FLAGS = {
  classifier: ["exit", "maxRows", "reduceAfter", "seed", "layers", "parent", "uplink", "parentTimeout"],
  decoder: ["speculate", "draft", "contextLength", "maxSequences", "kvRank"],
} as const;

type Kind = keyof typeof OWN_FLAGS;

function checkFlags(path: string, kind: Kind, flags: ServeFlags): void {
  const other = kind === "decoder" ? "classifier" : "decoder";
  const stray = OWN_FLAGS[other].find((name) => flags[name] !== undefined);
  if (stray === undefined) return;
  throw new SkiplaneError(
    "INVALID_ARGUMENT",
    `${spellFlag(stray)} is for serving a ${other}, but ${path} is not one. Leave it out.`,
  );
}

/** No flag takes the key itself, because other users can read a command line. */
async function readKey(path: string | undefined): Promise<string | undefined> {
  if (path === undefined) return process.env.SKIPLANE_API_KEY?.trim();
  return (await withFileErrors(`read the key in ${path}`, () => readFile(path, "utf8"))).trim();
}

/** The listeners stay, because a terminal and `npx` each pass on the same Ctrl-C. */
function stopSignal(): Promise<void> {
  return new Promise((resolve) => {
    for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => resolve());
  });
}

async function serveUntilStopped(start: () => Promise<Server>, json: boolean | undefined): Promise<void> {
  const stopped = stopSignal();
  const { url, close } = await start();
  printResult(json, { url }, [["Listening on", url]]);
  await stopped;
  note("Finishing the accepted requests");
  await close();
}

async function openClassifier(path: string, flags: ServeFlags): Promise<Model> {
  if (flags.layers === undefined) return (await openSavedModel(path, flags)).model;
  const options = validate(loadOptionsSchema, loadOptions(flags), "options");
  return openSaved(path, { ...options, held: { last: flags.layers } });
}

export async function serve(path: string, flags: ServeFlags): Promise<void> {
  const { host, port, maxBodyBytes, maxRows, maxSequences, maxQueue, json } = flags;
  const kind = (await isDecoder(path)) ? "decoder" : "classifier";
  checkFlags(path, kind, flags);
  const shared = { key: await readKey(flags.keyFile), host, port, maxBodyBytes, maxQueue };
  if (kind === "decoder") {
    const vision = visionOptionsOf(flags);
    return withDecoder(path, flags, (decoder, drafter) =>
      serveUntilStopped(() => startServing(decoder, { ...shared, ...vision, drafter, maxSequences }), json),
    );
  }
  const { layers, parent, parentTimeout, uplink } = flags;
  const parentKey = parent === undefined ? undefined : process.env.SKIPLANE_PARENT_KEY?.trim();
  const options = { ...shared, exit: parseExit(flags.exit), maxRows, layers, parent, parentKey, parentTimeout, uplink };
  const model = await openClassifier(path, flags);
  try {
    await serveUntilStopped(() => serveClassifier(model, options, path), json);
  } finally {
    model.dispose();
  }
}
