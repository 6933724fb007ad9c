"""The little of an ONNX file's wire format that loading needs, without the onnx package."""

import base64
import hashlib
from collections.abc import Iterator

from sleeprt.base.errors import InputError
from sleeprt.sleep.card import METADATA_KEY, Card

LEAN_KEY = "sleeprt.lean_graph"  # a faster graph, for batch size 1 and only the main role
_GRAPH, _METADATA = 7, 14  # fields of a model
_INITIALISER = 5  # and of a graph
_FIXED_BYTES = {1: 8, 5: 4}


def _number(content: memoryview, at: int) -> tuple[int, int]:
    value = shift = 0
    while True:
        value, shift, at = value | (content[at] & 0x7F) << shift, shift + 7, at + 1
        if content[at - 1] < 0x80 or shift > 63:
            return value, at


def _records(content: memoryview, field: int) -> Iterator[tuple[memoryview, memoryview]]:
    """Each protobuf record of this field: all its bytes, and its payload."""
    at = 0
    while at < len(content):
        first = at
        key, at = _number(content, at)
        size, after = _number(content, at) if key & 7 in (0, 2) else (_FIXED_BYTES[key & 7], at)
        at = after + (size if key & 7 else 0)
        if at > len(content):
            raise IndexError("cut short")
        if key >> 3 == field:
            yield content[first:at], content[after:at]


def _metadata(model: bytes, key: str) -> bytes | None:
    for _, entry in _records(memoryview(model), _METADATA):
        name, value = (b"".join(part for _, part in _records(entry, field)) for field in (1, 2))
        if name == key.encode():
            return value
    return None


def damaged(origin: str) -> InputError:
    return InputError(
        f"{origin} is damaged or is not an ONNX model. Export it again, or reinstall."
    )


def card_in(model: bytes, origin: str) -> Card:
    try:
        text = _metadata(model, METADATA_KEY)
        next(_records(memoryview(model), _GRAPH))
    except (LookupError, StopIteration) as error:
        raise damaged(origin) from error
    if text is None:
        raise InputError(
            f"{origin} has no sleeprt card. "
            "Wrap it with: sleeprt import FILE --spec SPEC --out NEW.onnx"
        )
    return Card.from_json(text.decode(errors="replace"), origin)


def graph_digest(model: bytes) -> str:
    return hashlib.sha256(
        b"".join(graph for _, graph in _records(memoryview(model), _GRAPH))
    ).hexdigest()[:16]


def carried_model(model: bytes, key: str) -> bytes | None:
    """The faster form of the network under this key, where the file carries one.

    Only its nodes are stored, with a digest of the graph whose weights they use. If that graph was
    edited, gives None.
    """
    digest, _, nodes = (_metadata(model, key) or b"").partition(b" ")
    if not nodes or digest.decode(errors="replace") != graph_digest(model):
        return None
    graphs = _records(memoryview(model), _GRAPH)
    weights = b"".join(record for _, graph in graphs for record, _ in _records(graph, _INITIALISER))
    size = bytes(len(weights) >> shift & 0x7F | 0x80 * (shift < 28) for shift in range(0, 35, 7))
    # Protobuf merges a second record of the graph into the first.
    return base64.b64decode(nodes, validate=True) + bytes([_GRAPH << 3 | 2]) + size + weights
