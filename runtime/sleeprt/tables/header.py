"""Find a table's titles, and the row at which its values begin."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from sleeprt.tables.numbers import MISSING, number
from sleeprt.tables.times import is_date, is_time

_UNIT = re.compile(
    r"\[[^\]]{0,20}\]|\([^)]{0,20}\)|s|sec|seconds|min|hh:mm:ss|[mnuµ]s|[mnuµ]?v|a\.?u\.?|counts?"
    r"|raw|adc|bpm|g|%|hz|[km]?ohms?|k?pa|deg.*|°.*|no.?units?|\w{1,3}/.{1,8}|-*",
    re.IGNORECASE,
)
_MOST_NOTES = 1000


class Kind(Enum):
    """What a cell holds."""

    NOTHING = auto()
    WORD = auto()
    NUMBER = auto()
    TIME = auto()
    DATE = auto()
    LABEL = auto()  # a word that is a value, such as a stage


VALUES = (Kind.NUMBER, Kind.TIME, Kind.DATE, Kind.LABEL)
KindOf = Callable[[str], Kind]


def kind_of_cell(cell: str) -> Kind:
    if cell.casefold() in MISSING or cell.startswith("#"):
        return Kind.NOTHING
    if number(cell) is not None:
        return Kind.NUMBER
    if is_time(cell):
        return Kind.TIME
    return Kind.DATE if is_date(cell) else Kind.WORD


@dataclass(frozen=True)
class Header:
    first: int  # the index of the first row of values
    width: int
    titles: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)


def find_header(rows: Sequence[list[str]], kind_of: KindOf) -> Header:
    """The last rows show what each column holds. Notes and titles are the rows that differ."""
    late = rows[max(len(rows) // 2, len(rows) - 50) :]
    widths = Counter(map(len, late))
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    expected = [_value_kinds(late, at, kind_of) for at in range(width)]

    def has_a_value(row: Sequence[str]) -> bool:
        is_note = row[0].endswith(":")  # "Patient: N 1" names no stage
        pairs = zip(row, expected, strict=False)
        return not is_note and any(kind_of(cell) in kinds for cell, kinds in pairs)

    def is_data(row: Sequence[str]) -> bool:
        """In `Rate,64`, a word stands where the column has numbers."""
        if expected[0] - {Kind.LABEL} and kind_of(row[0]) is Kind.WORD:
            return False
        return has_a_value(row)

    def may_be_titles(row: Sequence[str]) -> bool:
        has_a_word = any(kind_of(cell) is Kind.WORD for cell in row)
        is_wide = 2 * len(row) > width and not row[0].endswith(":")
        return is_wide and has_a_word and not has_a_value(row)

    whole = (at for at, row in enumerate(rows) if len(row) >= width and is_data(row))
    first = next(whole, 0)
    if len(rows) > first + 2 and _numbers_the_columns(rows[first]):
        return Header(first + 1, width, rows[first])

    above = [at for at in range(min(first, _MOST_NOTES)) if may_be_titles(rows[at])]
    if not above:
        # Rows with empty cells belong to the table too, since dropping one would shift the rest.
        while first and (is_data(rows[first - 1]) or kind_of(rows[first - 1][0]) is Kind.NOTHING):
            first -= 1
        return Header(first, width)

    above = [at for at in above if len(rows[at]) >= width] or above
    if width == 1:  # below a title, `about 900` is a damaged value
        above = [at for at in above if not re.search(r"\s\d[\d.,]+$", rows[at][0])] or above
    titles_at = above[-1]
    if len(above) > 1 and above[-2] == titles_at - 1 and _is_units(rows[titles_at]):
        titles_at = above[-2]
    titles = rows[titles_at]
    if len(titles) == width - 1 and rows[first][0] == "1":  # R gives its row names no title
        titles = ["", *titles]
    width = max(width, len(titles))
    if titles_at + 1 < first and _is_units(rows[titles_at + 1]):
        return Header(titles_at + 2, width, titles, units=rows[titles_at + 1])
    return Header(titles_at + 1, width, titles)


def _value_kinds(rows: Sequence[list[str]], at: int, kind_of: KindOf) -> set[Kind]:
    """Empty for a column of words, even if a few of them are numbers."""
    kinds = [kind_of(row[at]) for row in rows if at < len(row)]
    values = [kind for kind in kinds if kind in VALUES]
    return set(values) if 2 * len(values) >= kinds.count(Kind.WORD) else set()


def _numbers_the_columns(row: list[str]) -> bool:
    """pandas titles unnamed columns 0, 1, 2 and so on, and its index not at all."""
    counting = [str(at) for at in range(len(row))]
    return row == ["", *counting[:-1]] or (len(row) > 3 and row == counting)


def _is_units(row: Sequence[str]) -> bool:
    if len(row) == 1 and row[0].casefold() in MISSING:
        return False
    n_units = sum(bool(_UNIT.fullmatch(cell)) for cell in row if cell)
    is_dashes = set("".join(row)) == {"-"}
    return is_dashes or 2 * n_units > sum(map(bool, row))
