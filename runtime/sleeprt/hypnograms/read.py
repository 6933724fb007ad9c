"""Read a hypnogram in any format that we know, told by its content, and say how it was read."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.base.limits import SCORING_LIMITS, check_size
from sleeprt.base.spreadsheet import ZIP_MARK, sheet_text
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.text import open_bytes, read_text, to_number
from sleeprt.hypnograms.coverage import regular_step_s
from sleeprt.hypnograms.events import from_events
from sleeprt.hypnograms.hypnogram import NO_START, Hypnogram
from sleeprt.hypnograms.read_json import looks_like_json, read_json
from sleeprt.hypnograms.read_table import read_stage_table
from sleeprt.hypnograms.read_xml import read_xml
from sleeprt.hypnograms.rows import Flags, Row
from sleeprt.hypnograms.stage_names import Coding, code_of, stage_of_name
from sleeprt.sources.files.edf_header import looks_like_edf, read_annotations, read_header
from sleeprt.sources.files.through_wfdb import read_wfdb_notes

log = logging.getLogger(__name__)

_APPLE = "HKCategoryValueSleepAnalysis"
_UNREAD = {
    f"{_APPLE}|<!DOCTYPE HealthData": "Apple Health's export, which mixes nights and devices. "
    f"Save one night's rows from one device as CSV, and delete {_APPLE} from each",
    '"dateOfSleep"': "Fitbit's log of many nights. Save one night's list, under levels and data, as a JSON file",
    r"(?i)\A\.vis|else +TOTAL": "a Zurich .vis scoring. "
    "Write each epoch's stage on a line of its own, and give their length with --row-seconds",
}


def read_hypnogram(
    path: Path, coding: Coding | None = None, column: str | None = None, row_s: float | None = None
) -> Hypnogram:
    """`coding`, `column` and `row_s` are --coding, --stage-column and --row-seconds. Each is obeyed or refused."""
    hypnogram = _read(path, Flags(coding, column, row_s))
    onsets_s = sorted(span.onset_s for span in hypnogram.spans)
    if row_s and not hypnogram.row and row_s != (regular_step_s(onsets_s) or EPOCH_S):
        raise InputError(f"{path} gives its own times, which --row-seconds cannot change. Leave that flag out.")
    log.info("%s: %s", path, hypnogram.description())
    if doubt := hypnogram.doubt_about_night():
        log.warning("%s", doubt)
    return hypnogram


def _read(path: Path, flags: Flags) -> Hypnogram:
    with open_bytes(path) as file:
        head = file.read(256)
    if looks_like_edf(head):
        header = read_header(path)
        notes = ((at_s, s, text) for at_s, s, texts in read_annotations(path, header) for text in texts)
        rows = [Row(f"at {at_s:g} s", text.partition("@@")[0].strip(), at_s, s) for at_s, s, text in notes]
        flags.column_among(path, [])
        hypnogram = from_events(str(path), rows, flags.coding, "EDF+ annotations")
        return replace(hypnogram, start=None if header.start == NO_START else header.start)
    if path.suffix == ".st" or (b"\0" in head and path.with_suffix(".hea").exists() and head[:4] != ZIP_MARK):
        check_size(path, {"bytes of WFDB": path.stat().st_size})
        flags.column_among(path, [])
        texts, start = read_wfdb_notes(path)
        rows = [_wfdb_row(round(at_s, 1), text, flags.coding) for at_s, text in texts]
        return replace(from_events(str(path), rows, flags.coding, "WFDB annotations"), start=start)
    for mark, what in _UNREAD.items():
        if re.search(mark, path.suffix + ("" if head[:4] == ZIP_MARK else read_text(path, first_chars=20_000))):
            raise InputError(f"{path} is {what}.")
    check_size(path, {"bytes": path.stat().st_size})
    text = sheet_text(path, SCORING_LIMITS["bytes"]) if head.startswith(ZIP_MARK) else read_text(path)
    bare = text.strip(" \t\n\xa0\ufeff\0\x1a")
    check_size(path, {"cells": sum(map(text.count, "<=" if bare.startswith("<") else ",;|\t[{"))})
    check_size(path, {"lines": text.count("\n")})
    if bare.startswith("<"):
        return read_xml(bare, path, flags)
    if looks_like_json(bare := re.sub(r"(?m)^(```|//).*", "", bare).strip()):  # as pasted from a page
        return read_json(bare, path, flags)
    check_size(path, {"words": len(text.split(maxsplit=SCORING_LIMITS["words"]))})
    return read_stage_table(text, path, flags)


def _wfdb_row(onset_s: float, text: str, coding: Coding | None) -> Row:
    """A stage may be followed by its duration, as in `SLEEP-S2 30 S2 C4-A1`, or by events, as in `2 H`."""
    first, second, *_ = *text.split(), "", ""
    if stage_of_name(text, coding) is not None or (code_of(first) is None and stage_of_name(first, coding) is None):
        return Row(f"at {onset_s:g} s", text, onset_s)
    return Row(f"at {onset_s:g} s", first, onset_s, to_number(second) or 0.0, is_stage=True)
