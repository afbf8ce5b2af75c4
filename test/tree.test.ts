// Inference-aware training. The numbered tests are the method's defining properties.
import { createHash } from "node:crypto";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { Coordinator } from "../ts/federation/coordinator.js";
import { scheduleOf, trainLocally } from "../ts/federation/local.js";
import { checkFederationOptions } from "../ts/federation/options.js";
import { ORDER_STAMP, type Order } from "../ts/federation/protocol.js";
import { dealToNodes } from "../ts/federation/tree/rows.js";
import { rowsByExit, samplingMatrix } from "../ts/federation/tree/sampling.js";
import { treeStrategy } from "../ts/federation/tree/strategy.js";
import { route } from "../ts/federation/tree/system.js";
import { checkTree, ratesOf, total } from "../ts/federation/tree/topology.js";
import { exitWeights } from "../ts/federation/tree/weightings.js";
import { Classifier, evaluateTree, exits, Federation, readTree, type Tree, type TreeNode } from "../ts/index.js";
import { resolveExit } from "../ts/inference/policy.js";
import type { Model } from "../ts/model/model.js";
import { openPretrained } from "../ts/model/open.js";
import { Examples } from "../ts/training/examples.js";
import { shuffled } from "../ts/training/sampling.js";
import { startCli } from "./support/cli.js";
import { TINY_BERT } from "./support/fixtures.js";
import { readJson, scratchFile, scratchFolder } from "./support/scratch.js";
import { failure, openToy, savedBits, TOY_LABELS, toyCsv, toyRows } from "./support/toy.js";
import { ambiguousRows } from "./support/trained-toy.js";

const treeOf = (...nodes: TreeNode[]): Tree => ({ format: "skiplane-tree", version: 1, nodes });
const near = (values: number[], digits = 12) => values.map((value) => expect.closeTo(value, digits));

const SEVEN = treeOf(
  ...[0, 1, 2, 3].map((i) => ({ name: `d${i}`, parent: `e${i >> 1}`, exit: 1, arrivals: 25, uplink: 5, share: 1 })),
  ...[0, 1].map((i) => ({ name: `e${i}`, parent: "cloud", exit: 2, uplink: 2.5, share: 2 })),
  { name: "cloud", exit: 4, share: 4 },
);
const A = { name: "A", parent: "B", exit: 2, arrivals: 10, uplink: 2, share: 1 };
const B = { name: "B", exit: 4, share: 3 };
const PAIR = treeOf(A, B);

const ORDER: Order = {
  ...ORDER_STAMP,
  ...{ round: 1, client: 0, seed: 3, learningRate: 0.01, headRateScale: 1, optimizer: "adamw", weightDecay: 0.5 },
  ...{ clipNorm: 1, batchSize: 8, epochs: 1, steps: 3, exit: 2 },
};

async function openModel(held?: { last: number }): Promise<Model> {
  const model = await openPretrained(TINY_BERT, { labels: TOY_LABELS, threads: 1, precision: "f32", held });
  onTestFinished(() => model.dispose());
  return model;
}

async function weightsOf({ tensors, native }: Model): Promise<Record<string, Float32Array>> {
  const read = ({ name, shape }) =>
    native.read(
      name,
      "value",
      0,
      shape.reduce((a, b) => a * b),
    );
  return Object.fromEntries(await Promise.all(tensors.map(async (tensor) => [tensor.name, await read(tensor)])));
}

function pairStrategy(assist: number) {
  const clients = [
    { name: "A", rows: 100 },
    { name: "B", rows: 300 },
  ];
  const strategy = treeStrategy(PAIR, clients, 4, 0, checkFederationOptions({ tree: PAIR, assist }));
  const weight = ({ client, exit }) => strategy.aggregator.weight({ client, exit } as never, 0, []);
  /** The server's step in a round, where a client that trains an exit changes the weight by `change(client, exit)`. */
  const step = (round: number, change: (client: number, exit: number) => number): number => {
    const drawn = strategy.assign(round, []) as { client: number; exit: number }[];
    const sum = total(drawn.map((own) => weight(own) * change(own.client, own.exit)));
    return sum * (strategy.aggregator.factor?.(total(drawn.map(weight))) as number);
  };
  return { weight, step };
}

