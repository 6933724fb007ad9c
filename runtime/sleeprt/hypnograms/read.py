"""Read a hypnogram in any format that we know, told by its content."""

import re
from datetime import datetime
from pathlib import Path

from sleeprt.base.text import open_bytes
from sleeprt.hypnograms.events import stage_spans
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.read_json import looks_like_json, read_json
from sleeprt.hypnograms.read_table import read_stage_table
from sleeprt.hypnograms.read_xml import read_xml
from sleeprt.hypnograms.rows import Row
from sleeprt.hypnograms.size import read_scoring_text
from sleeprt.hypnograms.stage_names import Coding
from sleeprt.sources.files.edf_header import looks_like_edf, read_annotations, read_header


def read_hypnogram(
    path: Path, coding: Coding | None = None, column: str | None = None, row_s: float | None = None
) -> Hypnogram:
    """`coding` serves files whose stages need a legend, `column` those with several scorings, and `row_s` those that
    give neither times nor the length of a row.
    """
    with open_bytes(path) as file:
        head = file.read(256)
    if looks_like_edf(head):
        return _from_edf(path, coding)
    text = read_scoring_text(path)
    if text.startswith("<"):
        return read_xml(text, str(path), coding, column, row_s)
    if looks_like_json(bare := re.sub(r"(?m)^(```|//).*", "", text).strip()):  # as pasted from a page
        return read_json(bare, path, coding, column, row_s)
    return read_stage_table(path, coding, column, row_s)


def _from_edf(path: Path, coding: Coding | None) -> Hypnogram:
    header = read_header(path)
    rows = [
        Row(f"at {onset_s:g} s", text.partition("@@")[0].strip(), onset_s, duration_s)  # after @@ comes a channel
        for onset_s, duration_s, texts in read_annotations(path, header)
        for text in texts
    ]
    anonymous = header.start == datetime(1985, 1, 1)
    return Hypnogram(str(path), stage_spans(str(path), rows, coding), None if anonymous else header.start)
