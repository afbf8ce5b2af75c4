/** Runs calls one after another, whether or not the earlier ones fail. */
export class Queue {
  private last: Promise<unknown> = Promise.resolve();

  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.last.then(work);
    // It must not keep the result alive.
    this.last = result.then(
      () => {},
      () => {},
    );
    return result;
  }
}
