// What a file that was made for one model, such as its shortcuts or its draft, records of it.
import * as z from "zod";
import { countSchema } from "../validation.js";
import type { DecoderModel } from "./model.js";

export const identitySchema = z.object({
  architecture: z.string(),
  layers: countSchema,
  width: countSchema,
  vocabulary: z.string(),
});

export type Identity = z.infer<typeof identitySchema>;

/** A copy of the model at another precision has the same. */
export function identityOf({ parts }: DecoderModel): Identity {
  const { architecture, config, vocabulary } = parts;
  return { architecture, layers: config.layers, width: config.width, vocabulary: vocabulary.fingerprint };
}

export function hasIdentity(model: DecoderModel, identity: Identity): boolean {
  return Object.entries(identityOf(model)).every(([key, value]) => identity[key as keyof Identity] === value);
}
