import { SkiplaneError } from "../errors.js";
import { counted, show, showList } from "../wording.js";
import { LABEL_NAMES, PAIR_NAMES, plainName, TEXT_NAMES } from "./names.js";
import { isCategorical, isProse, type Profile } from "./profile.js";
import type { Column, Columns } from "./rows.js";

export type Role = keyof Columns;

/** Positions in a record, from 0. */
export type Positions = Partial<Record<Role | "client", number>> & { text: number };

export interface TableShape {
  source: string;
  names?: string[];
  profiles: Profile[];
}

export interface ColumnRequest extends Partial<Columns> {
  client?: Column;
  needsLabel: boolean;
  /** The columns that a model was trained on. */
  hint?: Columns;
}

function inventory({ names, profiles }: TableShape): string {
  return names
    ? `its columns are ${showList(names, 30)}`
    : `it has ${counted(profiles.length, "column")} and no header`;
}

function positionByName({ names = [] }: TableShape, name: string): number | undefined {
  const exact = names.indexOf(name);
  const position = exact >= 0 ? exact : names.findIndex((candidate) => plainName(candidate) === plainName(name));
  return position >= 0 ? position : undefined;
}

/** A name wins over a number, so "1" is the column called 1 if there is one. */
function find(table: TableShape, column: Column): number | undefined {
  const named = typeof column === "string" ? positionByName(table, column) : undefined;
  const number = /^\d+$/.test(String(column)) ? Number(column) : 0;
  return named ?? (number >= 1 && number <= table.profiles.length ? number - 1 : undefined);
}

function findRequested(table: TableShape, role: keyof Positions, column: Column | undefined): number | undefined {
  if (column === undefined) return undefined;
  const position = find(table, column);
  if (position === undefined) {
    throw new SkiplaneError(
      "COLUMN_NOT_FOUND",
      `There is no ${role} column ${show(column)} in ${table.source}; ${inventory(table)}. ` +
        `Give ${table.names ? "one of those names, or " : ""}a column's number, counted from 1.`,
    );
  }
  if (table.names && typeof column === "string" && table.names.lastIndexOf(column) > position) {
    throw new SkiplaneError(
      "COLUMN_NOT_FOUND",
      `${table.source} has two columns ${show(column)}. Give the number of one.`,
    );
  }
  return position;
}

/** Numbers carry over only to a file that also has no header, and has room for all of them. */
function usableHint(table: TableShape, hint: Columns | undefined): Partial<Positions> {
  if (!hint) return {};
  const [text, pair, label] = [hint.text, hint.pair, hint.label].map((column) =>
    column === undefined ? undefined : find(table, column),
  );
  if (typeof hint.text === "string") return { text, pair, label };
  const fits = !table.names && text !== undefined && label !== undefined && !table.profiles[text].numeric;
  return fits && (hint.pair === undefined || pair !== undefined) ? { text, pair, label } : {};
}

function byKnownName(table: TableShape, known: readonly string[], free: Profile[]): number | undefined {
  const positions = known.map((name) => positionByName(table, name));
  return positions.find((position) => free.some(({ index }) => index === position));
}

function guessTexts(table: TableShape, free: Profile[], wantsPair: boolean | undefined): (number | undefined)[] {
  if (wantsPair !== false) {
    for (const names of PAIR_NAMES) {
      const positions = names.map((name) => byKnownName(table, [name], free));
      if (!positions.includes(undefined)) return positions;
    }
  }
  const named = byKnownName(
    table,
    TEXT_NAMES,
    free.filter(({ numeric }) => !numeric),
  );
  const prose = free.filter(isProse);
  // With nothing else but a label, two columns of prose are a pair: a title and a story, or a premise and a claim.
  const onlyTwo = wantsPair ?? (named === undefined && table.profiles.length <= 3);
  if (prose.length === 2 && onlyTwo) return prose.map(({ index }) => index);
  const words = free.filter(({ numeric }) => !numeric || table.profiles.length === 1);
  return [named ?? words.toSorted((a, b) => b.meanLength - a.meanLength)[0]?.index];
}

/** Completes a request by guessing: first from the hint, then from the columns' names, then from their values. */
export function chooseColumns(table: TableShape, request: ColumnRequest): Positions {
  let text = findRequested(table, "text", request.text);
  let pair = findRequested(table, "pair", request.pair);
  let label = findRequested(table, "label", request.label);
  const client = findRequested(table, "client", request.client);
  const given = [text, pair, label].filter((position) => position !== undefined);
  if (new Set(given).size < given.length) {
    throw new SkiplaneError("INVALID_ARGUMENT", "Expected text, pair and label to be different columns. Change one.");
  }
  const free = (): Profile[] => table.profiles.filter(({ index }) => ![text, pair, label, client].includes(index));
  const ifFree = (position?: number): number | undefined => free().find(({ index }) => index === position)?.index;

  const hinted = usableHint(table, request.hint);
  if (text === undefined || text === hinted.text) {
    text ??= ifFree(hinted.text);
    if (text !== undefined) pair ??= ifFree(hinted.pair);
  }
  if (table.profiles.length > 1) label ??= ifFree(hinted.label) ?? byKnownName(table, LABEL_NAMES, free());
  if (text === undefined) {
    const wantsPair = pair !== undefined ? false : request.hint && request.hint.pair !== undefined;
    const [first, second] = guessTexts(table, free(), wantsPair);
    text = first;
    pair ??= second;
  }
  const rest = free().filter(({ filled }) => filled > 0);
  label ??= (rest.length === 1 ? rest[0] : rest.find(isCategorical))?.index;

  const missing = text === undefined ? "text" : request.needsLabel && label === undefined ? "label" : undefined;
  if (text === undefined || missing) {
    throw new SkiplaneError(
      "COLUMN_NOT_FOUND",
      `Cannot tell which column of ${table.source} holds the ${missing}; ${inventory(table)}. ` +
        (table.profiles.length > 1 ? `Name it with the ${missing} option (--${missing}).` : "Add a column for it."),
    );
  }
  return { text, pair, client, label: request.needsLabel ? label : undefined };
}
