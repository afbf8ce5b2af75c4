import { mkdir, mkdtemp, open, readdir, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { withFileErrors } from "../errors.js";
import { ifPresent } from "./read.js";

export type Contents = string | Uint8Array | AsyncIterable<Uint8Array>;

const STAGING_PREFIX = ".skiplane-staging-";
const COMMITTED = ".skiplane-committed";
const REMOVAL_SUFFIX = ".removed";

async function writeDurably(path: string, contents: Contents): Promise<void> {
  const file = await open(path, "w");
  try {
    await writeFile(file, contents);
    await file.sync();
  } finally {
    await file.close();
  }
}

/** Where `replaceFile` keeps the new contents until they are whole. */
export function partialPath(path: string): string {
  return `${path}.partial`;
}

/** Leaves the old file or the new one, whole. */
export function replaceFile(path: string, contents: Contents): Promise<void> {
  return withFileErrors(`write ${path}`, async () => {
    await mkdir(dirname(path), { recursive: true });
    try {
      await writeDurably(partialPath(path), contents);
      await rename(partialPath(path), path);
    } finally {
      await rm(partialPath(path), { force: true });
    }
  });
}

export function isStaging(entry: string): boolean {
  return entry.startsWith(STAGING_PREFIX);
}

/** Completes a `replaceFiles` that has committed. Safe to repeat, and to run beside the writer. */
export async function finishReplacement(folder: string): Promise<void> {
  const committed = join(folder, COMMITTED);
  const entries = await ifPresent(committed, (path) => readdir(path));
  if (!entries) return;
  await withFileErrors(`finish the save in ${folder}`, async () => {
    for (const entry of entries) {
      if (entry.endsWith(REMOVAL_SUFFIX)) {
        await rm(join(folder, entry.slice(0, -REMOVAL_SUFFIX.length)), { force: true });
      } else {
        await ifPresent(join(committed, entry), (path) => rename(path, join(folder, entry)));
      }
    }
    await rm(committed, { recursive: true, force: true });
  });
}

/**
 * Replaces several files of a folder as one change; undefined contents remove a file. They are staged inside the
 * folder and committed by one rename, so the folder's other files stay, and it may be a mount point or a link.
 * Readers call `finishReplacement` first.
 */
export function replaceFiles(folder: string, files: Map<string, Contents | undefined>): Promise<void> {
  return withFileErrors(`write to ${folder}`, async () => {
    await mkdir(folder, { recursive: true });
    await finishReplacement(folder);
    for (const abandoned of (await readdir(folder)).filter(isStaging)) {
      await rm(join(folder, abandoned), { recursive: true, force: true });
    }
    const staging = await mkdtemp(join(folder, STAGING_PREFIX));
    try {
      for (const [name, contents] of files) {
        await writeDurably(join(staging, contents === undefined ? name + REMOVAL_SUFFIX : name), contents ?? "");
      }
      await rename(staging, join(folder, COMMITTED));
    } finally {
      await rm(staging, { recursive: true, force: true });
    }
    await finishReplacement(folder);
  });
}
