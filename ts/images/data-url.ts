/** The media type does not count: clients often give a wrong one, and the bytes tell the format. */
const HEAD = /^data:[^,]{0,256};base64,/i;
const NOT_BASE64 = /[^\w+/=\s-]/;

export const isDataUrl = (url: unknown): url is string => typeof url === "string" && HEAD.test(url);

/** Nothing if its data is not in base64. */
export function dataOf(url: string): Uint8Array | undefined {
  const digits = url.replace(HEAD, "");
  return NOT_BASE64.test(digits) ? undefined : Buffer.from(digits, "base64");
}
