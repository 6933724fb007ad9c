"""A study's table, with a row for each night."""

import csv
import io
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from sleeprt.analysis.night_figures import flat_figures
from sleeprt.analysis.report.cueing import cue_figures
from sleeprt.analysis.report.findings import quality_rows
from sleeprt.base.clock import has_date, local_time
from sleeprt.base.errors import InputError
from sleeprt.base.files import FileKind, refuse_to_replace, write_file
from sleeprt.nights.night import Night
from sleeprt.outputs.formats import csv_line
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S
from sleeprt.tables.numbers import number

Row = dict[str, str]
# A spreadsheet may have saved it again, and its owner may have added columns.
_OF_RUNS = FileKind(
    "a table of nights", rb"\A(?=[^\n]*\brun\b)(?=[^\n]*\bparticipant\b)[^\n]*\bsleep_min\b"
)
_OF_FILES = FileKind("a table of nights", rb'\A(\xef\xbb\xbf)?"?file"?[,;\t]"?model\b')


class NightsTable:
    """A night's row takes the place of its earlier one.

    Other rows stay, and so do columns that a person added.
    """

    def __init__(
        self, path: Path, inputs: Iterable[Path | str], *, of_runs: bool, force: bool
    ) -> None:
        """Its rows are named by run folders, or else by recordings and models."""
        self._path = path
        self._first_titles = ["run", "participant"] if of_runs else ["file", "model"]
        kind = _OF_RUNS if of_runs else _OF_FILES
        refuse_to_replace(path, kind, inputs, force=force)
        is_ours = path.is_file() and path.stat().st_size and kind.is_kind_of(path)
        self._rows: dict[object, Row] = {}
        for place, row in enumerate(self._read() if is_ours else ()):
            key = self._key(row)
            # A row that names no night, or one that came before, is the owner's. It only keeps its
            # place.
            self._rows[key if key and key not in self._rows else place] = row
        self.n_added = 0

    def _read(self) -> Iterator[Row]:
        """Every cell is kept as it is written, since the table is written back."""
        text = self._path.read_bytes().decode("utf-8-sig", "surrogateescape")
        titles: list[str] = []
        try:
            for cells in filter(None, csv.reader(io.StringIO(text, newline=""))):
                if set(self._first_titles) <= set(cells):  # they may come again, for other columns
                    titles = cells
                elif len(cells) > len(set(titles)):
                    raise csv.Error
                else:
                    yield dict.fromkeys(titles, "") | dict(zip(titles, cells, strict=False))
        except csv.Error:
            raise InputError(
                f"{self._path} does not begin with the titles {' and '.join(self._first_titles)}, "
                "separated by commas, and is not overwritten. Save it that way, or choose "
                "another --summary."
            ) from None

    def _key(self, row: Row) -> object:
        if "run" in self._first_titles:
            return row["run"]
        # A relative path may have meant another file in an earlier run, so the duration counts too.
        file = os.path.realpath(row["file"].replace("\0", ""))
        classes = frozenset(
            title for title in row if _is_of_stage(title) and title.endswith("min") and row[title]
        )
        return file, row["model"], number(row.get("recording_min", "")), classes

    def add_run(self, night: Night, run: Path) -> None:
        """A run is named by its path from the table, so that the two can move together."""
        name = Path(os.path.relpath(run.resolve(), self._path.resolve().parent)).as_posix()
        self._add({"run": name, **_cells_of(night)})

    def add_file(self, night: Night, file: str) -> None:
        summary = night.summary()
        self._add(
            {
                "file": file,
                "model": night.model,
                **flat_figures(summary),
                "notes": " ".join(summary["notes"]),
            }
        )

    def _add(self, cells: dict[str, object]) -> None:
        line = csv_line(
            round(cell, 2) if isinstance(cell, float) else cell for cell in cells.values()
        )
        fresh = dict(zip(cells, next(csv.reader(io.StringIO(line))), strict=True))
        row = self._rows.setdefault(self._key(fresh), {})
        # Columns that depend on a night's classes and rules may be stale.
        row |= {
            title: ""
            for title in row
            if _is_of_stage(title) or title.startswith(("cue_", "trigger_"))
        } | fresh
        self.n_added += 1

    def write(self) -> None:
        text = io.StringIO()
        titles = dict.fromkeys(title for row in self._rows.values() for title in row)
        writer = csv.DictWriter(text, list(titles), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._rows.values())
        write_file(self._path, text.getvalue().encode(errors="surrogateescape"))


def _is_of_stage(title: str) -> bool:
    stage, _, unit = title.partition("_")
    return unit in ("min", "percent") and any(stage in names for names in CLASS_NAMES.values())


def _cells_of(night: Night) -> dict[str, object]:
    summary, qualities = night.summary(), Counter(epoch.quality for epoch in night.epochs)
    began = night.moment(night.span_s[0])
    cells: dict[str, object] = {
        "participant": night.participant,
        "date": f"{local_time(began):%Y-%m-%d}"
        if began and night.start and has_date(night.start)
        else None,
        "model": night.model,
    }
    for title, at_s in zip(("lights_off", "lights_on"), night.lights, strict=True):
        moment = None if at_s is None else night.moment(at_s)
        cells |= {title: moment and f"{local_time(moment):%H:%M:%S}", f"{title}_s": at_s}
    cells |= flat_figures(summary)
    cells |= {
        f"{quality}_min": qualities[quality] * EPOCH_S / 60
        for quality in ("ok", "degraded", "unusable", "gap")
    }
    cells["leads"] = "; ".join(f"{label}: {clean}" for label, clean, _ in quality_rows(night))
    cells |= {f"trigger_{name}_min": night.minutes_on(name) for name in night.rules}
    cells["arousals"] = None if night.arousals_s is None else len(night.arousals_s)
    for rule in night.cue_rules:
        figures = cue_figures(night, rule)
        figures |= {"sham": int(rule.sham), "dropped": sum(figures["dropped"].values())}
        figures |= {f"in_{stage}": count for stage, count in figures.pop("by_stage").items()}
        cells |= {f"cue_{rule.name}_{key}": value for key, value in figures.items()}
    cells["notes"] = " ".join(summary["notes"])
    return cells
