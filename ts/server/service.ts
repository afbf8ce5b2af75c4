import type { FastifyReply, FastifyRequest } from "fastify";
import type { Registry } from "prom-client";
import type { Refusal } from "./refusal.js";

export const BINARY_TYPE = "application/octet-stream";

export interface Route {
  method: "GET" | "POST";
  url: string;
  /** Makes the body a `Buffer` of at most this size, in place of JSON. */
  maxBinaryBytes?: number;
  /** Gives the answer or sends it as an `EventStream`, or throws a `Refusal`. */
  handler(request: FastifyRequest, reply: FastifyReply): unknown;
}

/** What a kind of model brings to the shell. */
export interface Service {
  routes: Route[];
  /** Its own metrics, to which the shell adds. */
  registry: Registry;
  /** What /health says of it. Throws if it cannot answer requests. */
  health(): object;
  /** Whether accepted work is unfinished. */
  isBusy(): boolean;
  /** Default: the refusal's own. */
  errorBody?(refusal: Refusal): object;
}
