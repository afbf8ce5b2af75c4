import type { Aggregator } from "../protocol.js";

/** Under a schedule without patience, the clients count alike. */
export const patienceConscious: Aggregator = { weight: ({ patience = 1 }) => patience };
