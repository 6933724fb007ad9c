"""Recordings in text, plain or zipped: a known device's own layout, or else any table."""

import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DOCUMENT_BYTES, MAX_TABLE_BYTES
from sleeprt.base.spreadsheet import sheet_text
from sleeprt.base.text import numbered_lines, open_bytes
from sleeprt.sources.files.columns import open_sheet
from sleeprt.sources.files.devices.brainflow import read_brainflow
from sleeprt.sources.files.devices.emotibit import read_emotibit, read_emotibit_card
from sleeprt.sources.files.devices.mind_monitor import is_mind_monitor, read_mind_monitor
from sleeprt.sources.files.devices.muse_lsl import read_muse_lsl
from sleeprt.sources.files.devices.openbci import read_openbci
from sleeprt.sources.files.table import read_table
from sleeprt.sources.source import Source

_DEVICE_READERS = (read_mind_monitor, read_muse_lsl, read_openbci, read_emotibit, read_emotibit_card, read_brainflow)


def open_text(path: Path, rate_hz: float | None) -> Source:
    with open_bytes(path) as file:
        return _read(file, str(path), path.stat().st_size, rate_hz)


def open_zip(path: Path, rate_hz: float | None) -> Source:
    """An Empatica E4 session, a spreadsheet, or a table as Mind Monitor zips it. Nothing is unpacked to disk."""
    try:
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                text = sheet_text(path, MAX_DOCUMENT_BYTES * 4).encode()
                return _read(io.BytesIO(text), str(path), len(text), rate_hz)
            member = _recording_in(archive, path)
            with archive.open(member) as file:
                return _read(file, f"{path}:{member.filename}", member.file_size, rate_hz)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise InputError(f"Cannot read the zip {path} ({error}). Download it again, or unpack it.") from error


def _recording_in(archive: zipfile.ZipFile, path: Path) -> zipfile.ZipInfo:
    names = {member: PurePosixPath(member.filename).name.lower() for member in archive.infolist()}
    if "content.xml" in names.values():
        raise InputError(f"{path} is a spreadsheet. Save its sheet of samples as CSV.")
    tables = [member for member, name in names.items() if name.endswith((".csv", ".tsv", ".txt")) and name[0] != "."]
    found = [member for member in tables if names[member] == "bvp.csv"] or tables
    if len(found) != 1:
        raise InputError(
            f"{path} is a zip of neither one table nor one Empatica session. Unpack it, and give a recording's file."
        )
    return found[0]


def _read(file: IO[bytes], name: str, n_bytes: int, rate_hz: float | None) -> Source:
    sheet = open_sheet(numbered_lines(file, name), name)
    # Mind Monitor writes over 4 GiB in a night, of which a tenth is kept.
    limit_bytes = MAX_TABLE_BYTES * (4 if is_mind_monitor(sheet) else 1)
    if n_bytes > limit_bytes:
        raise InputError(f"{name} holds over {limit_bytes >> 30} GiB of text. Split it, or convert it to EDF.")
    with np.errstate(all="ignore"):  # a cell may hold any number, and what overflows is a missing sample
        return next(filter(None, (read(sheet, rate_hz) for read in _DEVICE_READERS)), None) or read_table(
            sheet, rate_hz
        )
