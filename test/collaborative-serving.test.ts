import { once } from "node:events";
import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { exits, reducers, type ServeOptions, serve } from "../ts/index.js";
import { openSaved } from "../ts/model/open.js";
import { serveClassifier } from "../ts/server/serve.js";
import { startCli } from "./support/cli.js";
import { edited, mockParent, passOn, relay, unpack } from "./support/parents.js";
import { scratchFolder } from "./support/scratch.js";
import { ask, bodiesOf, metrics, post, rawClient, refusal } from "./support/serving.js";
import { failure, openToy } from "./support/toy.js";
import { ambiguousRows, trainedToy } from "./support/trained-toy.js";

const ROUTER = trainedToy();
const TEXTS = ambiguousRows(200).map(({ text }) => text);
const FEW = TEXTS.slice(0, 5);
/** Sends the rows of TEXTS out at several layers. */
const MIXED = exits.confidence(0.9);
/** Longer than any test, so that a busy machine causes no fallback. */
const PATIENT = 600_000;
const WAITING = { timeout: 60_000 };

const openRouter = (options = {}) => openToy({ precision: "f32", ...options }, ROUTER);

/** By default every row needs the last layer. */
async function start(options: ServeOptions = {}, opened = undefined) {
  const { model, warnings } = opened ?? (await openRouter());
  const parentTimeout = options.parent && PATIENT;
  const server = await serve(model, { port: 0, exit: exits.full(), parentTimeout, ...options });
  onTestFinished(() => server.close());
  return { model, warnings, server, url: server.url };
}

const answersTo = async (url: string, inputs = FEW) => (await post(url, { inputs })).body;

async function fromOwnExit(model, layer: number, fallback: string, inputs = FEW) {
  return (await model.predict(inputs, { exit: exits.layer(layer) })).map((row) => ({ ...row, fallback }));
}

/** What a node of one layer sends up for FEW, and those texts as it orders them: the least sure first. */
async function sampleMessage(): Promise<{ body: Buffer; texts: string[] }> {
  const parent = await mockParent((response) => response.writeHead(400).end());
  const own = await answersTo((await start({ layers: 1, parent: parent.url })).url);
  const scoreOf = (text: string) => own[FEW.indexOf(text)].score;
  return { body: parent.requests[0].body, texts: FEW.toSorted((a, b) => scoreOf(a) - scoreOf(b)) };
}

