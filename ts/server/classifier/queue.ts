import { queueFull } from "../refusal.js";

/** Characters of text and numbers of activations. It bounds the queue's memory where rows are few but long. */
const MOST_ELEMENTS = 1 << 26;

/** Counts the requests that are accepted and unanswered, whichever route they came by and wherever they wait. */
export class RowQueue {
  rows = 0;
  private elements = 0;

  constructor(private readonly mostRows: number) {}

  /** Keeps a request's place until `work` ends, or refuses it. */
  async hold<Answer>(rows: number, elements: number, work: () => Promise<Answer[]>): Promise<Answer[]> {
    if (rows === 0) return [];
    if (this.rows + rows > this.mostRows || this.elements > MOST_ELEMENTS) throw queueFull();
    this.rows += rows;
    this.elements += elements;
    try {
      return await work();
    } finally {
      this.rows -= rows;
      this.elements -= elements;
    }
  }
}
