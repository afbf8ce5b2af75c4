// For fine-tune.mjs, in a process of its own: three steps of LoRA, one on a long chat. Prints their cost as JSON.
import { Decoder, Trainer } from "skiplane";

const [model, out, tokens, checkpoints] = process.argv.slice(2);
const counting = Array.from({ length: Number(tokens) }, (_, index) => index + 1).join(", ");
const rows = [
  ["Count.", counting],
  ["When does the ferry leave?", "At five past seven."],
  ["What colour is it?", "Grey, with a red funnel."],
].map(([question, answer]) => ({
  messages: [
    { role: "user", content: question },
    { role: "assistant", content: answer },
  ],
}));

const decoder = await Decoder.load(model, { device: "cpu", onWarning: () => {} });
let peakBytes = 0;
const { parameters } = await new Trainer(decoder, {
  out,
  epochs: 1,
  batchSize: 1,
  maxLength: Number(tokens),
  precision: "f32",
  checkpointActivations: checkpoints === "true",
  // The last report comes before the save, so this is the peak of the steps.
  onProgress: () => {
    peakBytes = process.resourceUsage().maxRSS * 1024;
  },
}).fit(rows);
decoder.dispose();
console.log(JSON.stringify({ peakBytes, parameters }));
