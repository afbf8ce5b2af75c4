import { setMaxListeners } from "node:events";
import type { Socket } from "node:net";
import type { FastifyReply } from "fastify";
import { Registry } from "prom-client";
import { finish, type Generation, generatePieces } from "../../decoder/generation.js";
import type { DecoderModel } from "../../decoder/model.js";
import type { GenerateOptions } from "../../decoder/options.js";
import { makeRequest, type Request } from "../../decoder/request.js";
import { blankImage } from "../../images/decode.js";
import { Refusal } from "../refusal.js";
import type { Route, Service } from "../service.js";
import { type Answer, answerTo, unixTime } from "./answer.js";
import { CHAT } from "./chat.js";
import { COMPLETIONS } from "./completions.js";
import type { Dialect } from "./dialect.js";
import { errorBody } from "./errors.js";
import { bodyOf } from "./fields.js";
import { sequenceMetrics } from "./metrics.js";
import { requestsOf } from "./requests.js";
import { Slots } from "./slots.js";

/** The signal fires when the client hangs up, and when `work` fails, so that nothing of it runs on. */
async function whileConnected<T>(socket: Socket, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  const { signal } = controller;
  const leave = (): void => controller.abort(new Refusal("CLIENT_LEFT", "The client closed the connection."));
  // A connection may carry many requests at once, and a request many sequences.
  setMaxListeners(0, signal, socket);
  socket.once("close", leave);
  if (!socket.writable) leave();
  try {
    return await work(signal);
  } catch (error) {
    controller.abort(error);
    throw signal.reason;
  } finally {
    socket.off("close", leave);
  }
}

/** Every name stands for the one model. */
function modelRoutes({ parts }: DecoderModel): Route[] {
  const listed = { id: parts.name, object: "model", created: unixTime(), owned_by: "skiplane" };
  return [
    { method: "GET", url: "/v1/models", handler: () => ({ object: "list", data: [listed] }) },
    { method: "GET", url: "/v1/models/*", handler: () => listed },
  ];
}

type Methods = Pick<GenerateOptions, "drafter" | "reducer" | "kvPack">;

/** A method that does not suit the model fails here, and not in every request. */
async function tryMethods(model: DecoderModel, methods: Methods): Promise<void> {
  const { marker } = model.parts.vocabulary;
  const prompt =
    marker && (methods.reducer || methods.kvPack)
      ? { text: `${marker} What is in the picture?`, images: [await blankImage()] }
      : { tokens: [model.tokens - 1] };
  await finish(generatePieces(model, await makeRequest(model, prompt, { ...methods, maxTokens: 1 })));
}

export async function decoderService(
  model: DecoderModel,
  { drafter, reducer, kvPack, maxSequences, maxQueue }: Methods & { maxSequences: number; maxQueue: number },
): Promise<Service> {
  const methods = { drafter, reducer, kvPack };
  await tryMethods(model, methods);

  const registry = new Registry();
  const slots = new Slots(maxSequences, maxQueue);
  const metrics = sequenceMetrics(registry, slots);

  const generate = async (
    request: Request,
    index: number,
    answer: Answer,
    reply: FastifyReply,
  ): Promise<Generation> => {
    const pieces = generatePieces(model, request);
    for (let isFirst = true; ; isFirst = false) {
      const { done, value } = await pieces.next();
      if (done) {
        metrics.onFinished(value);
        answer.onFinished?.(index, value);
        return value;
      }
      if (isFirst) metrics.onFirstToken(reply.elapsedTime / 1000);
      metrics.onPiece(value);
      answer.onPiece?.(index, value, isFirst);
    }
  };

  const respond = async (dialect: Dialect, reply: FastifyReply, signal: AbortSignal): Promise<object | undefined> => {
    const order = dialect.read(bodyOf(reply.request.body), model.parts.tower !== undefined);
    const runAll = async (requests: Request[]): Promise<object | undefined> => {
      const answer = answerTo(model, dialect, order, reply);
      const results = requests.map((each, index) => slots.run(signal, () => generate(each, index, answer, reply)));
      for (const result of results) result.catch(metrics.onCancelled);
      return answer.end(await Promise.all(results));
    };
    // A full server spends no time on tokens or pixels.
    const prepare = () => requestsOf(model, order, { ...methods, signal });
    return slots.admit(order.prompts.length * order.choices, prepare, runAll);
  };

  const routeOf = (dialect: Dialect): Route => ({
    method: "POST",
    url: dialect.url,
    handler: ({ socket }, reply) => whileConnected(socket, (signal) => respond(dialect, reply, signal)),
  });
  return {
    routes: [routeOf(CHAT), routeOf(COMPLETIONS), ...modelRoutes(model)],
    registry,
    health() {
      model.checkOpen();
      return { model: model.parts.name };
    },
    isBusy: () => slots.running + slots.preparing > 0,
    errorBody,
  };
}
