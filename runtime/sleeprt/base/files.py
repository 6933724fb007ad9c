"""The one rule for writing a file, and the one way to write it.

sleeprt replaces only what it wrote itself, of the same kind, and never an input.
`--force` lifts the first part.
A crash leaves the old content or the new, never a mixture.
"""

import mmap
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from sleeprt.base.errors import InputError


@dataclass(frozen=True)
class FileKind:
    """Something that sleeprt writes, and how to know such a file again."""

    name: str  # as in "it is not a report that sleeprt wrote"
    signature: bytes  # a regular expression that the file's bytes contain

    def is_kind_of(self, path: Path) -> bool:
        with (
            path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            return re.search(self.signature, content, re.DOTALL) is not None


def refuse_to_replace(
    path: Path,
    kind: FileKind | None = None,
    inputs: Iterable[Path | str] = (),
    *,
    force: bool = False,
) -> None:
    """Call this for each output before the work begins.

    With no `kind`, no file is replaced unless by force.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if in_the_way := [folder for folder in path.parents if folder.exists() and not folder.is_dir()]:
        raise InputError(
            f"{path} cannot be written, since {in_the_way[0]} is a file. Choose another name."
        )
    if not path.is_file():
        return
    if any(os.path.exists(each) and path.samefile(each) for each in inputs):  # noqa: PTH110  also for odd names
        raise InputError(
            f"{path} is an input of this command, so it is never overwritten. Choose another name."
        )
    if force or not path.stat().st_size or (kind and kind.is_kind_of(path)):
        return
    cause = f"is not {kind.name} that sleeprt wrote" if kind else "exists already"
    raise InputError(
        f"{path} {cause}, so it is not overwritten. Choose another name, or add --force."
    )


def write_file(path: Path, content: bytes) -> None:
    """Write an output, and make its folder if need be."""
    if path.exists() and not path.is_file():  # a pipe or a device, such as /dev/stdout
        path.write_bytes(content)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path.resolve()) as file:  # a link stays a link
        file.write(content)


@contextmanager
def replacing(path: Path, *, sync: bool = True) -> Iterator[BinaryIO]:
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with scratch.open("wb") as file:
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def cache_folder(purpose: str) -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sleeprt" / purpose
