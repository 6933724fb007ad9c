"""EDF, EDF+ and BDF recordings, read a few records at a time."""

import math
from collections.abc import Callable, Iterator
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleeprt.base.arrays import Floats, Ints
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DURATION_S, MAX_GAP_S
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.text import open_bytes
from sleeprt.sources.files.edf_header import (
    LOST,
    NOT_FINITE,
    EdfSignal,
    parse_annotations,
    read_annotations,
    read_header,
)
from sleeprt.sources.source import Block, Channel, Event, Groups, Silence, Source, distinct


class EdfSource(Source):
    def __init__(self, path: Path) -> None:
        self.name, self._path = str(path), path
        self._header = header = read_header(path)
        self._signals = [signal for signal in header.signals if not signal.holds_annotations]
        if not self._signals:
            raise InputError(f"{path} holds only annotations, and no signal. Give the recording that it belongs to.")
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
        self.duration_s = header.n_records * header.record_s
        if self.duration_s > MAX_DURATION_S:
            raise InputError(
                f"{path} claims {self.duration_s / 86_400:.0f} days; the limit is 31. Check it, or split it."
            )
        self._first_onset_s = next(read_annotations(path, header), (0.0,))[0]
        shift_s = self._first_onset_s if abs(self._first_onset_s) < MAX_GAP_S else 0
        self.start = header.start and header.start + timedelta(seconds=shift_s)
        self.origin_s = 0.0 if header.marks_loss else None

    def events(self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0) -> Iterator[Event]:
        header = self._header
        # A run folder knows its file by the first piece, so that one keeps its size. Longer ones are quicker.
        n_first, n_later = (
            max(1, min(int(n_epochs * EPOCH_S / header.record_s), (8 << 20) // header.record_bytes))
            for n_epochs in (1, 8)
        )
        bounds = sorted({0, *range(n_first, header.n_records, n_later), header.n_records})
        next_onset_s = 0.0
        with open_bytes(self._path) as file:
            file.seek(header.header_bytes)
            for first, end in pairwise(bounds):
                content = file.read((end - first) * header.record_bytes)
                records = np.frombuffer(content, np.uint8).reshape(-1, header.record_bytes)
                onsets_s = None
                if header.discontinuous or header.marks_loss:
                    onsets_s = self._onsets_s(records, next_onset_s)
                    next_onset_s = onsets_s[-1] + header.record_s
                for columns in groups:
                    yield self._block(records, columns, onsets_s)
        if header.marks_loss:
            yield Silence(next_onset_s)

    def _bytes_of(self, records: NDArray[np.uint8], signal: EdfSignal) -> NDArray[np.uint8]:
        return records[:, signal.first_byte : signal.first_byte + signal.n_samples * self._header.sample_bytes]

    def _digital(self, records: NDArray[np.uint8], signal: EdfSignal) -> Ints:
        content = np.ascontiguousarray(self._bytes_of(records, signal)).ravel()
        if self._header.sample_bytes == 2:
            return content.view("<i2")
        wide = np.zeros((len(content) // 3, 4), np.uint8)
        wide[:, 1:] = content.reshape(-1, 3)
        digital: Ints = wide.view("<i4").ravel() >> 8
        return digital

    def _onsets_s(self, records: NDArray[np.uint8], next_onset_s: float) -> Floats:
        onsets_s = np.empty(len(records))
        for at in range(len(records)):
            content = self._bytes_of(records, self._clock)[at].tobytes() if self._clock else b""
            stated = next(parse_annotations(content), None)
            onsets_s[at] = stated[0] - self._first_onset_s if stated else next_onset_s
            next_onset_s = onsets_s[at] + self._header.record_s
        return onsets_s

    def _block(self, records: NDArray[np.uint8], columns: tuple[int, ...], onsets_s: Floats | None) -> Block:
        signals = [self._signals[column] for column in columns]
        digital = [self._digital(records, signal) for signal in signals]
        samples = np.empty((len(signals), len(digital[0]))).T
        with np.errstate(over="ignore", invalid="ignore"):  # an absurd range gives samples that are not finite
            for values, signal, column in zip(digital, signals, samples.T, strict=True):
                column[:] = values
                column -= signal.digital[0]
                column *= signal.gain
                column += signal.physical[0]
        if onsets_s is None:
            return Block(columns, samples)
        stamps = (onsets_s[:, None] + np.arange(signals[0].n_samples) / self.channels[columns[0]].rate_hz).ravel()
        if self._header.marks_loss:
            samples[np.transpose(digital) == NOT_FINITE] = np.nan
            arrived = digital[0] != LOST
            samples, stamps = samples[arrived], stamps[arrived]
        return Block(columns, samples, stamps)
