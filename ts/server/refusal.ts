import { STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { codeOf, messageOf, SkiplaneError } from "../errors.js";
import { counted } from "../wording.js";

const STATUSES = {
  INVALID_JSON: 400,
  INVALID_REQUEST: 400,
  UNSUPPORTED_PARAMETER: 400,
  CONTEXT_LENGTH_EXCEEDED: 400,
  UNAUTHORIZED: 401,
  NOT_FOUND: 404,
  METHOD_NOT_ALLOWED: 405,
  REQUEST_TIMEOUT: 408,
  MODEL_MISMATCH: 409,
  NO_DEEPER_LAYER: 409,
  BODY_TOO_LARGE: 413,
  TOO_MANY_ROWS: 413,
  UNSUPPORTED_MEDIA_TYPE: 415,
  QUEUE_FULL: 429,
  HEADERS_TOO_LARGE: 431,
  CLIENT_LEFT: 499,
  INTERNAL: 500,
  UNAVAILABLE: 503,
} as const;

/** A request that gets no answer. `code` is stable; the message is for people and may change. */
export class Refusal extends Error {
  readonly status: number;

  constructor(
    readonly code: keyof typeof STATUSES,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
    this.status = STATUSES[code];
  }

  get body(): { error: { code: string; message: string } } {
    return { error: { code: this.code, message: this.message } };
  }
}

export function queueFull(): Refusal {
  return new Refusal("QUEUE_FULL", "The server's queue is full. Try again shortly.", { "retry-after": "1" });
}

/** Restates whatever was thrown while a request was read or answered. */
export function refusalOf(error: unknown, maxBodyBytes: number, mediaType = "application/json"): Refusal {
  if (error instanceof Refusal) return error;
  switch (codeOf(error)) {
    case "FST_ERR_CTP_BODY_TOO_LARGE":
      return new Refusal("BODY_TOO_LARGE", `Expected a body of at most ${counted(maxBodyBytes, "byte")}.`);
    case "FST_ERR_CTP_INVALID_MEDIA_TYPE":
      return new Refusal("UNSUPPORTED_MEDIA_TYPE", `Expected the header Content-Type: ${mediaType}.`);
    case "FST_ERR_CTP_EMPTY_JSON_BODY":
    case "FST_ERR_CTP_INVALID_JSON_BODY":
      return new Refusal("INVALID_JSON", "The body is not valid JSON.");
    case "INVALID_ARGUMENT":
    case "INVALID_DATA":
      return new Refusal("INVALID_REQUEST", messageOf(error));
    case "CONTEXT_EXCEEDED":
      return new Refusal("CONTEXT_LENGTH_EXCEEDED", messageOf(error));
    case "DISPOSED":
    case "OUT_OF_MEMORY":
      return new Refusal("UNAVAILABLE", messageOf(error));
  }
  const { statusCode = 500 } = Object(error) as { statusCode?: number };
  if (statusCode < 500) return new Refusal("INVALID_REQUEST", `Cannot read the request: ${messageOf(error)}.`);
  return new Refusal("INTERNAL", error instanceof SkiplaneError ? error.message : "The server failed; see its log.");
}

function connectionRefusal(error: Error): Refusal {
  switch (codeOf(error)) {
    case "ERR_HTTP_REQUEST_TIMEOUT":
      return new Refusal("REQUEST_TIMEOUT", "The request took too long to arrive.");
    case "HPE_HEADER_OVERFLOW":
      return new Refusal("HEADERS_TOO_LARGE", "The request's headers are too large.");
    default:
      return new Refusal("INVALID_REQUEST", "The request is not valid HTTP.");
  }
}

/** Answers bytes that never became a request, and hangs up. */
export function refuseConnection(error: Error, socket: Duplex): void {
  if (socket.writable) {
    const { status, body } = connectionRefusal(error);
    const text = JSON.stringify(body);
    const headers = `Connection: close\r\nContent-Type: application/json\r\nContent-Length: ${text.length}`;
    socket.write(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${text}`);
  }
  socket.destroy();
}
