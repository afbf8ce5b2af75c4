import { createHash, timingSafeEqual } from "node:crypto";
import { SkiplaneError } from "../errors.js";

/** Digests have one length, so comparing them reveals neither the key's bytes nor its length. */
function digest(text: string): Buffer {
  return createHash("sha256").update(text).digest();
}

export function checkKey(key: string, name: string): void {
  if (/^[!-~]+$/.test(key)) return;
  const fault = key === "" ? "it is empty" : "it has other characters";
  throw new SkiplaneError("INVALID_ARGUMENT", `Expected ${name} to be printable ASCII without spaces, but ${fault}.`);
}

/** Gives the test of an Authorization header. */
export function keyCheck(key: string): (authorization: string | undefined) => boolean {
  checkKey(key, "the key");
  const expected = digest(key);
  return (authorization = "") => timingSafeEqual(digest(/^Bearer +(\S+)$/i.exec(authorization)?.[1] ?? ""), expected);
}
