import {
  addComputeFlags,
  addDecoderFlags,
  addReducerFlags,
  type Declaration,
  exitOption,
  FOLDER,
  packingOption,
  parseNumber,
} from "../flags.js";

export const serve: Declaration = {
  name: "serve",
  purpose: "answer over HTTP: POST /classify, or OpenAI's API for a language model",
  example: "router --port 8000",
  declare(command) {
    command
      .argument("<model>", `${FOLDER}, or a decoder: a GGUF file, a Hugging Face folder or a hub name`)
      .addOption(exitOption())
      .optionsGroup("Listening:")
      .option("--host <address>", "(default: 127.0.0.1, which only this machine reaches)")
      .option("--port <n>", "0 picks a free one (default: 8000)", parseNumber)
      .option("--key-file <path>", "holds the bearer key that clients must send (default: $SKIPLANE_API_KEY, or none)")
      .optionsGroup("Limits:")
      .option(
        "--max-body-bytes <n>",
        "of one request (default: 1048576, or 33554432 for a model that sees)",
        parseNumber,
      )
      .option("--max-rows <n>", "of one request to a classifier (default: 1024)", parseNumber)
      .option("--max-sequences <n>", "that a decoder runs at once (default: 16)", parseNumber)
      .option(
        "--max-queue <n>",
        "a classifier's unanswered rows (default: 8192), or a decoder's waiting sequences (default: 256)",
        parseNumber,
      )
      .optionsGroup("Serving a classifier together with a parent:")
      .option("--layers <n>", "load and run only the first n layers (default: all)", parseNumber)
      .option("--parent <url>", "a server with more layers, for the unsure rows; its key is $SKIPLANE_PARENT_KEY")
      .option("--uplink <rows>", "the most rows a second that go to the parent (default: no limit)", parseNumber)
      .option("--parent-timeout <ms>", "after which this server answers by itself (default: 2000)", parseNumber)
      .action(async (model, flags) => (await import("../commands/serve.js")).serve(model, flags));
    addReducerFlags(command, true).addOption(packingOption());
    addDecoderFlags(command);
    addComputeFlags(command);
  },
};
