// McMahan et al., "Communication-Efficient Learning of Deep Networks from Decentralized Data".
import type { Aggregator } from "../protocol.js";

export const fedAvg: Aggregator = { weight: ({ rows }) => rows };
