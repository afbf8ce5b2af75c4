import { BEST_LIBRARY } from "../support/cuda.js";
import { CPU } from "../support/engine.js";
import { testHiDivDrop } from "../support/hidivdrop.js";

testHiDivDrop({ ...CPU, device: "cuda", library: BEST_LIBRARY }, { brief: true });