describe("rates", () => {
  test("1. seven nodes serve 80, 15 and 5 per cent", () => {
    const { serving, nodes } = ratesOf(SEVEN);
    expect(serving).toEqual(near([0.8, 0.15, 0.05]));
    expect(nodes.map(({ fraction }) => fraction)).toEqual(near([0.8, 0.8, 0.8, 0.8, 0.75, 0.75, 1]));
    const layers = route(SEVEN, 1000, (request, layer) => Math.sin(request * layer)).map((at) => SEVEN.nodes[at].exit);
    expect([1, 2, 4].map((exit) => layers.filter((layer) => layer === exit).length)).toEqual([800, 150, 50]);
  });

  test("a node sends up its least confident requests, and the later of a tie", () => {
    const confidences = [0.9, 0.5, 0.1, 0.5, 0.9, 0.9, 0.5, 0.9, 0.9, 0.9];
    expect(route(PAIR, 10, (request) => confidences[request])).toEqual([0, 0, 1, 0, 0, 0, 1, 0, 0, 0]);
  });

  test("in any tree, they are those of passing whole requests up one at a time", () => {
    const node = fc.record({
      parent: fc.nat(),
      gap: fc.integer({ min: 1, max: 2 }),
      arrivals: fc.nat(20),
      uplink: fc.nat(30),
    });
    const property = fc.property(fc.array(node, { maxLength: 12 }), fc.nat(), (drawn, seed) => {
      const built: TreeNode[] = [{ name: "0", exit: 30, arrivals: 1, share: 1 }];
      for (const { parent, gap, ...rest } of drawn) {
        const above = built[parent % built.length];
        built.push({ name: `${built.length}`, parent: above.name, exit: above.exit - gap, ...rest });
      }
      const tree = checkTree(treeOf(...shuffled(built, seed, 0)));
      const [sent, served] = [built.map(() => 0), built.map(() => 0)];
      for (const [start, { arrivals = 0 }] of built.entries()) {
        for (let request = 0; request < arrivals; request++) {
          let at = start;
          for (; sent[at] < (built[at].uplink ?? 0); at = Number(built[at].parent)) sent[at]++;
          served[at]++;
        }
      }
      const expected = tree.nodes.map(({ name }) => served[Number(name)]);
      const rates = ratesOf(tree);
      expect(rates.nodes.map((each) => each.served)).toEqual(expected);
      expect(total(rates.serving)).toBeCloseTo(1, 12);
      const answeredBy = route(tree, total(served), Math.sin);
      expect(expected.map((_, at) => answeredBy.filter((each) => each === at).length)).toEqual(expected);
    });
    fc.assert(property, { seed: 1, numRuns: 200 });
  });
});

