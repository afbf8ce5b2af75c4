// The lessons that wait to be learnt. Each has a ticket for every use that it has left, and steps draw tickets.
import { randomIndex } from "../training/sampling.js";

export interface Lesson {
  /** The engine's name for it. */
  number: number;
  /** All of them, and those that are learnt. */
  rows: number;
  tokens: number;
}

export class LessonPool {
  /** Of the lessons that are held. */
  rows = 0;
  /** The tokens of all the tickets. */
  owed = 0;
  private readonly tickets: { lesson: Lesson; uses: number }[] = [];
  private draws = 0;

  constructor(
    private readonly reuse: number,
    private readonly seed: number,
  ) {}

  add(lesson: Lesson): void {
    const shared = { lesson, uses: this.reuse };
    for (let use = 0; use < this.reuse; use++) this.tickets.push(shared);
    this.rows += lesson.rows;
    this.owed += this.reuse * lesson.tokens;
  }

  /** Lessons with that many tokens, or all that there are. The `spent` ones have left the pool. */
  draw(tokens: number): { batch: Lesson[]; spent: Lesson[] } {
    const { tickets } = this;
    const [batch, spent]: Lesson[][] = [[], []];
    for (const before = this.owed; before - this.owed < tokens && tickets.length > 0; tickets.pop()) {
      const index = randomIndex(tickets.length, this.seed, this.draws++);
      const ticket = tickets[index];
      tickets[index] = tickets[tickets.length - 1];
      batch.push(ticket.lesson);
      this.owed -= ticket.lesson.tokens;
      if (--ticket.uses > 0) continue;
      spent.push(ticket.lesson);
      this.rows -= ticket.lesson.rows;
    }
    return { batch, spent };
  }
}
