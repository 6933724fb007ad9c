"""The one place where users' text files are decoded and split into cells."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import IO

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DOCUMENT_BYTES, MAX_LINE_CHARS

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf", "infinity", "-infinity"}
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_QUOTED_CELL = re.compile(r'(?<![^,;|\t]) *"(?:[^"]|"")*" *(?![^,;|\t\n])')
_OPEN_QUOTE = re.compile(r'(?<![^,;|\t])"|[,;] "')
_MOST_LINES_IN_A_CELL = 50
_PLAIN = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are nearly always Windows' Western code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("sleeprt_cp1252", _as_cp1252)


def refuse_dangling_link(path: Path) -> None:
    if os.path.islink(path) and not os.path.exists(path):  # noqa: PTH110, PTH114  pathlib raises for too long a name
        raise InputError(
            f"{path} is a link to {path.readlink()}, which is not there. Fetch that file, mount its disk, "
            "or remove the link."
        )


def open_bytes(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except OSError as error:
        refuse_dangling_link(path)
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _decoded(file: IO[bytes], name: str) -> io.TextIOWrapper:
    head = file.read(4096)
    file.seek(0)
    encoding = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    if encoding is None and head[1::2].count(0) > len(head) // 3 and not head[::2].count(0):
        encoding = "utf-16-le"
    if encoding is None and head[::2].count(0) > len(head) // 3 and not head[1::2].count(0):
        encoding = "utf-16-be"
    if encoding is None and b"\0" in head.rstrip(b"\0"):
        raise InputError(f"{name} is neither text nor a format that sleeprt reads. Export it as EDF or CSV.")
    return io.TextIOWrapper(file, encoding or "utf-8-sig", "replace" if encoding else "sleeprt_cp1252")


def read_text(path: Path, first_chars: int | None = None) -> str:
    """A small document, whole or only its start, with plain line ends."""
    with open_bytes(path) as file, _decoded(file, str(path)) as decoded:
        text = decoded.read(first_chars or MAX_DOCUMENT_BYTES + 1)
    if len(text) > MAX_DOCUMENT_BYTES:
        raise InputError(f"{path} is over {MAX_DOCUMENT_BYTES >> 20} MiB. Check that it is the right file.")
    return text


def numbered_lines(file: IO[bytes], name: str) -> Iterator[tuple[int, str]]:
    """The non-empty lines, with their numbers. A line break within a quoted cell does not end a line."""
    with _decoded(file, name) as text:
        for number, line in _with_cells_whole(enumerate(iter(lambda: text.readline(MAX_LINE_CHARS + 1), ""), start=1)):
            if len(line) > MAX_LINE_CHARS:
                raise InputError(f"{name}, line {number}, is over {MAX_LINE_CHARS} characters. Put one row on a line.")
            line = line if line.isascii() and "\x1a" not in line else line.translate(_PLAIN)
            if line.strip() == '""':  # how pandas writes a missing value in a lone column
                yield number, "NaN"
            elif line.strip(' \t\n,;|"\0') and not line.startswith("```"):
                yield number, line.strip(" \n\0")


def _has_open_quote(line: str) -> bool:
    """A quote in the middle of a cell, such as an inch mark, does not count."""
    return line.count('"') % 2 == 1 and not is_comment(line) and bool(_OPEN_QUOTE.search(_QUOTED_CELL.sub("", line)))


def _with_cells_whole(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    for number, line in lines:
        if '"' not in line or not _has_open_quote(line):
            yield number, line
            continue
        held = [(number, line)]
        for each in islice(lines, _MOST_LINES_IN_A_CELL):
            held.append(each)
            line += each[1]
            if not line.count('"') % 2:
                break
        yield from held if '"' in _QUOTED_CELL.sub("", line) else [(number, line)]


def find_separator(lines: Sequence[str]) -> str:
    """The separator that splits most of these lines evenly; a space stands for any white space."""
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in lines if not line.startswith("#")]
    for separator in "\t;|,":
        if sum(separator in line for line in unquoted) > 0.6 * len(unquoted):
            return separator
    spaced = sum(len(words := line.split()) > 1 and all(map(_NUMBER.fullmatch, words)) for line in unquoted)
    return " " if spaced > 0.6 * len(unquoted) else "\t"


def split_cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    cells = line.split(separator)
    if '"' in line:
        with suppress(csv.Error):  # a line break outside its quotes, if this is not the line's own separator
            cells = next(csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def to_number(cell: str) -> float | None:
    """A cell's value, with a point or a comma for decimals; None if it is no number."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def is_comment(text: str) -> bool:
    """A spreadsheet's `#N/A` or `#VALUE!` is not a comment."""
    return text.startswith(("#", "%")) and not re.match(r"#(N/A|[A-Z/0]+[!?])", text)


def refuse_unknown_code_page(path: Path) -> None:
    """Refuse text that is neither Unicode nor cp1252, where names would be garbled. Runs of non-ASCII show it."""
    with open_bytes(path) as file:
        content = file.read(MAX_DOCUMENT_BYTES)
    strays = re.findall("[\udc80-\udcff]", text := content.decode(errors="surrogateescape"))
    if strays and b"\0" not in content[:4096] and re.search(r"[^\0-\x7f]{3}", text):
        raise InputError(f"{path} is in a code page that cannot be told from its bytes. Save it as UTF-8.")


def refuse_open_quotes(lines: Iterable[tuple[int, str]], name: str) -> None:
    for number, line in lines:
        if _has_open_quote(line):
            raise InputError(f"{name}, line {number}, has a quote that does not close. Close it, or delete it.")


def has_decimal_comma(line: str) -> bool:
    return bool(_DECIMAL_COMMA.fullmatch(line.strip()))


def usual_width(rows: Iterable[Sequence[str]]) -> int:
    return max(Counter(map(len, rows)).items(), key=lambda pair: (pair[1], pair[0]), default=(0, 0))[0]


def header_key(cell: str) -> str:
    """A column's name without case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", cell.casefold())


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """A small table of names, such as a manifest: each line's number and its cells."""
    with open_bytes(path) as file:
        lines = [(number, line) for number, line in numbered_lines(file, str(path)) if not line.startswith("#")]
    refuse_unknown_code_page(path)
    refuse_open_quotes(lines, str(path))
    separator = find_separator([line for _, line in lines[-3:]])
    return [(number, split_cells(line, separator)) for number, line in lines]
