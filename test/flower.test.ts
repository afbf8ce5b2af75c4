// One run on a real SuperLink, which is slow to start. The other faults are in sites.test.ts.
import { copyFileSync, existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { divideRows } from "../ts/federation/clients.js";
import { Coordinator } from "../ts/federation/coordinator.js";
import { trainLocally } from "../ts/federation/local.js";
import { checkFederationOptions } from "../ts/federation/options.js";
import { Federation } from "../ts/index.js";
import { TINY_BERT } from "./support/fixtures.js";
import { startProgram } from "./support/program.js";
import { scratchFile, scratchFolder } from "./support/scratch.js";
import { largestGap } from "./support/sites.js";
import { openToy, toyCsv, toyRows } from "./support/toy.js";

const MAIN = fileURLToPath(new URL("../scripts/flower/main.mjs", import.meta.url));
const STALL = new URL("./support/stall-site.mjs", import.meta.url).href;

const SEED = 7;
const ROWS = toyRows(150);
const OPTIONS = { clients: 3, rounds: 2, patience: [2, 3, 4], learningRate: 0.003, holdBack: 30 };
const FLAGS = "--clients 3 --rounds 2 --patience 2,3,4 --lr 0.003 --hold-back 30 --seed 7 --threads 1 --json --resume";

/** The checkpoint of each round of a `Federation`. */
async function inOneProcess(): Promise<string[]> {
  const folder = scratchFolder();
  const [checkpoint, ...kept] = ["running", "1", "2"].map((name) => join(folder, name));
  const { model } = await openToy({ seed: SEED });
  const onRound = ({ round }) => copyFileSync(checkpoint, kept[round - 1]);
  await new Federation(model, { ...OPTIONS, checkpoint, onRound }).fit(ROWS);
  return kept;
}

/** The model of the same run, had client 2 missed round 2. */
async function withoutTheLastUpdate(): Promise<string> {
  const { model: classifier } = await openToy({ seed: SEED });
  const options = checkFederationOptions(OPTIONS);
  const { clients } = divideRows(ROWS, SEED, options);
  const parties = { clients: clients.map(({ name }) => name), rows: [] };
  const coordinator = await Coordinator.open(classifier.model, parties, options);
  while (!coordinator.finished) {
    for (const order of coordinator.orders().filter(({ round, client }) => round < 2 || client < 2))
      await coordinator.accept(order.client, await trainLocally(classifier.model, clients[order.client].rows, order));
    await coordinator.finishRound();
  }
  await coordinator.close();
  const folder = scratchFolder();
  await classifier.save(folder);
  return folder;
}

test("three SuperNodes give the weights of one process, and the run outlasts one that is killed", async () => {
  const [folder, temporary] = [scratchFolder(), scratchFolder()];
  const [out, stalled] = [join(folder, "out"), join(folder, "stalled")];
  const args = [MAIN, scratchFile("rows.csv", toyCsv(ROWS)), "--model", TINY_BERT, "--out", out, ...FLAGS.split(" ")];
  const env = { HF_HUB_OFFLINE: "1", SKIPLANE_DEVICE: "cpu", TMPDIR: temporary };
  const run = startProgram(process.execPath, args, { ...env, NODE_OPTIONS: `--import=${STALL}`, STALLED: stalled });
  onTestFinished(async () => {
    run.child.kill();
    await run.finished;
  });
  const [afterOne, afterTwo] = await inOneProcess();
  const expected = await withoutTheLastUpdate();

  while (!existsSync(stalled) && run.child.exitCode === null) await sleep(100);
  expect(existsSync(stalled), run.output.stderr).toBe(true);
  // Round 2 cannot end before the stalled site does, so this is round 1's.
  expect(largestGap(join(out, "skiplane.checkpoint"), afterOne)).toBeLessThanOrEqual(1e-6);
  expect(largestGap(afterOne, afterTwo)).toBeGreaterThan(1e-4);

  const victim = Number(run.output.stderr.match(/SuperNode of client 2: process (\d+)/)?.[1]);
  expect(victim).toBeGreaterThan(1);
  process.kill(victim, "SIGKILL");
  const { status, stdout, stderr } = await run.finished;
  expect(status, stderr).toBe(0);
  expect(stderr).toMatch(/Round 2 leaves out "client 2"/);
  expect(JSON.parse(stdout).rounds).toMatchObject([
    { updates: [{ client: 0 }, { client: 1 }, { client: 2 }], leftOut: [] },
    {
      updates: [{ client: 0 }, { client: 1 }],
      leftOut: [{ name: "client 2", reason: expect.stringMatching(/Unavailable/) }],
    },
  ]);
  for (const file of ["model.safetensors", "skiplane.safetensors"])
    expect(largestGap(join(out, file), join(expected, file))).toBeLessThanOrEqual(1e-6);

  const started = [...stderr.matchAll(/: process (\d+)$/gm)].map(([, pid]) => Number(pid));
  expect(started).toHaveLength(5);
  for (const pid of started) expect(() => process.kill(pid, 0)).toThrow(/ESRCH/);
  expect(readdirSync(temporary)).toEqual([]);
});
