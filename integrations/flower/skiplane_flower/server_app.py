"""The server. Its run config is described in pyproject.toml."""

import shlex

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from .coordinator import start_coordinator
from .strategy import federate

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    if not config["plan"]:
        raise ValueError("""Name the plan, as in --run-config 'plan="/srv/plan.json"'.""")
    with start_coordinator(shlex.split(str(config["server-command"])), str(config["plan"])) as coordinator:
        federate(grid, coordinator, float(config["wait"]))
