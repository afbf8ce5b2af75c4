import { copyFileSync, existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Coordinator } from "../ts/federation/coordinator.js";
import { trainLocally } from "../ts/federation/local.js";
import { checkFederationOptions } from "../ts/federation/options.js";
import { REPORT_STAMP } from "../ts/federation/protocol.js";
import { elementCount, floatBytes } from "../ts/files/safetensors.js";
import { Classifier, exits, Federation } from "../ts/index.js";
import { Examples } from "../ts/training/examples.js";
import { startCli } from "./support/cli.js";
import { changed, largestGap, snapshot } from "./support/engine.js";
import { TINY_BERT } from "./support/fixtures.js";
import { scratchFile, scratchFolder } from "./support/scratch.js";
import { failure, folderBits, openToy, savedBits, toyCsv, toyRows } from "./support/toy.js";

const ROWS = toyRows(120);
const SHORT = { clients: 3, rounds: 3, epochs: 1, batchSize: 16, learningRate: 0.005, holdBack: 30 };

const timeless = (value) => JSON.parse(JSON.stringify(value, (key, each) => (key === "seconds" ? 0 : each)));

async function federate(options = {}, data = ROWS) {
  const { model, warnings } = await openToy();
  const result = await new Federation(model, { ...SHORT, ...options }).fit(data);
  return { model, warnings, result: timeless(result), bits: await savedBits(model) };
}

async function coordinate(options, clients = ["a", "b", "c"]) {
  const { model: classifier, warnings } = await openToy();
  const { model } = classifier;
  const coordinator = await Coordinator.open(model, { clients, rows: [] }, checkFederationOptions(options));
  onTestFinished(() => coordinator.close());
  return { model, coordinator, warnings, orders: coordinator.orders() };
}

function filled(shape, value) {
  const bytes = floatBytes(new Float32Array(elementCount(shape)).fill(value));
  async function* pieces() {
    yield bytes;
  }
  return { type: "F32", shape, pieces };
}

/** A report and its tensors, with `value` in every element of the model. */
function answer(model, client, value, figures = {}) {
  const tensors = new Map(model.tensors.map(({ name, shape }) => [name, filled(shape, value)]));
  const usual = { rows: 1, meanLayer: 1, loss: 1, seconds: 1, changed: [...tensors.keys()] };
  return { report: { ...REPORT_STAMP, round: 1, client, ...usual, ...figures }, tensors };
}

describe("aggregation", () => {
  // Weights 1, 2 and 4, from 100, 100 and 200 rows, at patience 2, 3 and 6. The mean exits are those of a twelve-layer
  // model, 4.5, 8 and 11.5, over three for the toy's four layers.
  async function aggregated(aggregate) {
    const { model, coordinator } = await coordinate({ aggregate, patience: [2, 3, 6] });
    const before = await snapshot(model.native);
    for (const [client, [value, rows, exit]] of [
      [1, 100, 4.5],
      [2, 100, 8],
      [4, 200, 11.5],
    ].entries()) {
      const { report, tensors } = answer(model, client, value, { rows, meanLayer: exit / 3 });
      expect(await coordinator.accept(client, report, tensors)).toBe(true);
    }
    return { before, round: await coordinator.finishRound(), after: await snapshot(model.native) };
  }
  const gapFrom = (values, expected) =>
    largestGap(
      values,
      values.map(() => expected),
    );

  test.each([
    ["fedavg", 2.75],
    ["patience-conscious", 2.909091],
    ["exit-conscious", 2.770833],
  ])("%s gives %d", async (aggregate, expected) => {
    const { after, round } = await aggregated(aggregate);
    for (const [name, values] of Object.entries(after)) expect(gapFrom(values, expected), name).toBeLessThan(2e-6);
    expect(round.frozenLayers).toEqual([]);
  });

  test("exit-based averages the clients that reach a layer, and keeps a layer that none does", async () => {
    const { before, after, round } = await aggregated("exit-based");
    for (const [name, values] of Object.entries(after)) {
      const index = name.startsWith("embedding") ? 0 : /^(?:blocks|exits)\.(\d)/.exec(name)?.[1];
      const expected = [2.333333, 3, 4][index];
      if (expected) expect(gapFrom(values, expected), name).toBeLessThan(2e-6);
      else expect(values, name).toEqual(before[name]);
    }
    expect(round.frozenLayers).toEqual([4]);
  });

  test("a round is the mean by rows of what each client makes of the base alone", async () => {
    const parts = [ROWS.slice(0, 20), ROWS.slice(20, 80)];
    const options = { ...SHORT, clients: 2, rounds: 1, holdBack: 0, patience: [1, 3] };
    const { orders } = await coordinate(options, ["a", "b"]);
    const alone = [];
    for (const order of orders) {
      const { model } = (await openToy()).model;
      const before = await snapshot(model.native);
      const report = await trainLocally(model, parts[order.client], order);
      alone.push(await snapshot(model.native));
      expect(report.changed).toEqual(changed(before, alone.at(-1)));
    }
    const { model, result } = await federate(options, { clients: parts });
    for (const [name, values] of Object.entries(await snapshot(model.model.native))) {
      const expected = alone[0][name].map((value, i) => 0.25 * value + 0.75 * alone[1][name][i]);
      expect(largestGap(values, expected), name).toBeLessThan(1e-6);
    }
    const [shallow, deep] = result.rounds[0].updates;
    expect(shallow.meanLayer).toBe(1);
    const reached = model.model.tensors.filter(({ name }) => /^(embedding|blocks\.0|exits\.0)\./.test(name));
    expect(shallow.bytes).toBe(reached.reduce((sum, { shape }) => sum + 4 * elementCount(shape), 0));
    expect(deep.bytes).toBeGreaterThan(shallow.bytes);
  });
});

