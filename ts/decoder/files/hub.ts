// Which of a hub model's files a decoder needs.

import { join } from "node:path";
import { SkiplaneError } from "../../errors.js";
import { statIfPresent } from "../../files/read.js";
import { PROCESSOR_FILES } from "../../images/framing.js";
import { CONFIG_FILE } from "../../model/config.js";
import { downloadWeights, fetchModel, type Snapshot } from "../../model/hub.js";
import { MANIFEST_FILE } from "../../model/manifest.js";
import { showList } from "../../wording.js";
import { VOCABULARY_FILES } from "../text/open.js";
import { readDecoderConfig } from "./folder.js";

const ggufFilesOf = ({ files }: Snapshot): string[] => files.filter((file) => /\.gguf$/i.test(file));

function notFound(name: string, lacked: string, others: string[]): SkiplaneError {
  const remedy = others.length > 0 ? `Name one of ${showList(others)}, as in ${name}/${others[0]}` : "Check the name";
  return new SkiplaneError("MODEL_NOT_FOUND", `The hub's ${name} has no ${lacked}. ${remedy}.`);
}

export function fetchFolder(name: string, signal?: AbortSignal): Promise<string> {
  const choose = async (snapshot: Snapshot): Promise<void> => {
    const others = ggufFilesOf(snapshot);
    if (others.length > 0 && !snapshot.files.some((file) => file.endsWith(".safetensors")))
      throw notFound(name, "safetensors", others);
    await snapshot.download([CONFIG_FILE, ...PROCESSOR_FILES]);
    await readDecoderConfig(snapshot.folder);
    await snapshot.download([...VOCABULARY_FILES, MANIFEST_FILE]);
    await downloadWeights(snapshot);
  };
  return fetchModel(name, signal, choose);
}

export async function fetchGguf(name: string, file: string, signal?: AbortSignal): Promise<string> {
  const choose = async (snapshot: Snapshot): Promise<void> => {
    if (!snapshot.files.includes(file)) throw notFound(name, file, ggufFilesOf(snapshot));
    await snapshot.download([file]);
  };
  const path = join(await fetchModel(name, signal, choose), file);
  if (await statIfPresent(path)) return path;
  throw new SkiplaneError(
    "MODEL_NOT_FOUND",
    `The cache has ${name} but not its ${file}. Check the name, the network and HF_HUB_OFFLINE.`,
  );
}
