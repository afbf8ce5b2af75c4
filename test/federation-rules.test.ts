import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { divideRows } from "../ts/federation/clients.js";
import { forwardCost, trainingCost } from "../ts/federation/cost.js";
import { flameStrategy, steerPatience } from "../ts/federation/flame.js";
import { checkFederationOptions } from "../ts/federation/options.js";
import { macroAuc } from "../ts/federation/scores.js";
import { splitByDirichlet } from "../ts/federation/splits.js";
import { readDataset } from "../ts/index.js";
import { scratchFile } from "./support/scratch.js";
import { failure } from "./support/toy.js";

const SEEDED = { seed: 9, numRuns: 200 };
const numberedRows = (count, classes = 3) =>
  Array.from({ length: count }, (_, i) => ({
    text: `${i}`,
    label: `${i % classes}`,
    client: `speaker ${(i * i) % 7}`,
  }));
const divide = (data, options, seed = 0) => divideRows(data, seed, checkFederationOptions(options));

describe("the cost model", () => {
  test("gives the paper's figures at depths 6 and 12", () => {
    const bert = { layers: 12, backbone: 48318.4, head: 1.5711 };
    expect(trainingCost(bert, 6)).toBeCloseTo(72505.88, 2);
    expect(trainingCost(bert, 12)).toBeCloseTo(145011.76, 2);
  });

  test("counts BERT-base at 512 tokens as the paper does", () => {
    const { backbone } = forwardCost({ layers: 12, width: 768, feedForwardWidth: 3072, classes: 2 }, 512);
    expect(backbone).toBeCloseTo(48318.4, 1);
  });
});

describe("AUC", () => {
  const binary = (labels, scores) => labels.map((label, i) => ({ label, probabilities: [1 - scores[i], scores[i]] }));

  test("is the share of pairs in the right order, with half for a tie", () => {
    expect(macroAuc(binary([0, 0, 1, 1], [0.1, 0.4, 0.35, 0.8]))).toBeCloseTo(3 / 4, 12);
    expect(macroAuc(binary([0, 0, 1, 1], [0.25, 0.5, 0.5, 0.75]))).toBeCloseTo(3.5 / 4, 12);
  });

  test("is the mean over the classes present, each against the rest", () => {
    const rows = [
      { label: 0, probabilities: [0.6, 0.3, 0.1, 0] },
      { label: 0, probabilities: [0.2, 0.5, 0.3, 0] },
      { label: 1, probabilities: [0.3, 0.4, 0.3, 0] },
      { label: 2, probabilities: [0.1, 0.1, 0.8, 0] },
    ];
    expect(macroAuc(rows)).toBeCloseTo((3 / 4 + 2 / 3 + 1) / 3, 12);
    expect(macroAuc(rows.slice(0, 2))).toBeNull();
    expect(macroAuc([])).toBeNull();
  });
});

