// Chat templates. A template comes with a model and is a program, so its work is bounded.

import { createRequire } from "node:module";
import type * as Jinja from "@huggingface/jinja";
import { messageOf, SkiplaneError } from "../../errors.js";

/** A unit of work is a character that an expression gives. */
const MOST_WORK = 2 ** 28;
const LARGEST_VALUE = 2 ** 24;
const STEP_WORK = 1024;
const ITEM_WORK = 16;
/** As in Jinja's sandbox. */
const LONGEST_RANGE = 100_000;

let loaded: typeof Jinja | undefined;

function jinja(): typeof Jinja {
  loaded ??= createRequire(import.meta.url)("@huggingface/jinja") as typeof Jinja;
  return loaded;
}

function range(...bounds: number[]): number[] {
  const [start, stop, step = 1] = bounds.length === 1 ? [0, bounds[0]] : bounds;
  const length = Math.max(0, Math.ceil((stop - start) / step));
  if (!(length <= LONGEST_RANGE)) throw new Error(`a range may have at most ${LONGEST_RANGE} items`);
  return Array.from({ length }, (_, i) => start + i * step);
}

/** The library's own have a `range` without a limit. */
const GLOBALS = {
  ...{ true: true, false: false, none: null, True: true, False: false, None: null },
  range,
  raise_exception(message: string): never {
    throw new Error(message);
  },
  strftime_now: (format: string): string => new (jinja().Template)("{{ strftime_now(format) }}").render({ format }),
};

type Program = Jinja.Template["parsed"];

/** Adds the expressions that loops go over. A loop with a condition evaluates the left side alone. */
function collectLooped(node: unknown, looped: Set<unknown>): Set<unknown> {
  if (typeof node !== "object" || node === null) return looped;
  const { iterable } = node as { iterable?: { type: string; lhs?: unknown } };
  if (iterable) looped.add(iterable.type === "SelectExpression" ? iterable.lhs : iterable);
  for (const child of Object.values(node)) collectLooped(child, looped);
  return looped;
}

function runBounded(program: Program, looped: Set<unknown>, variables: Record<string, unknown>): string {
  const environment = new (jinja().Environment)();
  for (const [name, value] of Object.entries({ ...variables, ...GLOBALS })) environment.set(name, value);
  const interpreter = new (jinja().Interpreter)(environment);
  const evaluate = interpreter.evaluate.bind(interpreter);
  let work = 0;
  interpreter.evaluate = (statement, scope) => {
    const result = evaluate(statement, scope);
    const { value } = result;
    const items = Array.isArray(value) ? value.length : value instanceof Map ? value.size : 0;
    const size = typeof value === "string" ? value.length : ITEM_WORK * items;
    // A turn of a loop is a step even if its body is empty.
    work += size + STEP_WORK * (looped.has(statement) ? 1 + items : 1);
    if (size > LARGEST_VALUE || work > MOST_WORK) throw new Error("it takes too much work");
    return result;
  };
  return String(interpreter.run(program).value);
}

export class ChatTemplate {
  private template?: Jinja.Template;
  private looped?: Set<unknown>;

  /** `tokens` has the spellings of `bos_token` and the like. */
  constructor(
    private readonly source: string,
    private readonly tokens: Record<string, string>,
    private readonly path: string,
  ) {}

  render(messages: readonly unknown[], variables: Record<string, unknown> = {}): string {
    const { parsed } = this.parse();
    this.looped ??= collectLooped(parsed, new Set());
    try {
      const usual = { ...this.tokens, add_generation_prompt: true, tools: null, documents: null };
      return runBounded(parsed, this.looped, { ...usual, ...variables, messages });
    } catch (cause) {
      const problem = `The chat template in ${this.path} fails on these messages`;
      throw new SkiplaneError("INVALID_ARGUMENT", `${problem}: ${messageOf(cause).replace(/[.!]$/, "")}.`, { cause });
    }
  }

  private parse(): Jinja.Template {
    try {
      this.template ??= new (jinja().Template)(this.source);
      return this.template;
    } catch (cause) {
      const problem = `Cannot read the chat template in ${this.path} (${messageOf(cause)})`;
      throw new SkiplaneError("INVALID_MODEL", `${problem}. Give a plain prompt in place of messages.`, { cause });
    }
  }
}
