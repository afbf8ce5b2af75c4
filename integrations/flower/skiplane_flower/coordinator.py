"""A `skiplane coordinate` process, which gives the orders, checks and sums the updates, and saves each round."""

import json
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

STAMP = {"format": "skiplane-exchange", "version": 1}


@dataclass(frozen=True)
class Errand:
    """One site's part in a round."""

    site: str
    client: int
    order: str
    parcel: Path
    # Where its report and update go.
    inbox: Path


@dataclass(frozen=True)
class Round:
    number: int
    # Of the whole run, whether or not this round draws them.
    sites: list[str]
    timeout: float
    errands: list[Errand]


class Coordinator:
    def __init__(self, requests: IO[str], answers: IO[str]) -> None:
        self._requests = requests
        self._answers = answers

    def rounds(self) -> Iterator[Round]:
        """Each must be answered by `finish_round`. They end when the process does."""
        for line in self._requests:
            request: dict[str, Any] = json.loads(line)
            if any(request.get(key) != value for key, value in STAMP.items()):
                raise RuntimeError("This app and the server's skiplane are of different releases.")
            errands = [errand_of(each) for each in request["errands"]]
            yield Round(request["round"], request["sites"], float(request["timeout"]), errands)

    def finish_round(self, failures: dict[int, str]) -> None:
        """`failures` says, by client, why an inbox is empty."""
        print(json.dumps({**STAMP, "failures": failures}), file=self._answers, flush=True)


def errand_of(given: dict[str, Any]) -> Errand:
    order = given["order"]
    return Errand(given["site"], order["client"], json.dumps(order), Path(given["parcel"]), Path(given["inbox"]))


def relay(log: IO[str]) -> None:
    """Flower streams what Python prints, and drops what a child does."""
    for line in log:
        print(line, end="", file=sys.stderr, flush=True)


@contextmanager
def start_coordinator(command: list[str], plan: str) -> Iterator[Coordinator]:
    """The process ends when its input closes, so it does not outlive this one."""
    pipe = subprocess.PIPE
    arguments = [*command, "coordinate", "--", plan]
    with subprocess.Popen(arguments, stdin=pipe, stdout=pipe, stderr=pipe, encoding="utf-8") as process:
        assert process.stdin and process.stdout and process.stderr
        logger = threading.Thread(target=relay, args=(process.stderr,), daemon=True)
        logger.start()
        try:
            yield Coordinator(process.stdout, process.stdin)
        finally:
            process.stdin.close()
            logger.join()
    if process.returncode != 0:
        raise RuntimeError(f"`skiplane coordinate` ended with status {process.returncode}.")
