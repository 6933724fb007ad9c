"""Hypnograms in text and CSV: a stage a line, or a table with onsets, clock times or epoch numbers."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import time
from itertools import accumulate
from pathlib import Path

from sleeprt.errors import InputError
from sleeprt.scoring.hypnogram import Hypnogram, Span, until_next
from sleeprt.scoring.stage_names import CODINGS, Coding, decode, find_legend, stage_named
from sleeprt.stages import EPOCH_S, UNSCORED
from sleeprt.text import (
    CLOCK,
    clock_seconds,
    find_separator,
    header_key,
    numbered_lines,
    open_bytes,
    read_text,
    split_cells,
    to_number,
    usual_width,
)

_STAGE_TITLE = re.compile(r".*(stage|stadium|hypno|scor).*|label|value|trialtype|annotation|description|event")
_ONSET_TITLE = re.compile(
    r"(recording)?(onset|start|begin|time|elapsed)(time)?(?P<unit>s|sec|seconds|ms|min|minutes)?|seconds"
)
_DURATION_TITLE = re.compile(r"(duration|length)(?P<unit>s|sec|seconds|ms|min|minutes)?")
_NO_AMOUNT = ("", "n/a")
_SECONDS = {"ms": 0.001, "min": 60.0, "minutes": 60.0}


@dataclass(frozen=True)
class _Table:
    name: str
    titles: list[str]
    rows: list[tuple[int, list[str]]]  # with their line numbers
    notes: list[str]

    def cells(self, column: int) -> list[str]:
        return [row[column] for _, row in self.rows]

    def numbers(self, column: int) -> list[float]:
        values = [0.0 if cell.lower() in _NO_AMOUNT else to_number(cell) for cell in self.cells(column)]
        if None in values:
            line, row = self.rows[values.index(None)]
            raise InputError(f"{self.name}, line {line}: {row[column]!r} is not a number. Correct that cell.")
        return [value or 0.0 for value in values]


def read_stage_table(path: Path, coding: Coding | None, column: str | None) -> Hypnogram:
    table = _read(path)
    at = _stage_column(table, column)
    legend = find_legend(table.notes) or _sidecar_legend(path, table.titles[at])
    # WSC files have no legend, but their title is theirs alone.
    legend = legend or (CODINGS["rk"] if header_key(table.titles[at]) == "userdefinedstage" else None)
    is_event_list = any(_DURATION_TITLE.fullmatch(header_key(title)) for title in table.titles)
    stages = [_stage(row[at], legend or coding, table.name, line, is_event_list) for line, row in table.rows]
    kept = [(row, stage) for row, stage in zip(table.rows, stages, strict=True) if stage is not None]
    if not kept:
        return Hypnogram(table.name, [])
    table = _Table(table.name, table.titles, [row for row, _ in kept], table.notes)
    return _timed(table, at, [stage for _, stage in kept])


def _is_value(cell: str) -> bool:
    return to_number(cell) is not None or stage_named(cell) is not None


def _is_amount(cell: str) -> bool:
    return cell.lower() in _NO_AMOUNT or to_number(cell) is not None


def _read(path: Path) -> _Table:
    with open_bytes(path) as file:
        lines = list(numbered_lines(file, str(path)))
    body = [line for _, line in lines[len(lines) // 2 :][:200]]
    separator = find_separator(body)
    if separator == "\t" and not any("\t" in line or _is_value(line.strip('"')) for line in body):
        separator = " "
    rows = [(number, split_cells(line, separator)) for number, line in lines]
    rows = [(number, row) for number, row in rows if row]
    width = usual_width(row for _, row in rows[len(rows) // 2 :])

    def is_data(row: Sequence[str]) -> bool:
        return not row[0].startswith(("#", "%")) and len(row) >= width and any(map(_is_value, row))

    first = next((at for at, (_, row) in enumerate(rows) if is_data(row)), None)
    if first is None:
        raise InputError(f"{path} holds no sleep stages. Give the scorer's hypnogram.")
    notes = [line for number, line in lines if number < rows[first][0] or line.startswith("#")]
    titles = next((row for _, row in reversed(rows[:first]) if len(row) >= width and row[0][:1] != "#"), [""] * width)
    data = [(number, row + [""] * len(titles)) for number, row in rows[first:] if row != titles and row[0][:1] != "#"]
    return _Table(str(path), titles, data, notes)


def _stage_column(table: _Table, wanted: str | None) -> int:
    keys = [header_key(title) for title in table.titles]
    if wanted and header_key(wanted) in keys:
        return keys.index(header_key(wanted))
    sample = [table.cells(at)[:2000] for at in range(len(keys))]
    named = [
        at
        for at, cells in enumerate(sample)
        if any((stage_named(cell) or 0) > 0 or stage_named(cell) == 0 for cell in set(cells))
    ]
    coded = [
        at
        for at, cells in enumerate(sample)
        if all(abs(to_number(cell) or 0) < 10 for cell in cells) and any(map(_is_value, cells))
    ]
    coded = [at for at in coded if keys[at] != "epoch"]
    found = named or [at for at in coded if _STAGE_TITLE.fullmatch(keys[at])] or coded
    found = [at for at in found if keys[at] == "userdefinedstage"] or found
    if not found:
        raise InputError(f"{table.name} has no column of sleep stages. Give the scorer's hypnogram.")
    if len(found) > 1:
        titles = ", ".join(repr(table.titles[at] or f"column {at + 1}") for at in found)
        raise InputError(f"{table.name}: any of {titles} could hold the stages. Name a titled one with --stage-column.")
    return found[0]


def _sidecar_legend(path: Path, title: str) -> Coding | None:
    """BIDS keeps a column's levels in a JSON file beside the table, or in a folder above it."""
    inherited = [
        file for folder in list(path.resolve().parents)[:4] for file in sorted(folder.glob("task-*_events.json"))
    ]
    for sidecar in (
        path.with_suffix(".json"),
        *(file for file in inherited if path.stem.endswith(file.stem)),
    ):
        try:
            levels = json.loads(read_text(sidecar))[title]["Levels"]
            return find_legend([f"{code}: {name}" for code, name in levels.items()])
        except (ValueError, KeyError, TypeError, AttributeError):
            continue
    return None


