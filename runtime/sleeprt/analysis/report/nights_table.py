"""A study's table, with a row for each night."""

import csv
import io
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sleeprt.analysis.night_figures import flat_figures
from sleeprt.analysis.report.cueing import cue_figures
from sleeprt.analysis.report.findings import quality_rows
from sleeprt.analysis.report.night import StagedNight
from sleeprt.base.clock import has_date, local_time
from sleeprt.base.errors import InputError
from sleeprt.base.files import FileKind, write_file
from sleeprt.base.stages import CLASS_NAMES, EPOCH_S
from sleeprt.outputs.formats import csv_line

Row = dict[str, str]
# A spreadsheet may have saved it again, and its owner may have added columns.
NIGHTS_TABLE = FileKind("a table of nights", rb"\A(?=[^\n]*\brun\b)(?=[^\n]*\bparticipant\b)[^\n]*\bsleep_min\b")
_FIRST_TITLES = ["run", "participant"]


def row_of(night: StagedNight, run: Path, table: Path) -> Row:
    """A run is named by its path relative to the table, so that the two can move together."""
    summary, qualities = night.summary(), Counter(epoch.quality for epoch in night.epochs)
    began = night.moment(night.span_s[0])
    cells: dict[str, object] = {
        "run": Path(os.path.relpath(run.resolve(), table.resolve().parent)).as_posix(),
        "participant": night.participant,
        "date": f"{local_time(began):%Y-%m-%d}" if began and night.start and has_date(night.start) else None,
        "model": night.model,
    }
    for title, at_s in zip(("lights_off", "lights_on"), night.lights, strict=True):
        moment = None if at_s is None else night.moment(at_s)
        cells |= {title: moment and f"{local_time(moment):%H:%M:%S}", f"{title}_s": at_s}
    cells |= flat_figures(summary)
    cells |= {f"{quality}_min": qualities[quality] * EPOCH_S / 60 for quality in ("ok", "degraded", "unusable", "gap")}
    cells["leads"] = "; ".join(f"{label}: {clean}" for label, clean, _ in quality_rows(night))
    cells |= {f"trigger_{name}_min": night.minutes_on(name) for name in night.rules}
    cells["arousals"] = None if night.arousals_s is None else len(night.arousals_s)
    for rule in night.cue_rules:
        figures = cue_figures(night, rule)
        figures |= {"sham": int(rule.sham), "dropped": sum(figures["dropped"].values())}
        figures |= {f"in_{stage}": count for stage, count in figures.pop("by_stage").items()}
        cells |= {f"cue_{rule.name}_{key}": value for key, value in figures.items()}
    cells["notes"] = " ".join(summary["notes"])
    line = csv_line(round(cell, 2) if isinstance(cell, float) else cell for cell in cells.values())
    return dict(zip(cells, next(csv.reader(io.StringIO(line))), strict=True))


def read_table(path: Path) -> list[Row]:
    """Empty if there is none yet."""
    if not (path.is_file() and path.stat().st_size and NIGHTS_TABLE.is_kind_of(path)):
        return []
    text = path.read_bytes().decode("utf-8-sig", "surrogateescape")
    reader = csv.DictReader(io.StringIO(text, newline=""), restval="")
    try:
        rows, titles = list(reader), list(reader.fieldnames or _FIRST_TITLES)
    except csv.Error:
        rows, titles = [], []
    if not set(_FIRST_TITLES) <= set(titles) or len(set(titles)) < len(titles) or any(None in row for row in rows):
        raise InputError(
            f"{path} does not begin with the titles run and participant, separated by commas, and is not overwritten. "
            "Save it that way, or choose another --summary."
        )
    return rows


def write_table(path: Path, earlier: Sequence[Row], fresh: Sequence[Row]) -> None:
    """A night's row takes the place of its earlier one. Other rows stay, and so do columns that a person added."""
    rows = [dict(row) for row in earlier]
    for new in fresh:
        if (old := next((row for row in rows if row["run"] == new["run"]), None)) is None:
            rows.append(new)
        else:
            old |= {title: "" for title in old if _is_optional(title)} | new
    text = io.StringIO()
    writer = csv.DictWriter(text, list({title: 0 for row in rows for title in row}), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_file(path, text.getvalue().encode(errors="surrogateescape"))


def _is_optional(title: str) -> bool:
    """Whether this is one of our columns that depend on a night's classes and rules, so an old cell may be stale."""
    stage, _, unit = title.partition("_")
    is_of_stage = unit in ("min", "percent") and any(stage in names for names in CLASS_NAMES.values())
    return is_of_stage or stage in ("cue", "trigger")
