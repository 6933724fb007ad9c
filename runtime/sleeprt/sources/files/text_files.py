"""Recordings in text, plain or zipped, and the file of motion that some devices write
beside them.
"""

import io
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path, PurePosixPath

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DOCUMENT_BYTES
from sleeprt.base.text import open_bytes
from sleeprt.sleep.kinds import MOTION
from sleeprt.sources.files.any_table import read_any_table
from sleeprt.sources.files.devices import empatica, polar
from sleeprt.sources.files.devices.layouts import LAYOUTS
from sleeprt.sources.files.traces import MotionRows, with_motion
from sleeprt.sources.intake.uneven import slow_kind
from sleeprt.sources.source import ArraySource
from sleeprt.tables.spreadsheet import sheet_text
from sleeprt.tables.table import Table, open_table


def open_text(path: Path, rate_hz: float | None, named: Mapping[str, str]) -> ArraySource:
    with open_table(open_bytes(path), str(path)) as table:
        source = _read(table, rate_hz, named)
    if any(slow_kind(channel) == MOTION.name for channel in source.channels):
        return source

    beside: dict[str, Path] = {}
    with suppress(OSError):
        beside = {other.name.lower(): other for other in path.parent.iterdir()}
    if path.name.lower() in empatica.MAIN_FILES and empatica.MOTION_FILE in beside:
        return _joined(source, beside[empatica.MOTION_FILE], empatica.read_motion)
    if name := polar.motion_file(path.name.lower(), beside):
        return _joined(source, beside[name], polar.read_motion)
    return source


def _joined(source: ArraySource, path: Path, read: Callable[[Table], MotionRows]) -> ArraySource:
    def read_motion() -> MotionRows:
        with open_table(open_bytes(path), str(path)) as table:
            return read(table)

    return with_motion(source, path.name, read_motion)


def open_zip(path: Path, rate_hz: float | None, named: Mapping[str, str]) -> ArraySource:
    """An Empatica E4 session, a spreadsheet, or one zipped table. Nothing is unpacked to disk."""
    with _archive(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            content = sheet_text(path, MAX_DOCUMENT_BYTES * 4).encode()
            with open_table(io.BytesIO(content), str(path)) as table:
                return _read(table, rate_hz, named)
        member = _recording_in(archive, path)
        with _open_member(archive, member) as table:
            source = _read(table, rate_hz, named)
        wanted = str(PurePosixPath(member.filename).with_name(empatica.MOTION_FILE)).lower()
        motion = next(
            (each for each in archive.infolist() if each.filename.lower() == wanted), None
        )
    if motion is None:
        return source

    def read_motion() -> MotionRows:
        with _archive(path) as archive, _open_member(archive, motion) as table:
            return empatica.read_motion(table)

    return with_motion(source, motion.filename, read_motion)


def _open_member(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo
) -> AbstractContextManager[Table]:
    name = f"{archive.filename}:{member.filename}"
    return open_table(archive.open(member), name, member.file_size)


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise InputError(
            f"Cannot read the zip {path} ({error}). Download it again, or unpack it."
        ) from error


def _recording_in(archive: zipfile.ZipFile, path: Path) -> zipfile.ZipInfo:
    names = {member: PurePosixPath(member.filename).name.lower() for member in archive.infolist()}
    if "content.xml" in names.values():
        raise InputError(f"{path} is a spreadsheet. Save its sheet of samples as CSV.")
    tables = [
        member
        for member, name in names.items()
        if name.endswith((".csv", ".tsv", ".txt")) and not name.startswith(".")
    ]
    main = empatica.main_file({names[member]: member.file_size for member in tables})
    found = [member for member in tables if names[member] == main] or tables
    if len(found) != 1:
        raise InputError(
            f"{path} is a zip of neither one table nor one Empatica session. "
            "Unpack it, and give a recording's file."
        )
    return found[0]


def _read(table: Table, rate_hz: float | None, named: Mapping[str, str]) -> ArraySource:
    # A cell may hold any number, and what overflows is a missing sample.
    with np.errstate(all="ignore"):
        for layout in LAYOUTS:
            if layout.fits(table):
                source = layout.read(table, rate_hz)
                source.how = ", ".join(
                    filter(None, [f"in the layout of {layout.name}", source.how])
                )
                return source
        return read_any_table(table, rate_hz, named)