def _stage(cell: str, coding: Coding | None, name: str, line: int, is_event_list: bool) -> int | None:
    """None for an event that is no stage."""
    code, stage = to_number(cell), stage_named(cell)
    if code is not None and code.is_integer():
        return decode(int(code), coding, name)
    if stage is not None or cell in ("", "-"):
        return UNSCORED if stage is None else stage
    if is_event_list and "stage" not in cell.lower():
        return None
    raise InputError(f"{name}, line {line}: {cell!r} is not a sleep stage. Use W, N1, N2, N3, REM, or ? for unscored.")


def _timed(table: _Table, stage_column: int, stages: list[int]) -> Hypnogram:
    others = [at for at in range(len(table.titles)) if at != stage_column]

    def titled(pattern: re.Pattern[str]) -> list[float] | None:
        for at in others:
            if (match := pattern.fullmatch(header_key(table.titles[at]))) and _is_amount(table.rows[0][1][at]):
                return [value * _SECONDS.get(match["unit"], 1.0) for value in table.numbers(at)]
        return None

    onsets_s, durations_s, start = titled(_ONSET_TITLE), titled(_DURATION_TITLE), None
    clock = next((at for at in others if all(CLOCK.search(cell) for cell in table.cells(at))), None)
    if onsets_s is None and clock is not None:
        onsets_s, start = _from_clock(table.cells(clock))
    numeric = [at for at in others if all(to_number(cell) is not None for cell in table.cells(at))]
    if (
        onsets_s is None
        and numeric
        and (not table.titles[numeric[0]] or "epoch" in header_key(table.titles[numeric[0]]))
    ):
        onsets_s = table.numbers(numeric[0])
        steps = sorted(later - earlier for earlier, later in zip(onsets_s, onsets_s[1:], strict=False))
        if table.titles[numeric[0]] or (steps and steps[len(steps) // 2] == 1):  # epoch numbers, from 0 or 1
            first = min(1, *onsets_s)
            durations_s = [_row_s(table.notes)] * len(stages)
            onsets_s = [(number - first) * durations_s[0] for number in onsets_s]
        elif len(numeric) > 1:
            durations_s = table.numbers(numeric[1])
            if len(onsets_s) > 1 and durations_s[:-1] == onsets_s[1:]:  # ends, not durations
                durations_s = [end - onset for onset, end in zip(onsets_s, durations_s, strict=True)]
    if onsets_s is None:
        durations_s = durations_s or [_row_s(table.notes)] * len(stages)
        onsets_s = [0.0, *accumulate(durations_s[:-1])]
    if not (durations_s and any(durations_s)):
        return Hypnogram(table.name, until_next(onsets_s, stages), start)
    return Hypnogram(table.name, list(map(Span, onsets_s, durations_s, stages)), start)


def _row_s(notes: Sequence[str]) -> float:
    stated = re.search(r"(?:time_base|value per|epoch[ _]length|rate)\W+(\d+\.?\d*)", "\n".join(notes), re.IGNORECASE)
    return float(stated[1]) if stated and float(stated[1]) else EPOCH_S


def _from_clock(cells: Sequence[str]) -> tuple[list[float], time | None]:
    seconds = [clock_seconds(cell) for cell in cells]
    steps_s = [(later - earlier) % 86_400 for earlier, later in zip(seconds, seconds[1:], strict=False)]
    if max(steps_s, default=0) > 43_200:  # newest first, or shuffled
        return [(second - seconds[0] + 43_200) % 86_400 - 43_200 for second in seconds], _time(seconds[0])
    return [0.0, *accumulate(steps_s)], _time(seconds[0]) if seconds[0] else None  # from 00:00:00, it is elapsed time


def _time(seconds: float) -> time:
    return time(int(seconds // 3600) % 24, int(seconds // 60) % 60, int(seconds % 60))
