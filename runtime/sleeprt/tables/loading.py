"""Read chosen columns of a long table to its end, a piece at a time."""

import io
import logging
import re
from array import array
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_TABLE_ROWS
from sleeprt.tables.column import Column
from sleeprt.tables.header import Kind, kind_of_cell
from sleeprt.tables.numbers import MISSING
from sleeprt.tables.rows import COMMA_AND_SPACE, Row, split_rows
from sleeprt.tables.table import Table, cell_at

log = logging.getLogger(__name__)

_PIECES_WORTH_PANDAS = 4  # importing it takes as long as reading so many without it
_PIECES_IN_SINGLE_PRECISION = 32
_MISSING_SPELLINGS = [*MISSING, *(each.upper() for each in MISSING), "NaN", "None"]
_DAMAGED_NUMBER = re.compile(r"#.*|[-+(]\S*\d.*|\S+( \d*)?\d[.,]\d+")
_WHAT_IT_IS_NOT = {
    Kind.TIME: "a time like the others. Write it as 2026-01-05 23:20:30.5",
    Kind.DATE: "a date. Write it as 2026-01-05",
}


@dataclass
class _Piece:
    values: list[Floats]
    texts: list[list[str]]
    cut_short: InputError | None = None  # its last row was unreadable, and is left out


def load(
    table: Table,
    *,
    samples: Sequence[Column],
    clocks: Sequence[Column] = (),
    texts: Sequence[Column] = (),
    may_hold_notes: Collection[Column] = (),
    is_ragged: bool = False,
) -> None:
    """Give `samples` and `clocks` all their values, and `texts` all their cells.

    The samples of a very long table are kept in single precision, which holds a 24-bit converter's.
    A cell that cannot be read is refused, unless its column `may_hold_notes`.
    """
    if table.n_pieces * len(table.rows) > MAX_TABLE_ROWS:
        raise InputError(
            f"{table.name} has over {MAX_TABLE_ROWS:,} rows, the limit. Split it into nights."
        )
    person = table.person_column()
    reader = _Reader(table, [*samples, *clocks], [*texts, *filter(None, [person])])
    reader.may_hold_notes = may_hold_notes
    reader.is_ragged = is_ragged

    sample_type = "f" if table.n_pieces > _PIECES_IN_SINGLE_PRECISION else "d"
    # An `array` grows in place, where joining the pieces would need twice the memory.
    stores = [array(sample_type) for _ in samples] + [array("d") for _ in clocks]
    all_cells: list[list[str]] = [[] for _ in reader.texts]
    cut_short = None
    for piece in reader.pieces():
        if cut_short:
            raise cut_short
        cut_short = piece.cut_short
        for store, values in zip(stores, piece.values, strict=True):
            store.frombytes(values.astype(store.typecode).tobytes())
        for cells, more in zip(all_cells, piece.texts, strict=True):
            cells += more
        if person:
            all_cells[-1] = list(dict.fromkeys(all_cells[-1]))
            table.refuse_several_people(all_cells[-1])
    if cut_short:  # a recorder that dies leaves half a line
        log.warning("%s: leaving out its last line, which is cut short or unreadable", table.name)

    for column, store in zip(reader.columns, stores, strict=True):
        column.values = np.frombuffer(store, store.typecode)
    for column, cells in zip(texts, all_cells, strict=False):
        column.cells = cells


def all_rows(table: Table) -> Iterator[Row]:
    """For a format whose rows are not all alike."""
    yield from table.head
    for first_line, text in _later_pieces(table):
        yield from split_rows(text.split("\n"), first_line, table.separator, table.name)


def _later_pieces(table: Table) -> Iterator[tuple[int, str]]:
    first_line = table.n_lines + 1
    for text in table.rest:
        yield first_line, text
        first_line += text.count("\n")


