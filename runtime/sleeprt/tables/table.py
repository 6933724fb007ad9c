"""A table in a text file or a spreadsheet: its notes, its titles and its columns."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import IO

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_LINE_CHARS, SMALL_TABLE_LIMITS, check_size
from sleeprt.base.text import decoded, open_bytes, plain_text
from sleeprt.tables.column import Column
from sleeprt.tables.header import Header, Kind, KindOf, find_header, kind_of_cell
from sleeprt.tables.rows import Row, find_separator, is_comment, split_line, split_rows
from sleeprt.tables.spreadsheet import ZIP_MARK, sheet_text
from sleeprt.tables.titles import PERSON_TITLE

PIECE_CHARS = 1 << 20
IsTitles = Callable[[list[str]], bool]


@dataclass
class Table:
    name: str
    notes: list[str]  # comments, and the lines above the titles
    columns: list[Column]
    rows: list[Row]  # below the titles; of a long table, only those of its first piece
    header: Header
    row_name: str = "line"  # for messages
    separator: str = ","
    head: list[Row] = field(default_factory=list)  # `rows`, and those above them
    n_lines: int = 0  # in the first piece
    rest: Iterator[str] = field(default_factory=lambda: iter(()))  # the other pieces, once
    n_pieces: float = 1.0  # about

    def titled(self, key: str) -> Column | None:
        return next((column for column in self.columns if column.key == key), None)

    def matching(self, pattern: str) -> list[Column]:
        """The columns whose titles match, in lower case and without spaces or punctuation."""
        return [column for column in self.columns if re.fullmatch(pattern, column.key)]

    def retitled(self, titles: list[str], rows: list[Row]) -> "Table":
        """For a reader that knows its format better: these of the `head`, under these titles."""
        fresh = table_of(self.name, Header(0, len(titles), titles), rows, self.notes)
        return replace(self, columns=fresh.columns, rows=fresh.rows, header=fresh.header)

    def person_column(self) -> Column | None:
        """An `id` that differs from row to row only counts them."""
        for column in self.columns:
            if not PERSON_TITLE.fullmatch(column.words):
                continue
            if column.words != "id" or 20 * len(set(column.cells)) <= len(column.cells):
                return column
        return None

    def refuse_several_people(self, cells: Sequence[str]) -> None:
        people = list(dict.fromkeys(cell.casefold() for cell in dict.fromkeys(cells) if cell))
        if len(people) > 1:
            raise InputError(
                f"{self.name} holds rows of {len(people)} people, such as {people[0][:60]!r} and "
                f"{people[1][:60]!r}. Save each person's rows as a file of its own."
            )


def read_table(
    path: Path, *, kind_of: KindOf = kind_of_cell, is_titles: IsTitles | None = None
) -> Table:
    """A small table, whole.

    `kind_of` may know words that are values. A table of names has no values to go by, so there
    the caller tells the row of titles with `is_titles`.
    """
    with open_bytes(path) as file:
        check_size(path, bytes=path.stat().st_size)
        is_spreadsheet = file.read(len(ZIP_MARK)) == ZIP_MARK
        file.seek(0)
        if is_spreadsheet:
            text = sheet_text(path, SMALL_TABLE_LIMITS["bytes"])
        else:
            with decoded(file, str(path)) as stream:
                text = plain_text(stream.read())
    check_size(path, lines=text.count("\n"), cells=sum(map(text.count, ",;|\t")))
    check_size(path, words=len(text.split(maxsplit=SMALL_TABLE_LIMITS["words"])))
    table = _table_in(text, str(path), kind_of, is_titles)
    check_size(path, rows=len(table.rows))
    return table


@contextmanager
def open_table(file: IO[bytes], name: str, n_bytes: int | None = None) -> Iterator[Table]:
    """A table of any length. Only its first piece is read; `load` reads the rest."""
    with file:
        if n_bytes is None:
            n_bytes = file.seek(0, io.SEEK_END)
            file.seek(0)
        with decoded(file, name) as stream:
            pieces = _pieces(stream)
            table = _table_in(next(pieces, ""), name, kind_of_cell, None)
            table.n_pieces = n_bytes / max(1, file.tell())
            table.rest = pieces
            yield table


def _pieces(stream: IO[str]) -> Iterator[str]:
    """Each ends with a line, and not within a quoted cell."""
    while piece := stream.read(PIECE_CHARS):
        piece += stream.readline(MAX_LINE_CHARS + 1)
        for _ in range(50):
            if '"' not in piece or piece.count('"') % 2 == 0:
                break
            piece += stream.readline(MAX_LINE_CHARS + 1)
        yield plain_text(piece)


def _table_in(text: str, name: str, kind_of: KindOf, is_titles: IsTitles | None) -> Table:
    lines = text.split("\n")
    separator = find_separator(lines[:2000], name, kind_of)
    rows = list(split_rows(lines, 1, separator, name))
    if separator == " " and kind_of is not kind_of_cell:
        rows = [Row(row.line, _with_phrases_whole(row.cells, kind_of)) for row in rows]

    if is_titles is None:
        header = find_header([row.cells for row in rows], kind_of)
    else:
        titled = ((at, row.cells) for at, row in enumerate(rows) if is_titles(row.cells))
        at, titles = next(titled, (len(rows), []))
        header = Header(at + 1, len(titles), titles)

    first_line = rows[header.first].line if header.first < len(rows) else len(lines) + 1
    above = [line for line in lines[: first_line - 1] if line.strip()]
    below = [line for line in lines[first_line:] if line[:1] in '"%*#' and is_comment(line)]
    if not header.titles and above:
        header = _titled_by_comment(header, above[-1], separator)
    table = table_of(name, header, rows[header.first :], list(chain(above, below)))
    table.separator = separator
    table.head = rows
    table.n_lines = len(lines) - 1
    return table


def _titled_by_comment(header: Header, line: str, separator: str) -> Header:
    """NumPy writes its titles as a comment: `# time ppg`."""
    if not line.startswith(("#", "%")) or '"' in line:
        return header
    titles = split_line(line.lstrip("#% \t"), separator if header.width > 1 else " ")
    return Header(header.first, header.width, titles) if len(titles) == header.width else header


def _with_phrases_whole(words: list[str], kind_of: KindOf) -> list[str]:
    """Where spaces part the cells, `11:02:00 PM` and `Sleep stage 2` are still one cell each."""
    cells = []
    while words:
        wanted = Kind.LABEL if words[0][:1].isalpha() else Kind.TIME
        counts = (count for count in (4, 3, 2) if kind_of(" ".join(words[:count])) is wanted)
        count = next(counts, 1)
        cells.append(" ".join(words[:count]))
        words = words[count:]
    return cells


def table_of(name: str, header: Header, rows: list[Row], notes: list[str]) -> Table:
    """From rows that are split already.

    Titles that come again, as in joined files, are left out.
    """
    check_size(name, columns=header.width, cells=header.width * len(rows) // 4)
    if header.width > 1:
        rows = [row for row in rows if row.cells != header.titles and row.cells != header.units]
    lines = [row.line for row in rows]
    columns = []
    for at in range(header.width):
        title = cell_at(header.titles, at).strip("'")
        unit = re.sub(r"^[\[(](.*)[\])]$", r"\1", cell_at(header.units, at)).strip("-")
        cells = [row.cells[at] if at < len(row.cells) else "" for row in rows]
        columns.append(Column(name, at, title, cells, lines, unit))
    return Table(name, notes[:1000], columns, rows, header)


def cell_at(cells: Sequence[str], at: int) -> str:
    return cells[at] if at < len(cells) else ""
