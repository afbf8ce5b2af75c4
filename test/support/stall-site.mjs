// Loaded into every Node process of a run. The site that is given client 2's order for round 2 says so, and hangs.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

if (process.argv[2] === "site") {
  const { round, client } = JSON.parse(readFileSync(join(process.argv.at(-1), "order.json"), "utf8"));
  if (round === 2 && client === 2) {
    writeFileSync(process.env.STALLED, "");
    await new Promise((resolve) => setTimeout(resolve, 300_000));
  }
}
