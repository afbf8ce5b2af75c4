// Who has which rows, when one process plays every part.
import { createHash } from "node:crypto";
import { type Data, labelledRowsOf, type Row } from "../data/rows.js";
import { SkiplaneError } from "../errors.js";
import { HOLD_BACK } from "../training/defaults.js";
import { holdBackCount, shuffled } from "../training/sampling.js";
import { counted, show } from "../wording.js";
import { FEDERATION_DEFAULTS } from "./defaults.js";
import type { CheckedOptions } from "./options.js";
import { groupedBy, packGroups, splitByDirichlet, splitEvenly } from "./splits.js";

/** Rows to split, or each client's own under its name. */
export type FederatedData = Data<Row> | { clients: readonly { name?: string; rows: readonly Row[] }[] };

export interface Client {
  name: string;
  rows: Row[];
}

export interface Division {
  clients: Client[];
  /** The server's. */
  heldBack: Row[];
}

const refuse = (message: string): SkiplaneError => new SkiplaneError("INVALID_ARGUMENT", message);
const numbered = (rows: Row[], index: number): Client => ({ name: `client ${index}`, rows });

/** A plain random draw, as on one machine; but a small set spares its share too, so that each round has a score. */
function holdBack(rows: readonly Row[], seed: number, options: CheckedOptions): { places: Set<number>; own: Row[] } {
  if (options.validation) return { places: new Set(), own: labelledRowsOf(options.validation) };
  const usual = holdBackCount(rows.length, options.agreement, options.holdBack);
  const count = usual === 0 && options.holdBack !== 0 ? Math.ceil(HOLD_BACK.share * rows.length) : usual;
  if (count >= rows.length)
    throw refuse(`Holding back ${count} of ${counted(rows.length, "row")} leaves none to train on. Hold back fewer.`);
  const places = shuffled([...rows.keys()], seed, 0).slice(0, count);
  return { places: new Set(places), own: places.map((place) => rows[place]) };
}

function ownerOf({ client }: Row): string {
  if (typeof client === "string") return client;
  throw refuse(`To split by a column, each row needs its \`client\` as a string, but one has ${show(client)}.`);
}

function split(rows: Row[], seed: number, options: CheckedOptions): Client[] {
  const { clients = FEDERATION_DEFAULTS.clients, alpha = FEDERATION_DEFAULTS.alpha } = options;
  const implied = options.alpha !== undefined ? "dirichlet" : rows[0].client !== undefined ? "column" : "even";
  const kind = options.split ?? implied;
  if (kind === "even") return splitEvenly(rows, clients, seed).map(numbered);
  if (kind === "dirichlet") return splitByDirichlet(rows, clients, alpha, seed).map(numbered);
  const groups = groupedBy(rows, ownerOf);
  if ((options.clients ?? groups.size) !== groups.size) return packGroups([...groups.values()], clients).map(numbered);
  return [...groups].map(([name, own]) => ({ name, rows: own }));
}

function separateClients(given: unknown, options: CheckedOptions): Client[] {
  if (!Array.isArray(given) || given.length === 0)
    throw refuse(`Expected \`clients\` to be a list of { name?, rows }, got ${show(given)}.`);
  if (options.split || options.alpha || (options.clients ?? given.length) !== given.length)
    throw refuse(`The rows come as ${counted(given.length, "client")} already. Leave out the split and the count.`);
  return given.map((data, index) => {
    const client = numbered(labelledRowsOf(data), index);
    return typeof data.name === "string" ? { ...client, name: data.name } : client;
  });
}

/** Separate clients keep the order of their rows, and with none held back have exactly those that they came with. */
export function divideRows(data: FederatedData, seed: number, options: CheckedOptions): Division {
  if (!(data instanceof Object && "clients" in data)) {
    const rows = labelledRowsOf(data);
    const { places, own } = holdBack(rows, seed, options);
    const kept = rows.filter((_, place) => !places.has(place));
    return { clients: split(kept, seed, options), heldBack: own };
  }
  const given = separateClients(data.clients, options);
  const pooled = given.flatMap(({ rows }) => rows);
  const { places, own } = holdBack(pooled, seed, options);
  let place = 0;
  const clients = given.map(({ name, rows }) => ({ name, rows: rows.filter(() => !places.has(place++)) }));
  const emptied = clients.find(({ rows }) => rows.length === 0);
  if (emptied) throw refuse(`Every row of ${show(emptied.name)} was held back. Hold back fewer, or give it more.`);
  return { clients, heldBack: own };
}

/** Of the rows as they were given, so that none has to be encoded. An image's file counts by its path. */
export function fingerprintOf({ clients, heldBack }: Division): string {
  const hash = createHash("sha256");
  for (const rows of [heldBack, ...clients.map((client) => client.rows)]) {
    hash.update(`${rows.length};`);
    for (const { text, pair, label, image = "" } of rows)
      hash.update(JSON.stringify([text, pair, label])).update(image);
  }
  return hash.digest("hex");
}
