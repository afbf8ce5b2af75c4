"""Flower's own strategies want the same tensors from every client. This one leaves all that to the coordinator."""

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from . import wire
from .coordinator import Coordinator, Errand, Round
from .post import ask
from .roster import Roster


def deliver(errand: Errand, reply: RecordDict | str) -> str | None:
    """Fills the errand's inbox, or says why not."""
    if isinstance(reply, str):
        return reply
    try:
        report, update = wire.value_of(reply, "report", str), wire.file_of(reply)
    except wire.MalformedError as error:
        return str(error)
    (errand.inbox / wire.REPORT_FILE).write_text(report, encoding="utf-8", errors="replace")
    (errand.inbox / wire.UPDATE_FILE).write_bytes(update)
    return None


def carry(grid: Grid, nodes: dict[str, int], current: Round) -> dict[int, str]:
    """Takes the round's orders out and its updates back. Gives the failures, by client."""
    errands = {errand.client: errand for errand in current.errands if errand.site in nodes}
    failures = {errand.client: "It is not connected." for errand in current.errands if errand.site not in nodes}
    parcels = {path: wire.as_array(path.read_bytes()) for path in {errand.parcel for errand in errands.values()}}
    messages = {
        client: Message(
            wire.pack({"order": errand.order, "timeout": current.timeout}, parcels[errand.parcel]),
            nodes[errand.site],
            MessageType.TRAIN,
            # The reply must outlast the deadline, since Flower drops one that has expired.
            ttl=2 * current.timeout + 3600,
            group_id=str(current.number),
        )
        for client, errand in errands.items()
    }
    for client, reply in ask(grid, messages, current.timeout):
        if (failure := deliver(errands[client], reply)) is not None:
            failures[client] = failure
    return failures


def federate(grid: Grid, coordinator: Coordinator, wait: float) -> None:
    roster = Roster(grid)
    for index, current in enumerate(coordinator.rounds()):
        nodes = roster.connected(current.sites, wait if index == 0 else 0)
        coordinator.finish_round(carry(grid, nodes, current))
