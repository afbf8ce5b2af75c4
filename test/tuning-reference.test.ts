import { CPU } from "./support/engine.js";
import { testTuningAgainstReferences } from "./support/tuning-references.js";

testTuningAgainstReferences(CPU);
