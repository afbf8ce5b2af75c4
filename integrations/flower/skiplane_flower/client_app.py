"""A site. Its node config alone says what runs and on which rows; a message gives only the contents of two files.

site     its name in the server's plan
data     its labelled rows
command  how to run skiplane (default: "skiplane")
flags    for `skiplane site`, such as "--text body --threads 4"
"""

import shlex
import subprocess
import tempfile
import traceback
from pathlib import Path

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp
from flwr.common.constant import ErrorCode

from . import wire

app = ClientApp()


class SiteError(Exception):
    """A failure whose message the server may read: it has no path, label or row."""


def setting(context: Context, name: str, default: str | None = None) -> str:
    value = context.node_config.get(name, default)
    if not isinstance(value, str):
        raise SiteError(f'Its node config needs {name}="...".')
    return value


def run_site(context: Context, folder: Path, timeout: float) -> None:
    command = shlex.split(setting(context, "command", "skiplane"))
    flags = shlex.split(setting(context, "flags", ""))
    arguments = [*command, "site", *flags, "--", setting(context, "data"), str(folder)]
    try:
        # Its messages may quote rows, so they go to the site's log alone.
        status = subprocess.run(arguments, stdin=subprocess.DEVNULL, timeout=timeout, check=False).returncode
    except subprocess.TimeoutExpired:
        raise SiteError(f"It took more than {timeout:g} s.") from None
    if status != 0:
        raise SiteError(f"Its skiplane ended with status {status}. The site's log says why.")


def refusal(message: Message, error: Exception) -> Message:
    """Flower would send the server any exception's text."""
    traceback.print_exception(error)
    is_public = isinstance(error, SiteError | wire.MalformedError)
    reason = str(error) if is_public else f"It failed with {type(error).__name__}. The site's log says why."
    return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)


@app.query()
def introduce(message: Message, context: Context) -> Message:
    try:
        return Message(wire.pack({"site": setting(context, "site")}), reply_to=message)
    except SiteError as error:
        return refusal(message, error)


@app.train()
def train(message: Message, context: Context) -> Message:
    try:
        with tempfile.TemporaryDirectory(prefix="skiplane-site-") as name:
            folder = Path(name)
            (folder / wire.ORDER_FILE).write_text(wire.value_of(message.content, "order", str), encoding="utf-8")
            (folder / wire.PARCEL_FILE).write_bytes(wire.file_of(message.content))
            run_site(context, folder, wire.value_of(message.content, "timeout", float))
            report = (folder / wire.REPORT_FILE).read_text(encoding="utf-8")
            update = wire.as_array((folder / wire.UPDATE_FILE).read_bytes())
        return Message(wire.pack({"report": report}, update), reply_to=message)
    except Exception as error:
        return refusal(message, error)