describe("a chain", () => {
  test("of three processes answers as one model, and loses no request when the middle one is killed", async () => {
    const node = async (args: string[], env = {}) => {
      const flags = ["--json", "--port", "0", "--device", "cpu", "--threads", "1", "--exit", "confidence:0.9"];
      const started = startCli(["serve", ROUTER, ...flags, ...args], env);
      onTestFinished(() => void started.child.kill("SIGKILL"));
      await Promise.race([once(started.child.stdout, "data"), started.finished]);
      expect(started.output.stdout, started.output.stderr).toContain("url");
      return { ...started, url: JSON.parse(started.output.stdout).url };
    };
    const below = (parent, layers: number) =>
      `--layers ${layers} --parent ${parent.url} --parent-timeout ${PATIENT}`.split(" ");
    const cloud = await node([], { SKIPLANE_API_KEY: "cloud-key" });
    const edge = await node(below(cloud, 2), { SKIPLANE_PARENT_KEY: "cloud-key" });
    const device = await node(below(edge, 1));

    const { model } = await openToy({}, ROUTER);
    const expected = await model.predict(TEXTS, { exit: MIXED });
    expect(expected.map(({ layer }) => layer)).toEqual(expect.arrayContaining([1, 2, 4]));
    expect(await answersTo(device.url, TEXTS)).toEqual(expected);

    const own = await fromOwnExit(model, 1, "down", TEXTS);
    const answers = [];
    const client = async (first: number) => {
      for (let row = first; row < TEXTS.length; row += 8) {
        const { status, body } = await post(device.url, { inputs: [TEXTS[row]] });
        expect({ status, body }).toEqual({ status: 200, body: [body[0].fallback ? own[row] : expected[row]] });
        if (answers.push(body[0]) === 80) edge.child.kill("SIGKILL");
      }
    };
    await Promise.all(Array.from({ length: 8 }, (_, first) => client(first)));
    const fallbacks = answers.filter(({ fallback }) => fallback).length;
    expect(answers).toHaveLength(TEXTS.length);
    expect(answers.slice(0, 80).filter(({ fallback }) => fallback)).toEqual([]);
    expect(fallbacks).toBeGreaterThan(0);
    expect((await metrics(device.url))['skiplane_fallback_rows_total{reason="down"}']).toBe(fallbacks);
    device.child.kill("SIGTERM");
    expect(await device.finished).toMatchObject({ status: 0, stderr: expect.stringContaining("without the parent") });
  });

  test.each([
    { name: "patience", exit: exits.patience(3), load: {} },
    { name: "CAT's heads", exit: exits.calibrated(), load: { precision: "int8" }, method: "cat" },
    { name: "a reducer", exit: MIXED, load: { precision: "bf16", reducer: reducers.merge({ after: [1, 2] }) } },
  ])("runs each layer once for concurrent requests, with $name", async ({ exit, load, method }) => {
    const opened = await openRouter(load);
    if (method) await opened.model.calibrate(ambiguousRows(200, 2), { method, agreement: 0.98 });
    const alone = await start({ exit }, opened);
    const cloud = await start({ exit }, opened);
    // The edge holds only its own layers, from a saved copy.
    const folder = scratchFolder();
    await opened.model.save(folder);
    const part = await openSaved(folder, { precision: load.precision ?? "f32", threads: 1, held: { last: 2 } });
    const edge = await serveClassifier(
      part,
      { port: 0, exit, layers: 2, parent: cloud.url, parentTimeout: PATIENT },
      folder,
    );
    onTestFinished(() => edge.close().then(() => part.dispose()));
    const device = await start({ exit, layers: 1, parent: edge.url }, opened);
    const requests = Array.from({ length: 20 }, (_, at) => TEXTS.slice(10 * at, 10 * at + 10));
    const answers = await Promise.all(requests.map((inputs) => answersTo(device.url, inputs)));
    expect(answers.flat()).toEqual(await opened.model.predict(TEXTS, { exit }));
    expect(answers.flat().some(({ layer }) => layer > 2)).toBe(true);

    await answersTo(alone.url, TEXTS);
    const [whole, ...nodes] = await Promise.all([alone, device, edge, cloud].map(({ url }) => metrics(url)));
    for (const [index, owner] of [0, 1, 2, 2].entries()) {
      for (const name of ["layer_tokens", "rows"].map((name) => `skiplane_${name}_total{layer="${index + 1}"}`)) {
        expect(nodes.map((series) => series[name])).toEqual(nodes.map((_, at) => (at === owner ? whole[name] : 0)));
      }
    }
    expect(nodes[0].skiplane_forwarded_rows_total).toBe(answers.flat().filter(({ layer }) => layer > 1).length);
  });

  test("sends the least sure rows when the cap binds", async () => {
    const cloud = await start();
    const { url, model } = await start({ layers: 1, parent: cloud.url, uplink: 7 });
    const inputs = [...new Set(TEXTS)];
    const [own, full] = [await fromOwnExit(model, 1, "cap", inputs), await answersTo(cloud.url, inputs)];
    const leastSure = own.toSorted((a, b) => a.score - b.score).slice(0, 7);
    expect(await answersTo(url, inputs)).toEqual(own.map((row, at) => (leastSure.includes(row) ? full[at] : row)));
    expect((await metrics(url))['skiplane_fallback_rows_total{reason="cap"}']).toBe(inputs.length - 7);
  });

  test("splits a message that the parent finds too large", async () => {
    const cloud = await start({ maxRows: 2 });
    const { url, model } = await start({ layers: 1, parent: cloud.url });
    expect(await answersTo(url)).toEqual(await model.predict(FEW, { exit: exits.full() }));
  });

  test("that loops ends at the first node that it meets again", async () => {
    const back = await mockParent((response, body) => passOn(first.url, response, body));
    const second = await start({ layers: 2, parent: back.url });
    const first = await start({ layers: 1, parent: second.url });
    expect(await answersTo(first.url)).toEqual(await fromOwnExit(first.model, 2, "refused"));
    expect(back.requests).toHaveLength(1);
    expect(await relay(first.url, back.requests[0].body)).toMatchObject(refusal(409, "NO_DEEPER_LAYER"));
  });

  test("shortens the deadline on the way up, and a node keeps its child's", async () => {
    const hung = await mockParent(() => {});
    const edge = await start({ layers: 2, parent: hung.url });
    const { body, texts } = await sampleMessage();
    expect(unpack(body).header.__metadata__.milliseconds).toBe(String(0.8 * PATIENT));
    const within = (milliseconds: string) =>
      relay(
        edge.url,
        edited(body, ({ header }) => Object.assign(header.__metadata__, { milliseconds })),
      );
    const late = await fromOwnExit(edge.model, 2, "timeout", texts);
    expect((await within("0")).body.rows).toEqual(late);
    expect(hung.requests).toEqual([]);

    const waiting = within("100000");
    await vi.waitFor(() => expect(hung.requests).toHaveLength(1), WAITING);
    expect(Number(unpack(hung.requests[0].body).header.__metadata__.milliseconds)).toBeLessThan(80_000);
    expect((await within("100")).body.rows).toEqual(late);
    expect((await ask(`${edge.url}/health`)).body.parent).toBe("up");
    hung.stop();
    expect((await waiting).body.rows).toEqual(await fromOwnExit(edge.model, 2, "down", texts));
  });

  test("counts rows that wait for the parent in its queue, and answers them before it closes", async () => {
    const cloud = await start();
    const held = [];
    const slow = await mockParent((...request) => held.push(request));
    const { url, server } = await start({ layers: 2, parent: slow.url, maxQueue: FEW.length });
    const answers = answersTo(url);
    await vi.waitFor(() => expect(held).toHaveLength(1), WAITING);
    expect(await post(url, { inputs: ["cat"] })).toMatchObject(refusal(429, "QUEUE_FULL"));
    expect(await relay(url, (await sampleMessage()).body)).toMatchObject(refusal(429, "QUEUE_FULL"));
    const closed = server.close();
    await vi.waitFor(() => expect(fetch(`${url}/health`)).rejects.toThrow(), WAITING);
    await passOn(cloud.url, ...held[0]);
    expect(await answers).toEqual(await answersTo(cloud.url));
    await closed;
  });
});

