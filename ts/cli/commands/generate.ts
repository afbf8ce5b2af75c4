import { dirname, resolve } from "node:path";
import { Readable } from "node:stream";
import { text as readAll } from "node:stream/consumers";
import type { Generation } from "../../decoder/generation.js";
import { type GenerateOptions, generateOptionsSchema, type Prompt, type TokenExit } from "../../decoder/options.js";
import { isChat } from "../../decoder/prompt.js";
import { drawTokens } from "../../decoder/vision/drawing.js";
import { reducerFor } from "../../decoder/vision/opening.js";
import { promptAbout } from "../../decoder/vision/questions.js";
import type { VisionReport } from "../../decoder/vision/report.js";
import type { Decoder } from "../../decoder.js";
import { SkiplaneError } from "../../errors.js";
import { replaceFile } from "../../files/atomic.js";
import { parseExit } from "../../inference/exit-flag.js";
import { checkWritable } from "../../model/save.js";
import type { Reducer } from "../../tokens/reducers.js";
import { validate } from "../../validation.js";
import { counted, grouped, show } from "../../wording.js";
import { type DecoderFlags, withDecoder } from "../decoder-session.js";
import { spellFlag } from "../flags.js";
import { type VisionFlags, visionOptionsOf } from "../method-flags.js";
import { note, printResult, warn } from "../output.js";

type SameAsOptions = "maxTokens" | "temperature" | "topK" | "topP" | "minP" | "repetitionPenalty" | "stop";

export interface GenerateFlags extends DecoderFlags, VisionFlags, Pick<GenerateOptions, SameAsOptions> {
  prompt: string;
  system?: string;
  raw?: boolean;
  logprobs?: number;
  exit?: string;
  image?: string[];
  showTokens?: string;
}

function earlyExitOf({ exit, draft, speculate = "off" }: GenerateFlags): TokenExit | undefined {
  if (exit === undefined) return undefined;
  const parsed = parseExit(exit);
  if (parsed.name === "linear-shortcuts" && !parsed.variant && speculate === "off")
    return { lambda: parsed.lambda, shortcuts: draft };
  throw new SkiplaneError(
    "INVALID_ARGUMENT",
    "For a decoder, --exit is linear-shortcuts:LAMBDA, and takes no --speculate.",
  );
}

function promptOf(decoder: Decoder, text: string, { raw, system, image = [] }: GenerateFlags): Prompt {
  const prompt = promptAbout(decoder.model, text, image, raw);
  if (isChat(prompt)) return system === undefined ? prompt : [{ role: "system", content: system }, ...prompt];
  if (system !== undefined)
    throw new SkiplaneError("INVALID_ARGUMENT", "--system needs a chat template. Put its text in the prompt.");
  if (!raw) note("The model has no chat template, so the prompt is continued as it is.");
  return prompt;
}

async function checkImageFlags(flags: GenerateFlags): Promise<void> {
  const { image, reduce, showTokens } = flags;
  const given = { reduce: reduce === "off" ? undefined : reduce, kvRank: flags.kvRank, showTokens };
  const [stray] = Object.entries(given).find(([, value]) => value !== undefined) ?? [];
  if (stray && !image)
    throw new SkiplaneError("INVALID_ARGUMENT", `${spellFlag(stray)} acts on images. Name one with --image.`);
  if (showTokens === undefined) return;
  if (!/\.png$/i.test(showTokens) || image?.some((file) => resolve(file) === resolve(showTokens))) {
    const problem = "Expected --show-tokens to name a .png file that is not one of the images";
    throw new SkiplaneError("INVALID_ARGUMENT", `${problem}, got ${show(showTokens)}.`);
  }
  await checkWritable(dirname(showTokens));
}

async function saveDrawing({ image = [], showTokens }: GenerateFlags, vision?: VisionReport): Promise<void> {
  if (showTokens === undefined) return;
  await replaceFile(showTokens, Readable.from([await drawTokens(image, vision)]));
  note(`Drew ${showTokens}: kept patches are clear, merged ones coloured, dropped ones dark, and what is cut off pale`);
}

function describeKept({ patches, kept, notes }: VisionReport, reducer?: Reducer): string {
  // gsop's report counts only its salient group, though every patch stays.
  if (reducer?.name === "gsop") return "";
  if (reducer?.name !== "hidivdrop") return `, keeping ${grouped(kept)} of ${grouped(patches)} patches,`;
  const stages = `${grouped(patches)} patches in layer ${notes.inject}, ${grouped(kept)} in layer ${notes.exit}`;
  return `, with ${stages} and ${Number(notes.meanPatches.toFixed(1))} in the mean layer,`;
}

function describe(
  { promptTokens, prefillSeconds, tokens, tokensPerSecond, targetPasses, finishReason, vision }: Generation,
  reducer?: Reducer,
): string {
  const cut = finishReason === "length" ? "; stopped at the limit" : "";
  const kept = vision ? describeKept(vision, reducer) : "";
  return (
    `Read ${counted(promptTokens, "token")}${kept} in ${prefillSeconds.toFixed(2)} s; wrote ${tokens.length} at ` +
    `${tokensPerSecond.toFixed(1)} a second, ${(tokens.length / targetPasses).toFixed(2)} a pass${cut}`
  );
}

export async function generate(path: string, flags: GenerateFlags): Promise<void> {
  const { maxTokens, temperature, topK, topP, minP, repetitionPenalty, stop, seed = 0 } = flags;
  const earlyExit = earlyExitOf(flags);
  const sampling = { temperature, topK, topP, minP, repetitionPenalty, seed };
  const options = validate(
    generateOptionsSchema,
    { maxTokens, stop, earlyExit, logProbabilities: flags.logprobs, ...sampling, ...visionOptionsOf(flags) },
    "options",
  );
  await checkImageFlags(flags);
  if (earlyExit) warn("An early exit is lossy: it changes what the model says.");
  const text = flags.prompt === "-" ? await readAll(process.stdin) : flags.prompt;

  await withDecoder(
    path,
    earlyExit ? { ...flags, speculate: "off", draft: undefined } : flags,
    async (decoder, drafter) => {
      const pieces = decoder.stream(promptOf(decoder, text, flags), { ...options, drafter });
      let step = await pieces.next();
      for (; !step.done; step = await pieces.next()) if (!flags.json) process.stdout.write(step.value);
      const reducer = step.value.vision && reducerFor(decoder.model, options.reducer);
      if (flags.json) {
        const lossless = drafter.lossless && !earlyExit && !reducer && !options.kvPack;
        printResult(true, { ...step.value, lossless, ...decoder.runtime }, []);
      } else {
        process.stdout.write("\n");
        note(describe(step.value, reducer));
      }
      await saveDrawing(flags, step.value.vision);
    },
  );
}
