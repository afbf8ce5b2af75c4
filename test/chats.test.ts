// From a file of chats to the tokens that are learnt.
import { readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import fc from "fast-check";
import sharp from "sharp";
import { describe, expect, test } from "vitest";
import { vocabularyOfFolder } from "../ts/decoder/text/open.js";
import { readChats, SkiplaneError } from "../ts/index.js";
import { exampleOf, examplesOf, rowsOf, sequencesOf } from "../ts/tuning/examples.js";
import { splitIntoParts } from "../ts/tuning/parts.js";
import { fixture } from "./support/fixtures.js";
import { asking, LLAVAS, openLlava, SQUARE, WIDE } from "./support/llavas.js";
import { patchJson, scratchCopy, scratchFile } from "./support/scratch.js";
import { failure } from "./support/toy.js";

const user = (content) => ({ role: "user", content });
const assistant = (content) => ({ role: "assistant", content });
const text = (words) => ({ type: "text", text: words });
const fileOf = (...rows) => scratchFile("chats.jsonl", rows.map((row) => JSON.stringify(row)).join("\n"));

describe("files", () => {
  const [human, gpt] = ["human", "gpt"].map((from) => (value) => ({ from, value }));

  test.each([
    { messages: [user([{ type: "image", image: "a.png" }, text("Q")]), assistant("A")] },
    { messages: [user([{ type: "image", path: "a.png", text: null }, text("Q")]), assistant("A")] },
    { messages: [user([{ type: "image_url", image_url: { url: "a.png" } }, text("Q")]), assistant("A")] },
    { messages: [user([{ type: "image", text: null }, text("Q")]), assistant("A")], images: ["a.png"] },
    { messages: [user("<image>Q"), assistant("A")], images: ["a.png"], id: 7 },
    { conversations: [human("<image>\nQ"), gpt("A")], image: "a.png" },
    { prompt: "Q", completion: "A", image: "./a.png" },
    { prompt: [user("Q")], completion: [assistant("A")], images: [{ path: "a.png" }] },
    { question: "Q", answer: "A", image: "a.png" },
  ])("%j", async (record) => {
    const path = fileOf(record);
    const messages = [asking("Q", join(dirname(path), "a.png")), assistant("A")];
    expect(await readChats(path)).toEqual([{ messages, place: `line 1 of ${path}` }]);
  });

  test("prompts alone, tools, data URLs, a byte-order mark and CRLF", async () => {
    const records = [
      { prompt: "Q", image: null },
      { turns: ["Q", "R"] },
      { instruction: "Add", input: "1 2", output: 3, system: "S", tools: [{ name: "add" }] },
      { prompt: "Q<image>R", image: `data:image/png;base64,${btoa("bytes")}` },
    ];
    const path = scratchFile(
      "chats.jsonl",
      `\uFEFF${records.map((each) => JSON.stringify(each)).join("\r\n\r\n")}\r\n`,
    );
    expect(await readChats(path)).toMatchObject([
      { messages: [user("Q")] },
      { messages: [user("Q")], followUps: ["R"], place: `line 3 of ${path}` },
      {
        messages: [{ role: "system", content: "S" }, user("Add\n\n1 2"), assistant("3")],
        templateVariables: { tools: [{ name: "add" }] },
      },
      { messages: [user([text("Q"), { type: "image", image: Buffer.from("bytes") }, text("R")])] },
    ]);
  });

  test("one JSON array", async () => {
    const path = scratchFile("chats.json", JSON.stringify([{ conversations: [human("Q"), gpt("A")] }], null, 2));
    expect(await readChats(path)).toEqual([{ messages: [user("Q"), assistant("A")], place: `row 1 of ${path}` }]);
  });

  test.each([
    ["{oops", /a JSON object/],
    [{ text: "Q" }, /the key "messages"/],
    [{ messages: [] }, /a list of messages/],
    [{ messages: [{ content: "Q" }] }, /a message such as/],
    [{ messages: [user(null)] }, /content of the user's turn/],
    [{ messages: [user([{ type: "audio" }])] }, /a part with/],
    [{ messages: [user([{ type: "image" }])] }, /1 image part for 0 images/],
    [{ prompt: "<image><image>", image: "a.png" }, /2 <image> marks for 1 image/],
    [{ prompt: "Q", image: "https://example.invalid/a.png" }, /Nothing is fetched/],
    [{ prompt: "Q", image: "data:image/png;base64,%%" }, /in base64/],
  ])("%j is refused with its line", async (record, message) => {
    const line = typeof record === "string" ? record : JSON.stringify(record);
    const reading = readChats(scratchFile("chats.jsonl", `{"prompt":"Q"}\n\n${line}`));
    await expect(reading).rejects.toEqual(failure("INVALID_DATA", new RegExp(`^In line 3 of .*${message.source}`)));
  });

  test("any JSON is read or refused", async () => {
    const path = scratchFile("chats.jsonl", "");
    const keys = "messages conversations prompt completion turns image images role content type text url".split(" ");
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { depthSize: "small" },
        fc.constantFrom(null, 1, true, "", "user", "image", "text", "<image>"),
        fc.array(tie("value"), { maxLength: 2 }),
        fc.dictionary(fc.constantFrom(...keys), tie("value"), { maxKeys: 4 }),
      ),
    }));
    const record = fc.dictionary(fc.constantFrom(...keys.slice(0, 7)), value, { minKeys: 1, maxKeys: 3 });
    const property = fc.asyncProperty(record, async (each) => {
      writeFileSync(path, JSON.stringify(each));
      const outcome = await readChats(path).catch((error) => error);
      expect(outcome instanceof SkiplaneError || outcome[0].messages.length > 0).toBe(true);
    });
    await fc.assert(property, { seed: 1, numRuns: 300 });
  });
});

