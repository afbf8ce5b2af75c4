"""What Flower's messages hold: a few named values, and at most one safetensors file, which Python never parses."""

from typing import TypeVar

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

FORMAT = "skiplane-flower"
VERSION = 1

# These names are ts/federation/sites/exchange.ts's too.
ORDER_FILE = "order.json"
PARCEL_FILE = "model.safetensors"
REPORT_FILE = "report.json"
UPDATE_FILE = "update.safetensors"

Value = TypeVar("Value", str, float)


class MalformedError(Exception):
    """A message is not one of this app's, at this version."""


def as_array(contents: bytes) -> Array:
    """Flower sends an array in chunks, and stores equal ones once."""
    return Array(dtype="uint8", shape=(len(contents),), stype="safetensors", data=contents)


def pack(values: dict[str, str | float], file: Array | None = None) -> RecordDict:
    content = RecordDict({"values": ConfigRecord({"format": FORMAT, "version": VERSION, **values})})
    if file is not None:
        content["tensors"] = ArrayRecord({"file": file})
    return content


def value_of(content: RecordDict, name: str, kind: type[Value]) -> Value:
    values = content.config_records.get("values")
    if values is None or (values.get("format"), values.get("version")) != (FORMAT, VERSION):
        raise MalformedError(f"The message is not of the format {FORMAT}, version {VERSION}.")
    value = values.get(name)
    if not isinstance(value, kind):
        raise MalformedError(f"The message lacks its {name}.")
    return value


def file_of(content: RecordDict) -> bytes:
    tensors = content.array_records.get("tensors")
    if tensors is None or "file" not in tensors:
        raise MalformedError("The message lacks its tensors.")
    return bytes(tensors["file"].data)