describe("a run", () => {
  test.each([{}, { patience: [2, 3] }, { alpha: 1, sample: 2 }])("learns the task with %j", async (options) => {
    const { model, result } = await federate({ rounds: 8, epochs: 2, holdBack: 100, ...options }, toyRows(700));
    const last = result.rounds.at(-1);
    expect(Math.min(last.accuracy, last.auc, last.earlyAuc, result.heldBackAccuracy)).toBeGreaterThan(0.95);
    expect(last.meanTrainLayer).toBeLessThan(3);
    expect(last.updates).toHaveLength(options.sample ?? 3);
    const folder = scratchFolder();
    await model.save(folder);
    const loaded = await Classifier.load(folder, { threads: 1 });
    onTestFinished(() => loaded.dispose());
    expect((await loaded.evaluate(toyRows(200, 2))).accuracy).toBeGreaterThan(0.95);
  });

  test("scores a round as `evaluate` does", async () => {
    const [validation, exit] = [toyRows(80, 3), exits.patience(2)];
    const { model, result } = await federate({ validation, exit, holdBack: undefined });
    const { accuracy, meanLayer } = await model.evaluate(validation, { exit });
    expect(result.rounds.at(-1).accuracy).toBe(accuracy);
    expect(result.rounds.at(-1).meanLayer).toBeCloseTo(meanLayer, 10);
  });

  test("lowers the rate linearly, and gives each order its own seed", async () => {
    const { coordinator, orders } = await coordinate({ rounds: 4, learningRate: 0.004 });
    for (let round = 1; round < 4; round++) {
      await coordinator.finishRound();
      orders.push(...coordinator.orders());
    }
    const rates = orders.filter(({ client }) => client === 0).map(({ learningRate }) => learningRate);
    expect(rates).toEqual([0.004, 0.003, 0.002, 0.001].map((rate) => expect.closeTo(rate, 12)));
    expect(new Set(orders.map(({ seed }) => seed)).size).toBe(12);
  });

  test("steers each patience to its budget", async () => {
    const { result } = await federate({ clients: 2, patience: [4, 2], budget: [1, 5] });
    const patiences = result.rounds.map(({ updates }) => updates.map(({ patience }) => patience));
    expect(patiences).toEqual([
      [4, 2],
      [3, 3],
      [2, 4],
    ]);
  });

  test("encodes the rows of the sampled clients alone", async () => {
    const { model } = await openToy();
    const batches = vi.spyOn(model.model, "batches");
    await new Federation(model, { clients: 1000, sample: 20, rounds: 2, holdBack: 0 }).fit(toyRows(2000));
    expect(batches.mock.calls.flatMap(([rows]) => rows)).toHaveLength(2 * 20 * 2);
  });
});

