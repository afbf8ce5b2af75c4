import { BEST_LIBRARY } from "../support/cuda.js";
import { testTuningAgainstReferences } from "../support/tuning-references.js";

testTuningAgainstReferences({ device: "cuda", library: BEST_LIBRARY }, { brief: true });
