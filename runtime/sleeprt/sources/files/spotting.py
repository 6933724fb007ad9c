"""Spot a wearable's files among others by their first lines, since hypnograms are text too."""

import io
import re
import zipfile
from pathlib import Path, PurePosixPath

from sleeprt.base.text import read_text
from sleeprt.sleep.kinds import MOTION
from sleeprt.sources.files.any_table import kind_of_title
from sleeprt.sources.files.devices import empatica
from sleeprt.sources.files.traces import HEART_KINDS
from sleeprt.sources.files.wave_or_heart import are_intervals
from sleeprt.tables.numbers import numbers
from sleeprt.tables.table import Table, open_table

_SCORING_TITLE = re.compile(r".*(stage|hypno|scor(e|ing)$|label).*|(sleep)?state|sleep")


def _first_rows(path: Path) -> Table:
    lines = read_text(path, first_chars=20_000).splitlines()[:120]
    with open_table(io.BytesIO("\n".join(lines).encode()), str(path)) as table:
        return table


def is_of_empatica(path: Path) -> bool:
    """Whether this is an E4 session's BVP, IBI or HR file."""
    return path.name.lower() in empatica.MAIN_FILES and empatica.fits(_first_rows(path))


def wearable_content(path: Path) -> str:
    """`heart`; `scored heart`, if a column may hold stages; `motion`; or nothing for
    other files.
    """
    suffix = path.suffix.lower()
    try:
        if suffix == ".zip":
            with zipfile.ZipFile(path) as archive:
                names = {PurePosixPath(name).name.lower() for name in archive.namelist()}
            return "heart" if names & set(empatica.MAIN_FILES) else ""
        if suffix not in (".csv", ".tsv", ".txt", ".hrm"):
            return ""
        if suffix == ".hrm" or is_of_empatica(path):
            return "heart"
        table = _first_rows(path)
    except (OSError, ValueError, zipfile.BadZipFile):
        return ""

    keys = {column.key for column in table.columns}
    kinds = {kind_of_title(column.title, "", {}) for column in table.columns}
    is_scored = any(map(_SCORING_TITLE.fullmatch, keys))
    is_polars = "phonetimestamp" in keys and keys & {"ecguv", "channel0"}
    if kinds & set(HEART_KINDS) or is_polars:
        return "scored heart" if is_scored else "heart"
    if kinds - {""}:
        return "" if is_scored else MOTION.name
    if table.header.titles or not table.columns:
        return ""
    return "heart" if are_intervals(numbers(table.columns[-1].cells)) else ""