describe("a node answers from its own exit, and says why,", () => {
  async function expectFallback(parent: string, reason: string, options: ServeOptions = {}, message = /./) {
    const node = await start({ layers: 2, parent, ...options });
    expect(await answersTo(node.url)).toEqual(await fromOwnExit(node.model, 2, reason));
    expect(await metrics(node.url)).toMatchObject({
      [`skiplane_fallback_rows_total{reason="${reason}"}`]: FEW.length,
      'skiplane_rows_total{layer="2"}': FEW.length,
      skiplane_parent_up: 0,
    });
    expect(await ask(`${node.url}/health`)).toMatchObject({ status: 200, body: { parent: reason } });
    expect(node.warnings).toEqual([{ code: "PARENT_FAULT", message: expect.stringMatching(message) }]);
    return node;
  }

  const answerOf = (changes: object, count = FEW.length) => {
    const rows = new Array(count).fill({ label: "animal", score: 0.5, layer: 4, ...changes });
    return JSON.stringify({ format: "skiplane-relay", version: 1, rows });
  };

  test.each([
    ["a hang-up", "down", (response) => response.destroy()],
    ["half an answer", "down", (response) => response.write("{", () => response.destroy())],
    ["a 503", "down", (response) => response.writeHead(503).end()],
    ["a 429", "refused", (response) => response.writeHead(429).end()],
    ["a web page", "invalid", (response) => response.end("<html>")],
    ["an answer without end", "invalid", (response) => response.write(" ".repeat(1e6))],
    ["too few rows", "invalid", (response) => response.end(answerOf({}, 1))],
    ["an unknown label", "invalid", (response) => response.end(answerOf({ label: "plant" }))],
    ["a score above 1", "invalid", (response) => response.end(answerOf({ score: 2 }))],
    ["a layer of its own", "invalid", (response) => response.end(answerOf({ layer: 2 }))],
  ])("on %s", async (_, reason, respond) => {
    await expectFallback((await mockParent(respond)).url, reason);
  });

  test("on a redirect, which it does not follow", async () => {
    const elsewhere = await mockParent((response) => response.end(answerOf({})));
    const parent = await mockParent((response) => response.writeHead(307, { location: elsewhere.url }).end());
    await expectFallback(`${parent.url}/behind/a/proxy/`, "refused", { parentKey: "test-key" });
    expect(parent.requests).toMatchObject([
      { url: "/behind/a/proxy/relay", headers: { authorization: "Bearer test-key" } },
    ]);
    expect(elsewhere.requests).toEqual([]);
  });

  test("if the parent has stopped, or wants a key, or there is none", async () => {
    const stopped = await mockParent(() => {});
    const guarded = await start({ key: "test-key" });
    const { url, model } = await start({ layers: 2, parent: stopped.url });
    stopped.stop();
    expect(await answersTo(url)).toEqual(await fromOwnExit(model, 2, "down"));
    await expectFallback(guarded.url, "refused", { parentKey: "another" }, /401/);
    expect(await answersTo((await start({ layers: 2 })).url)).toEqual(await fromOwnExit(model, 2, "no-parent"));
  });

  test("if the parent differs in one deep tensor, a setting, its precision or its policy", async () => {
    const retrained = await openRouter();
    await retrained.model.model.native.randomize("classifier.bias", 0.01, 1);
    for (const [parent, message] of [
      [await start({}, retrained), /other weights/],
      [await start({}, await openRouter({ maxLength: 20 })), /maximum length/],
      [await start({}, await openRouter({ precision: "bf16" })), /another precision/],
      [await start({ exit: MIXED }), /another exit policy/],
    ]) {
      await expectFallback(parent.url, "mismatch", {}, message);
    }
  });

  test("if the parent hangs; later requests do not wait for it, and it is used again once it is back", async () => {
    const cloud = await start();
    let isBack = false;
    const parent = await mockParent((response, body) => isBack && passOn(cloud.url, response, body));
    const { url, model } = await expectFallback(parent.url, "timeout", { parentTimeout: 400 });
    const late = await fromOwnExit(model, 2, "timeout");
    for (let request = 0; request < 20; request++) expect(await answersTo(url)).toEqual(late);
    expect(parent.requests.length).toBeLessThan(10);
    isBack = true;
    const full = await answersTo(cloud.url);
    await vi.waitFor(async () => expect(await answersTo(url)).toEqual(full), WAITING);
    expect(await metrics(url)).toMatchObject({ skiplane_parent_up: 1 });
  });
});