describe("the update", () => {
  test("2. its coefficients make it unbiased, and are not renormalised", () => {
    const chances = samplingMatrix(PAIR, 0.2);
    expect(chances).toEqual([
      [1, 0],
      [0.2, 0.8],
    ]);
    expect(rowsByExit(chances, [100, 300])).toEqual([400, 300]);
    const { weight, step } = pairStrategy(0.2);
    const pairs = [
      { client: 0, exit: 2 },
      { client: 1, exit: 2 },
      { client: 1, exit: 4 },
    ];
    expect(pairs.map(weight)).toEqual(near([0.2, 3, 0.25]));
    const change = (client, exit) => (client === 0 ? 1 : exit === 2 ? 2 : -4);
    const steps = Array.from({ length: 10_000 }, (_, round) => step(round + 1, change));
    expect([...new Set(steps)].sort((a, b) => a - b)).toEqual(near([-0.8, 6.2]));
    // Four standard errors: a step's deviation is 2.8.
    expect(Math.abs(total(steps) / steps.length - 0.6)).toBeLessThan(4 * 0.028);
  });

  test.each([
    [0.2, 1.6],
    [0, 1],
  ])("3. with an assist of %d, quadratic losses settle at %d", (assist, expected) => {
    const { step } = pairStrategy(assist);
    const [settling, rounds] = [1000, 20_000];
    let [w, sum] = [0, 0];
    for (let round = 1; round <= settling + rounds; round++) {
      w += step(round, (client, exit) => -0.01 * (w - (client === 0 ? 0 : exit === 2 ? 1 : 5)));
      if (round > settling) sum += w;
    }
    // Four standard errors: at 1.6, the gradient's deviation is 1.06.
    expect(Math.abs(sum / rounds - expected)).toBeLessThan((4 * 1.06) / Math.sqrt(rounds));
  });

  test("4. training an exit changes no deeper layer and no other head, even with decay", async () => {
    const model = await openModel();
    const before = await weightsOf(model);
    const { changed } = await trainLocally(model, toyRows(40), ORDER);
    const after = await weightsOf(model);
    const moved = Object.keys(before).filter((name) => before[name].some((value, at) => value !== after[name][at]));
    expect(moved).toEqual(Object.keys(before).filter((name) => /^(embedding|blocks\.[01]|exits\.1)\./.test(name)));
    expect(changed).toEqual(moved);
  });

  test("a node that holds only its own layers trains to the same bits", async () => {
    const [whole, part] = [await openModel(), await openModel({ last: 2 })];
    for (const model of [whole, part]) await trainLocally(model, toyRows(40), { ...ORDER, probe: [1, 2] });
    expect(await weightsOf(whole)).toMatchObject(await weightsOf(part));
    await expect(trainLocally(part, toyRows(40), { ...ORDER, exit: 3 })).rejects.toEqual(
      failure("INVALID_ARGUMENT", /holds only/),
    );
  });

  /** Each client's order is read off the coordinator's, and its change made on a model of its own. */
  async function expectRound(tree: Tree, assist: number, coefficients: (exits: number[]) => number[], seed = 0) {
    const clients = [
      { name: "A", rows: toyRows(10, 1) },
      { name: "B", rows: toyRows(30, 2) },
    ];
    const [model, base] = [await openModel(), await weightsOf(await openModel())];
    const options = checkFederationOptions({ tree, assist, rounds: 1, localSteps: 2, learningRate: 0.01, seed });
    const counts = clients.map(({ name, rows }) => ({ name, rows: rows.length }));
    const strategy = treeStrategy(tree, counts, 4, seed, options);
    const coordinator = await Coordinator.open(model, { clients: ["A", "B"], rows: [], strategy }, options);
    const orders = coordinator.orders();
    const trained: Record<string, Float32Array>[] = [];
    for (const order of orders) {
      const { rows } = clients[order.client];
      await coordinator.accept(order.client, await trainLocally(model, rows, order));
      const own = await openModel();
      await trainLocally(own, rows, order);
      trained.push(await weightsOf(own));
    }
    await coordinator.finishRound();
    const factors = coefficients(orders.map(({ exit }) => exit as number));
    let worst = 0;
    for (const [name, values] of Object.entries(await weightsOf(model))) {
      for (const [at, value] of values.entries()) {
        const step = total(trained.map((own, client) => factors[client] * (own[name][at] - base[name][at])));
        worst = Math.max(worst, Math.abs(value - base[name][at] - step));
      }
    }
    expect(worst).toBeLessThan(1e-6);
    return orders[1].exit;
  }

  test("5. with one exit that everyone trains, it is FedAvg", async () => {
    const device = { ...A, parent: "C", uplink: 0 };
    const tree = treeOf(device, { ...device, name: "B" }, { name: "C", exit: 4 });
    await expectRound(tree, 0, () => [10 / 40, 30 / 40]);
  });

  test("a model moves by the coefficients of property 2, whichever exit is drawn", async () => {
    const drawn = new Set();
    for (let seed = 0; seed < 40 && drawn.size < 2; seed++)
      drawn.add(await expectRound(PAIR, 0.2, ([, exit]) => [0.2, exit === 2 ? 3 : 0.25], seed));
    expect(drawn).toEqual(new Set([2, 4]));
  });
});

