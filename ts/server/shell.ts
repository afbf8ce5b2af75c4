// What every model's server has: listening, the key, the body limit, errors, health, metrics and shutdown.
import { type FastifyInstance, type FastifyReply, type FastifyRequest, fastify } from "fastify";
import { Counter, exponentialBuckets, Histogram, type Registry } from "prom-client";
import { messageOf, type WarningHandler } from "../errors.js";
import { eventOf } from "./events.js";
import { keyCheck } from "./key.js";
import { isLoopback, listen } from "./listen.js";
import type { ListenSettings, Server } from "./options.js";
import { Refusal, refusalOf, refuseConnection } from "./refusal.js";
import { BINARY_TYPE, type Route, type Service } from "./service.js";
import { Shutdown } from "./shutdown.js";

const HEALTH = "/health";
/** For a request to arrive whole. Answering it has no limit. */
const ARRIVAL_MILLISECONDS = 30_000;

function ownRoutes(service: Service, shutdown: Shutdown): Route[] {
  const health = (): object => {
    if (shutdown.hasBegun) throw new Refusal("UNAVAILABLE", "The server is shutting down.");
    return { status: "ok", ...service.health() };
  };
  const metrics = (_: FastifyRequest, reply: FastifyReply): Promise<string> => {
    reply.type(service.registry.contentType);
    return service.registry.metrics();
  };
  return [
    { method: "GET", url: HEALTH, handler: health },
    { method: "GET", url: "/metrics", handler: metrics },
  ];
}

/** A label's values are the routes and statuses that the server has, never what a client sent. */
function requestRecorder(registry: Registry): (request: FastifyRequest, reply: FastifyReply, done: () => void) => void {
  const requests = new Counter({
    name: "skiplane_requests_total",
    help: "Requests answered.",
    labelNames: ["route", "status"],
    registers: [registry],
  });
  const seconds = new Histogram({
    name: "skiplane_request_duration_seconds",
    help: "From a request's headers to the end of its answer.",
    labelNames: ["route"],
    buckets: exponentialBuckets(0.001, 2, 15),
    registers: [registry],
  });
  return (request, reply, done) => {
    const route = request.routeOptions.url ?? "other";
    requests.inc({ route, status: reply.statusCode });
    seconds.observe({ route }, reply.elapsedTime / 1000);
    done();
  };
}

function addRoute(app: FastifyInstance, { maxBinaryBytes, ...route }: Route): void {
  if (maxBinaryBytes === undefined) {
    app.route(route);
    return;
  }
  // A scope of its own, so that no other route takes bytes.
  app.register(async (scope) => {
    scope.removeAllContentTypeParsers();
    scope.addContentTypeParser(BINARY_TYPE, { parseAs: "buffer" }, (_request, body, done) => done(null, body));
    scope.route({ ...route, bodyLimit: maxBinaryBytes });
  });
}

function routeAt(routes: readonly Route[], request: FastifyRequest): Route | undefined {
  return routes.find(({ url }) => url === request.url.split("?")[0]);
}

function noRoute(routes: readonly Route[], request: FastifyRequest): Refusal {
  const match = routeAt(routes, request);
  if (match) return new Refusal("METHOD_NOT_ALLOWED", `${match.url} takes ${match.method}.`, { allow: match.method });
  return new Refusal("NOT_FOUND", `Expected ${routes.map(({ method, url }) => `${method} ${url}`).join(", ")}.`);
}

export async function startServer(service: Service, settings: ListenSettings, warn: WarningHandler): Promise<Server> {
  const { host, port, key, maxBodyBytes } = settings;
  const hasKey = key === undefined ? undefined : keyCheck(key);

  const refuse = (error: unknown, request: FastifyRequest, reply: FastifyReply): void => {
    const binaryBytes = routeAt(service.routes, request)?.maxBinaryBytes;
    const refusal = binaryBytes ? refusalOf(error, binaryBytes, BINARY_TYPE) : refusalOf(error, maxBodyBytes);
    const { code, status, headers } = refusal;
    const body = service.errorBody?.(refusal) ?? refusal.body;
    if (code === "INTERNAL") warn(`A request failed: ${messageOf(error)}`, "SERVER_FAULT");
    if (reply.raw.headersSent) {
      reply.raw.end(eventOf(body));
      return;
    }
    // Hanging up on a client that is still sending would lose it the answer; the rest of its body is discarded.
    if (!shutdown.hasBegun && reply.raw.shouldKeepAlive) reply.header("connection", "keep-alive");
    reply.code(status).headers(headers).send(body);
  };
  const app = fastify({
    bodyLimit: maxBodyBytes,
    requestTimeout: ARRIVAL_MILLISECONDS,
    http: { headersTimeout: ARRIVAL_MILLISECONDS, connectionsCheckingInterval: ARRIVAL_MILLISECONDS / 6 },
    clientErrorHandler: refuseConnection,
    frameworkErrors: refuse,
  });
  const shutdown = new Shutdown(app.server, () => service.isBusy());
  const routes = [...service.routes, ...ownRoutes(service, shutdown)];

  app.removeContentTypeParser("text/plain");
  app.setErrorHandler(refuse);
  app.addHook("onRequest", (request, reply, done) => {
    if (shutdown.hasBegun) reply.header("connection", "close");
    if (hasKey && request.routeOptions.url !== HEALTH && !hasKey(request.headers.authorization)) {
      const message = "Expected the header Authorization: Bearer KEY, with the server's key.";
      done(new Refusal("UNAUTHORIZED", message, { "www-authenticate": "Bearer" }));
    } else {
      done(request.is404 ? noRoute(routes, request) : undefined);
    }
  });
  app.addHook("onResponse", requestRecorder(service.registry));
  for (const route of routes) addRoute(app, route);
  await app.ready();

  const { url, address } = await listen(app.server, host, port);
  app.server.on("error", (error) => warn(`Cannot accept a connection: ${error.message}.`, "SERVER_FAULT"));
  if (!hasKey && !isLoopback(address)) {
    warn(`Listening on ${address} without a key: anyone who can reach this machine can use the model.`, "NO_KEY");
  }
  const close = (): Promise<void> => shutdown.run();
  return { url, close, [Symbol.asyncDispose]: close };
}
