// One federation in a process of its own, so that the peak memory is its own. Prints JSON.
import { readFileSync } from "node:fs";
import { Classifier, Federation } from "skiplane";
import { MINILM } from "../support/paths.mjs";

const { labels, rows, options } = JSON.parse(readFileSync(0, "utf8"));
const model = await Classifier.fromPretrained(MINILM, { device: "cpu", threads: 1, labels, onWarning() {} });
const { rounds } = await new Federation(model, options).fit(rows);
model.dispose();
console.log(JSON.stringify({ updates: rounds[0].updates.length, peakBytes: 1024 * process.resourceUsage().maxRSS }));
