import { Counter, type Registry } from "prom-client";
import { addGauge } from "../gauge.js";
import type { Parent } from "./parent.js";
import { FALLBACKS } from "./rows.js";
import type { UplinkObserver } from "./uplink.js";

/** `onAnswer` counts a row that this node answered. */
export function uplinkMetrics(registry: Registry, onAnswer: (layer: number) => void): UplinkObserver {
  const registers = [registry];
  const forwarded = new Counter({
    name: "skiplane_forwarded_rows_total",
    help: "Rows that the parent answered.",
    registers,
  });
  const fallbacks = new Counter({
    name: "skiplane_fallback_rows_total",
    help: "Rows that this node was not sure of, yet answered from its own exit.",
    labelNames: ["reason"],
    registers,
  });
  for (const reason of FALLBACKS) fallbacks.inc({ reason }, 0);
  return {
    onForwarded: () => forwarded.inc(),
    onFallback(layer, reason) {
      fallbacks.inc({ reason });
      onAnswer(layer);
    },
  };
}

export function addParentMetrics(registry: Registry, parent: Parent): void {
  addGauge(registry, "skiplane_parent_up", "0 if the latest message to the parent failed.", () =>
    Number(!parent.fault),
  );
  const bytes: Counter = new Counter({
    name: "skiplane_uplink_bytes_total",
    help: "Bytes of the messages to the parent.",
    registers: [registry],
    collect() {
      bytes.reset();
      bytes.inc(parent.sentBytes);
    },
  });
}
