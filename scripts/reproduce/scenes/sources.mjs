// The scenes' objects: MNIST's digits (LeCun, Cortes and Burges) and CIFAR-10's pictures (Krizhevsky, Nair and Hinton).
import { readdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import sharp from "sharp";
import { readDataFile } from "../../bench/datasets.mjs";
import { run } from "../../support/process.mjs";
import { installEnvironment } from "../../support/python.mjs";
import { SOURCE_SIDE } from "./scenes.mjs";

/**
 * @import { Options } from "../../bench/sides.mjs"
 * @import { Source } from "./scenes.mjs"
 */

const DIGIT_SIDE = 28;
const VEHICLES = ["airplane", "automobile", "ship", "truck"];

/**
 * @param {Options} options
 * @returns {Source[]}
 */
function readDigits({ data }) {
  const greys = gunzipSync(readDataFile(data, "mnist", "t10k-images-idx3-ubyte.gz")).subarray(16);
  const labels = gunzipSync(readDataFile(data, "mnist", "t10k-labels-idx1-ubyte.gz")).subarray(8);
  const margin = (SOURCE_SIDE - DIGIT_SIDE) / 2;
  return Array.from(labels, (label, index) => {
    const pixels = new Uint8Array(SOURCE_SIDE * SOURCE_SIDE * 3);
    for (let at = 0; at < DIGIT_SIDE ** 2; at++) {
      const start = 3 * ((margin + Math.floor(at / DIGIT_SIDE)) * SOURCE_SIDE + margin + (at % DIGIT_SIDE));
      pixels[start] = pixels[start + 1] = pixels[start + 2] = greys[index * DIGIT_SIDE ** 2 + at];
    }
    return { thing: String(label), pixels };
  });
}

/**
 * The archive has a folder of images for each class. They are too few to learn ten classes from, so there are two.
 * @param {Options} options
 */
async function readPictures({ data, scratch }) {
  const [archive, folder] = [join(scratch, "cifar10.zip"), join(scratch, "cifar10")];
  await writeFile(archive, readDataFile(data, "cifar10", "test_3000.zip"));
  await run(await installEnvironment("peers"), ["-m", "zipfile", "--extract", archive, folder]);
  /** @type {Source[]} */
  const sources = [];
  for (const name of (await readdir(folder)).sort()) {
    const thing = VEHICLES.includes(name) ? "vehicle" : "animal";
    for (const file of (await readdir(join(folder, name))).sort())
      sources.push({
        thing,
        pixels: await sharp(join(folder, name, file))
          .raw()
          .toBuffer(),
      });
  }
  return sources;
}

/** @param {Options} options */
export async function readSources(options) {
  return [...readDigits(options), ...(await readPictures(options))];
}
