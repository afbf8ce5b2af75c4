// A carrier in another process: one line of JSON goes out for each round, and one comes back.
import { createInterface } from "node:readline";
import type { Readable, Writable } from "node:stream";
import * as z from "zod";
import { SkiplaneError } from "../../errors.js";
import { parseJson } from "../../files/read.js";
import { checkFormat, validate } from "../../validation.js";
import type { Carrier } from "./server.js";

export const EXCHANGE_STAMP = { format: "skiplane-exchange", version: 1 } as const;

const answerSchema = z.object({ failures: z.record(z.string(), z.string()) });

export function pipeCarrier(input: Readable, output: Writable): Carrier {
  const lines = createInterface({ input })[Symbol.asyncIterator]();
  return async (dispatch) => {
    output.write(`${JSON.stringify({ ...EXCHANGE_STAMP, ...dispatch })}\n`);
    const { done, value } = await lines.next();
    if (done) {
      throw new SkiplaneError(
        "ABORTED",
        `Stopped in round ${dispatch.round}. Set the option resume to go on from the last whole round.`,
      );
    }
    const answer = parseJson(value, "The carrier's answer");
    checkFormat(answer, EXCHANGE_STAMP.format, EXCHANGE_STAMP.version, "answer of the carrier");
    return validate(answerSchema, answer, "answer of the carrier").failures;
  };
}
