// Decides which of a node's unsure rows go to its parent, and answers the rest from its own exit.
import type { UplinkCap } from "./cap.js";
import type { Parent } from "./parent.js";
import type { CarriedRow, Fallback, Outcome, ServedPrediction } from "./rows.js";

/** Of activations, unless one row has more. With its other tensors, a message then passes the usual proxy's 1 MiB. */
const MESSAGE_BYTES = 900_000;
const MESSAGE_ROWS = 256;

export interface UplinkObserver {
  onForwarded(): void;
  onFallback(layer: number, reason: Fallback): void;
}

interface Offer {
  row: CarriedRow;
  sureness: number;
  /** On the clock of `performance.now()`. */
  deadline: number;
  /** Only the first call counts. */
  settle(result: ServedPrediction | Fallback): void;
}

/** A child's rows have their own deadline, and so their own messages: no other row shares their haste or their faults. */
function messagesOf(offers: readonly Offer[]): Offer[][] {
  const messages: Offer[][] = [];
  const open = new Map<number, { offers: Offer[]; bytes: number }>();
  for (const offer of offers) {
    const bytes = offer.row.hidden.byteLength + offer.row.memory.byteLength;
    let message = open.get(offer.deadline);
    if (!message || message.offers.length === MESSAGE_ROWS || message.bytes + bytes > MESSAGE_BYTES) {
      message = { offers: [], bytes: 0 };
      open.set(offer.deadline, message);
      messages.push(message.offers);
    }
    message.offers.push(offer);
    message.bytes += bytes;
  }
  return messages;
}

function settleAll(offers: readonly Offer[], reason: Fallback): void {
  for (const offer of offers) offer.settle(reason);
}

export class Uplink {
  private readonly offers: Offer[] = [];

  constructor(
    private readonly parent: Parent | undefined,
    private readonly cap: UplinkCap | undefined,
    /** False for regression, whose scores are values: its rows go in the order of arrival. */
    private readonly ranksByScore: boolean,
    private readonly observer: UplinkObserver,
  ) {}

  /** The last word on each row of a request. Never rejects. */
  complete(outcomes: readonly Outcome[], deadline: number): Promise<ServedPrediction[]> {
    return Promise.all(outcomes.map(({ carried, ...own }) => (carried ? this.offer(carried, own, deadline) : own)));
  }

  private async offer(row: CarriedRow, own: ServedPrediction, deadline: number): Promise<ServedPrediction> {
    const result = await new Promise<ServedPrediction | Fallback>((settle) => {
      // The requests that finish together are ranked together.
      if (this.offers.length === 0) setImmediate(() => this.flush());
      this.offers.push({ row, sureness: this.ranksByScore ? own.score : 0, deadline, settle });
    });
    if (typeof result !== "string") {
      this.observer.onForwarded();
      return result;
    }
    this.observer.onFallback(own.layer, result);
    return { ...own, fallback: result };
  }

  private flush(): void {
    const { parent, cap } = this;
    const offers = this.offers.splice(0);
    const excuse = parent?.pausedFor;
    if (!parent || excuse) {
      settleAll(offers, excuse ?? "no-parent");
      return;
    }
    const now = performance.now();
    const late = offers.filter(({ deadline }) => deadline <= now);
    settleAll(late, "timeout");
    const ranked = offers.filter(({ deadline }) => deadline > now).sort((a, b) => a.sureness - b.sureness);
    const sureness = ranked.map((offer) => offer.sureness);
    if (cap) settleAll(ranked.splice(cap.take(sureness, now)), "cap");
    for (const message of messagesOf(ranked)) void this.send(parent, message, now);
  }

  private async send(parent: Parent, offers: readonly Offer[], now: number): Promise<void> {
    const { deadline } = offers[0];
    const wait = deadline - now;
    const timer = wait < parent.timeout ? setTimeout(settleAll, wait, offers, "timeout") : undefined;
    const rows = offers.map(({ row }) => row);
    const results = await parent.ask(rows, deadline);
    clearTimeout(timer);
    for (const [index, offer] of offers.entries()) offer.settle(results[index]);
  }
}
