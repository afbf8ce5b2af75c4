// Programs that run side by side. Each leads its own process group, so ending it ends what it started, and no more.
import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";
import { createInterface } from "node:readline";

export const LOOPBACK = "127.0.0.1";

const LINES_KEPT = 20;
/** Below those that the system hands out unasked, so that none is taken while Flower starts. */
const [FIRST_PORT, LAST_PORT] = [20_000, 32_000];

/** @param {number} count */
export async function freePorts(count) {
  /** @type {Set<number>} */
  const ports = new Set();
  while (ports.size < count) {
    const port = randomInt(FIRST_PORT, LAST_PORT);
    const server = createServer().listen(port, LOOPBACK);
    try {
      await once(server, "listening");
      await once(server.close(), "close");
      ports.add(port);
    } catch (error) {
      if (Object(error).code !== "EADDRINUSE") throw error;
    }
  }
  return [...ports];
}

export class Processes {
  /** @type {Set<number>} The groups whose leader has not been seen to end. Only these are still ours. */
  #groups = new Set();
  /** @type {Promise<string>[]} */
  #endings = [];
  stopped = false;

  /**
   * @param {string} program
   * @param {string[]} args
   * @param {NodeJS.ProcessEnv} env
   * @param {(line: string) => void} [onLine]
   * @returns {{ pid: number | undefined, ended: Promise<string> }} `ended` says how, with its last lines
   */
  start(program, args, env, onLine) {
    const child = spawn(program, args, { env, detached: true, stdio: ["ignore", "pipe", "pipe"] });
    const { pid } = child;
    /** @type {string[]} */
    const lines = [];
    for (const input of [child.stdout, child.stderr]) {
      createInterface({ input }).on("line", (line) => {
        if (lines.push(line) > LINES_KEPT) lines.shift();
        onLine?.(line);
      });
    }
    if (pid !== undefined) {
      this.#groups.add(pid);
      child.on("exit", () => this.#end(pid));
      if (this.stopped) this.#end(pid);
    }
    const ended = once(child, "close").then(
      ([status, signal]) => [`ended with ${signal ?? `status ${status}`}.`, ...lines].join("\n"),
      (error) => `did not start: ${error.message}`,
    );
    this.#endings.push(ended);
    return { pid, ended };
  }

  /** At once: Flower's state is thrown away, and Skiplane's saves are atomic. */
  async stop() {
    this.stopped = true;
    for (const pid of this.#groups) this.#end(pid);
    await Promise.all(this.#endings);
  }

  /** @param {number} pid */
  #end(pid) {
    if (!this.#groups.delete(pid)) return;
    try {
      process.kill(-pid, "SIGKILL");
    } catch (error) {
      // The group is empty, or on macOS has only the dead.
      if (!["ESRCH", "EPERM"].includes(Object(error).code)) throw error;
    }
  }
}
