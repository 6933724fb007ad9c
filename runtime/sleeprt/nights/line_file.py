"""An append-only file of JSON lines, in which a failed write neither loses nor repeats a line."""

import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from sleeprt.base.errors import InputError
from sleeprt.base.text import parse_json

_Item = TypeVar("_Item")


def read_lines(path: Path, build: Callable[[dict[str, Any]], _Item]) -> list[_Item]:
    """A last line that a crash cut short is left out."""
    items = []
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    for number, line in enumerate(lines, start=1):
        try:
            items += [build(parse_json(line))] if line.strip() else []
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path}, line {number}, is not as sleeprt wrote it. Remove that line."
            ) from error
    return items


class LineFile:
    def __init__(self, path: Path, *, sync: bool = True) -> None:
        self._path, self._sync = path, sync
        self._size = path.read_bytes().rfind(b"\n") + 1 if path.exists() else 0
        self._unwritten = b""

    def keep(self, lines: Iterable[dict[str, Any]]) -> None:
        """Buffer lines until the next `append`."""
        self._unwritten += "".join(json.dumps(line) + "\n" for line in lines).encode()

    def append(self, lines: Iterable[dict[str, Any]]) -> None:
        """Lines that a full disk refused are written when there is room again."""
        self.keep(lines)
        if not self._unwritten:
            return
        with self._path.open("ab", buffering=0) as file:
            if file.tell() != self._size:
                file.truncate(self._size)
            while self._unwritten:
                n_written = file.write(self._unwritten)
                self._size, self._unwritten = self._size + n_written, self._unwritten[n_written:]
            if self._sync:
                os.fsync(file.fileno())
