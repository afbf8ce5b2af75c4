// One run of integrations/flower, on a SuperLink and SuperNodes that last only as long as it does.
import { mkdir, writeFile } from "node:fs/promises";
import { delimiter, dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { ROOT } from "../support/paths.mjs";
import { ScriptError } from "../support/process.mjs";
import { installEnvironment } from "../support/python.mjs";
import { freePorts, LOOPBACK, Processes } from "./processes.mjs";

const APP = join(ROOT, "integrations", "flower");
const SKIPLANE = [process.execPath, join(ROOT, "dist", "cli", "main.js")];
const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"];
const START_SECONDS = 180;

/** @typedef {{ name: string, data: string, flags: string[] }} Site */

/** @param {string[]} words for Python's `shlex.split` */
const quoted = (words) => words.map((word) => `'${word.replaceAll("'", `'"'"'`)}'`).join(" ");

/**
 * @param {string} path
 * @param {Record<string, string | number | boolean>} values
 */
async function writeToml(path, values) {
  const lines = Object.entries(values).map(([key, value]) => `${key} = ${JSON.stringify(value)}\n`);
  await writeFile(path, lines.join("").replaceAll("\x7f", "\\u007f"));
  return path;
}

/**
 * Each party has its own home, since two that install the app into one can read it half written.
 * @param {string} programs
 * @param {string} home
 * @returns {Promise<NodeJS.ProcessEnv>}
 */
async function environmentOf(programs, home) {
  await mkdir(home);
  return {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("FLWR_"))),
    PATH: [programs, process.env.PATH].join(delimiter),
    FLWR_HOME: home,
    FLWR_TELEMETRY_ENABLED: "0",
    FLWR_DISABLE_UPDATE_CHECK: "1",
    TMPDIR: home,
    PYTHONUNBUFFERED: "1",
    // NumPy is imported and never used, yet would start a thread for each core.
    OPENBLAS_NUM_THREADS: "1",
    no_proxy: [LOOPBACK, process.env.no_proxy ?? process.env.NO_PROXY].filter(Boolean).join(","),
  };
}

/**
 * @param {string} address
 * @param {Processes} processes
 */
async function untilListening(address, processes) {
  const deadline = AbortSignal.timeout(1000 * START_SECONDS);
  while (!processes.stopped) {
    if (deadline.aborted) throw new ScriptError(`The SuperLink did not listen within ${START_SECONDS} s.`);
    const response = await fetch(`http://${address}/health`, { method: "HEAD", signal: deadline }).catch(() => {});
    if (response?.ok) return;
    await sleep(200);
  }
}

/**
 * @param {Processes} processes
 * @param {string} folder
 * @param {string} plan
 * @param {Site[]} sites
 */
async function play(processes, folder, plan, sites) {
  const programs = dirname(await installEnvironment("flower"));
  const [linkPort, ...nodePorts] = await freePorts(1 + sites.length);
  const address = `${LOOPBACK}:${linkPort}`;
  const home = join(folder, "server");
  const env = await environmentOf(programs, home);
  /** @type {(name: string, program: string, args: string[]) => Promise<never>} */
  const essential = async (name, program, args) => {
    const { pid, ended } = processes.start(join(programs, program), ["--insecure", ...args], env);
    console.error(`${name}: process ${pid}`);
    throw new ScriptError(`The ${name} ${await ended}`);
  };

  // A SuperLink would start its SuperExec outside its process group.
  const linkFlags = ["--isolation", "process", "--disable-runtime-dependency-installation"];
  const link = essential("SuperLink", "flower-superlink", ["--host", LOOPBACK, "--port", `${linkPort}`, ...linkFlags]);
  await Promise.race([link, untilListening(address, processes)]);
  const executor = essential("SuperExec", "flower-superexec", ["--runtime-api-address", address]);
  const failure = Promise.race([link, executor]);
  failure.catch(() => {});

  for (const [index, { name, data, flags }] of sites.entries()) {
    const settings = { site: name, data, command: quoted(SKIPLANE), flags: quoted(flags) };
    const config = await writeToml(join(folder, `site-${index}.toml`), settings);
    const args = ["--insecure", "--superlink", address, "--host", LOOPBACK, "--port", `${nodePorts[index]}`];
    const { pid, ended } = processes.start(
      join(programs, "flower-supernode"),
      [...args, "--node-config", config],
      await environmentOf(programs, join(folder, `site-${index}`)),
      (line) => /^(error|warning): /.test(line) && console.error(`${name}: ${line}`),
    );
    console.error(`SuperNode of ${name}: process ${pid}`);
    ended.then((how) => processes.stopped || console.error(`The SuperNode of ${name} ${how}`));
  }

  await writeToml(join(home, "config.toml"), { "superlink.here.address": address, "superlink.here.insecure": true });
  const settings = { plan, "server-command": quoted(SKIPLANE), wait: START_SECONDS };
  const args = ["run", APP, "here", "--stream", "--run-config", await writeToml(join(folder, "run.toml"), settings)];
  await Promise.race([failure, processes.start(join(programs, "flwr"), args, env, console.error).ended]);
}

/**
 * Resolves when the run has ended, well or not: `flwr run` does not say which.
 * @param {string} folder for Flower's files
 * @param {string} plan
 * @param {Site[]} sites
 */
export async function runOnLoopback(folder, plan, sites) {
  const processes = new Processes();
  const stop = () => processes.stop();
  for (const signal of SIGNALS) process.on(signal, stop);
  try {
    await play(processes, folder, plan, sites).catch((error) => {
      if (!processes.stopped) throw error;
    });
    if (processes.stopped)
      throw new ScriptError("Stopped. Run the same command with --resume to go on from the last whole round.");
  } finally {
    await stop();
    for (const signal of SIGNALS) process.off(signal, stop);
  }
}
