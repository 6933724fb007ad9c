"""Work on several epochs at once. An FFT of eight rows costs about as much as three of one row each."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import TypeVar

import numpy as np

from sleeprt.base.arrays import Floats

T = TypeVar("T")


def by_rows(work: Callable[[Floats], Iterable[T]], rows: Iterable[Floats]) -> Iterator[T]:
    """One result for each row, from `work` on tables of the neighbouring rows that have the same length."""
    for _, alike in groupby(rows, len):
        first, *others = alike
        yield from work(np.array([first, *others]) if others else first[None])
