import type { Aggregator } from "../protocol.js";

/** The plain mean of the clients whose mean exit reaches the layer. If none does, it keeps its weights. */
export const exitBased: Aggregator = { weight: ({ meanLayer }, layer) => Number(meanLayer >= layer) };
