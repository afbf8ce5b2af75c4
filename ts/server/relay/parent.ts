// Asking a parent, and leaving it alone for a while once it has failed.
import { messageOf, type WarningHandler } from "../../errors.js";
import { type Link, ParentFault } from "./link.js";
import type { CarriedRow, Fallback, ServedPrediction } from "./rows.js";
import type { Wire } from "./wire.js";

/** The parent is told this share of the time that is left, so that its own fallback arrives before this node's. */
const PASSED_ON_SHARE = 0.8;
/** Milliseconds. A pause is as long as the outage so far, within these. */
const [LEAST_PAUSE, MOST_PAUSE] = [250, 8000];
const WARNING_INTERVAL = 60_000;
const TOO_LARGE = 413;
/** These are about one message, so a bad request cannot cut the others off from the parent. */
const MESSAGE_FAULTS = [400, TOO_LARGE];

function jsonOf(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function faultOf(status: number, json: unknown): ParentFault {
  const { code, message } = Object(Object(json).error);
  const reason = code === "MODEL_MISMATCH" ? "mismatch" : status >= 500 ? "down" : "refused";
  const quoted = typeof message === "string" ? `: ${JSON.stringify(message.slice(0, 200))}` : ".";
  return new ParentFault(reason, `It answered ${status}${quoted}`, status);
}

export class Parent {
  /** Why the latest message failed, if it did. */
  fault?: Fallback;
  sentBytes = 0;
  private outage?: { reason: Fallback; since: number; pausedUntil: number };
  private readonly warnedAt = new Map<Fallback, number>();

  constructor(
    private readonly link: Link,
    private readonly wire: Wire,
    private readonly warn: WarningHandler,
  ) {}

  get timeout(): number {
    return this.link.timeout;
  }

  /** Why nothing should be sent now. */
  get pausedFor(): Fallback | undefined {
    return this.outage && performance.now() < this.outage.pausedUntil ? this.outage.reason : undefined;
  }

  /**
   * Gives each row's answer, or the reason that it has none. The parent has its whole timeout even if `deadline` is
   * nearer: an impatient child must not make a sound parent look dead, nor hide that one is.
   */
  async ask(rows: readonly CarriedRow[], deadline: number): Promise<(ServedPrediction | Fallback)[]> {
    // This is the trial, and later rows do not wait for it.
    if (this.outage) this.outage.pausedUntil = performance.now() + this.timeout;
    try {
      const answers = await this.exchange(rows, deadline);
      [this.fault, this.outage] = [undefined, undefined];
      return answers;
    } catch (error) {
      const fault = error instanceof ParentFault ? error : new ParentFault("invalid", messageOf(error));
      if (fault.status === TOO_LARGE && rows.length > 1) {
        const halves = [rows.slice(0, rows.length >> 1), rows.slice(rows.length >> 1)];
        return (await Promise.all(halves.map((half) => this.ask(half, deadline)))).flat();
      }
      this.record(fault);
      return rows.map(() => fault.reason);
    }
  }

  private async exchange(rows: readonly CarriedRow[], deadline: number): Promise<ServedPrediction[]> {
    const { link, wire } = this;
    const body = await wire.write(rows, PASSED_ON_SHARE * Math.min(link.timeout, deadline - performance.now()));
    this.sentBytes += body.length;
    const { status, text } = await link.post(body, wire.mostAnswerBytes(rows.length));
    if (status !== 200) throw faultOf(status, jsonOf(text));
    return wire.readAnswer(jsonOf(text), rows.length);
  }

  private record({ reason, message, status = 0 }: ParentFault): void {
    const now = performance.now();
    const since = this.outage?.since ?? now;
    const pausedUntil = now + Math.min(MOST_PAUSE, Math.max(LEAST_PAUSE, now - since));
    this.outage = MESSAGE_FAULTS.includes(status) ? undefined : { reason, since, pausedUntil };
    this.fault = reason;
    if (now - (this.warnedAt.get(reason) ?? -Infinity) < WARNING_INTERVAL) return;
    this.warnedAt.set(reason, now);
    this.warn(`Answering without the parent at ${this.link.url} (${reason}). ${message}`, "PARENT_FAULT");
  }
}
