import { addComputeFlags, addRowFlags, DATA, type Declaration } from "../flags.js";

export const coordinate: Declaration = {
  name: "coordinate",
  purpose: "be the server of sites on other machines; the Flower app runs this",
  example: "plan.json",
  declare(command) {
    command
      .argument("<plan>", "a JSON file that names the model, the sites and the options")
      .action(async (path) => (await import("../commands/coordinate.js")).coordinate(path));
  },
};

export const site: Declaration = {
  name: "site",
  purpose: "train for one round at a site; the Flower app runs this",
  example: "tickets.csv exchange --text message --label team",
  declare(command) {
    command
      .argument("<data>", `labelled ${DATA}`)
      .argument("<folder>", "has the server's order and weights, and gains the report and the update")
      .action(async (data, folder, flags) => (await import("../commands/site.js")).site(data, folder, flags));
    addRowFlags(command);
    addComputeFlags(command);
  },
};