describe("weightings", () => {
  const facts = { layers: [1, 3, 6], serving: [0.8, 0.15, 0.05], variances: [0.00374, 0.00224, 0.00101] };

  test("6. balanced-adj on the paper's variances", () => {
    expect(exitWeights("balanced-adj", facts)).toEqual(near([0.6475, 0.2027, 0.1498], 4));
    expect(exitWeights("balanced-adj", facts, 0)).toEqual(near(facts.serving));
  });

  test("the other three", () => {
    expect(exitWeights("equal-weight", facts)).toEqual(near([1 / 3, 1 / 3, 1 / 3]));
    expect(exitWeights("flops-prop", facts)).toEqual(near([0.1, 0.3, 0.6]));
    expect(exitWeights("serving-rate", facts)).toEqual(near(facts.serving));
  });

  test("the probe gives the mean variance of the coordinates that an exit reaches", async () => {
    const [model, rows] = [await openModel(), toyRows(27)];
    const examples = new Examples(model, rows);
    await examples.prepare(createHash("sha256"));
    const order = shuffled([...rows.keys()], ORDER.seed, 0);
    const batches = await Promise.all([0, 8, 16].map((start) => examples.batchOf(order.slice(start, start + 8))));
    const expected: { exit: number; variance: number }[] = [];
    for (const exit of [1, 4]) {
      const still = { precision: "f32", dropout: { hidden: 0, attention: 0, head: 0 }, seed: 0, step: 0 } as const;
      const options = { ...scheduleOf({ exit }, 4), ...still };
      const all = await Promise.all(batches.map(({ batch, labels }) => model.native.gradients(batch, labels, options)));
      const variances: number[] = [];
      for (const name of Object.keys(all[0].gradients)) {
        const own = all.map(({ gradients }) => gradients[name]);
        const isTable = /^embedding\.(token|position|type)$/.test(name);
        for (let at = 0; at < own[0].length; at++) {
          const start = at - (at % 24);
          if (isTable && own.every((values) => values.subarray(start, start + 24).every((value) => value === 0)))
            continue;
          const mean = total(own.map((values) => values[at])) / 3;
          variances.push(total(own.map((values) => (values[at] - mean) ** 2)) / 2);
        }
      }
      expected.push({ exit, variance: total(variances) / variances.length });
    }
    const { variances = [] } = await trainLocally(model, rows, { ...ORDER, probe: [1, 4] });
    expect(variances.map(({ exit }) => exit)).toEqual([1, 4]);
    expect(variances.map(({ variance }, at) => variance / expected[at].variance)).toEqual(near([1, 1], 6));
  });

  test("balanced-adj probes in the first round, and resumes to the same bits", async () => {
    const options = {
      tree: SEVEN,
      weighting: "balanced-adj",
      rounds: 3,
      localSteps: 2,
      batchSize: 8,
      assist: 0.1,
    } as const;
    const [{ model: straight }, { model: stopped }, { model: resumed }] = [
      await openToy(),
      await openToy(),
      await openToy(),
    ];
    const { tree, rounds } = await new Federation(straight, options).fit(toyRows(300));
    expect(rounds.map(({ updates }) => updates.filter(({ variances }) => variances).length)).toEqual([7, 0, 0]);
    const ratios = tree?.exits.map(({ serving, variance = 0 }) => serving / variance) ?? [];
    expect(tree?.exits.map(({ weight }) => weight)).toEqual(near(ratios.map((ratio) => ratio / total(ratios))));

    const [checkpoint, stop] = [join(scratchFolder(), "run"), new AbortController()];
    const stopping = new Federation(stopped, {
      ...options,
      checkpoint,
      signal: stop.signal,
      onRound: () => stop.abort(),
    });
    await expect(stopping.fit(toyRows(300))).rejects.toEqual(failure("ABORTED"));
    const other = new Federation(resumed, { ...options, checkpoint, resume: true, weighting: "equal-weight" });
    await expect(other.fit(toyRows(300))).rejects.toEqual(failure("CHECKPOINT_MISMATCH", /weighting/));
    await new Federation(resumed, { ...options, checkpoint, resume: true }).fit(toyRows(300));
    expect(await savedBits(resumed)).toEqual(await savedBits(straight));
  });
});

