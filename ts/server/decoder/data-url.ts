import { dataOf, isDataUrl } from "../../images/data-url.js";
import { show } from "../../wording.js";
import { FieldRefusal } from "./errors.js";

/** The only way for a request to bring an image. The result is bytes, so it can never be taken for a path. */
export function bytesOfDataUrl(url: unknown, field: string): Uint8Array {
  if (!isDataUrl(url)) {
    const expected = `Expected ${field} to be a data URL such as "data:image/png;base64,...", got ${show(url)}`;
    throw new FieldRefusal(field, `${expected}. This server fetches nothing.`);
  }
  const bytes = dataOf(url);
  if (!bytes) throw new FieldRefusal(field, `The data of ${field} is not in base64.`);
  return bytes;
}
