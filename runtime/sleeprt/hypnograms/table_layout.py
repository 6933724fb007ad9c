"""Split a text hypnogram into its notes, its titles and its rows."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from itertools import islice
from pathlib import Path

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import SCORING_LIMITS, check_size
from sleeprt.base.stages import UNSCORED
from sleeprt.base.text import (
    find_separator,
    is_comment,
    numbered_lines,
    refuse_open_quotes,
    split_cells,
    to_number,
    usual_width,
)
from sleeprt.hypnograms.rows import names_of, quoted
from sleeprt.hypnograms.stage_names import Coding, stage_of_name
from sleeprt.hypnograms.words import LONGEST_LABEL_CHARS, is_title, is_worded_as_stage, plain, stage_named
from sleeprt.sources.files.moments import is_clock

log = logging.getLogger(__name__)

_UNIT = re.compile(r"\[[^\]]{0,20}\]|\([^)]{0,20}\)|s|sec|ms|min|hh:mm:ss|-*")
_MOST_NOTES_AMONG_ROWS = 60
MOST_NOTES = 1000


@dataclass(frozen=True, eq=False)
class Column:
    title: str
    name: str  # for messages, and for --stage-column
    words: str  # the title after `plain`
    cells: list[str]

    @cached_property
    def numbers(self) -> Floats:
        """NaN for a cell that holds none. Luna writes epoch 5 as `e:5`."""
        return np.array([to_number(cell.lower().removeprefix("e:")) for cell in self.cells], float)


@dataclass(frozen=True)
class StageTable:
    path: Path
    columns: list[Column]
    places: list[str]  # of the rows, such as "line 3"
    notes: list[str]

    def row_texts(self) -> list[str]:
        return list(map(" ".join, zip(*(column.cells for column in self.columns), strict=True)))


def table_of(path: Path, titles: list[str], rows: Sequence[tuple[str, list[str]]], notes: list[str]) -> StageTable:
    check_size(path, {"columns": len(titles), "cells": len(titles) * len(rows)})
    if not (titles and rows):
        raise InputError(f"{path} holds no sleep stages. Give the scorer's hypnogram.")
    columns = [
        Column(
            title,
            name,
            plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", title)),
            [row[at] if at < len(row) else "" for _, row in rows],
        )
        for at, (title, name) in enumerate(zip(titles, names_of(titles), strict=True))
    ]
    return StageTable(path, columns, [place for place, _ in rows], notes[:MOST_NOTES])


def is_value(cell: str, coding: Coding | None = None) -> bool:
    return to_number(cell) is not None or (cell not in ("", "-") and stage_of_name(cell, coding) is not None)


def split_table(text: str, path: Path, coding: Coding | None) -> StageTable:
    lines = list(islice(numbered_lines(BytesIO(text.encode()), str(path)), SCORING_LIMITS["rows"] + 1))
    check_size(path, {"rows": len(lines)})
    notes = {number for number, line in lines if _is_note(line)}
    body = [(number, line) for number, line in lines if number not in notes]
    separator = _separator([line for _, line in body[len(body) // 2 :][:200]], coding)
    split = [(number, row) for number, line in body if (row := _cells(line, separator))]
    rows = [row for _, row in split]
    width = usual_width(rows[len(rows) // 2 :])
    first = _first_row(rows, width, coding)
    if first is None:
        found = f"; line {body[-1][0]} is {quoted(body[-1][1])}" if body else ""
        raise InputError(
            f"{path} holds no sleep stages that are understood{found}. Give the scorer's hypnogram, "
            "or say what each of its names means, as in --coding NAME=W,OTHER=N1."
        )
    above = [at for at in range(first) if len(rows[at]) >= width and not _is_like(rows[at], rows[first])]
    titles_at = max(above, key=lambda at: (not _is_units(rows[at]), at), default=-1)
    titles = rows[titles_at] if above else [""] * width
    if width == 1 and above and not _is_lone_title(titles[0]):
        if rows.count(titles) > 1:  # no title comes twice, so this is a stage that we do not know
            first, titles, titles_at = rows.index(titles), [""], -1
        else:
            line = split[titles_at][0]
            log.warning("%s: taking %s (line %d) for a title, not an epoch", path, quoted(titles[0]), line)
    whole = rows[first]
    while first - 1 > titles_at and (_is_like(rows[first - 1], whole) or stage_named(rows[first - 1][0]) is not None):
        first -= 1  # its last cells are empty, or its label is not known
    units = rows[titles_at + 1] if above and _is_units(rows[titles_at + 1]) else []
    refuse_open_quotes([(number, line) for number, line in lines[1:] if number >= split[first][0]], str(path))
    return table_of(
        path,
        [_with_unit(title, units[at] if at < len(units) else "") for at, title in enumerate(titles)],
        [(f"line {number}", row) for number, row in split[first:] if row not in (titles, units)],
        [line for number, line in lines if number < split[first][0] or number in notes],
    )


def _with_unit(title: str, unit: str) -> str:
    return f"{title} {unit}" if re.search(r"\w", unit) and _UNIT.fullmatch(unit) else title


def _is_lone_title(text: str) -> bool:
    return _is_titles([text]) and not is_worded_as_stage(text) and plain(text) != "sleep"


def _is_note(line: str) -> bool:
    line = line.lstrip('"')
    return is_comment(line) or bool(re.match(r"\*[A-Za-z]", line))  # Visbrain stars its notes


def _separator(lines: Sequence[str], coding: Coding | None) -> str:
    lines = [re.sub(r"(\d{20})\d+", r"\1", line) for line in lines]  # endless digits are slow to match
    separator = find_separator(lines)
    is_spaced = separator == "\t" and not any("\t" in line or is_value(line.strip('"'), coding) for line in lines)
    return " " if is_spaced and any(_is_time(word) for line in lines for word in line.split()) else separator


def _cells(line: str, separator: str) -> list[str]:
    words = [cell[:LONGEST_LABEL_CHARS] for cell in split_cells(line, separator)]
    if separator != " " or not any(map(_is_time, words)):
        return words
    cells, at = [], 0
    while at < len(words):  # a name or a time can hold spaces too
        phrases = [words[at : at + count] for count in (4, 3, 2)]
        whole = next((each for each in phrases if each[0][0].isalpha() and stage_named(" ".join(each)) is not None), [])
        if is_clock(words[at]) and phrases[-1][-1].upper() in ("AM", "PM"):
            whole = phrases[-1]
        cells.append(" ".join(whole or words[at : at + 1]))
        at += len(whole) or 1
    return cells


def _is_time(cell: str) -> bool:
    return to_number(cell.lower().removeprefix("e:")) is not None or is_clock(cell)


def _is_units(row: Sequence[str]) -> bool:
    return len(row) > 1 and (all(map(_UNIT.fullmatch, row)) or (row.count("[]") > 1 and not any(map(_is_time, row))))


def _is_titles(row: Sequence[str]) -> bool:
    """Whether a row holds titles. Some of those may be stage names, above columns of probabilities."""
    return any(is_title(cell) and stage_named(cell) is None for cell in row) and not any(map(_is_time, row))


def _is_like(row: Sequence[str], data: Sequence[str]) -> bool:
    """Whether a row has a time where the data has one, and is no "Name: value" note."""
    pairs = list(zip(row, data, strict=False))
    if len(row) < 2 or row[0].endswith(":"):
        return False
    has_number = any(None not in map(to_number, pair) for pair in pairs)
    return any(all(map(is_clock, pair)) for pair in pairs) or (has_number and is_value(row[0]))


def _first_row(rows: Sequence[list[str]], width: int, coding: Coding | None) -> int | None:
    def is_data(row: Sequence[str]) -> bool:
        is_note = row[0].endswith(":") and not _is_time(row[0][:-1])  # "Patient: N 1" names no stage
        is_heading = _is_units(row) or ((is_note or _is_titles(row)) and not is_value(row[0]))
        has_clock = len(row) > 1 and is_clock(row[0]) and row[0][0].isdigit()
        return len(row) >= width and (has_clock or any(is_value(cell, coding) for cell in row)) and not is_heading

    def next_data(start: int) -> int | None:
        return next((at for at in range(start, min(len(rows), start + MOST_NOTES)) if is_data(rows[at])), None)

    first = next_data(0)
    if first is None:
        return None
    if len(rows) > first + 2 and rows[first] == ["", *map(str, range(max(width - 1, 1)))]:
        return first + 1  # pandas gives its index no title, and an unnamed column the title 0
    for at, row in enumerate(rows[first : first + _MOST_NOTES_AMONG_ROWS], start=first):
        if len(row) >= width > 1 and _is_titles(row) and row not in rows[:first]:
            return next_data(at + 1)  # the rows above were notes such as "Epoch length, 20"
        if is_data(row) and (_is_time(row[0]) or any(stage_named(cell) not in (None, UNSCORED) for cell in row)):
            break
    return first