describe("faults", () => {
  const last = "classifier.bias";
  test.each([
    ["NaN", ({ tensors }) => tensors.set(last, filled([3], Number.NaN)), /classifier.bias is not finite/],
    ["infinity", ({ tensors }) => tensors.set(last, filled([3], Infinity)), /not finite/],
    ["a wrong shape", ({ tensors }) => tensors.set(last, filled([4], 1)), /shape \[4\], not \[3\]/],
    ["a tensor too few", ({ tensors }) => tensors.delete(last), /lacks classifier.bias/],
    ["an unknown tensor", ({ report }) => report.changed.push("extra"), /no tensor "extra"/],
    ["a tensor twice", ({ report }) => report.changed.push(last), /twice/],
    ["a NaN loss", ({ report }) => Object.assign(report, { loss: Number.NaN }), /loss/],
    ["an impossible depth", ({ report }) => Object.assign(report, { meanLayer: 5 }), /past the last/],
    ["another round", ({ report }) => Object.assign(report, { round: 2 }), /in round 2/],
    ["a later format", ({ report }) => Object.assign(report, { version: 2 }), /version 2/],
  ])("a client that sends %s is left out and named, as is a silent one", async (_, spoil, reason) => {
    const { model, coordinator, warnings } = await coordinate({});
    const before = await snapshot(model.native);
    const [bad, good] = [answer(model, 0, 9), answer(model, 1, 2, { changed: [last] })];
    spoil(bad);
    expect(await coordinator.accept(0, bad.report, bad.tensors)).toBe(false);
    expect(await snapshot(model.native)).toEqual(before);
    expect(await coordinator.accept(1, good.report, good.tensors)).toBe(true);
    await expect(coordinator.accept(1, good.report, good.tensors)).rejects.toEqual(failure("INVALID_ARGUMENT"));
    expect((await coordinator.finishRound()).leftOut).toEqual([
      { client: 0, name: "a", reason: expect.stringMatching(reason) },
      { client: 2, name: "c", reason: "It sent nothing." },
    ]);
    expect(warnings[0]).toEqual({
      code: "CLIENT_LEFT_OUT",
      message: expect.stringContaining('Round 1 leaves out "a"'),
    });
    const after = await snapshot(model.native);
    expect(changed(before, after)).toEqual([last]);
    expect(largestGap(after[last], [2, 2, 2])).toBeLessThan(1e-6);
  });

  test("a client that dies or runs out of time leaves no trace", async () => {
    const options = { clients: undefined, rounds: 1, holdBack: 0, batchSize: 1 };
    const healthy = { rows: ROWS.slice(0, 10) };
    const dying = { name: "dying", rows: [{ image: "none.png", label: "animal" }] };
    const slow = { name: "slow", rows: ROWS };
    const { model } = await openToy();
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
    onTestFinished(() => vi.useRealTimers());
    // A second passes at each step, so only the client of 120 rows is late.
    const { batchOf } = Examples.prototype;
    const steps = vi.spyOn(Examples.prototype, "batchOf").mockImplementation(function (indices) {
      vi.advanceTimersByTime(1000);
      return batchOf.call(this, indices);
    });
    onTestFinished(() => steps.mockRestore());
    const { rounds } = await new Federation(model, { ...SHORT, ...options, timeout: 20 }).fit({
      clients: [healthy, dying, slow],
    });
    expect(rounds[0].leftOut).toEqual([
      { client: 1, name: "dying", reason: expect.stringMatching(/takes texts/) },
      { client: 2, name: "slow", reason: "It took more than 20 s." },
    ]);
    expect(await savedBits(model)).toEqual((await federate(options, { clients: [healthy] })).bits);
  });

  test("a run in which every client diverges fails, and changes no weight", async () => {
    const { model } = await openToy();
    const before = await snapshot(model.model.native);
    const run = new Federation(model, { ...SHORT, learningRate: 1e30, batchSize: 4 }).fit(ROWS);
    await expect(run).rejects.toEqual(failure("NO_UPDATES", /"client 0": Training diverged/));
    expect(await snapshot(model.model.native)).toEqual(before);
  });
});

