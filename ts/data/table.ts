import { SkiplaneError } from "../errors.js";
import { type ColumnRequest, chooseColumns, type Positions, type Role } from "./columns.js";
import { detectFormat, type Format } from "./format.js";
import { type Heading, splitHeading } from "./header.js";
import { columnNameTest } from "./names.js";
import { profileColumns } from "./profile.js";
import { delimitedRecords, type FileRecord, jsonRecords, lineRecords } from "./records.js";
import type { Column, Columns, Row, SkippedRow } from "./rows.js";
import { openSource, type Source } from "./source.js";

const ROLES = ["text", "pair", "label"] as const;
/** Without labels to find, this many records are enough to guess from. */
const FEWEST_SAMPLED = 200;

export interface TableRequest extends ColumnRequest {
  header?: boolean;
}

/** How a file was understood. */
export interface Layout {
  format: Format["name"];
  header: boolean;
  /** By name where the file has names, else by number. */
  columns: Columns;
  /** The columns that were guessed, not given. */
  guessed: Role[];
}

/** A row of the file, or why it is not one. Its label is empty unless labels were asked for. */
export type Entry = { line: number; row: Row } | SkippedRow;

export interface Table {
  name: string;
  layout: Layout;
  /** Lines above the header. */
  preamble: SkippedRow[];
  /** The file's rows in order, a few hundred at a time. The file closes when the loop ends. */
  entries: AsyncIterable<Entry[]>;
}

function toEntry({ line, fields, problem }: FileRecord, positions: Positions, width: number, names?: string[]): Entry {
  if (problem) return { line, reason: problem };
  // An unquoted delimiter has shifted the columns.
  if (fields.slice(width).some((cell) => cell.trim() !== "")) {
    return { line, reason: `${fields.length} fields where ${width} were expected` };
  }
  if (names?.every((name, i) => name === fields[i]?.trim())) return { line, reason: "repeats the header" };
  const row: Row = { text: fields[positions.text] ?? "", label: fields[positions.label ?? -1]?.trim() ?? "" };
  if (positions.pair !== undefined) row.pair = fields[positions.pair] ?? "";
  if (positions.client !== undefined) row.client = fields[positions.client]?.trim() ?? "";
  return { line, row };
}

async function takeSample(batches: AsyncIterator<FileRecord[]>, wanted: number): Promise<FileRecord[]> {
  const records: FileRecord[] = [];
  while (records.length < wanted) {
    const next = await batches.next();
    if (next.done) break;
    for (const record of next.value) records.push(record);
  }
  return records;
}

function describeLayout(format: Format, { names }: Heading, positions: Positions, request: TableRequest): Layout {
  const columnAt = (position: number): Column => {
    const name = names?.[position];
    return name && names.indexOf(name) === names.lastIndexOf(name) ? name : position + 1;
  };
  const columns: Columns = { text: columnAt(positions.text) };
  if (positions.pair !== undefined) columns.pair = columnAt(positions.pair);
  if (positions.label !== undefined) columns.label = columnAt(positions.label);
  const guessed = ROLES.filter((role) => role in columns && request[role] === undefined && format.name !== "lines");
  return { format: format.name, header: "delimiter" in format && names !== undefined, columns, guessed };
}

async function readTable(source: Source, request: TableRequest): Promise<Table> {
  const { hint, needsLabel, header } = request;
  const isColumnName = columnNameTest([request.client, ...ROLES.flatMap((role) => [request[role], hint?.[role]])]);
  const hintNumbers = Object.values(hint ?? {}).filter((column) => typeof column === "number");
  const format = detectFormat(source, {
    table: needsLabel || header === true || ROLES.some((role) => request[role] !== undefined),
    unnamedColumns: Math.max(0, ...hintNumbers),
    isColumnName,
  });

  const keys: string[] = [];
  const delimited = "delimiter" in format;
  let batches: AsyncGenerator<FileRecord[]>;
  if (delimited) batches = delimitedRecords(source, format);
  else batches = format.name === "jsonl" ? jsonRecords(source, keys) : lineRecords(source);
  // Labels are told by how their values repeat, which the start of a sorted file hides.
  const wanted = needsLabel ? Infinity : source.extent === "paused" ? 1 + Number(delimited) : FEWEST_SAMPLED;
  const sample = await takeSample(batches, wanted);
  let heading: Heading = { preamble: [], width: 1, body: sample };
  if (delimited) heading = splitHeading(sample, isColumnName, header);
  if (format.name === "jsonl") heading = { ...heading, names: [...keys], width: keys.length };
  if (heading.width === 0) {
    throw new SkiplaneError(
      "INVALID_DATA",
      `${source.name} has no row with any fields. Check that it is the right file.`,
    );
  }

  const profiles = profileColumns(heading.body, heading.width);
  const positions = chooseColumns({ source: source.name, names: heading.names, profiles }, request);
  const convert = (records: FileRecord[]): Entry[] =>
    records.map((record) => {
      if (!delimited) return toEntry(record, positions, Infinity);
      return toEntry(record, positions, heading.width, heading.width > 1 ? heading.names : undefined);
    });
  async function* entries(): AsyncGenerator<Entry[]> {
    try {
      yield convert(heading.body);
      for await (const records of batches) yield convert(records);
    } finally {
      source.close();
    }
  }
  return {
    name: source.name,
    layout: describeLayout(format, heading, positions, request),
    preamble: heading.preamble.map(({ line }) => ({ line, reason: "above the header" })),
    entries: entries(),
  };
}

/** Opens a file, or standard input for "-". Without labels it streams, in constant memory. */
export async function openTable(path: string, request: TableRequest): Promise<Table> {
  const source = await openSource(path);
  try {
    if (source.extent === "whole" && source.sample.trim() === "") {
      throw new SkiplaneError("INVALID_DATA", `Expected rows of text, but ${source.name} is empty.`);
    }
    return await readTable(source, request);
  } catch (error) {
    source.close();
    throw error;
  }
}