/** Stands in for a model that has this vocabulary, and this template or none. */
async function speaking(name, template?) {
  const folder = scratchCopy(fixture(`vocabularies/${name}`));
  patchJson(join(folder, "tokenizer_config.json"), { chat_template: template });
  return { parts: { vocabulary: await vocabularyOfFolder(folder), config: { positions: 9999, vocabulary: 9999 } } };
}

/** Each run of learnt tokens, with all that comes before it. */
function answersOf(sequences) {
  return sequences.flatMap(({ tokens, answers }) =>
    [...answers.join("").matchAll(/1+/g)].map(({ index, 0: run }) => ({
      before: [...tokens.slice(0, index)],
      learnt: [...tokens.slice(index, index + run.length)],
    })),
  );
}

describe("what is learnt", () => {
  const each = (body) => `{% for m in messages %}${body}{% endfor %}`;
  const opening = (words) => `{% if add_generation_prompt %}${words}{% endif %}`;
  const closed = each("{{ m.role + '\\n' + m.content + eos_token + '\\n' }}");
  /** With the answer as each spells it. */
  const TEMPLATES = {
    plain: [closed + opening("{{ 'assistant\\n' }}"), (words) => words],
    trimming: [
      each("[{{ m.role }}] {{ m.content | trim }}{{ eos_token }}") + opening("[assistant]"),
      (words) => ` ${words.trim()}`,
    ],
    // The prompt ends inside a word, so a token would span the boundary.
    joining: [each("{{ m.role }} t{{ m.content }}{{ eos_token }}") + opening("assistant t"), (words) => words],
    unended: [each("{{ m.role }}: {{ m.content }} ") + opening("assistant:"), (words) => ` ${words}`.trimEnd()],
    // As Qwen3: only the last answer has its reasoning.
    forgetting: [
      each("{{ m.role }}:{% if loop.last and m.role == 'assistant' %}(hm){% endif %}{{ m.content }}{{ eos_token }}") +
        opening("assistant:"),
      (words) => `(hm)${words}`,
    ],
    // As Mistral's system turn: a text that moves to the last turn, if that is the user's.
    moving: [
      each(
        "{% if m.role == 'user' %}[{{ 'S' if loop.last }}{{ m.content }}]{% else %} {{ m.content + eos_token }}{% endif %}",
      ),
      (words) => ` ${words}`,
    ],
    // As DeepSeek-R1: the prompt begins the answer in a way that no finished turn shows.
    beginning: [closed + opening("{{ 'assistant\\n(hm)' }}"), (words) => words],
  };
  const words = fc.array(fc.constantFrom("he", "the", " ", "\n", "ferry", "7", "é", "$&", "!"), { maxLength: 4 });
  const rounds = fc.array(fc.tuple(words, words), { minLength: 1, maxLength: 4 });

  describe.each(["smollm2", "llama2", "gemma3"])("%s", (name) => {
    test.each(Object.keys(TEMPLATES))(
      "under a %s template: each answer and its end, after its prompt",
      async (kind) => {
        const [template, spelled] = TEMPLATES[kind];
        const model = await speaking(name, template);
        const { vocabulary } = model.parts;
        const property = fc.property(rounds, (pairs) => {
          const messages = pairs.flatMap(([asked, said]) => [user(asked.join("")), assistant(said.join(""))]);
          const found = answersOf(sequencesOf(model, { messages }));
          expect(found.map(({ before, learnt }) => [before, vocabulary.decode(learnt), learnt.at(-1)])).toEqual(
            pairs.map(([, said], round) => [
              vocabulary.encodeChat(messages.slice(0, 2 * round + 1)),
              spelled(said.join("")),
              vocabulary.stopTokens[0],
            ]),
          );
        });
        fc.assert(property, { seed: 1, numRuns: 40 });
      },
    );
  });

  const CHAT = [user("one"), assistant("two"), user("three"), assistant("four")];

  test("a chat stays whole if each prompt goes on from the last answer", async () => {
    const counts = [];
    for (const kind of ["plain", "unended", "forgetting"])
      counts.push(sequencesOf(await speaking("smollm2", TEMPLATES[kind][0]), { messages: CHAT }).length);
    expect(counts).toEqual([1, 2, 2]);
  });

  test("without a template, the texts are joined and each answer ends the text", async () => {
    const model = await speaking("llama2");
    const { vocabulary } = model.parts;
    const found = answersOf(sequencesOf(model, { messages: CHAT }));
    const prompts = ["one", "onetwo</s>three"].map((prompt) => vocabulary.encode(prompt, { addSpecial: true }));
    expect(found.map(({ before }) => before)).toEqual(prompts);
    expect(found.map(({ learnt }) => [vocabulary.decode(learnt), learnt.at(-1)])).toEqual([
      ["two", 2],
      ["four", 2],
    ]);
  });

  test.each(Object.keys(LLAVAS))("%s: a picture stands where generate puts it", async (name) => {
    const decoder = await openLlava(LLAVAS[name]);
    const messages = [asking("What?", WIDE), assistant("a"), asking("And <image>?", SQUARE), assistant("b")];
    const { examples } = await examplesOf(decoder.model, { messages });
    const prompts = [1, 3].map((length) => messages.slice(0, length));
    expect(answersOf(examples).map(({ before }) => before)).toEqual(prompts.map((prompt) => decoder.tokenize(prompt)));
    const last = examples.at(-1);
    expect(last.pictures.map(({ at }) => last.tokens[at])).toEqual(
      new Array(2).fill(decoder.model.parts.pictures.token),
    );
    const { promptTokens } = await decoder.generate(prompts[1], { maxTokens: 1 });
    expect(rowsOf(last) - answersOf(examples)[1].learnt.length).toBe(promptTokens);
  });

  test("a long chat is cut to its last learnt token that fits", async () => {
    const { model } = await openLlava(LLAVAS.siglip);
    const row = { messages: [asking("What?", WIDE), assistant("a cat"), asking("And?", SQUARE), assistant("a dog")] };
    const whole = await exampleOf(model, row);
    // The row at which each token ends, with 36 patches a picture.
    const ends = [...whole.tokens.keys()].map(
      (at) => at + 1 + 35 * whole.pictures.filter((each) => each.at <= at).length,
    );
    for (let maxLength = 2; maxLength <= rowsOf(whole); maxLength += maxLength + 3 > rowsOf(whole) ? 1 : 3) {
      const length = 1 + ends.findLastIndex((end, at) => end <= maxLength && whole.answers[at]);
      const start = {
        tokens: whole.tokens.slice(0, length),
        answers: whole.answers.slice(0, length),
        pictures: whole.pictures.filter(({ at }) => at < length).map(({ at }) => ({ at })),
      };
      const expected = { examples: length > 0 ? [start] : [], isCut: maxLength < rowsOf(whole) };
      expect(await examplesOf(model, row, { maxLength })).toMatchObject(expected);
    }
  });

  test("a PPM file gives the pixels of its PNG, and a failure names the row", async () => {
    const { model } = await openLlava();
    const { data, info } = await sharp(WIDE).removeAlpha().raw().toBuffer({ resolveWithObject: true });
    const ppm = Buffer.concat([Buffer.from(`P6\n${info.width} ${info.height}\n255\n`), data]);
    const of = (image) => exampleOf(model, { messages: [asking("What?", image), assistant("a")], place: "line 4" });
    expect(await of(ppm)).toEqual(await of(readFileSync(WIDE)));
    await expect(of(ppm.subarray(0, -1))).rejects.toEqual(failure("INVALID_DATA", /^In line 4: .* damaged/));
  });

  test("parts keep the order, and the budget unless one example is over it", () => {
    const property = fc.property(fc.array(fc.integer({ min: 2, max: 30 })), (lengths) => {
      const examples = lengths.map((length) => ({ tokens: new Int32Array(length), pictures: [] }));
      const parts = splitIntoParts(examples, rowsOf, 20);
      const sizes = parts.map((part) => part.reduce((sum, example) => sum + example.tokens.length, 0));
      expect(parts.flat()).toEqual(examples);
      expect(parts.every((part, at) => part.length === 1 || sizes[at] <= 20)).toBe(true);
      expect(parts.slice(1).every((part, at) => sizes[at] + part[0].tokens.length > 20)).toBe(true);
    });
    fc.assert(property, { seed: 1 });
  });
});
