// Usage: node scripts/setup.mjs STEP...
// Installs the dependencies, then runs the steps in order. Each is quick when its result is current.
import { buildAddon, buildDist, buildHostProgram } from "./support/build.mjs";
import { buildCuda, IS_CUDA_PLATFORM } from "./support/cuda.mjs";
import { installDependencies } from "./support/dependencies.mjs";
import { main, select } from "./support/process.mjs";
import { downloadDecoders, downloadModel, installEnvironment } from "./support/python.mjs";

/** @type {Record<string, () => Promise<unknown>>} */
const STEPS = {
  model: downloadModel,
  decoders: downloadDecoders,
  flower: () => installEnvironment("flower"),
  dist: buildDist,
  addon: buildAddon,
  "kernel-tests": () => buildHostProgram("kernel-tests"),
  "method-tests": () => buildHostProgram("method-tests"),
  "kernel-bench": () => buildHostProgram("kernel-bench"),
  cuda: () => buildCuda("skiplane_cuda"),
  "cuda-tests": async () => IS_CUDA_PLATFORM && buildCuda("cuda-tests"),
};

await main(async () => {
  const steps = select(STEPS, process.argv.slice(2));
  await installDependencies();
  for (const [, step] of steps) await step();
});