describe("activations that arrive", () => {
  const withNumber = (body: Buffer, value: number) =>
    edited(body, ({ bytesOf }) => bytesOf("hidden").writeFloatLE(value, 8));

  test("need the key, the media type and a size within the limits", async () => {
    const { body } = await sampleMessage();
    const guarded = await start({ key: "test-key" });
    expect(await relay(guarded.url, body)).toMatchObject(refusal(401, "UNAUTHORIZED"));
    expect((await relay(guarded.url, body, { authorization: "Bearer test-key" })).status).toBe(200);
    const small = await start({ maxBodyBytes: body.length - 1 });
    expect(await relay(small.url, body)).toMatchObject(refusal(413, "BODY_TOO_LARGE"));
    const { url } = await start({ maxRows: FEW.length - 1 });
    expect(await relay(url, body)).toMatchObject(refusal(413, "TOO_MANY_ROWS"));
    const unsupported = refusal(415, "UNSUPPORTED_MEDIA_TYPE");
    expect(await relay(url, body, { "content-type": "application/json" })).toMatchObject(unsupported);
    expect(await post(url, "{}", { "content-type": "application/octet-stream" })).toMatchObject(unsupported);
    expect(await ask(`${url}/relay`, { method: "POST" })).toMatchObject(refusal(400, "INVALID_REQUEST"));
  });

  test("share batches, in which a bad request fails alone", async () => {
    const { url } = await start();
    const { body: good, texts } = await sampleMessage();
    const huge = edited(good, ({ bytesOf }) => bytesOf("hidden").fill(0x7f));
    const { socket, received } = await rawClient(url);
    const bodies = [good, withNumber(good, NaN), good, huge, good];
    const requests = bodies.flatMap((body, at) => {
      const type = `Content-Type: application/octet-stream\r\n${at === 4 ? "Connection: close\r\n" : ""}`;
      return [Buffer.from(`POST /relay HTTP/1.1\r\nHost: test\r\n${type}Content-Length: ${body.length}\r\n\r\n`), body];
    });
    socket.write(Buffer.concat(requests));
    const [answer, refused] = [{ rows: await answersTo(url, texts) }, { error: { code: "INVALID_REQUEST" } }];
    expect(bodiesOf(await received)).toMatchObject([answer, refused, answer, refused, answer]);
  });

  test("get a 4xx however they are mangled", async () => {
    const { url, warnings } = await start();
    const { body: good, texts } = await sampleMessage();
    const tensor = fc.constantFrom("lengths", "positions", "hidden", "labels", "streaks", "memory");
    const setting = fc.constantFrom(...Object.keys(unpack(good).header.__metadata__));
    const outOfRange = fc.oneof(fc.integer({ max: -1 }), fc.integer({ min: 1000 }));
    const change = (parts, edit) =>
      fc
        .tuple(...parts)
        .map((values) => edited(good, (body) => edit(body, ...values)))
        .filter((body) => JSON.stringify(unpack(body)) !== JSON.stringify(unpack(good)));
    const mangled = fc.oneof(
      fc.uint8Array(),
      fc.nat(good.length - 1).map((length) => good.subarray(0, length)),
      fc.uint8Array({ minLength: 1 }).map((more) => Buffer.concat([good, more])),
      fc.constantFrom(NaN, Infinity, -Infinity).map((value) => withNumber(good, value)),
      change([tensor], ({ header }, name) => delete header[name]),
      change([tensor], ({ header }, name) => header[name].shape.push(1)),
      change([tensor], ({ header }, name) => Object.assign(header[name], { dtype: "U32" })),
      change(
        [tensor, fc.constantFrom("dtype", "shape", "data_offsets"), fc.jsonValue()],
        ({ header }, name, key, value) => Object.assign(header[name], { [key]: value }),
      ),
      change(
        [setting, fc.jsonValue().filter((value) => !/^\d+$/.test(JSON.stringify(value).slice(1, -1)))],
        ({ header }, key, value) => Object.assign(header.__metadata__, { [key]: value }),
      ),
      change([fc.constantFrom("0", "4", "999999999")], ({ header }, layer) =>
        Object.assign(header.__metadata__, { layer }),
      ),
      change(
        [fc.constantFrom("lengths", "positions", "labels", "streaks"), fc.nat(FEW.length - 1), outOfRange],
        ({ bytesOf }, name, at, value) => bytesOf(name).writeInt32LE(value, 4 * at),
      ),
    );
    const statusOf = async (body) => (await relay(url, body)).status;
    const isRefused = fc.asyncProperty(
      mangled,
      async (body) => void expect([400, 409]).toContain(await statusOf(body)),
    );
    await fc.assert(isRefused, { seed: 9, numRuns: 150 });

    // A changed byte may leave a body that is sound.
    const isSurvived = fc.asyncProperty(fc.nat(1500), fc.nat(255), async (at, byte) => {
      expect([200, 400, 409]).toContain(await statusOf(Buffer.from(good).fill(byte, at, at + 1)));
    });
    await fc.assert(isSurvived, { seed: 9, numRuns: 80 });
    expect((await relay(url, good)).body.rows).toEqual(await answersTo(url, texts));
    expect(warnings).toEqual([]);
  });
});

test("settings that cannot work fail at the start", async () => {
  const { model } = await openRouter();
  const { url } = await mockParent(() => {});
  for (const [options, message] of [
    [{ layers: 5 }, /1 to 4 layers/],
    [{ parent: url }, /nothing to send/],
    [{ layers: 1, uplink: 5 }, /uplink needs a parent/],
    [{ layers: 1, parent: url, uplink: 0 }, /uplink/],
    [{ layers: 1, parent: url.replace("http://", "") }, /http or https/],
    [{ layers: 1, parent: url.replace("//", "//me:secret@") }, /^(?!.*secret).*without a user/],
    [{ layers: 1, parent: url, parentKey: "" }, /parent's key/],
    [{ layers: 1, exit: exits.productAnytime() }, /anytime/],
  ]) {
    await expect(serve(model, { port: 0, ...options })).rejects.toEqual(failure("INVALID_ARGUMENT", message));
  }
});
