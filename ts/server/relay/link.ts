// HTTP to a parent. Node's own client follows no redirect and reads no proxy setting, so rows go to the named host alone.
import http from "node:http";
import https from "node:https";
import { messageOf, SkiplaneError } from "../../errors.js";
import { checkKey } from "../key.js";
import { BINARY_TYPE } from "../service.js";
import type { Fallback } from "./rows.js";
import { RELAY_ROUTE } from "./wire.js";

/** Below the five seconds after which many servers close an idle connection, so that none closes under a message. */
const IDLE_MILLISECONDS = 4000;

export class ParentFault extends Error {
  constructor(
    readonly reason: Fallback,
    message: string,
    readonly status?: number,
  ) {
    super(message);
  }
}

/** The message does not show the URL, which may hold a password. */
function relayUrl(parent: string): URL {
  const url = URL.canParse(parent) ? new URL(parent) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password || url.search || url.hash) {
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      "Expected the parent to be an http or https URL without a user, a query or a fragment.",
    );
  }
  url.pathname = url.pathname.replace(/\/*$/, RELAY_ROUTE);
  return url;
}

export class Link {
  readonly url: URL;
  private readonly client: typeof http | typeof https;
  private readonly options: http.RequestOptions;

  constructor(
    parent: string,
    key: string | undefined,
    /** For a whole exchange, in milliseconds. */
    readonly timeout: number,
  ) {
    this.url = relayUrl(parent);
    if (key !== undefined) checkKey(key, "the parent's key");
    this.client = this.url.protocol === "https:" ? https : http;
    this.options = {
      method: "POST",
      agent: new this.client.Agent({ keepAlive: true, timeout: IDLE_MILLISECONDS }),
      headers: { "content-type": BINARY_TYPE, ...(key && { authorization: `Bearer ${key}` }) },
    };
  }

  /** Rejects with a `ParentFault` unless a whole response of at most `mostBytes` comes in time. */
  post(body: Buffer, mostBytes: number): Promise<{ status: number; text: string }> {
    return new Promise((resolve, reject) => {
      const request = this.client.request(this.url, this.options);
      const fail = (reason: Fallback, problem: string): void => {
        clearTimeout(timer);
        reject(new ParentFault(reason, problem));
        request.destroy();
      };
      const timer = setTimeout(fail, this.timeout, "timeout", `It took over ${this.timeout} ms.`);
      const onError = (error: NodeJS.ErrnoException): void => fail("down", `${messageOf(error) || error.code}.`);
      request.on("error", onError).on("response", (response) => {
        const pieces: Buffer[] = [];
        let bytes = 0;
        response.on("error", onError).on("data", (piece: Buffer) => {
          bytes += piece.length;
          if (bytes <= mostBytes) pieces.push(piece);
          else if (response.statusCode === 200) fail("invalid", `Its answer is over ${mostBytes} bytes.`);
        });
        response.on("end", () => {
          clearTimeout(timer);
          resolve({ status: response.statusCode ?? 0, text: Buffer.concat(pieces).toString() });
        });
      });
      request.end(body);
    });
  }
}
