// Folders that hold a trained decoder until it is saved. None outlives the process, unless that is killed.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { explainFileError } from "../errors.js";

const folders = new Set<string>();

function removeAll(): void {
  for (const folder of folders) removePrivateFolder(folder);
}

export function makePrivateFolder(): string {
  try {
    const folder = mkdtempSync(join(tmpdir(), "skiplane-trained-"));
    if (folders.size === 0) process.once("exit", removeAll);
    folders.add(folder);
    return folder;
  } catch (error) {
    throw explainFileError(error, `make a folder in ${tmpdir()}`);
  }
}

/** Does nothing for any other path. */
export function removePrivateFolder(path: string): void {
  if (!folders.delete(path)) return;
  if (folders.size === 0) process.off("exit", removeAll);
  rmSync(path, { recursive: true, force: true });
}
