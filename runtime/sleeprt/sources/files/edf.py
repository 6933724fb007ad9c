"""EDF, EDF+ and BDF recordings, read a few records at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DURATION_S, MAX_GAP_S
from sleeprt.base.text import open_bytes
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.files.edf_header import (
    EdfSignal,
    parse_annotations,
    read_annotations,
    read_header,
)
from sleeprt.sources.files.recorded import from_bytes, parts_of, read_records
from sleeprt.sources.source import Block, Channel, Groups, Input, Silence, Source, distinct


class EdfSource(Source):
    def __init__(self, path: Path) -> None:
        self.name, self._path = str(path), path
        self._header = header = read_header(path)
        self._signals = [signal for signal in header.signals if not signal.holds_annotations]
        if not self._signals:
            raise InputError(
                f"{path} holds only annotations, and no signal. "
                "Give the recording that it belongs to."
            )
        self._clock = next((signal for signal in header.signals if signal.holds_annotations), None)
        self.channels = distinct(
            Channel(
                signal.label,
                signal.n_samples / header.record_s,
                signal.unit,
                kind=signal.transducer if header.marks_loss else "",
                fault="no usable range in the header" if math.isnan(signal.gain) else "",
            )
            for signal in self._signals
        )
        self._parts = parts_of(path) if header.marks_loss and not header.discontinuous else []
        self._n_records = max(part.end for part in self._parts) if self._parts else header.n_records
        self.duration_s = self._n_records * header.record_s
        if self.duration_s > MAX_DURATION_S:
            raise InputError(
                f"{path} claims {self.duration_s / 86_400:.0f} days; the limit is 31. "
                "Check it, or split it."
            )
        self._first_onset_s = next(read_annotations(path, header), (0.0,))[0]
        shift_s = self._first_onset_s if abs(self._first_onset_s) < MAX_GAP_S else 0
        self.start = header.start and header.start + timedelta(seconds=shift_s)
        self.origin_s = 0.0 if self._parts else None

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        header = self._header
        # Run folders identify a file by its first block, so that size is fixed. Longer blocks are
        # faster.
        n_first, n_later = (
            max(1, min(int(n_epochs * EPOCH_S / header.record_s), (8 << 20) // header.record_bytes))
            for n_epochs in (1, 8)
        )
        bounds = sorted({0, *range(n_first, self._n_records, n_later), self._n_records})
        if self._parts:
            yield from self._recorded(groups, bounds)
            return
        next_onset_s = 0.0
        with open_bytes(self._path) as file:
            file.seek(header.header_bytes)
            for first, end in pairwise(bounds):
                content = file.read((end - first) * header.record_bytes)
                records = np.frombuffer(content, np.uint8).reshape(-1, header.record_bytes)
                onsets_s = None
                if header.discontinuous:
                    onsets_s = self._onsets_s(records, next_onset_s)
                    next_onset_s = onsets_s[-1] + header.record_s
                for columns in groups:
                    yield self._block(records, columns, onsets_s)

    def _recorded(self, groups: Groups, bounds: Sequence[int]) -> Iterator[Input]:
        edges, record_s = self._parts[0].edges, self._header.record_s
        for first, end in pairwise(bounds):
            values, lost = read_records(self._parts, first, end)
            for columns in groups:
                cells = [slice(edges[column], edges[column + 1]) for column in columns]
                arrived = ~lost[:, cells[0]]
                records, within = arrived.nonzero()
                stamps = (first + records) * record_s + within / self.channels[columns[0]].rate_hz
                yield Block(
                    columns, np.stack([values[:, each][arrived] for each in cells], axis=1), stamps
                )
        yield Silence(self._n_records * record_s)

    def _bytes_of(self, records: NDArray[np.uint8], signal: EdfSignal) -> NDArray[np.uint8]:
        return records[
            :, signal.first_byte : signal.first_byte + signal.n_samples * self._header.sample_bytes
        ]

    def _onsets_s(self, records: NDArray[np.uint8], next_onset_s: float) -> Floats:
        onsets_s = np.empty(len(records))
        for at in range(len(records)):
            content = self._bytes_of(records, self._clock)[at].tobytes() if self._clock else b""
            stated = next(parse_annotations(content), None)
            onsets_s[at] = stated[0] - self._first_onset_s if stated else next_onset_s
            next_onset_s = onsets_s[at] + self._header.record_s
        return onsets_s

    def _block(
        self, records: NDArray[np.uint8], columns: tuple[int, ...], onsets_s: Floats | None
    ) -> Block:
        signals = [self._signals[column] for column in columns]
        digital = [
            from_bytes(self._bytes_of(records, signal), self._header.sample_bytes)
            for signal in signals
        ]
        samples = np.empty((len(signals), len(digital[0]))).T
        with np.errstate(
            over="ignore", invalid="ignore"
        ):  # an absurd range gives samples that are not finite
            for values, signal, column in zip(digital, signals, samples.T, strict=True):
                column[:] = values
                column -= signal.digital[0]
                column *= signal.gain
                column += signal.physical[0]
        if onsets_s is None:
            return Block(columns, samples)
        stamps = (
            onsets_s[:, None] + np.arange(signals[0].n_samples) / self.channels[columns[0]].rate_hz
        ).ravel()
        return Block(columns, samples, stamps)
