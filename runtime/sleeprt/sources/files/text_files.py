"""Recordings in text, plain or zipped: a known device's own layout, or else any table."""

import io
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.base.kinds import MOTION
from sleeprt.base.limits import MAX_DOCUMENT_BYTES, MAX_TABLE_BYTES
from sleeprt.base.spreadsheet import sheet_text
from sleeprt.base.text import numbered_lines, open_bytes
from sleeprt.sources.files.columns import Sheet, open_sheet
from sleeprt.sources.files.devices.brainflow import read_brainflow
from sleeprt.sources.files.devices.emotibit import read_emotibit, read_emotibit_card
from sleeprt.sources.files.devices.empatica import (
    MAIN_FILES,
    MOTION_FILE,
    empatica_motion,
    main_file,
    read_empatica_beats,
)
from sleeprt.sources.files.devices.mind_monitor import is_mind_monitor, read_mind_monitor
from sleeprt.sources.files.devices.muse_lsl import read_muse_lsl
from sleeprt.sources.files.devices.openbci import read_openbci
from sleeprt.sources.files.devices.polar import polar_motion, polar_motion_file
from sleeprt.sources.files.table import read_table
from sleeprt.sources.files.traces import MotionRows, with_motion
from sleeprt.sources.source import ArraySource, Source
from sleeprt.sources.uneven import slow_kind

_DEVICE_READERS = (
    read_mind_monitor,
    read_muse_lsl,
    read_openbci,
    read_emotibit,
    read_emotibit_card,
    read_empatica_beats,
    read_brainflow,
)


def open_text(path: Path, rate_hz: float | None, named: Mapping[str, str]) -> Source:
    with open_bytes(path) as file:
        source = _read(_sheet(file, str(path), path.stat().st_size), rate_hz, named)
    beside: dict[str, Path] = {}
    with suppress(OSError):
        beside = {other.name.lower(): other for other in path.parent.iterdir()}
    is_session = path.name.lower() in MAIN_FILES and MOTION_FILE in beside
    found = MOTION_FILE if is_session else polar_motion_file(path.name.lower(), beside)
    if not found or not isinstance(source, ArraySource) or any(slow_kind(c) == MOTION.name for c in source.channels):
        return source
    other = beside[found]

    def read() -> MotionRows:
        with open_bytes(other) as file:
            return (empatica_motion if is_session else polar_motion)(_sheet(file, str(other), other.stat().st_size))

    return with_motion(source, other.name, read)


def open_zip(path: Path, rate_hz: float | None, named: Mapping[str, str]) -> Source:
    """An Empatica E4 session, a spreadsheet, or a table as Mind Monitor zips it. Nothing is unpacked to disk."""
    with _archive(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            text = sheet_text(path, MAX_DOCUMENT_BYTES * 4).encode()
            return _read(_sheet(io.BytesIO(text), str(path), len(text)), rate_hz, named)
        member = _recording_in(archive, path)
        with archive.open(member) as file:
            source = _read(_sheet(file, f"{path}:{member.filename}", member.file_size), rate_hz, named)
        wanted = str(PurePosixPath(member.filename).with_name(MOTION_FILE)).lower()
        other = next((each for each in archive.infolist() if each.filename.lower() == wanted), None)
    if not other or not isinstance(source, ArraySource):
        return source

    def read() -> MotionRows:
        with _archive(path) as archive, archive.open(other) as file:
            return empatica_motion(_sheet(file, f"{path}:{other.filename}", other.file_size))

    return with_motion(source, other.filename, read)


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise InputError(f"Cannot read the zip {path} ({error}). Download it again, or unpack it.") from error


def _recording_in(archive: zipfile.ZipFile, path: Path) -> zipfile.ZipInfo:
    names = {member: PurePosixPath(member.filename).name.lower() for member in archive.infolist()}
    if "content.xml" in names.values():
        raise InputError(f"{path} is a spreadsheet. Save its sheet of samples as CSV.")
    tables = [member for member, name in names.items() if name.endswith((".csv", ".tsv", ".txt")) and name[0] != "."]
    main = main_file({names[member]: member.file_size for member in tables})
    found = [member for member in tables if names[member] == main] or tables
    if len(found) != 1:
        raise InputError(
            f"{path} is a zip of neither one table nor one Empatica session. Unpack it, and give a recording's file."
        )
    return found[0]


def _sheet(file: IO[bytes], name: str, n_bytes: int) -> Sheet:
    sheet = open_sheet(numbered_lines(file, name), name)
    # Mind Monitor writes over 4 GiB in a night, of which a tenth is kept.
    limit_bytes = MAX_TABLE_BYTES * (4 if is_mind_monitor(sheet) else 1)
    if n_bytes > limit_bytes:
        raise InputError(f"{name} holds over {limit_bytes >> 30} GiB of text. Split it, or convert it to EDF.")
    return sheet


def _read(sheet: Sheet, rate_hz: float | None, named: Mapping[str, str]) -> Source:
    with np.errstate(all="ignore"):  # a cell may hold any number, and what overflows is a missing sample
        return next(filter(None, (read(sheet, rate_hz) for read in _DEVICE_READERS)), None) or read_table(
            sheet, rate_hz, named
        )