describe("a trained tree", () => {
  test("learns, and its saved thresholds divide the traffic as planned", async () => {
    const [{ model }, validation, folder] = [await openToy(), ambiguousRows(200), scratchFolder()];
    const options = { tree: SEVEN, rounds: 8, localSteps: 12, learningRate: 0.01, validation };
    const { rounds, calibration, clients } = await new Federation(model, options).fit(toyRows(600));
    expect(clients.map(({ rows }) => rows)).toEqual([50, 50, 50, 50, 100, 100, 200]);
    expect(calibration).toMatchObject({
      method: "serving-rate",
      guaranteed: false,
      quotas: near([0.8, 0.15, 0, 0.05]),
    });
    const scores = await evaluateTree(model, SEVEN, validation);
    expect(scores.exits.map(({ served }) => served)).toEqual([160, 30, 10]);
    expect(rounds[7].systemAccuracy).toBe(scores.systemAccuracy);
    for (const { layer, accuracy } of scores.exits)
      expect((await model.evaluate(validation, { exit: exits.layer(layer) })).accuracy).toBeCloseTo(accuracy, 12);
    expect((await evaluateTree(model, SEVEN, toyRows(200, 9))).systemAccuracy).toBeGreaterThan(0.9);

    await model.save(folder);
    expect(readJson(join(folder, "skiplane.json")).version).toBe(4);
    using loaded = await Classifier.load(folder, { threads: 1 });
    const layers = (await loaded.predict(validation)).map(({ layer }) => layer);
    expect([1, 2, 3, 4].map((exit) => layers.filter((layer) => layer === exit).length)).toEqual([160, 30, 0, 10]);
    // Rows cannot be relayed under an anytime rule.
    expect(resolveExit(loaded.model).anytime).toBeUndefined();
  });

  test("from the command line, with shares and a node's own file", async () => {
    const folder = scratchFolder();
    const [tree, data, out] = ["tree.json", "all.csv", "out"].map((name) => join(folder, name));
    writeFileSync(tree, JSON.stringify(treeOf({ ...A, share: undefined, file: "own.csv" }, B)));
    writeFileSync(join(folder, "own.csv"), toyCsv(toyRows(30)));
    writeFileSync(data, toyCsv(toyRows(50, 2)));
    const flags = ["--weighting", "flops-prop", "--assist", "0.1", "--local-steps", "2", "--rounds", "2", "--json"];
    const where = ["--tree", tree, "--model", TINY_BERT, "--out", out, "--validation", data, "--threads", "1"];
    const { stdout, stderr, status } = await startCli(["federate", data, ...where, ...flags]).finished;
    expect(status, stderr).toBe(0);
    expect(JSON.parse(stdout)).toMatchObject({
      clients: [
        { name: "A", rows: 30 },
        { name: "B", rows: 50 },
      ],
      tree: {
        localSteps: 2,
        exits: [
          { weight: 1 / 3, rows: 80 },
          { weight: 2 / 3, rows: 50 },
        ],
      },
    });
    expect(existsSync(join(out, "skiplane.json"))).toBe(true);
  });

  test("nodes that all have files need no other data", async () => {
    const file = scratchFile("own.csv", toyCsv(toyRows(20)));
    const tree = treeOf({ ...A, share: undefined, file }, { name: "B", exit: 4, file });
    const { clients } = await new Federation((await openToy()).model, { tree, rounds: 1, holdBack: 0 }).fit([]);
    expect(clients.map(({ rows }) => rows)).toEqual([20, 20]);
    await expect(dealToNodes(tree, toyRows(5), 0)).rejects.toEqual(failure("INVALID_ARGUMENT", /nobody/));
  });
});

