"""Which SuperNode is which site. Flower numbers its nodes at random, so each new one is asked its name."""

import time
from logging import WARNING

from flwr.app import Message, MessageType, RecordDict
from flwr.common.logger import log
from flwr.serverapp import Grid

from . import wire
from .post import POLL_SECONDS, ask

# Flower itself takes up to a minute to notice that a node has died.
INTRODUCTION_SECONDS = 120.0


def name_in(reply: RecordDict | str) -> str:
    if isinstance(reply, str):
        raise wire.MalformedError(reply)
    return wire.value_of(reply, "site", str)


class Roster:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        # In the order of their introductions.
        self._names: dict[int, str] = {}

    def connected(self, sites: list[str], wait: float) -> dict[str, int]:
        """Waits that long for all of `sites`. Of two nodes with one name, the earlier counts while it is online."""
        deadline = time.monotonic() + wait
        asked: set[int] = set()
        while True:
            online = set(self._grid.get_node_ids())
            strangers = online - self._names.keys() - asked
            asked |= strangers
            self._meet(strangers, sites)
            nodes = {name: node for node, name in reversed(self._names.items()) if node in online}
            if nodes.keys() >= set(sites) or time.monotonic() >= deadline:
                return nodes
            time.sleep(POLL_SECONDS)

    def _meet(self, nodes: set[int], sites: list[str]) -> None:
        questions = {node: Message(wire.pack({}), node, MessageType.QUERY) for node in nodes}
        for node, reply in ask(self._grid, questions, INTRODUCTION_SECONDS):
            try:
                name = name_in(reply)
            except wire.MalformedError as error:
                log(WARNING, "SuperNode %d gave no name: %.300r", node, str(error))
                continue
            if name not in sites:
                log(WARNING, "SuperNode %d is the site %.300r, which the plan lacks.", node, name)
            elif name in self._names.values():
                log(WARNING, "SuperNode %d is %r too. It counts only while the earlier one is offline.", node, name)
            self._names[node] = name
