"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from sleeprt.base.arrays import Floats

MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"}
MISSING |= {"inf", "-inf", "infinity", "-infinity"}

_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(
    r"[-+]?\d{1,3}(?P<mark>[ ',.\u2019])\d{3}((?P=mark)\d{3})*(?!(?P=mark))([.,]\d+)?"
)
_ACCOUNTANTS_MINUS = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,024 or 1.024
_LONGEST_CHARS = 60


def number(cell: str, thousands_mark: str = "") -> float | None:
    """None if the cell is no number. A lone point or comma is for decimals, unless it is named."""
    if len(cell) > _LONGEST_CHARS:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell)
    if thousands_mark:
        cell = cell.replace(thousands_mark, "")
    if _PLAIN.fullmatch(cell):
        return float(cell.replace(",", "."))
    if grouped := _GROUPED.fullmatch(cell):
        return number(cell, grouped["mark"])
    if negative := _ACCOUNTANTS_MINUS.fullmatch(cell):
        return number(f"-{negative[1] or negative[2]}")
    return None


def numbers(cells: Sequence[str], thousands_mark: str = "") -> Floats:
    """NaN where a cell is no number."""
    if not thousands_mark:
        try:
            return np.array([cell or math.nan for cell in cells], float)
        except ValueError:
            pass
    known = {cell: number(cell, thousands_mark) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], float)


class AmbiguousNumber(ValueError):
    """Its argument is the index of a cell such as `1,024`."""


def find_thousands_mark(cells: Sequence[str], *, are_whole: bool = False) -> str:
    """The point or comma that groups thousands in this column, or an empty string.

    `1,024` may be a thousand, or one. Any cell such as `0,998` or `1,5` settles it for decimals.
    So does a column with no whole number in it, unless it is known that all `are_whole`.
    """
    marks = []
    wholes = []
    for at, cell in enumerate(cells):
        if cell.lstrip("+-").isdecimal():
            wholes.append(abs(float(cell)))
        elif either := _EITHER_MARK.fullmatch(cell):
            marks.append((at, either[1]))
        elif _PLAIN.fullmatch(cell):
            return ""
    if not marks or not (are_whole or 0 < max(wholes, default=0) < 1000):
        return ""
    first_at, mark = marks[0]
    if are_whole or (_rises(numbers(cells, mark)) and not _rises(numbers(cells))):
        return mark
    # Among small whole numbers, a point is the usual way to write a fraction.
    if mark == "." and max(wholes) < 500:
        return ""
    if _rises(numbers(cells)):
        return ""
    raise AmbiguousNumber(first_at)


def _rises(values: Floats) -> bool:
    return bool((np.diff(values[np.isfinite(values)]) >= 0).all())
