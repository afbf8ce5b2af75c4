import { createRequire } from "node:module";
import { Command } from "commander";
import { calibrate } from "./declarations/calibrate.js";
import { devices } from "./declarations/devices.js";
import { distill } from "./declarations/distill.js";
import { evaluate } from "./declarations/evaluate.js";
import { federate } from "./declarations/federate.js";
import { generate } from "./declarations/generate.js";
import { predict } from "./declarations/predict.js";
import { serve } from "./declarations/serve.js";
import { coordinate, site } from "./declarations/sites.js";
import { train } from "./declarations/train.js";

const COMMANDS = [train, federate, predict, evaluate, calibrate, generate, distill, serve, coordinate, site, devices];

export function buildProgram(): Command {
  const { version, description } = createRequire(import.meta.url)("../../package.json");
  const program = new Command("skiplane").description(description).version(version).exitOverride();
  const examples = COMMANDS.map(({ name, purpose, example, declare }) => {
    const line = `  skiplane ${name} ${example}`;
    const command = program.command(name).description(purpose).addHelpText("after", `\nExample:\n${line}`);
    declare(command.option("--json", "print the result as JSON"));
    return line;
  });
  return program.addHelpText("after", `\nExamples:\n${examples.join("\n")}`);
}
