"""The error for what users can fix, and helpers for its messages."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the fix.

    >>> try:
    ...     sleeprt.Stager(channels=["C4-M1"], rate_hz=200, classes=6)
    ... except sleeprt.InputError as error:
    ...     print(error)
    There is no set of 6 classes; give 5, 4 or 3.
    """


class UnknownRateError(InputError):
    """A file holds a signal, but does not tell its sampling rate."""


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot drive the terminal."""
    return _CONTROL.sub(lambda match: match.group().encode("unicode_escape").decode(), text)


@contextmanager
def needing_extra(extra: str, purpose: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        told = f"{purpose} needs {error.name}, which comes with the {extra} extra."
        raise InputError(f"{told} {how_to_install(extra)}") from error


def how_to_install(extra: str) -> str:
    """The pip command, from this copy's origin: sleeprt is on no index, so its bare name could
    fetch other code.
    """
    from importlib import metadata

    try:
        origin = json.loads(metadata.distribution("sleeprt").read_text("direct_url.json") or "{}")
    except (metadata.PackageNotFoundError, ValueError):
        origin = {}
    if "url" not in origin or "dir_info" in origin:
        return f'In the sleeprt folder, run: pip install ".[{extra}]"'
    url = origin["url"]
    if "vcs_info" in origin:  # an older pip wants a host
        url = (
            f"git+{url.replace('file:///', 'file://localhost/')}@{origin['vcs_info']['commit_id']}"
        )
    return f'Run: pip install "sleeprt[{extra}] @ {url}"'
