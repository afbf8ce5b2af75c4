// The Hugging Face folder that a decoder is saved as, and the way back from the engine's tensors to that folder's.
import type { StoredTensor, StoredTensors } from "../../../lib/decoding.js";
import { ELEMENT_BYTES, elementCount, floatBytes, type TensorStream } from "../../files/safetensors.js";
import { PROCESSOR_FILES } from "../../images/framing.js";
import { CONFIG_FILE } from "../../model/config.js";
import { VOCABULARY_FILES } from "../text/open.js";
import type { FoundTensor } from "./tensors.js";

/** Beside the weights and config.json. */
export const COMPANION_FILES = [
  ...VOCABULARY_FILES.filter((name) => name !== CONFIG_FILE),
  ...PROCESSOR_FILES,
  "tokenizer.model",
];

export interface Blueprint {
  /** The text of config.json. */
  config: string;
  /** By name, those of `COMPANION_FILES` that it has. */
  companions: Map<string, string | Uint8Array>;
  /** By name. One that a safetensors file holds already has its `pieces`. */
  tensors: Map<string, FoundTensor & Partial<Pick<TensorStream, "pieces">>>;
  /** Where each of the engine's tensors lies among those. A tower's names start with "tower.". */
  places: StoredTensors;
}

/** The engine's side of a save. */
export interface Weights {
  isChanged(name: string): boolean;
  read(name: string): Promise<Float32Array>;
}

/** The rows of the engine's tensor `name`, from `first`, that `piece` gave. */
interface Share {
  name: string;
  first: number;
  piece: StoredTensor;
}

const rowsTaken = ({ pick, rows }: StoredTensor): number => pick?.length ?? rows;
const placeOf = ({ path, offset }: StoredTensor | FoundTensor): string => `${offset} ${path}`;

/** Whether the embedding and the head are one tensor of the file. */
export function isTied(tensors: StoredTensors): boolean {
  return placeOf(tensors["embedding.token"][0]) === placeOf(tensors["head.weight"][0]);
}

function sharesByPlace(places: StoredTensors): Map<string, Share[]> {
  const shares = new Map<string, Share[]>();
  for (const [name, pieces] of Object.entries(places)) {
    if (name === "embedding.token" && isTied(places)) continue;
    let first = 0;
    for (const piece of pieces) {
      shares.set(placeOf(piece), [...(shares.get(placeOf(piece)) ?? []), { name, first, piece }]);
      first += rowsTaken(piece);
    }
  }
  return shares;
}

/** Undoes what loading does to a piece. */
function putBack(
  values: Float32Array,
  { pick, rows, columns, transposed, plusOne }: StoredTensor,
  whole: Float32Array,
): void {
  const stored = plusOne ? values.map((value) => value - 1) : values;
  for (let index = 0; index < stored.length / columns; index++) {
    const [row, line] = [pick?.[index] ?? index, stored.subarray(index * columns, (index + 1) * columns)];
    if (transposed) for (let column = 0; column < columns; column++) whole[column * rows + row] = line[column];
    else whole.set(line, row * columns);
  }
}

async function* assemble(shares: readonly Share[], count: number, weights: Weights): AsyncGenerator<Uint8Array> {
  let whole: Float32Array | undefined;
  for (const { name, first, piece } of shares) {
    const { columns, pick, transposed, plusOne } = piece;
    const values = (await weights.read(name)).subarray(first * columns, (first + rowsTaken(piece)) * columns);
    // An embedding may take gigabytes, and needs no copy.
    const isWhole = !pick && !transposed && !plusOne;
    whole ??= isWhole ? values : new Float32Array(count);
    if (!isWhole) putBack(values, piece, whole);
  }
  if (whole) yield floatBytes(whole);
}

/** A tensor that training left alone keeps its bytes. The others are in f32, in which no update is rounded away. */
export function tensorsToSave({ tensors, places }: Blueprint, weights?: Weights): Map<string, TensorStream> {
  const sharesAt = sharesByPlace(places);
  const streams = [...tensors].map(([name, tensor]): [string, TensorStream] => {
    const { shape, pieces } = tensor;
    const count = elementCount(shape);
    const shares = (count > 0 && sharesAt.get(placeOf(tensor))) || [];
    if (!weights || (pieces && !shares.some((share) => weights.isChanged(share.name))))
      return [name, tensor as TensorStream];
    return [name, { type: "F32", shape, pieces: () => assemble(shares, count, weights) }];
  });
  // The widest first, so that each is aligned for readers that map the file.
  return new Map(streams.toSorted(([, a], [, b]) => ELEMENT_BYTES[b.type] - ELEMENT_BYTES[a.type]));
}
