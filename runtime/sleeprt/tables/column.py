"""One column of a table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.tables.header import Kind, kind_of_cell
from sleeprt.tables.numbers import AmbiguousNumber, find_thousands_mark, numbers
from sleeprt.tables.times import TimeFormat, dates, is_date, time_format, times
from sleeprt.tables.titles import key_of, unit_of, words_of

_SAMPLE_CELLS = 60


@dataclass(eq=False)
class Column:
    """`cells` holds the start of a long table. After `load`, `values` holds all of it."""

    table_name: str
    at: int
    title: str
    cells: list[str]
    lines: Sequence[int]  # of the cells
    unit: str = ""  # from a row of units
    is_whole: bool = False  # set by a reader that knows it to hold counts

    @property
    def name(self) -> str:
        """For messages."""
        return repr(self.title[:60] or f"column {self.at + 1}")

    @property
    def key(self) -> str:
        return key_of(self.title)

    @property
    def words(self) -> str:
        return words_of(self.title)

    @property
    def time_unit(self) -> str:
        return unit_of(words_of(f"{self.title} {self.unit}"))

    @cached_property
    def sample(self) -> list[str]:
        """A few cells that are not empty, from all along the column."""
        filled = [cell for cell in self.cells if cell]
        return filled[:: len(filled) // _SAMPLE_CELLS + 1]

    @cached_property
    def kind(self) -> Kind:
        """What most of its cells hold."""
        counts = Counter(map(kind_of_cell, self.sample))
        del counts[Kind.NOTHING]
        kind = max(counts, key=counts.__getitem__, default=Kind.NOTHING)
        # 05.01.26 may be a date or a time of day, but a date seldom changes.
        is_steady = len(set(self.sample)) <= 2 and len(self.sample) > 4
        if kind is Kind.TIME and is_steady and all(map(is_date, self.sample)):
            return Kind.DATE
        return kind

    @cached_property
    def time_format(self) -> TimeFormat:
        return time_format([*self.cells[:1], *self.sample])

    @cached_property
    def thousands_mark(self) -> str:
        try:
            return find_thousands_mark(self.cells, are_whole=self.is_whole)
        except AmbiguousNumber as error:
            (at,) = error.args
            raise InputError(
                f"{self.table_name}, line {self.lines[at]}: the mark in {self.cells[at]!r} could "
                "be for decimals or thousands. Save the numbers without thousands marks."
            ) from None

    @cached_property
    def values(self) -> Floats:
        """Numbers, or for dates and times seconds. NaN where a cell holds neither."""
        return self.parse(self.cells)

    def only(self, rows: Sequence[int]) -> "Column":
        cells = [self.cells[at] for at in rows]
        return replace(self, cells=cells, lines=[self.lines[at] for at in rows])

    def take_values(self) -> Floats:
        """The column lets go of them, so that their taker can free them."""
        values = self.values
        del self.values
        return values

    def parse(self, cells: Sequence[str]) -> Floats:
        if self.kind is Kind.TIME:
            return times(cells, is_minutes=self.time_format.is_minutes)
        if self.kind is Kind.DATE:
            return dates(cells)
        return numbers(cells, self.thousands_mark)
