// Makes the engine's pictures of images, and remembers the latest: a chat brings its images again with each turn.
import { subtle } from "node:crypto";
import type { Picture } from "../../../lib/vision.js";
import { throwIfAborted } from "../../errors.js";
import { bytesOf, type ImageSource, readPixels } from "../../images/decode.js";
import { cutTiles, type Framing, NEWLINE, patchesAlong, placesOf, tilingOf } from "../../images/tiling.js";
import { Queue } from "../../queue.js";
import type { PictureShape } from "./report.js";

/** The engine's limit, for the layouts of a prompt together. */
export const MOST_PATCHES = 16_384;
/** Of pixels. It is three prompts of the most patches. */
const REMEMBERED_BYTES = 32 << 20;

export interface PreparedPicture extends Picture {
  /** Of the file's bytes. */
  hash: string;
  /** Those in the layout. */
  patches: number;
  shape: PictureShape;
}

export class Pictures {
  /** By hash, the least recently used first. */
  private readonly remembered = new Map<string, PreparedPicture>();
  /** One at a time, however many calls overlap: a decoded image may take hundreds of megabytes. */
  private readonly queue = new Queue();

  constructor(
    /** Stands for an image in a prompt. */
    readonly token: number,
    readonly framing: Framing,
  ) {}

  async prepare(image: ImageSource, signal?: AbortSignal): Promise<PreparedPicture> {
    throwIfAborted(signal);
    const bytes = await bytesOf(image);
    const hash = await hashOf(bytes);
    return (
      this.recall(hash) ?? this.queue.inTurn(async () => this.recall(hash) ?? this.make(image, bytes, hash, signal))
    );
  }

  forget(): void {
    this.remembered.clear();
  }

  private async make(
    image: ImageSource,
    bytes: Uint8Array,
    hash: string,
    signal?: AbortSignal,
  ): Promise<PreparedPicture> {
    throwIfAborted(signal);
    const { framing } = this;
    const whole = await readPixels(image, bytes, signal);
    const tiling = tilingOf(whole, framing);
    return this.remember({
      hash,
      pixels: await cutTiles(whole, tiling, framing, signal),
      layout: tiling.layout,
      patches: tiling.layout.filter((entry) => entry !== NEWLINE).length,
      shape: {
        width: whole.width,
        height: whole.height,
        side: patchesAlong(framing),
        tiles: placesOf(tiling, framing),
      },
    });
  }

  private recall(hash: string): PreparedPicture | undefined {
    const picture = this.remembered.get(hash);
    return picture && this.remember(picture);
  }

  private remember(picture: PreparedPicture): PreparedPicture {
    this.remembered.delete(picture.hash);
    this.remembered.set(picture.hash, picture);
    let bytes = [...this.remembered.values()].reduce((sum, { pixels }) => sum + pixels.length, 0);
    for (const { hash, pixels } of this.remembered.values()) {
      if (bytes <= REMEMBERED_BYTES) break;
      this.remembered.delete(hash);
      bytes -= pixels.length;
    }
    return picture;
  }
}

/** `subtle` works off the event loop, and refuses shared memory. */
async function hashOf(bytes: Uint8Array): Promise<string> {
  const own = bytes.buffer instanceof SharedArrayBuffer ? new Uint8Array(bytes) : bytes;
  return Buffer.from(await subtle.digest("SHA-256", own)).toString("hex");
}
