import { Counter, exponentialBuckets, Histogram, type Registry } from "prom-client";
import { addGauge } from "../gauge.js";
import type { Outcome } from "../relay/rows.js";
import type { BatchObserver } from "./batcher.js";
import type { DriftMonitor } from "./drift.js";

/** Gives [layers] counts to add to. They are plain numbers, because one changes for every row. */
function countsByLayer(registry: Registry, layers: number, name: string, help: string): number[] {
  const counts = new Array<number>(layers).fill(0);
  const collect = (): void => {
    counter.reset();
    for (const [index, count] of counts.entries()) counter.inc({ layer: index + 1 }, count);
  };
  const counter: Counter = new Counter({ name, help, labelNames: ["layer"], registers: [registry], collect });
  return counts;
}

/** The observer leaves a row that goes on uncounted; `countRow` is for when this node answers it after all. */
export function batchMetrics(
  registry: Registry,
  layers: number,
): { observer: BatchObserver<Outcome>; countRow(layer: number): void } {
  const registers = [registry];
  const exits = countsByLayer(registry, layers, "skiplane_rows_total", "Rows answered, by exit layer.");
  const runs = countsByLayer(registry, layers, "skiplane_layer_runs_total", "Times that a layer ran.");
  const tokens = countsByLayer(registry, layers, "skiplane_layer_tokens_total", "Tokens that a layer ran.");
  const batchRows = new Histogram({
    name: "skiplane_batch_rows",
    help: "Rows admitted together.",
    buckets: exponentialBuckets(1, 2, 10),
    registers,
  });
  const truncatedRows = new Counter({
    name: "skiplane_truncated_rows_total",
    help: "Rows cut to the maximum length.",
    registers,
  });
  const abandonedRows = new Counter({
    name: "skiplane_abandoned_rows_total",
    help: "Rows never run because their client left.",
    registers,
  });
  const countRow = (layer: number): void => {
    exits[layer - 1]++;
  };
  const observer: BatchObserver<Outcome> = {
    onBatch(rows, truncated) {
      batchRows.observe(rows);
      truncatedRows.inc(truncated);
    },
    onLayers(rowsPerLayer) {
      rowsPerLayer.forEach((count, index) => {
        runs[index] += Number(count > 0);
        tokens[index] += count;
      });
    },
    onAnswer({ layer, carried }) {
      if (!carried) countRow(layer);
    },
    onAbandoned: (rows) => abandonedRows.inc(rows),
  };
  return { observer, countRow };
}

export function addDriftGauges(registry: Registry, drift: DriftMonitor): void {
  const alarm = "1 while exit depths differ from the calibration's.";
  const gap = "The last window's largest gap from the calibration, in the share of rows that left by a layer.";
  addGauge(registry, "skiplane_exit_drift", alarm, () => Number(drift.isDrifting));
  addGauge(registry, "skiplane_exit_drift_gap", gap, () => drift.gap);
  addGauge(registry, "skiplane_exit_drift_limit", "The gap that raises the alarm.", () => drift.limit);
}