@dataclass
class _Reader:
    table: Table
    columns: list[Column]
    texts: list[Column]
    may_hold_notes: Collection[Column] = ()
    is_ragged: bool = False

    def pieces(self) -> Iterator[_Piece]:
        table = self.table
        yield self._cell_by_cell(table.rows)
        has_plain_numbers = table.separator != COMMA_AND_SPACE and not any(
            column.thousands_mark for column in self._number_columns()
        )
        for first_line, text in _later_pieces(table):
            piece = None
            if has_plain_numbers and table.n_pieces > _PIECES_WORTH_PANDAS:
                piece = self._at_once(text)
            if piece is None:
                rows = split_rows(text.split("\n"), first_line, table.separator, table.name)
                piece = self._cell_by_cell(list(rows))
            yield piece

    def _number_columns(self) -> list[Column]:
        return [column for column in self.columns if column.kind not in _WHAT_IT_IS_NOT]

    def _at_once(self, text: str) -> _Piece | None:
        """None unless every row is plainly sound.

        `_cell_by_cell` knows what to do with the others.
        """
        import pandas as pd

        table = self.table
        number_columns = self._number_columns()
        types = {column.at: object for column in (*self.columns, *self.texts)}
        types |= {column.at: float for column in number_columns}
        has_decimal_commas = any("," in cell for each in number_columns for cell in each.sample)
        try:
            frame = pd.read_csv(
                io.BytesIO(text.encode()),
                sep=r"\s+" if table.separator == " " else table.separator,
                decimal="," if has_decimal_commas else ".",
                header=None,
                names=None if self.is_ragged else range(table.header.width),
                usecols=list(types) if self.is_ragged else None,
                dtype=types,
                na_values=_MISSING_SPELLINGS,
                skipinitialspace=True,
                low_memory=False,
            )
        except ValueError:
            return None
        if not isinstance(frame.index, pd.RangeIndex):  # the first row has too many cells
            return None
        values = []
        for column in self.columns:
            if column in number_columns:
                values.append(frame[column.at].to_numpy())
            else:
                values.append(column.parse(frame[column.at].fillna("").tolist()))
                if np.isnan(values[-1]).any():
                    return None
        has_empty_row = np.isnan(values).all(axis=0).any()
        if has_empty_row and table.header.width > 1:
            return None
        return _Piece(values, [frame[each.at].fillna("").tolist() for each in self.texts])

    def _cell_by_cell(self, rows: list[Row]) -> _Piece:
        rows = [row for row in rows if row.cells[0][:1].isdigit() or _is_sample(row.cells)]
        faults = {}
        if not self.is_ragged:
            long = (at for at, row in enumerate(rows) if len(row.cells) > self.table.header.width)
            faults = dict.fromkeys(
                long, "has more cells than the rows before it. Correct that line"
            )
        all_values = []
        for column in self.columns:
            cells = [cell_at(row.cells, column.at) for row in rows]
            all_values.append(column.parse(cells))
            if column in self.may_hold_notes:
                continue
            for at in np.flatnonzero(np.isnan(all_values[-1])).tolist():
                if cells[at].casefold() not in MISSING:
                    fix = _WHAT_IT_IS_NOT.get(column.kind, "a number. Correct or empty that cell")
                    faults[at] = f"has {cells[at][:60]!r}, which is not {fix}"
                    break

        error = None
        if faults:
            at = min(faults)
            error = InputError(f"{self.table.name}, line {rows[at].line}, {faults[at]}.")
            if at < len(rows) - 1:
                raise error
            rows = rows[:-1]
        texts = [[cell_at(row.cells, column.at) for row in rows] for column in self.texts]
        return _Piece([values[: len(rows)] for values in all_values], texts, error)


def _is_sample(cells: list[str]) -> bool:
    """False for remarks and totals.

    True for a damaged row, since dropping it would shift the rest.
    """
    if cells[0].casefold().startswith("total"):
        return False
    if _DAMAGED_NUMBER.fullmatch(cells[0]):
        return True
    return any(kind_of_cell(cell) is not Kind.WORD for cell in cells if cell.strip("-"))