describe("resuming", () => {
  const options = { rounds: 4, sample: 2, patience: [4, 2, 3], budget: 3, aggregate: "patience-conscious" };

  async function stopped(afterRound) {
    const checkpoint = join(scratchFolder(), "run");
    const controller = new AbortController();
    const onRound = ({ round }) => round === afterRound && controller.abort();
    const run = federate({ ...options, checkpoint, onRound, signal: controller.signal });
    await expect(run).rejects.toEqual(failure("ABORTED"));
    return checkpoint;
  }

  test.each([1, 3, 4])("after round %d gives the same bits and results", async (round) => {
    const whole = await federate(options);
    const checkpoint = await stopped(round);
    const seen = [];
    const resumed = await federate({ ...options, checkpoint, resume: true, onRound: (each) => seen.push(each.round) });
    expect(seen).toEqual([1, 2, 3, 4].slice(round));
    expect(resumed.bits).toEqual(whole.bits);
    expect(resumed.result).toEqual(whole.result);
    expect(existsSync(checkpoint)).toBe(false);
  });

  test("is refused for other options or rows, and from another kind of file", async () => {
    const checkpoint = await stopped(1);
    const resume = (changes, data) => federate({ ...options, checkpoint, resume: true, ...changes }, data);
    await expect(resume({ aggregate: "fedavg" })).rejects.toEqual(failure("CHECKPOINT_MISMATCH", /aggregate/));
    await expect(resume({}, toyRows(120, 2))).rejects.toEqual(failure("CHECKPOINT_MISMATCH", /other rows/));
    copyFileSync(join(TINY_BERT, "config.json"), checkpoint);
    await expect(resume({})).rejects.toEqual(failure("OUTPUT_EXISTS"));
  });
});

describe("the command line", () => {
  const start = (out, ...args) =>
    startCli(["federate", ...args, "--model", TINY_BERT, "--out", out, "--threads", "1", "--device", "cpu", "--json"]);
  const fileOf = (rows) => scratchFile("rows.csv", toyCsv(rows));

  test("is killed, resumes, and saves what the library does", async () => {
    const out = join(scratchFolder(), "model");
    const data = toyRows(400);
    const args = [
      fileOf(data),
      "--clients",
      "3",
      "--rounds",
      "12",
      "--lr",
      "0.005",
      "--hold-back",
      "30",
      "--epochs",
      "1",
      "--batch",
      "16",
    ];
    const killed = start(out, ...args);
    killed.child.stderr.on("data", (text) => String(text).includes("round 1:") && killed.child.kill("SIGKILL"));
    expect((await killed.finished).stdout).toBe("");
    const { status, stdout, stderr } = await start(out, ...args, "--resume").finished;
    expect(status).toBe(0);
    expect(stderr).not.toContain("round 1:");
    const { rounds } = JSON.parse(stdout);
    const number = expect.any(Number);
    expect(rounds[11]).toMatchObject({ accuracy: number, meanTrainLayer: number, seconds: number });
    const { result, bits } = await federate({ rounds: 12 }, data);
    expect(timeless(rounds)).toEqual(result.rounds);
    expect(folderBits(out).slice(0, 2)).toEqual(bits.slice(0, 2));
  });

  test("makes a client of each file", async () => {
    const files = [ROWS.filter(({ label }) => label === "money"), ROWS.slice(0, 30)].map(fileOf);
    const { stdout } = await start(scratchFolder(), ...files, "--rounds", "1", "--aggregate", "exit-based").finished;
    const { clients, labels, rounds } = JSON.parse(stdout);
    expect(clients.map(({ name }) => name)).toEqual(files);
    expect(labels).toHaveLength(3);
    expect(rounds[0].accuracy).toEqual(expect.any(Number));
  });

  test("refuses a column that is not there", async () => {
    const { status, stderr } = await start(scratchFolder(), fileOf(ROWS), "--client", "speaker").finished;
    expect(status).toBe(2);
    expect(stderr).toContain('no client column "speaker"');
  });
});
