// The part of Python's pickle protocol 2 that `torch.save` writes. Nothing is looked up or called: a name and a call
// become plain records, for the caller to recognise or refuse.

/** `module.name`. */
export class PickledName {
  constructor(readonly name: string) {}
}

export class PickledCall {
  constructor(
    readonly name: string,
    readonly args: unknown,
  ) {}
}

/** Stands for something that is kept outside the pickle. */
export class PersistentId {
  constructor(readonly id: unknown) {}
}

class Unpickler {
  private at = 0;
  private stack: unknown[] = [];
  /** The stacks that marks have set aside. */
  private readonly marked: unknown[][] = [];
  private readonly memo = new Map<number, unknown>();

  constructor(private readonly bytes: Buffer) {}

  read(): unknown {
    for (let code = this.number(1); code !== 0x2e; code = this.number(1)) {
      const value = this.perform(code);
      if (value !== undefined) this.stack.push(value);
    }
    return this.pop(1)[0];
  }

  /** Returns what the opcode pushes, if anything. The comments are its name in Python's `pickletools`. */
  private perform(code: number): unknown {
    switch (code) {
      case 0x80: // PROTO
        return void this.take(1);
      case 0x28: // MARK
        this.marked.push(this.stack);
        this.stack = [];
        return undefined;
      case 0x71: // BINPUT
      case 0x72: // LONG_BINPUT
        return void this.memo.set(this.number(code === 0x71 ? 1 : 4), this.stack.at(-1));
      case 0x68: // BINGET
      case 0x6a: // LONG_BINGET
        return this.memo.get(this.number(code === 0x68 ? 1 : 4)) ?? null;
      case 0x4e: // NONE
        return null;
      case 0x88: // NEWTRUE
      case 0x89: // NEWFALSE
        return code === 0x88;
      case 0x4b: // BININT1
      case 0x4d: // BININT2
        return this.number(code === 0x4b ? 1 : 2);
      case 0x4a: // BININT
      case 0x8a: {
        // LONG1
        const digits = this.take(code === 0x4a ? 4 : this.number(1));
        return digits.length === 0 ? 0 : digits.readIntLE(0, digits.length);
      }
      case 0x58: // BINUNICODE
        return this.take(this.number(4)).toString();
      case 0x29: // EMPTY_TUPLE
        return [];
      case 0x85: // TUPLE1
      case 0x86: // TUPLE2
      case 0x87: // TUPLE3
        return this.pop(code - 0x84);
      case 0x74: // TUPLE
        return this.popToMark();
      case 0x7d: // EMPTY_DICT
        return new Map();
      case 0x73: // SETITEM
      case 0x75: // SETITEMS
        return this.setItems(code === 0x73 ? this.pop(2) : this.popToMark());
      case 0x63: // GLOBAL
        return new PickledName(`${this.line()}.${this.line()}`);
      case 0x52: {
        // REDUCE
        const [called, args] = this.pop(2);
        if (!(called instanceof PickledName)) throw new Error("its pickle calls something that has no name");
        return called.name === "collections.OrderedDict" ? new Map() : new PickledCall(called.name, args);
      }
      case 0x62: // BUILD, which gives a state dict its modules' versions
        return void this.pop(1);
      case 0x51: // BINPERSID
        return new PersistentId(this.pop(1)[0]);
      default:
        throw new Error(`its pickle has the opcode 0x${code.toString(16)}, which plain tensors do not need`);
    }
  }

  private take(length: number): Buffer {
    if (length < 0 || this.at + length > this.bytes.length) throw new Error("its pickle ends too soon");
    this.at += length;
    return this.bytes.subarray(this.at - length, this.at);
  }

  private number(length: number): number {
    return this.take(length).readUIntLE(0, length);
  }

  private line(): string {
    const text = this.take(this.bytes.indexOf("\n", this.at) - this.at).toString();
    this.take(1);
    return text;
  }

  private pop(count: number): unknown[] {
    if (this.stack.length < count) throw new Error("its pickle takes more values than it has made");
    return this.stack.splice(-count);
  }

  private popToMark(): unknown[] {
    const [items, below] = [this.stack, this.marked.pop()];
    if (!below) throw new Error("its pickle lacks a mark");
    this.stack = below;
    return items;
  }

  private setItems(items: unknown[]): undefined {
    const target = this.stack.at(-1);
    if (!(target instanceof Map)) throw new Error("its pickle puts items in something that is no dictionary");
    for (let at = 0; at < items.length; at += 2) target.set(items[at], items[at + 1]);
    return undefined;
  }
}

/** Tuples become arrays, and dictionaries maps. An error's message completes a sentence about the file. */
export function unpickle(bytes: Buffer): unknown {
  return new Unpickler(bytes).read();
}
