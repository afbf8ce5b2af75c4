import * as z from "zod";
import { countSchema } from "../validation.js";

/** What any server takes, whatever its model. */
export interface ListenOptions {
  /** Default: "127.0.0.1", which only this machine reaches. */
  host?: string;
  /** Default: 8000; 0 picks a free one. */
  port?: number;
  /** If given, every route but /health needs `Authorization: Bearer KEY`. */
  key?: string;
  /** Default: 1 MiB, or 32 MiB for a model that sees images and for a child's activations. */
  maxBodyBytes?: number;
}

/** Well below the longest string that V8 can hold. */
const LARGEST_BODY = 1 << 28;

export const [USUAL_BODY, LARGE_BODY] = [1 << 20, 32 << 20];

export const bodyBytesSchema = countSchema.max(LARGEST_BODY);

export const listenSchema = z.strictObject({
  host: z
    .string()
    .regex(/^[^\s\0]+$/, "expected a host name or address")
    .default("127.0.0.1"),
  port: z.int().min(0).max(65535).default(8000),
  // `keyCheck` looks further, because a schema's message would show the key.
  key: z.string().optional(),
  maxBodyBytes: bodyBytesSchema.default(USUAL_BODY),
});

export type ListenSettings = z.infer<typeof listenSchema>;

export interface Server extends AsyncDisposable {
  /** Such as "http://127.0.0.1:8000". */
  readonly url: string;
  /** Stops listening, and resolves once every accepted request is answered. The model stays open. */
  close(): Promise<void>;
}
