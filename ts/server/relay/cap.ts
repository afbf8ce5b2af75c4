// The serving rule of Kaplan et al., "Federated Learning for Collaborative Inference Systems: The Case of Early Exit
// Networks", for a stream: a node passes on its least sure rows, up to its uplink's rate.

/** A bucket of tokens that holds a second's rows, or one row if that is more. Times are in milliseconds. */
export class UplinkCap {
  private readonly capacity: number;
  private readonly windowLength: number;
  private tokens: number;
  private filledAt = 0;
  /** How sure the node was of each row offered since `windowStart`. */
  private window: number[] = [];
  private windowStart = -Infinity;
  /** The surest row that the last window would have had room for, had it known them all. */
  private threshold = Infinity;

  constructor(private readonly rowsPerSecond: number) {
    this.capacity = Math.max(1, rowsPerSecond);
    this.tokens = this.capacity;
    this.windowLength = (1000 * this.capacity) / rowsPerSecond;
  }

  /** How many of these rows, which come least sure first, may go up now. */
  take(sureness: readonly number[], now: number): number {
    this.tokens = Math.min(this.capacity, this.tokens + ((now - this.filledAt) * this.rowsPerSecond) / 1000);
    this.filledAt = now;
    this.remember(sureness, now);
    // Rows that come one by one would otherwise go up in the order of arrival. A full bucket has nothing to save for.
    const limit = this.tokens < this.capacity ? this.threshold : Infinity;
    const taken = Math.min(Math.floor(this.tokens), sureness.filter((value) => value <= limit).length);
    this.tokens -= taken;
    return taken;
  }

  private remember(sureness: readonly number[], now: number): void {
    const age = now - this.windowStart;
    if (age >= this.windowLength) {
      const hasBound = age < 2 * this.windowLength && this.window.length > this.capacity;
      this.threshold = hasBound ? Float64Array.from(this.window).sort()[Math.ceil(this.capacity) - 1] : Infinity;
      this.window = [];
      this.windowStart = now;
    }
    for (const value of sureness) this.window.push(value);
  }
}
