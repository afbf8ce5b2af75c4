// A model's layers run as a chain of nodes, through the addon.
import { expect } from "vitest";
import { joinRows, splitRows } from "../../ts/server/relay/rows.js";
import { batchOf, predict } from "./engine.js";
import { answersOf } from "./frozen.js";

/** Node i ends at `lasts[i]`. Each hop reverses the rows, as a server may reorder them. Resolves to the exit layers. */
export async function expectChainToMatch(model, sequences, lasts: number[], options): Promise<number[]> {
  const whole = await predict(model, sequences, options);
  const answers = { labels: [], scores: [], layers: [] };
  const rowsPerLayer = whole.rowsPerLayer.map(() => 0);
  let input = batchOf(sequences);
  let places = sequences.map((_, place) => place);
  for (const last of lasts) {
    const relayed = await model.relay(input, last, options);
    for (const [at, place] of places.entries()) {
      for (const key of Object.keys(answers)) answers[key][place] = relayed[key][at];
    }
    for (const [layer, rows] of relayed.rowsPerLayer.entries()) rowsPerLayer[layer] += rows;
    places = Array.from(relayed.goingOn, (at) => places[at]).reverse();
    if (places.length === 0) break;
    input = joinRows(splitRows(relayed.carried).reverse());
  }
  expect(answers).toEqual(answersOf(whole));
  expect(rowsPerLayer).toEqual(whole.rowsPerLayer);
  return answers.layers;
}
