"""Read a hypnogram in any format that we know, told by its content, and say how it was read."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sleeprt.base.errors import InputError
from sleeprt.base.limits import check_size
from sleeprt.base.text import open_bytes, read_text
from sleeprt.hypnograms.coverage import regular_step_s
from sleeprt.hypnograms.events import from_events
from sleeprt.hypnograms.hypnogram import NO_START, Hypnogram
from sleeprt.hypnograms.read_json import read_json
from sleeprt.hypnograms.read_table import read_stage_table
from sleeprt.hypnograms.read_xml import read_xml
from sleeprt.hypnograms.rows import Flags, Row
from sleeprt.hypnograms.stage_names import Coding, code_of, stage_of_name
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.files.edf_header import looks_like_edf, read_annotations, read_header
from sleeprt.sources.files.through_wfdb import read_wfdb_notes
from sleeprt.tables.numbers import number
from sleeprt.tables.spreadsheet import ZIP_MARK

log = logging.getLogger(__name__)

Reader = Callable[[Path, Flags], Hypnogram]


class Layout(NamedTuple):
    sign: str  # a pattern that the start of the file's text holds
    read: Reader


def _refused(what: str) -> Reader:
    def read(path: Path, _: Flags) -> Hypnogram:
        raise InputError(f"{path} is {what}.")

    return read


_APPLE = "HKCategoryValueSleepAnalysis"
_ZURICH = _refused(
    "a Zurich .vis scoring. "
    "Write each epoch's stage on a line of its own, and give their length with --row-seconds"
)
# The first that fits is taken. Any other text is read as a table.
LAYOUTS = (
    Layout(
        f"{_APPLE}|<!DOCTYPE HealthData",
        _refused(
            "Apple Health's export, which mixes nights and devices. "
            f"Save one night's rows from one device as CSV, and delete {_APPLE} from each"
        ),
    ),
    Layout(
        '"dateOfSleep"',
        _refused(
            "Fitbit's log of many nights. "
            "Save one night's list, under levels and data, as a JSON file"
        ),
    ),
    Layout("(?i)else +TOTAL", _ZURICH),
    Layout(r"\A\s*<", read_xml),
    # `[Hypnogram]` and `[23:00:00]` begin tables. Fences and comments come with text from a page.
    Layout(
        r"""\A(\s|(```|//).*\n)*(\{|\[\s*([\[{"']|null|NaN|(-?[\d.]+\s*)?(,|\]\s*\Z|\Z)))""",
        read_json,
    ),
)


def read_hypnogram(
    path: Path, coding: Coding | None = None, column: str | None = None, row_s: float | None = None
) -> Hypnogram:
    """The last three are --coding, --stage-column and --row-seconds. Each is obeyed or refused."""
    hypnogram = _reader_for(path)(path, Flags(coding, column, row_s))
    onsets_s = sorted(span.onset_s for span in hypnogram.spans)
    if row_s and not hypnogram.row and row_s != (regular_step_s(onsets_s) or EPOCH_S):
        raise InputError(
            f"{path} gives its own times, which --row-seconds cannot change. Leave that flag out."
        )
    log.info("%s: %s", path, hypnogram.description())
    if doubt := hypnogram.doubt_about_night():
        log.warning("%s", doubt)
    return hypnogram


def _reader_for(path: Path) -> Reader:
    with open_bytes(path) as file:
        head = file.read(256)
    if looks_like_edf(head):
        return _read_edf
    if head.startswith(ZIP_MARK):
        return read_stage_table
    if path.suffix == ".st" or (b"\0" in head and path.with_suffix(".hea").exists()):
        return _read_wfdb
    if path.suffix.lower() == ".vis":
        return _ZURICH
    text = read_text(path, first_chars=20_000)
    return next((each.read for each in LAYOUTS if re.search(each.sign, text)), read_stage_table)


def _read_edf(path: Path, flags: Flags) -> Hypnogram:
    flags.column_among(path, [])
    header = read_header(path)
    rows = [
        Row(f"at {onset_s:g} s", text.partition("@@")[0].strip(), onset_s, duration_s)
        for onset_s, duration_s, texts in read_annotations(path, header)
        for text in texts
    ]
    hypnogram = from_events(str(path), rows, flags.coding, "EDF+ annotations")
    return replace(hypnogram, start=None if header.start == NO_START else header.start)


def _read_wfdb(path: Path, flags: Flags) -> Hypnogram:
    check_size(path, bytes_of_WFDB=path.stat().st_size)
    flags.column_among(path, [])
    texts, start = read_wfdb_notes(path)
    rows = [_wfdb_row(round(onset_s, 1), text, flags.coding) for onset_s, text in texts]
    return replace(from_events(str(path), rows, flags.coding, "WFDB annotations"), start=start)


def _wfdb_row(onset_s: float, text: str, coding: Coding | None) -> Row:
    """A stage may be followed by its duration, as in `SLEEP-S2 30 S2 C4-A1`, or by
    events: `2 H`.
    """
    place = f"at {onset_s:g} s"
    first, second, *_ = [*text.split(), "", ""]
    begins_with_stage = code_of(first) is not None or stage_of_name(first, coding) is not None
    if stage_of_name(text, coding) is not None or not begins_with_stage:
        return Row(place, text, onset_s)
    return Row(place, first, onset_s, number(second) or 0.0, is_stage=True)
