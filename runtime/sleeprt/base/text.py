"""Open a user's file, and turn its bytes into text."""

import io
import json
import os
import re
from pathlib import Path
from typing import IO, Any

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DOCUMENT_BYTES

_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]  # the likeliest first
_SAMPLE_BYTES = 1 << 20
_CONTROL_CHARACTER = re.compile("[\x01-\x08]")
# What editors and recorders leave in text: byte-order marks, padding, and typographic spaces.
_PLAIN = str.maketrans("\u00a0\u202f\u2212", "  -", "\0\x1a\ufeff\u200b")


def refuse_dangling_link(path: Path) -> None:
    # pathlib would raise for too long a name.
    if os.path.islink(path) and not os.path.exists(path):  # noqa: PTH110, PTH114
        raise InputError(
            f"{path} is a link to {path.readlink()}, which is not there. "
            "Fetch that file, mount its disk, or remove the link."
        )


def open_bytes(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except OSError as error:
        refuse_dangling_link(path)
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def decoded(file: IO[bytes], name: str) -> IO[str]:
    from charset_normalizer import from_bytes

    sample = file.read(_SAMPLE_BYTES) + file.readline(4096).partition(b"\n")[0]
    file.seek(0)
    # A table of numbers reads as no language does, so no encoding is ruled out for looking odd.
    matches = from_bytes(sample, cp_isolation=_ENCODINGS, threshold=10, preemptive_behaviour=False)
    match = min(matches, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    if match is None or _CONTROL_CHARACTER.search(str(match), endpos=4096):
        raise InputError(
            f"{name} is neither text nor a format that sleeprt reads. "
            "Export it as EDF, or as CSV in UTF-8."
        )
    return io.TextIOWrapper(file, match.encoding, errors="replace")


def plain_text(text: str) -> str:
    if text.isascii() and "\0" not in text and "\x1a" not in text:
        return text
    return text.translate(_PLAIN)


def read_text(path: Path, first_chars: int | None = None) -> str:
    """A small document, whole or only its start."""
    with open_bytes(path) as file, decoded(file, str(path)) as stream:
        text = stream.read(first_chars or MAX_DOCUMENT_BYTES + 1)
    if len(text) > MAX_DOCUMENT_BYTES:
        raise InputError(
            f"{path} is over {MAX_DOCUMENT_BYTES >> 20} MiB. Check that it is the right file."
        )
    return plain_text(text)


def parse_json(text: str | bytes) -> Any:
    """Raises ValueError for any damage, also for nesting that is too deep for the parser."""
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
