// Decoders that are opened on the same device share one engine, so that one can draft for another.
import type { RuntimeOptions } from "../../lib/addon.js";
import type { NativeDecoders } from "../../lib/decoding.js";
import { addon, runJob } from "../native.js";

export interface Engine {
  native: NativeDecoders;
  /** Once for each `takeEngine`. The last one frees the engine. */
  release(): void;
}

const engines = new Map<string, { opening: Promise<NativeDecoders>; users: number }>();

export async function takeEngine(runtime: RuntimeOptions): Promise<Engine> {
  const key = JSON.stringify(runtime);
  const shared = engines.get(key) ?? { opening: runJob(() => addon().openDecoders(runtime)), users: 0 };
  engines.set(key, shared);
  shared.users++;
  const isLast = (): boolean => --shared.users === 0 && engines.delete(key);
  try {
    const native = await shared.opening;
    return { native, release: () => void (isLast() && native.dispose()) };
  } catch (error) {
    isLast();
    throw error;
  }
}

let runsMade = 0;

/** The engine's name for a new run, which fine-tunes or distils. */
export function nextRunNumber(): number {
  return runsMade++;
}
