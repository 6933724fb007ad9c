"""Spot a wearable's files among others by their names and first lines, since hypnograms are text too."""

import re
import zipfile
from itertools import islice
from pathlib import Path, PurePosixPath

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.base.kinds import MOTION
from sleeprt.base.text import header_key, numbered_lines, open_bytes
from sleeprt.sources.files.clocks import is_unix_time
from sleeprt.sources.files.columns import cell_number, is_value, open_sheet
from sleeprt.sources.files.devices.empatica import MAIN_FILES
from sleeprt.sources.files.heart_table import kind_of_title
from sleeprt.sources.files.moments import MOMENT
from sleeprt.sources.files.traces import HEART_KINDS
from sleeprt.sources.files.wave_or_heart import are_intervals

_FIRST_LINES = 120
_SCORING_TITLE = re.compile(r".*(stage|hypno|scor(e|ing)$|label).*|(sleep)?state|sleep")


def _first_rows(path: Path) -> list[list[str]]:
    with open_bytes(path) as file:
        return open_sheet(islice(numbered_lines(file, str(path)), _FIRST_LINES), str(path)).rows


def _starts_a_session(path: Path, rows: list[list[str]]) -> bool:
    first = "".join(rows[0][:1]) if rows else ""
    return path.name.lower() in MAIN_FILES and bool(is_unix_time(cell_number(first)) or MOMENT.fullmatch(first))


def is_of_empatica(path: Path) -> bool:
    """Whether this is an E4 session's BVP, IBI or HR file."""
    return path.name.lower() in MAIN_FILES and _starts_a_session(path, _first_rows(path))


def wearable_content(path: Path) -> str:
    """`heart`; `scored heart`, if a column may hold stages; `motion`; or nothing for any other file."""
    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                return "heart" * any(PurePosixPath(name).name.lower() in MAIN_FILES for name in archive.namelist())
        if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
            return ""
        rows = _first_rows(path)
    except (InputError, OSError, ValueError, zipfile.BadZipFile):
        return ""
    if _starts_a_session(path, rows):
        return "heart"
    titles = [cell for row in rows if not any(map(is_value, row)) for cell in row]
    keys, kinds = set(map(header_key, titles)), {kind_of_title(title, "", {}) for title in titles}
    is_scored = any(map(_SCORING_TITLE.fullmatch, keys))
    if kinds & set(HEART_KINDS) or {"phonetimestamp", "ecguv"} <= keys or {"phonetimestamp", "channel0"} <= keys:
        return "scored heart" if is_scored else "heart"
    if kinds - {""}:
        return "" if is_scored else MOTION.name
    values = np.array([cell_number(row[-1]) for row in rows if row], float)
    return "heart" * (not titles and are_intervals(values))
