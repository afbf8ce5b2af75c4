// Questions about images, as the calibration of reducers takes them.
import { dirname, resolve } from "node:path";
import * as z from "zod";
import { jsonRecords } from "../../data/records.js";
import { openSource } from "../../data/source.js";
import { SkiplaneError } from "../../errors.js";
import type { ImageSource } from "../../images/decode.js";
import { pathSchema } from "../../validation.js";
import type { DecoderModel } from "../model.js";
import type { Prompt } from "../options.js";
import { partsAround, USUAL_MARKER } from "../text/parts.js";

export interface ImageQuestion {
  /** A file's path, or its bytes. */
  image: ImageSource;
  question: string;
  /** Default: the model's own, with nothing pruned. */
  answer?: string;
}

export const imageSourceSchema = z.union(
  [pathSchema, z.instanceof(Uint8Array)],
  "expected a file's path, or its bytes",
);

export const questionsSchema: z.ZodType<ImageQuestion[]> = z
  .array(
    z.object({
      image: imageSourceSchema,
      question: z.string(),
      answer: z.string().regex(/\S/, "expected some text").optional(),
    }),
  )
  .min(1, "expected at least one { image, question }");

/** A user's message, unless `isRaw` or there is no template. The images go at the text's markers, or else before it. */
export function promptAbout(
  { parts: { vocabulary } }: DecoderModel,
  text: string,
  images: readonly ImageSource[],
  isRaw = false,
): Prompt {
  const raw = isRaw || !vocabulary.hasChatTemplate;
  if (images.length === 0) return raw ? text : [{ role: "user", content: text }];
  const marker = vocabulary.marker ?? USUAL_MARKER;
  const marked = text.includes(marker) ? text : `${marker}\n`.repeat(images.length) + text;
  const pieces = marked.split(marker);
  if (pieces.length - 1 !== images.length) {
    const problem = `Expected the text to have ${marker} once for each image (${images.length}), or not at all`;
    throw new SkiplaneError("INVALID_ARGUMENT", `${problem}, but found ${pieces.length - 1}.`);
  }
  if (raw) return { text: marked, images };
  let placed = 0;
  return [{ role: "user", content: partsAround(marked, marker, () => ({ type: "image", image: images[placed++] })) }];
}

/** From JSON Lines, whose images' paths start in the file's folder. */
export async function readQuestions(path: string, needsQuestion: boolean): Promise<ImageQuestion[]> {
  const source = await openSource(path);
  const refuse = (found: string): SkiplaneError =>
    new SkiplaneError(
      "INVALID_DATA",
      `Expected JSON Lines such as {"image": "cat.jpg", "question": "What is this?"}, but ${found}.`,
    );
  const [keys, rows]: [string[], ImageQuestion[]] = [[], []];
  try {
    for await (const records of jsonRecords(source, keys)) {
      for (const { line, fields, problem } of records) {
        const [image, question, answer] = ["image", "question", "answer"].map((key) => fields[keys.indexOf(key)] ?? "");
        const lacked = image === "" ? "image" : needsQuestion && question.trim() === "" ? "question" : undefined;
        if (lacked) throw refuse(`line ${line} of ${source.name} ${problem ? `is ${problem}` : `has no ${lacked}`}`);
        rows.push({ image: resolve(dirname(path), image), question, answer: answer.trim() || undefined });
      }
    }
  } finally {
    source.close();
  }
  if (rows.length === 0) throw refuse(`${source.name} is empty`);
  return rows;
}