describe("bad input", () => {
  test.each([
    ["{", /not valid JSON/],
    ["null", /expected object/],
    [{ nodes: [B] }, /format/],
    [treeOf(), /nodes/],
    [treeOf({ ...A, cap: 1 } as TreeNode, B), /unknown key "cap"/],
    [treeOf({ ...A, arrivals: -1 }, B), /nodes\.0\.arrivals/],
    [treeOf({ ...A, exit: 1.5 }, B), /nodes\.0\.exit/],
    [treeOf(A, A, B), /"A" appears twice/],
    [treeOf({ ...A, parent: "C" }, B), /"C", which is not in the tree/],
    [treeOf(A, { ...B, parent: "A", uplink: 1 }), /"B" exits at layer 4, so its parent must exit later/],
    [treeOf({ ...A, parent: "A" }, B), /must exit later/],
    [treeOf(A, B, { ...B, name: "C" }), /one node without a parent/],
    [treeOf({ ...A, uplink: undefined }, B), /needs an uplink/],
    [treeOf(A, { ...B, uplink: 1 }), /no parent/],
    [treeOf({ ...A, file: "a.csv" }, B), /both a share and a file/],
    [treeOf({ ...A, arrivals: 0 }, B), /no requests/],
    [treeOf({ ...A, share: 0 }, { ...B, share: undefined }), /no node has rows/],
  ])("file %#", async (contents, message) => {
    const path = scratchFile("tree.json", typeof contents === "string" ? contents : JSON.stringify(contents));
    await expect(readTree(path)).rejects.toEqual(failure("INVALID_ARGUMENT", message));
  });

  test("a file that is missing, or from a later release", async () => {
    await expect(readTree(join(scratchFolder(), "tree.json"))).rejects.toEqual(failure("FILE_ERROR"));
    const later = scratchFile("tree.json", JSON.stringify({ ...PAIR, version: 2, more: 1 }));
    await expect(readTree(later)).rejects.toEqual(failure("NEWER_FORMAT", /version 2/));
  });

  test.each([
    [{ weighting: "serving-rate" }, /needs a tree/],
    [{ tree: "tree.json" }, /Invalid tree/],
    [{ tree: PAIR, patience: 2 }, /patience does not apply/],
    [{ tree: PAIR, variancePower: 1 }, /balanced-adj/],
    [{ tree: PAIR, epochs: 1, localSteps: 1 }, /not both/],
    [{ tree: SEVEN, assist: 0.5 }, /"cloud" would never train its own/],
    [{ tree: treeOf(A, { ...B, exit: 3 }) }, /last layer, 4, got 3/],
    [{ tree: treeOf({ ...A, share: undefined }, B) }, /layer 2 counts, but no rows/],
    [{ tree: treeOf({ ...A, share: 1e-6 }, B) }, /share of "A" comes to none/],
    [{ tree: PAIR, weighting: "balanced-adj", batchSize: 16 }, /probe the exit at layer 2.*32 rows/],
  ])("options %#", async (options, message) => {
    const { model } = await openToy();
    const train = async () => new Federation(model, options as object).fit(toyRows(60));
    await expect(train()).rejects.toEqual(failure("INVALID_ARGUMENT", message));
  });
});
