// `skiplane coordinate` and `skiplane site`, with the test as the carrier between them.
import { copyFileSync, existsSync, readdirSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { expect, onTestFinished, test } from "vitest";
import { openParcel } from "../ts/federation/sites/exchange.js";
import { readPlan } from "../ts/federation/sites/plan.js";
import type { Errand } from "../ts/federation/sites/server.js";
import { trainSite } from "../ts/federation/sites/site.js";
import { Federation } from "../ts/index.js";
import { startCli } from "./support/cli.js";
import { TINY_BERT } from "./support/fixtures.js";
import { patchJson, readJson, scratchFile, scratchFolder } from "./support/scratch.js";
import { tensorsIn } from "./support/sites.js";
import { failure, folderBits, openToy, savedBits, TOY_LABELS, toyCsv, toyRows } from "./support/toy.js";

const OPTIONS = { rounds: 2, learningRate: 0.003, batchSize: 8, seed: 5 };
const CLIENTS = ["north", "south", "east"].map((name, index) => ({ name, rows: toyRows(16 + 8 * index, index) }));
const BIAS = "exits.0.bias";

function writePlan(changes = {}): string {
  const sites = CLIENTS.map(({ name, rows }) => ({ name, rows: rows.length }));
  const plan = { format: "skiplane-plan", version: 1, model: TINY_BERT, labels: TOY_LABELS, sites, options: OPTIONS };
  const own = { out: "out", result: "result.json", device: "cpu", threads: 1 };
  return scratchFile("plan.json", JSON.stringify({ ...plan, ...own, ...changes }));
}

function sendOut({ order, parcel, inbox }: Errand): void {
  writeFileSync(join(inbox, "order.json"), JSON.stringify(order));
  copyFileSync(parcel, join(inbox, "model.safetensors"));
}

async function honestly(errand: Errand): Promise<undefined> {
  sendOut(errand);
  await trainSite(errand.inbox, CLIENTS[errand.order.client % 3].rows, { threads: 1 });
}

/** `serve` fills an inbox, or says why not. The carrier hangs up on the round `stopAt`. */
async function coordinate(plan: string, serve: (errand: Errand) => Promise<string | undefined>, stopAt = 0) {
  const { child, finished } = startCli(["coordinate", plan]);
  onTestFinished(() => void child.kill());
  for await (const line of createInterface({ input: child.stdout })) {
    const { format, version, round, errands } = JSON.parse(line);
    const failures = {};
    if (round === stopAt) child.stdin.end();
    else {
      for (const errand of errands) failures[errand.order.client] = await serve(errand);
      child.stdin.write(`${JSON.stringify({ format, version, failures })}\n`);
    }
  }
  const [out, result] = ["out", "result.json"].map((name) => join(plan, "..", name));
  return { ...(await finished), out, result: existsSync(result) ? readJson(result) : undefined };
}

async function inOneProcess(options, clients = CLIENTS): Promise<string[]> {
  const { model } = await openToy({ seed: OPTIONS.seed });
  await new Federation(model, { ...options, holdBack: 0 }).fit({ clients });
  return savedBits(model);
}

function writeTensors(path: string, tensors: ReturnType<typeof tensorsIn>, metadata = {}): void {
  let end = 0;
  const entries = Object.entries(tensors).map(([name, { shape, values }]) => {
    end += values.byteLength;
    return [name, { dtype: "F32", shape, data_offsets: [end - values.byteLength, end] }];
  });
  const header = Buffer.from(JSON.stringify({ __metadata__: metadata, ...Object.fromEntries(entries) }));
  const data = Object.values(tensors).map(({ values }) => new Uint8Array(values.buffer));
  writeFileSync(
    path,
    Buffer.concat([new Uint8Array(BigUint64Array.of(BigInt(header.length)).buffer), header, ...data]),
  );
}

/** Gives the update this tensor, or takes it away. */
function plant(inbox: string, name: string, tensor?: { shape: number[]; values: Float32Array }, isNamed = true): void {
  const [update, report] = [join(inbox, "update.safetensors"), join(inbox, "report.json")];
  const { [name]: _, ...others } = tensorsIn(update);
  writeTensors(update, tensor ? { ...others, [name]: tensor } : others);
  if (isNamed) patchJson(report, { changed: [...Object.keys(others), name] });
}

const filled = (value: number, count = 3) => ({ shape: [count], values: new Float32Array(count).fill(value) });

test("a run that is stopped resumes to the bits of one process", async () => {
  const options = { ...OPTIONS, rounds: 3, budget: 2.5, sample: 2, aggregate: "exit-based" };
  const plan = writePlan({ options });
  const stopped = await coordinate(plan, honestly, 2);
  expect(stopped).toMatchObject({ status: 130, stderr: expect.stringContaining("Stopped in round 2") });

  patchJson(plan, { options: { ...options, resume: true } });
  const rounds: number[] = [];
  const { status, stderr, out, result } = await coordinate(plan, (errand) => {
    rounds.push(errand.order.round);
    return honestly(errand);
  });
  expect(status, stderr).toBe(0);
  expect(rounds).toEqual([2, 2, 3, 3]);
  expect(result.rounds).toHaveLength(3);
  expect(folderBits(out)).toEqual(await inOneProcess(options));
});

test("each faulty site is named, and the weights are those of the sound ones alone", async () => {
  const faults: [RegExp, (inbox: string) => unknown][] = [
    [/not finite/, (inbox) => plant(inbox, BIAS, filled(Number.NaN))],
    [/not finite/, (inbox) => plant(inbox, BIAS, filled(Number.POSITIVE_INFINITY))],
    [/has shape \[4\], not \[3\]/, (inbox) => plant(inbox, BIAS, filled(0, 4))],
    [/no tensor "stranger"/, (inbox) => plant(inbox, "stranger", filled(0))],
    [/"stranger", which its report does not name/, (inbox) => plant(inbox, "stranger", filled(0), false)],
    [/lacks exits.0.bias/, (inbox) => plant(inbox, BIAS)],
    [/not a whole safetensors file/, (inbox) => truncateSync(join(inbox, "update.safetensors"), 5000)],
    [/not valid JSON/, (inbox) => writeFileSync(join(inbox, "report.json"), "{")],
    [/version 2/, (inbox) => patchJson(join(inbox, "report.json"), { version: 2 })],
    [/of client 0/, (inbox) => patchJson(join(inbox, "report.json"), { client: 0 })],
    [/^It took more than 5 s\.$/, () => "It took more than 5 s."],
    [/^ \[2Jx{296}$/, () => `\x1b[2J${"x".repeat(1000)}`],
  ];
  const names = [...CLIENTS.map(({ name }) => name), ...faults.map((_, index) => `faulty ${index}`)];
  const options = { ...OPTIONS, rounds: 1 };
  const plan = writePlan({ sites: names.map((name) => ({ name })), options });
  const { status, stderr, out, result } = await coordinate(plan, async (errand) => {
    await honestly(errand);
    return faults[errand.order.client - 3]?.[1](errand.inbox) as string | undefined;
  });
  expect(status, stderr).toBe(0);
  expect(result.rounds[0].leftOut).toMatchObject(
    faults.map(([reason], index) => ({ name: `faulty ${index}`, reason: expect.stringMatching(reason) })),
  );
  for (const name of names.slice(3)) expect(stderr).toContain(`Round 1 leaves out "${name}"`);
  expect(folderBits(out)).toEqual(await inOneProcess(options));
});

test("a tree's node gets, holds and sends only its own layers", async () => {
  const nodes = [
    { name: "north", parent: "south", exit: 1, arrivals: 100, uplink: 50, share: 1 },
    { name: "south", parent: "east", exit: 2, uplink: 20, share: 1 },
    { name: "east", exit: 4, share: 1 },
  ];
  const options = { ...OPTIONS, tree: { format: "skiplane-tree", version: 1, nodes }, weighting: "balanced-adj" };
  const deepest = (names: string[]) => Math.max(...names.map((name) => Number(name.match(/\d+/)?.[0] ?? 0))) + 1;
  const { status, stderr, out } = await coordinate(writePlan({ options }), async (errand) => {
    await honestly(errand);
    const { exit } = nodes[errand.order.client];
    const sent = Object.entries(tensorsIn(errand.parcel)).flatMap(([name, { values }]) => (values.length ? name : []));
    const returned = Object.keys(tensorsIn(join(errand.inbox, "update.safetensors")));
    expect([deepest(sent), deepest(returned)]).toEqual([exit, exit]);
    expect(sent.includes("classifier.weight")).toBe(exit === 4);
    // It has the first head, but does not train it.
    expect(returned.includes(BIAS)).toBe(exit === 1);
    if (exit < 4) await expect(openParcel(errand.inbox, exit + 1, {})).rejects.toEqual(failure("INVALID_MODEL"));
    return undefined;
  });
  expect(status, stderr).toBe(0);
  expect(folderBits(out)).toEqual(await inOneProcess(options));

  const overreach = await coordinate(writePlan({ options: { ...options, rounds: 1 } }), async (errand) => {
    await honestly(errand);
    if (errand.site === "north") plant(errand.inbox, "exits.1.bias", filled(0));
    return undefined;
  });
  expect(overreach.result.rounds[0].leftOut).toMatchObject([{ name: "north", reason: expect.stringMatching(/past/) }]);
});

test("`site` writes only the files that it knows, whatever its parcel names", async () => {
  const data = scratchFile("rows.csv", toyCsv(CLIENTS[0].rows));
  const plan = writePlan({ sites: [{ name: "north" }], options: { ...OPTIONS, rounds: 1 } });
  const { status, stderr } = await coordinate(plan, async (errand) => {
    const { inbox, parcel } = errand;
    const bytes = readFileSync(parcel);
    const header = JSON.parse(bytes.toString("utf8", 8, 8 + Number(bytes.readBigUInt64LE())));
    const known = JSON.parse(header.__metadata__.skiplane);
    const escaped = join(scratchFolder(), "escaped");
    const files = { ...known.files, "../escaped": "", [escaped]: "", "other.json": "" };
    writeTensors(parcel, tensorsIn(parcel), { skiplane: JSON.stringify({ ...known, files }) });
    sendOut(errand);
    const run = await startCli(["site", data, inbox, "--threads", "1", "--device", "cpu", "--json"]).finished;
    expect(run.status, run.stderr).toBe(0);
    expect(JSON.parse(run.stdout)).toEqual(readJson(join(inbox, "report.json")));
    const own = ["order.json", "model.safetensors", "report.json", "update.safetensors"];
    expect(readdirSync(inbox).sort()).toEqual([...Object.keys(known.files), ...own].sort());
    expect([escaped, join(inbox, "../escaped")].filter(existsSync)).toEqual([]);
    return undefined;
  });
  expect(status, stderr).toBe(0);
});

test.each([
  [{ version: 2 }, "NEWER_FORMAT", /version 2/],
  [{ sites: [] }, "INVALID_ARGUMENT", /sites/],
  [{ sites: [{ name: "a" }, { name: "a" }] }, "INVALID_ARGUMENT", /each name once/],
  [{ rounds: 2 }, "INVALID_ARGUMENT", /unknown key "rounds"/],
  [{ options: { holdBack: 10 } }, "INVALID_ARGUMENT", /holdBack does not apply/],
  [{ sites: [{ name: "a" }], options: { tree: {} } }, "INVALID_ARGUMENT", /its count/],
] as const)("a plan with %j is refused", async (changes, code, message) => {
  await expect(readPlan(writePlan(changes))).rejects.toEqual(failure(code, message));
});

test("an update shows which tokens its site has, as the manual warns", async () => {
  const plan = writePlan({ sites: [{ name: "north" }], options: { ...OPTIONS, rounds: 1 } });
  const vocabulary = readFileSync(join(TINY_BERT, "vocab.txt"), "utf8").trimEnd().split("\n");
  const tableIn = (path: string) => Object.values(tensorsIn(path)).filter(({ shape }) => shape[0] === 146)[0];
  const { status, stderr } = await coordinate(plan, async (errand) => {
    sendOut(errand);
    await trainSite(errand.inbox, [{ text: "the red bird", label: "animal" }], { threads: 1 });
    const [before, after] = [tableIn(errand.parcel), tableIn(join(errand.inbox, "update.safetensors"))];
    const [, width] = before.shape;
    // Weight decay scales every row alike, the unread ones too.
    const unread = vocabulary.indexOf("[MASK]") * width;
    const decay = after.values[unread] / before.values[unread];
    const moved = (at: number) => Math.abs(after.values[at] - decay * before.values[at]) > 1e-5;
    const seen = vocabulary.filter((_, id) => Array.from({ length: width }, (_, at) => id * width + at).some(moved));
    expect(seen.sort()).toEqual(["[CLS]", "[SEP]", "bird", "red", "the"]);
    return undefined;
  });
  expect(status, stderr).toBe(0);
});
