// Which tokens a draft can guess. A whole head would cost it more than the rest of its step.

/** A block has about 12 d * d weights, so a head of these rows for each of the d costs about as much. */
const ROWS_PER_WIDTH = 14;
const [FEWEST, MOST, GRAIN] = [4096, 32768, 1024];
/** Answers seldom have enough distinct tokens, and they borrow from their prompts. */
const PROMPT_WEIGHT = 0.25;

export function usualShortlist(width: number): number {
  return Math.min(MOST, Math.max(FEWEST, GRAIN * Math.round((ROWS_PER_WIDTH * width) / GRAIN)));
}

export class TokenCounts {
  private readonly counts: Float64Array;

  /** `always` lead every shortlist. */
  constructor(tokens: number, always: readonly number[]) {
    this.counts = new Float64Array(tokens);
    for (const token of always) this.counts[token] = Number.MAX_VALUE;
  }

  /** Each token counts once for a text, so that an answer which goes round and round counts for no more. */
  add(prompt: Iterable<number>, answer: Iterable<number>): void {
    for (const token of new Set(prompt)) this.counts[token] += PROMPT_WEIGHT;
    for (const token of new Set(answer)) this.counts[token] += 1;
  }

  /** In the order of their ids. Ties go to the lower id, since a vocabulary's early merges are its common ones. */
  commonest(size: number): Int32Array {
    const { counts } = this;
    return Int32Array.from(counts.keys())
      .sort((a, b) => counts[b] - counts[a] || a - b)
      .slice(0, size)
      .sort();
  }
}
