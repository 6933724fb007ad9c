"""A ZMax headband's folder, which holds an EDF file for each channel."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.sources.files.edf import EdfSource
from sleeprt.sources.source import Block, Groups, Input, Source, distinct

_PIECE_S = 30
_FILES = (
    "EEG L.edf",
    "EEG R.edf",
    "OXY_IR_AC.edf",
)  # the others hold motion, light, noise and the battery


class ZmaxSource(Source):
    def __init__(self, folder: Path) -> None:
        self.name = str(folder)
        self._parts = [EdfSource(folder / name) for name in _FILES if (folder / name).exists()]
        first = self._parts[0]
        for part in self._parts:
            if part.start != first.start:
                raise InputError(
                    f"{part.name} does not start with {first.name}. "
                    "Keep each night in its own folder."
                )
        self.channels = distinct(part.channels[0] for part in self._parts)
        self.start, self.duration_s = first.start, max(part.duration_s or 0 for part in self._parts)

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        pieces = {column: self._pieces(column) for columns in groups for column in columns}
        for _ in range(int((self.duration_s or 0) // _PIECE_S) + 1):
            for columns in groups:
                traces = [next(pieces[column], np.zeros(0)) for column in columns]
                if n_samples := max(
                    map(len, traces)
                ):  # a file that was cut short leaves its channel missing
                    padded = [
                        np.pad(trace, (0, n_samples - len(trace)), constant_values=np.nan)
                        for trace in traces
                    ]
                    yield Block(columns, np.column_stack(padded))

    def _pieces(self, column: int) -> Iterator[Floats]:
        """30 s at a time, whatever the file's record length."""
        n_samples, held = round(_PIECE_S * self.channels[column].rate_hz), np.zeros(0)
        for event in self._parts[column].events([(0,)]):
            held = np.append(held, event.samples[:, 0]) if isinstance(event, Block) else held
            while len(held) >= n_samples:
                yield held[:n_samples]
                held = held[n_samples:]
        yield held
