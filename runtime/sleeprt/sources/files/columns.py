"""The columns of a text table: numbers, date-times or neither."""

import logging
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timezone
from itertools import chain, islice

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_CHANNELS
from sleeprt.base.text import (
    MISSING,
    find_separator,
    has_decimal_comma,
    is_comment,
    split_cells,
    to_number,
    usual_width,
)
from sleeprt.sources.files.moments import DAY_S, HOUR_S, MINUTES, MOMENT, read_minutes, read_moments, zone_of

log = logging.getLogger(__name__)

_HEAD_LINES = 400
_PIECE_CELLS = 200_000
_UNITS = re.compile(
    r"[\[(]?(s|sec|seconds|[mnuµ]s|[mnuµ]?v|a\.?u\.?|counts?|raw|adc|bpm|g|%|hz|[km]?ohms?|k?pa|deg.*|°.*|no.?units?"
    r"|\w{1,3}/.{1,8}|-|)[\])]?",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<mark>[ ',.’])\d{3}((?P=mark)\d{3})*(?!(?P=mark))([.,]\d+)?")  # noqa: RUF001
_DAMAGED = re.compile(r"#.*|[-+(]\S*\d.*|\S+( \d*)?\d[.,]\d+")  # `#VALUE!`, or a number with stray characters
_ACCOUNTANTS_MINUS = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")

Lines = Iterator[tuple[int, str]]
_Row = tuple[int, list[str]]  # a line's number, and its cells
_Parser = Callable[[Sequence[str], Sequence[int], str], Floats]


@dataclass(frozen=True)
class Column:
    name: str
    values: Floats  # date-times are seconds since 1970: in UTC if they have a zone, and else on their own clock
    is_moment: bool = False
    has_date: bool = False
    wraps_at_s: float = 0.0  # a day for times with no date, an hour for those with no hour
    zone: timezone | None = None  # of the first rows
    unit: str = ""  # from a row of units


@dataclass(frozen=True)
class Sheet:
    """A text file whose first lines have been split into cells, so that readers can recognise their format."""

    name: str
    separator: str
    head: list[tuple[int, str]]
    rows: list[list[str]]  # the cells of the head
    rest: Lines

    def lines(self, first: int = 0) -> Lines:
        """From this row of the head to the end of the file. They can be read once."""
        return chain(self.head[first:], self.rest)


def open_sheet(lines: Lines, name: str) -> Sheet:
    head = list(islice(lines, _HEAD_LINES))
    separator = _separator([line for _, line in head], name)
    return Sheet(name, separator, head, [split_cells(line, separator) for _, line in head], lines)


def cell_number(cell: str) -> float | None:
    value = to_number(cell)
    if value is None and (grouped := _GROUPED.fullmatch(cell)):
        return to_number(cell.replace(grouped["mark"], ""))
    if value is None and (negative := _ACCOUNTANTS_MINUS.fullmatch(cell)):
        return cell_number(f"-{negative[1] or negative[2]}")
    return value


def without_thousands(cell: str) -> str:
    """For a cell that is known to hold a whole number, in which `52,040` can mean only one thing."""
    return re.sub(r"[,.]", "", cell) if re.fullmatch(r"[1-9]\d{0,2}([,.]\d{3})+", cell) else cell


def is_value(cell: str) -> bool:
    return cell_number(cell) is not None or bool(MOMENT.fullmatch(cell) or MINUTES.fullmatch(cell))


def _is_sample(row: Sequence[str]) -> bool:
    """True for damaged rows too, since dropping one would shift all later samples."""
    if not row or is_comment(row[0]) or row[0].casefold().startswith("total"):
        return False
    return any(is_value(cell) or cell.casefold() in MISSING - {"", "-"} for cell in row) or bool(
        _DAMAGED.fullmatch(row[0])
    )


def find_columns(sheet: Sheet, may_be_sparse: Callable[[str], object] = lambda _: False) -> list[Column]:
    """Every column of values, in a table of any layout. One that starts out empty is known only by its title."""
    rows = sheet.rows
    pattern = [is_value(cell) for cell in typical_row(rows)]
    if not any(pattern):
        raise InputError(
            f"{sheet.name} is not a recording: it has no column of samples. "
            "Give a file in a format that `sleeprt stream --help` lists."
        )

    def is_data(row: Sequence[str]) -> bool:
        cells = [cell for cell, wanted in zip(row, pattern, strict=False) if wanted]
        return any(map(is_value, cells)) and all(is_value(c) or c.casefold() in MISSING for c in cells)

    first = next(at for at, row in enumerate(rows) if is_data(row) and len(row) >= len(pattern) - 1)
    above = [at for at in range(first) if not _is_sample(rows[at]) and len(rows[at]) >= len(pattern)]
    if above and not is_comment(rows[above[-1]][0]):  # above the titles, `Rate,64` is a note; below them, damage
        first = above[-1] + 1
    elif len(pattern) == 1:
        first = next(
            at for at in range(first + 1) if all(row[:1] and row[0].casefold() in MISSING for row in rows[at:first])
        )
    titles, units = _titles_and_units(rows[:first], len(pattern))
    wanted = {at: titles[at] for at, holds_values in enumerate(pattern) if holds_values}
    sparse = {
        at: title
        for at, title in enumerate(titles)
        if at not in wanted and may_be_sparse(title)
        if all(is_value(cell) or cell.casefold() in MISSING for row in rows[first:] for cell in row[at : at + 1])
    }
    wanted = dict(sorted((wanted | sparse).items()))
    columns = read_columns(sheet, first, wanted, max(len(pattern), len(titles)), sparse_at=sparse.keys())
    return [replace(c, unit="".join(units[at : at + 1])) for at, c in zip(wanted, columns, strict=True)]


def read_columns(
    sheet: Sheet,
    first: int,
    titles: Mapping[int, str],
    width: int,
    *,
    whole_at: int | None = None,
    sparse_at: Collection[int] = (),
) -> list[Column]:
    """The columns at these places, from this row of the head on.

    No row may have more than `width` cells. The column at `whole_at` is known to hold whole numbers. Those at
    `sparse_at` may turn out to hold notes.
    """
    if len(titles) > MAX_CHANNELS:
        raise InputError(
            f"{sheet.name} has {len(titles)} columns, and the limit is {MAX_CHANNELS}. "
            "Save it with a row for each sample, and a column for each channel."
        )
    examples = {at: _example(sheet.rows[first:], at) for at in titles}
    parsers = {at: _whole_numbers if at == whole_at else _parser(example) for at, example in examples.items()}
    parsers |= {at: _counts for at, title in titles.items() if "activity" in title.lower() and parsers[at] is _numbers}
    parsers |= dict.fromkeys(sparse_at, _numbers_among_notes)

    def parse(table: Sequence[_Row]) -> list[Floats]:
        if (long := next((number for number, row in table if len(row) > width), None)) is not None:
            raise InputError(f"{sheet.name}, line {long}, has more cells than the rows before it. Correct that line.")
        numbers = [number for number, _ in table]
        return [
            parser([row[at] if at < len(row) else "" for _, row in table], numbers, sheet.name)
            for at, parser in parsers.items()
        ]

    samples = (
        (number, row)
        for number, line in sheet.lines(first)
        if (row := split_cells(line, sheet.separator)) and (line[0].isdigit() or _is_sample(row))
    )
    pieces, n_rows = [], max(_HEAD_LINES, _PIECE_CELLS // width)
    table = list(islice(samples, n_rows))
    while following := list(islice(samples, n_rows)):
        pieces.append(parse(table))
        table = following
    try:
        pieces.append(parse(table))
    except InputError:  # a recorder that dies leaves half a line
        pieces.append(parse(table[:-1]))
        log.warning("%s: leaving out its last line, %d, which is cut short or unreadable", sheet.name, table[-1][0])
    return [
        _column(title, examples[at], np.concatenate(parts))
        for (at, title), parts in zip(titles.items(), zip(*pieces, strict=True), strict=True)
    ]


def _example(rows: Sequence[Sequence[str]], at: int) -> str:
    late_first = chain(rows[len(rows) // 2 :], rows)
    return next((row[at] for row in late_first if at < len(row) and is_value(row[at])), "")


def _parser(example: str) -> _Parser:
    return read_moments if MOMENT.fullmatch(example) else read_minutes if MINUTES.fullmatch(example) else _numbers


def _column(title: str, example: str, values: Floats) -> Column:
    if moment := MOMENT.fullmatch(example):
        return Column(title, values, True, bool(moment[1]), 0.0 if moment[1] else DAY_S, zone_of(example.strip("[]'")))
    return Column(title, values, True, False, HOUR_S) if MINUTES.fullmatch(example) else Column(title, values)


def typical_row(rows: Sequence[Sequence[str]]) -> Sequence[str]:
    late = rows[len(rows) // 2 :]
    width = usual_width(late)
    return max((row for row in late if len(row) == width), key=lambda row: sum(map(is_value, row)), default=())


def _separator(lines: Sequence[str], name: str) -> str:
    body = lines[len(lines) // 2 :]
    separator = find_separator(body)
    if separator != "," or not all(has_decimal_comma(line) or "," not in line for line in body):
        return separator
    # `12,5` is one number or two.
    titles = [line for line in lines if line[0].isalpha() or line[0] == '"']
    if titles:
        return "," if "," in titles[-1] else "\t"
    if any("," not in line for line in body) or re.fullmatch(r"\d{10},0+", lines[0]):
        return "\t"
    if np.all(np.diff([float(line.partition(",")[0]) for line in body]) > 0):
        return ","
    raise InputError(
        f"{name}: {body[0]!r} could be two columns, or one with a decimal comma. Add a line of column titles."
    )


def _titles_and_units(rows: Sequence[Sequence[str]], width: int) -> tuple[list[str], list[str]]:
    rows = [row[1:] if len(row) > width and row[0] in ("#", "%") else row for row in rows]  # as in `# time ppg`
    fitting = [[cell.lstrip("#% ").strip("'") for cell in row] for row in rows if len(row) >= width]
    is_unit = [bool(_UNITS.fullmatch(cell)) for cell in fitting[-1] if cell] if len(fitting) > 1 else []
    if is_unit and 2 * sum(is_unit) > len(is_unit):
        units = [re.sub(r"^[\[(](.*)[\])]$", r"\1", unit).strip("-") for unit in fitting[-1]]
        return fitting[-2], units
    return fitting[-1] if fitting else [""] * width, [""] * width


def _numbers(cells: Sequence[str], numbers: Sequence[int], name: str) -> Floats:
    try:
        values = np.array(cells, float)
    except ValueError:
        values = np.full(len(cells), np.nan)
        for at, cell in enumerate(cells):
            if (value := cell_number(cell)) is not None:
                values[at] = value
            elif MOMENT.fullmatch(cell) and at == 0:  # Empatica's first line, in some exports
                values[at] = read_moments(cells[:1], numbers, name)[0]
            elif cell.casefold() not in MISSING:
                raise InputError(
                    f"{name}, line {numbers[at]}: {cell!r} is not a number. Correct or empty that cell."
                ) from None
    _refuse_thousands(cells, numbers, values, name)
    return values


def _numbers_among_notes(cells: Sequence[str], numbers: Sequence[int], name: str) -> Floats:
    return _numbers([cell if cell and cell_number(cell) is not None else "nan" for cell in cells], numbers, name)


def _counts(cells: Sequence[str], numbers: Sequence[int], name: str) -> Floats:
    """Among whole counts, `1,500` means 1500."""
    wholes = [without_thousands(cell) for cell in cells]
    are_whole = any(cell.isdecimal() and cell.strip("0") for cell in cells) and not re.search("[,.]", "".join(wholes))
    return _numbers(wholes if are_whole else cells, numbers, name)


def _whole_numbers(cells: Sequence[str], numbers: Sequence[int], name: str) -> Floats:
    return _numbers([without_thousands(cell) for cell in cells], numbers, name)


def _refuse_thousands(cells: Sequence[str], numbers: Sequence[int], values: Floats, name: str) -> None:
    """`1,024` beside `998` is a thousands mark, and read as a decimal it would be a dropout to 1."""
    large = np.flatnonzero(np.abs(values) >= 500)
    if not len(large) or not all(cells[at].lstrip("+-").isdecimal() for at in large[:200]):
        return
    marked = np.flatnonzero(values % 1 > 0)[:200].tolist()
    if marked and all(_GROUPED.fullmatch(cells[at]) for at in marked) and np.median(np.abs(values[marked])) < 100:
        raise InputError(
            f"{name}, line {numbers[marked[0]]}: the mark in {cells[marked[0]]!r} could be for decimals or thousands. "
            "Save the numbers without thousands marks."
        )
