import type { CalibrationResult } from "../calibration/calibrate.js";
import type { Runtime } from "../model/model.js";
import { counted, percent } from "../wording.js";

export function note(message: string): void {
  process.stderr.write(`${message}\n`);
}

export function warn(message: string): void {
  note(`warning: ${message}`);
}

/** Prints a command's result: one line of JSON, or a table of names and values. */
export function printResult(json: boolean | undefined, result: object, table: [string, string][]): void {
  const width = Math.max(...table.map(([name]) => name.length));
  const lines = json ? [JSON.stringify(result)] : table.map(([name, value]) => `${name.padEnd(width)}  ${value}`);
  process.stdout.write(`${lines.join("\n")}\n`);
}

export function score(share: number): string {
  return `${(100 * share).toFixed(2)}%`;
}

export function depth(meanLayer: number, layers: number): string {
  return `${meanLayer.toFixed(2)} of ${layers}`;
}

export function describeRuntime(
  { device, instructionSet, threads }: Pick<Runtime, "device" | "instructionSet" | "threads">,
  precision: string,
): string {
  return [device, instructionSet, ...(device === "cpu" ? [counted(threads, "thread")] : []), precision].join(", ");
}

export function describeCalibration({ guaranteed, agreement, method, rows, quotas }: CalibrationResult): string {
  const basis = `${method}, ${counted(rows, "row")}`;
  if (quotas) return `exits of ${quotas.map(score).join(", ")} by layer, with no guarantee (${basis})`;
  if (guaranteed) return `${percent(agreement)} agreement with full depth (${basis})`;
  return `too few rows for ${percent(agreement)} agreement (${basis}); runs at full depth`;
}

export function shortcutLines({
  shortcuts,
  lambda,
}: Pick<CalibrationResult, "shortcuts" | "lambda">): [string, string][] {
  if (!shortcuts) return [];
  const lines: [string, string][] = [
    ["Shortcuts' agreement", shortcuts.map(({ precisionAt1 }) => score(precisionAt1)).join(" ")],
    ["Shortcuts' r2", shortcuts.map(({ r2 }) => r2.toFixed(3)).join(" ")],
  ];
  return lambda === undefined ? lines : [...lines, ["Lambda", lambda.toFixed(4)]];
}
