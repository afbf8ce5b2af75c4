// `calibrate` for the reducers of a decoder that sees.
import { searchOptionsSchema } from "../../decoder/vision/gsop/search.js";
import { analysisOptionsSchema, type LayerFindings } from "../../decoder/vision/hidivdrop/analysis.js";
import { readQuestions } from "../../decoder/vision/questions.js";
import { measureRichness } from "../../decoder/vision/richness.js";
import { validate } from "../../validation.js";
import { counted, percent } from "../../wording.js";
import { withDecoder } from "../decoder-session.js";
import { printResult } from "../output.js";
import { withProgress } from "../progress.js";
import type { CalibrateFlags } from "./calibrate.js";

export async function calibrateGsop(
  model: string,
  path: string,
  out: string,
  flags: CalibrateFlags,
  given: object,
): Promise<void> {
  const options = validate(searchOptionsSchema, given, "options");
  const rows = await readQuestions(path, true);
  await withDecoder(model, flags, async (decoder) => {
    const result = await withProgress("operation", (update) =>
      decoder.searchOperations(rows, out, {
        ...options,
        onProgress: ({ ordered, operations, evaluations }) =>
          update(ordered, operations, `${counted(evaluations, "evaluation")} of the rows`),
      }),
    );
    printResult(flags.json, { method: "gsop", ...result }, [
      ["Searched on", counted(result.rows, "row")],
      ["Operations", `${result.operations}, of which ${result.free} cost nothing`],
      [`Dense ${options.score}`, result.denseScore.toPrecision(4)],
      ...result.budgets.map(({ keep, score }): [string, string] => [
        `At ${percent(Number(keep.toFixed(3)))} of the FLOPs`,
        score.toPrecision(4),
      ]),
      ["Use", `--reduce gsop:KEEP,order=${out}`],
    ]);
  });
}

function describeLayer({ layer, visual, text, cross, score, ilvas }: LayerFindings): [string, string] {
  const figures = Object.entries({ visual, text, cross, score, ilvas }).map(([name, value]) =>
    value === null ? "" : `${name} ${value.toFixed(4)}`,
  );
  return [`Layer ${layer}`, figures.join("  ").trimEnd()];
}

export async function calibrateHiDivDrop(
  model: string,
  path: string,
  flags: CalibrateFlags,
  given: object,
): Promise<void> {
  const options = validate(analysisOptionsSchema, given, "options");
  const rows = await readQuestions(path, true);
  await withDecoder(model, flags, async (decoder) => {
    const result = await withProgress("reading", (update) =>
      decoder.analyseLayers(rows, { ...options, onProgress: ({ done, passes }) => update(done, passes, "measuring") }),
    );
    const { inject, exit, filters, leastKeep } = result;
    printResult(flags.json, { method: "hidivdrop", ...result }, [
      ["Measured on", counted(result.rows, "row")],
      ...result.layers.map(describeLayer),
      ["Least KEEP", String(Math.ceil(1000 * leastKeep) / 1000)],
      ["Train with", `--reduce hidivdrop:KEEP,inject=${inject},exit=${exit},filters=${filters.join("+") || "none"}`],
    ]);
  });
}

export async function calibratePruneSid(model: string, path: string, flags: CalibrateFlags): Promise<void> {
  const rows = await readQuestions(path, false);
  await withDecoder(model, flags, async (decoder) => {
    const richness = await withProgress("image", (update) =>
      measureRichness(decoder, rows, (done) => update(done, rows.length, "measuring")),
    );
    printResult(flags.json, { method: "prunesid", rows: rows.length, richness }, [
      ["Use", `--reduce prunesid:KEEP,dynamic=true,richness=${richness.toPrecision(4)}`],
    ]);
  });
}
