"""Split text into rows of cells."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_LINE_CHARS
from sleeprt.tables.header import Kind, KindOf

_MOST_LINES_IN_A_CELL = 50
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
# Old versions of the OpenBCI GUI write `0, 12,5, -3,25` where the system has decimal commas.
COMMA_AND_SPACE = ", "
_SPACED_DECIMAL_COMMAS = re.compile(r"\d+(, -?\d+,\d+){4}")


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]  # without the empty ones at the end


def is_comment(line: str) -> bool:
    """Visbrain stars its notes. A spreadsheet's `#N/A` or `#VALUE!` is no comment."""
    return bool(re.match(r'"?(%|```|\*[A-Za-z]|#(?!N/A|[A-Z/0]+[!?]))', line))


def find_separator(lines: Sequence[str], name: str, kind_of: KindOf) -> str:
    """The separator that splits most lines. A space stands for any run of spaces."""
    lines = [line.strip() for line in lines if line.strip(' \t,;|"') and not is_comment(line)]
    late = lines[len(lines) // 2 :][-200:]  # notes and titles come early
    unquoted = [re.sub(r'"[^"]*"', "x", line[:2000]) for line in late]

    def most(has: Callable[[str], object]) -> bool:
        return sum(bool(has(line)) for line in unquoted) > 0.6 * len(unquoted)

    for separator in "\t;|":
        if most(re.compile(re.escape(separator)).search) and not _is_within_cells(
            separator, lines, unquoted
        ):
            return separator
    if most(_SPACED_DECIMAL_COMMAS.match):
        return COMMA_AND_SPACE
    if most(lambda line: "," in line):
        return "," if _commas_separate(lines, unquoted, name) else "\t"
    if most(lambda line: _has_spaced_values(line, kind_of)):
        return " "
    # Most rows have one cell. The titles may show that the others are empty.
    return next((each for each in "\t;|" if any(each in line for line in lines)), "\t")


def _is_within_cells(mark: str, lines: Sequence[str], late: Sequence[str]) -> bool:
    """Under `Time,HR,RR`, the bar in `23:40:00,59,992|1037` parts no columns."""
    titles = [line for line in lines if line.lstrip('"')[:1].isalpha()]
    if not titles or mark in titles[-1] or "," not in titles[-1]:
        return False
    return all(line.count(",") == titles[-1].count(",") for line in late[:-1])


def _has_spaced_values(line: str, kind_of: KindOf) -> bool:
    """`Stage 2` and `2026-01-05 23:00:00` are one value each."""
    words = line.split()
    has_value = any(kind_of(word) in (Kind.NUMBER, Kind.TIME) for word in words)
    return len(words) > 1 and has_value and kind_of(line) not in (Kind.LABEL, Kind.TIME)


def _commas_separate(lines: Sequence[str], late: Sequence[str], name: str) -> bool:
    """`12,5` may be two cells, or one with a decimal comma."""
    if not all(_DECIMAL_COMMA.fullmatch(line) or "," not in line for line in late):
        return True
    titles = [line for line in lines if line[0].isalpha() or line[0] == '"']
    if titles:
        return "," in titles[-1]
    starts_with_unix_time = re.fullmatch(r"\d{10},0+", lines[0])
    if starts_with_unix_time or any("," not in line for line in late):
        return False
    firsts = [float(line.partition(",")[0]) for line in late]
    if firsts == sorted(set(firsts)):  # times
        return True
    raise InputError(
        f"{name}: {late[0]!r} could be two columns, or one with a decimal comma. "
        "Add a line of column titles."
    )


def split_line(line: str, separator: str) -> list[str]:
    return next((row.cells for row in split_rows([line], 1, separator, "")), [])


def split_rows(lines: Sequence[str], first_line: int, separator: str, name: str) -> Iterator[Row]:
    """Comments and empty rows are left out. A quoted cell may hold line breaks."""
    if separator == COMMA_AND_SPACE:
        lines = [line.replace(COMMA_AND_SPACE, ";") for line in lines]
        separator = ";"
    if max(map(len, lines), default=0) > MAX_LINE_CHARS:
        raise InputError(
            f"{name} has a line of over {MAX_LINE_CHARS} characters. Put one row on a line."
        )
    body = ["" if line[:1] in '"%`*#' and is_comment(line) else line for line in lines]
    # A quote that never closes swallows the empty lines that are added here.
    padded = [line + "\n" for line in body] + ["\n"] * _MOST_LINES_IN_A_CELL
    reader = csv.reader(padded, delimiter=separator, skipinitialspace=True)
    n_read = 0
    try:
        for raw_cells in reader:
            if reader.line_num - n_read > _MOST_LINES_IN_A_CELL:
                raise csv.Error
            cells = [cell.strip() for cell in raw_cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(first_line + n_read, cells)
            elif raw_cells == [""] and '"' in padded[n_read]:  # pandas' missing value
                yield Row(first_line + n_read, ["NaN"])
            n_read = reader.line_num
    except csv.Error:
        raise InputError(
            f"{name}, line {first_line + n_read}, has a quote that does not close. "
            "Close it, or delete it."
        ) from None
