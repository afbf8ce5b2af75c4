import { SkiplaneError } from "../../errors.js";
import { counted } from "../../wording.js";
import { withDecoder } from "../decoder-session.js";
import { printResult, score } from "../output.js";
import { readRows, tableRequest } from "../session.js";
import type { CalibrateFlags } from "./calibrate.js";
import { calibrateGsop, calibrateHiDivDrop, calibratePruneSid } from "./calibrate-reducer.js";

/** `own` are the options of gsop or hidivdrop. */
export async function calibrateDecoder(model: string, path: string, flags: CalibrateFlags, own: object): Promise<void> {
  const { out, layers } = flags;
  const method: string = flags.method ?? "linear-shortcuts";
  if (!(out === undefined ? ["easd", "prunesid", "hidivdrop"] : ["linear-shortcuts", "gsop"]).includes(method)) {
    throw new SkiplaneError(
      "INVALID_ARGUMENT",
      "For a decoder, expected --method linear-shortcuts or gsop with --out DIR, or --method easd, prunesid or hidivdrop without.",
    );
  }
  if (flags.reduce !== undefined || flags.reduceAfter)
    throw new SkiplaneError("INVALID_ARGUMENT", "A decoder is calibrated without a reducer. Leave out --reduce.");
  if (method === "prunesid") return calibratePruneSid(model, path, flags);
  if (method === "gsop" && out !== undefined) return calibrateGsop(model, path, out, flags, own);
  if (method === "hidivdrop") return calibrateHiDivDrop(model, path, flags, own);
  const texts = (await readRows(path, tableRequest(flags, false))).rows.map(({ text = "" }) => text);
  await withDecoder(model, flags, async (decoder) => {
    if (out === undefined) {
      const cut = texts.map((text) => ({ tokens: decoder.tokenize(text).slice(0, decoder.contextLength) }));
      const entropy = await decoder.entropyThreshold(cut.filter(({ tokens }) => tokens.length > 0));
      return printResult(flags.json, { method, entropy }, [["Use", `--speculate easd:entropy=${entropy.toFixed(3)}`]]);
    }
    const result = await decoder.fitShortcuts(texts, out, { layers });
    printResult(flags.json, { method, ...result }, [
      ["Fitted on", counted(result.tokens, "token")],
      ...result.layers.map(({ layer, agreement }): [string, string] => [
        `Agreement from layer ${layer}`,
        score(agreement),
      ]),
      ["Saved to", out],
    ]);
  });
}
