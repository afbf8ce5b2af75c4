import type { Aggregator } from "../protocol.js";

export const exitConscious: Aggregator = { weight: ({ meanLayer }) => meanLayer };
