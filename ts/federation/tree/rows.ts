// Which rows each node of a tree trains on.
import { readDataset } from "../../data/dataset.js";
import { type Columns, columnsOf, type Data, labelledRowsOf, type Row } from "../../data/rows.js";
import { SkiplaneError } from "../../errors.js";
import { shuffled } from "../../training/sampling.js";
import { counted, show } from "../../wording.js";
import type { Client } from "../clients.js";
import { apportion, type Tree } from "./topology.js";

type NodeRows = Client & { columns?: Columns };

const refuse = (message: string): SkiplaneError => new SkiplaneError("INVALID_ARGUMENT", message);

/** The nodes that have rows, in the tree's order. `data` is divided by their shares, and is empty if none has one. */
export async function dealToNodes(
  { nodes }: Tree,
  data: Data<Row>,
  seed: number,
  read: (file: string) => Promise<Data<Row>> = readDataset,
): Promise<NodeRows[]> {
  const shares = nodes.map(({ share = 0 }) => share);
  const isEmpty = Array.isArray(data) && data.length === 0;
  if (shares.some((share) => share > 0) === isEmpty) {
    throw refuse(
      isEmpty
        ? "The tree's nodes have shares, but there are no rows to divide. Give the data."
        : "No node of the tree has a share, so nobody would get these rows. Leave the data out, or give shares.",
    );
  }
  const pool = isEmpty ? [] : shuffled(labelledRowsOf(data), seed, -1);
  const counts = isEmpty ? shares : apportion(pool.length, shares);
  const clients: NodeRows[] = [];
  let dealt = 0;
  for (const [index, { name, share, file }] of nodes.entries()) {
    if (file !== undefined) {
      const own = await read(file);
      clients.push({ name, rows: labelledRowsOf(own), columns: columnsOf(own) });
    }
    if (!share) continue;
    if (counts[index] === 0)
      throw refuse(`The share of ${show(name)} comes to none of ${counted(pool.length, "row")}. Raise it.`);
    clients.push({ name, rows: pool.slice(dealt, dealt + counts[index]), columns: columnsOf(data) });
    dealt += counts[index];
  }
  return clients;
}
