"""Sending messages, and taking the replies one at a time, so that the server holds one update in memory."""

import time
from collections.abc import Iterator

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

POLL_SECONDS = 1.0


def reply_to(grid: Grid, message_id: str) -> RecordDict | str | None:
    try:
        replies = list(grid.pull_messages([message_id]))
    except (KeyError, TypeError, ValueError):
        return "Flower could not read its reply."
    for reply in replies:
        if reply.metadata.reply_to_message_id == message_id:
            return str(reply.error.reason) if reply.has_error() else reply.content
    return None


def ask(grid: Grid, messages: dict[int, Message], timeout: float) -> Iterator[tuple[int, RecordDict | str]]:
    """Gives each key once, with its reply or with why it has none."""
    deadline = time.monotonic() + timeout
    pending = dict(zip(messages, grid.push_messages(list(messages.values())), strict=False))
    for key in messages:
        if not pending.get(key):
            pending.pop(key, None)
            yield key, "The SuperLink did not take its message."
    while pending:
        time.sleep(POLL_SECONDS)
        is_last_look = time.monotonic() >= deadline
        for key, message_id in list(pending.items()):
            reply = reply_to(grid, message_id)
            if reply is not None or is_last_look:
                del pending[key]
                yield key, f"It took more than {timeout:g} s." if reply is None else reply
