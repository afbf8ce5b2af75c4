// Stand-ins for a parent, and the bodies of POST /relay taken apart by hand.
import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { ask } from "./serving.js";

/** A loopback server until the test ends. It keeps the requests that it gets. */
export async function mockParent(respond: (response, body: Buffer) => unknown) {
  const requests = [];
  const server = createServer(async (request, response) => {
    const body = await buffer(request);
    requests.push({ url: request.url, headers: request.headers, body });
    respond(response, body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const stop = () => {
    server.close();
    server.closeAllConnections();
  };
  onTestFinished(stop);
  return { url: `http://127.0.0.1:${server.address().port}`, requests, stop };
}

export function relay(url: string, body: Uint8Array, headers = {}) {
  const all = { "content-type": "application/octet-stream", ...headers };
  return ask(`${url}/relay`, { method: "POST", body, headers: all });
}

/** Hands a mock's request to a real server, and its answer back. */
export async function passOn(url: string, response, body: Buffer): Promise<void> {
  const answer = await relay(url, body);
  response.writeHead(answer.status).end(JSON.stringify(answer.body));
}

export function unpack(body: Buffer) {
  const end = 8 + Number(body.readBigUInt64LE());
  const header = JSON.parse(body.toString("utf8", 8, end));
  const data = Buffer.from(body.subarray(end));
  return { header, data, bytesOf: (name: string) => data.subarray(...header[name].data_offsets) };
}

/** A copy of a body, after `edit` has changed its header or its tensors' bytes. */
export function edited(body: Buffer, edit: (parts: ReturnType<typeof unpack>) => unknown): Buffer {
  const parts = unpack(body);
  edit(parts);
  const header = Buffer.from(JSON.stringify(parts.header));
  const length = Buffer.alloc(8);
  length.writeBigUInt64LE(BigInt(header.length));
  return Buffer.concat([length, header, parts.data]);
}