describe("splits", () => {
  test("every row goes to one party, no client is empty, and the seed decides", () => {
    const ways = fc.oneof(
      fc.constantFrom({ split: "even" }, { split: "column" }),
      fc.constantFrom(1e-6, 0.01, 0.5, 100).map((alpha) => ({ alpha })),
    );
    const cases = [fc.integer({ min: 20, max: 90 }), fc.integer({ min: 1, max: 4 }), ways, fc.nat()];
    const property = fc.property(...cases, (count, clients, way, seed) => {
      const rows = numberedRows(count);
      const options = { clients, holdBack: 1, ...way };
      const division = divide(rows, options, seed);
      const sizes = division.clients.map((client) => client.rows.length);
      const dealt = [...division.heldBack, ...division.clients.flatMap((client) => client.rows)];
      expect(dealt.toSorted((a, b) => a.text - b.text)).toEqual(rows);
      expect(sizes).toHaveLength(clients);
      expect(Math.min(...sizes)).toBeGreaterThan(0);
      expect(divide(rows, options, seed)).toEqual(division);
      if (way.split === "even") expect(Math.max(...sizes) - Math.min(...sizes)).toBeLessThan(2);
      const speakers = division.clients.flatMap((client) => [...new Set(client.rows.map((row) => row.client))]);
      if (way.split === "column") expect(speakers).toHaveLength(4);
    });
    fc.assert(property, SEEDED);
  });

  test.each([0.2, 1, 5])("a client's share of a class has the variance of Dirichlet(%d)", (alpha) => {
    const rows = numberedRows(400, 1);
    const shares = [...Array(500).keys()].flatMap((seed) =>
      splitByDirichlet(rows, 4, alpha, seed).map(({ length }) => length / rows.length),
    );
    const variance = shares.reduce((sum, share) => sum + (share - 1 / 4) ** 2, 0) / shares.length;
    expect(Math.abs(variance / (3 / 16 / (4 * alpha + 1)) - 1)).toBeLessThan(0.1);
  });

  test("a column names the clients, and is not taken for the label", async () => {
    const lines = ["ann,the cat sat,a", "bob,the dog ran,b", "ann,the bird flew,b", "bob,my red card,a"];
    const data = await readDataset(scratchFile("rows.csv", `who,text,kind\n${lines.join("\n")}\n`), { client: "who" });
    expect(data.labels).toEqual(["a", "b"]);
    const { clients } = divide(data, { holdBack: 0 });
    expect(clients.map(({ name, rows }) => [name, rows.map(({ text }) => text)])).toEqual([
      ["ann", ["the cat sat", "the bird flew"]],
      ["bob", ["the dog ran", "my red card"]],
    ]);
  });

  test("separate clients keep their own rows, in order", () => {
    const rows = numberedRows(30);
    const clients = [{ name: "north", rows: rows.slice(0, 10) }, { rows: rows.slice(10) }];
    const division = divide({ clients }, { holdBack: 6 });
    const kept = (own) => own.filter((row) => !division.heldBack.includes(row));
    expect(division.heldBack).toHaveLength(6);
    expect(division.clients).toEqual([
      { name: "north", rows: kept(clients[0].rows) },
      { name: "client 1", rows: kept(clients[1].rows) },
    ]);
  });

  test.each([
    [numberedRows(5), { split: "even", clients: 6, holdBack: 0 }, /5 rows to 6 clients/],
    [numberedRows(50), { clients: 6 }, /4 distinct values to 6 clients/],
    [numberedRows(5), { holdBack: 5 }, /leaves none/],
    [[{ text: "a", label: "b" }], { split: "column", holdBack: 0 }, /needs its `client`/],
    [{ clients: [] }, {}, /list of/],
    [{ clients: [numberedRows(5)] }, { clients: 2 }, /1 client already/],
    [[], { schedule: "joint", patience: 2 }, /belong to the schedule "flame"/],
    [[], { patience: 2, confidence: 0.5 }, /belongs to the schedule "adaptive"/],
    [[], { split: "even", alpha: 1 }, /belongs to the split/],
    [[], { aggregate: "median" }, /aggregate/],
    [[], { patience: [] }, /patience/],
  ])("case %# is refused", (data, options, message) => {
    expect(() => divide(data, options)).toThrow(failure("INVALID_ARGUMENT", message));
  });
});

describe("FLAME's orders", () => {
  const strategyOf = (clients, options) => flameStrategy(6, clients, 0, checkFederationOptions(options));

  test("each round draws distinct clients, and all about as often", () => {
    const strategy = strategyOf(10, { sample: 3 });
    const drawn = new Array(10).fill(0);
    for (let round = 1; round <= 1000; round++) {
      const clients = new Set(strategy.assign(round, []).map(({ client }) => client));
      expect(clients.size).toBe(3);
      for (const client of clients) drawn[client]++;
    }
    // Four standard deviations of Binomial(1000, 0.3).
    for (const count of drawn) expect(Math.abs(count - 300)).toBeLessThan(58);
  });

  test("a budget moves the patience by one, within its range", () => {
    expect([5, 4, 3].map((meanLayer) => steerPatience(3, meanLayer, 4, 6))).toEqual([2, 3, 4]);
    expect([steerPatience(2, 5, 4, 6), steerPatience(6, 6, 9, 6), steerPatience(99, 6, 4, 6)]).toEqual([2, 6, 6]);
  });

  test("a client's patience follows the last round that it counted in", () => {
    const history = [
      { updates: [0, 1].map((client) => ({ client, patience: 4, meanLayer: 5 })) },
      { updates: [{ client: 0, patience: 3, meanLayer: 3.5 }] },
    ];
    const orders = strategyOf(3, { patience: [4, 4, 5], budget: 4 }).assign(3, history);
    expect(orders.toSorted((a, b) => a.client - b.client).map(({ patience }) => patience)).toEqual([4, 3, 5]);
  });
});
