"""The raw signal as EDF+, on the grid of the epochs, so that a replay gives the live stages."""

import errno
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.conditioning.filters import interpolate_gaps, resample
from sleeprt.conditioning.raw_epochs import RawEpoch, columns_of
from sleeprt.nights.recording import Recording
from sleeprt.outputs.output import Output
from sleeprt.sleep.kinds import kind_of
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.files.edf import EdfSource
from sleeprt.sources.files.recorded import Part
from sleeprt.sources.source import Block, Source
from sleeprt.staging.events import Event, Setup, Signal, Tick
from sleeprt.timeline.grid import Window

MOST_UNWRITTEN_BYTES = 256 << 20
_SHORTEST_OPEN_S = 2.0  # with less of an epoch, jitter cannot be told from loss
_MOST_SLIPPED_SAMPLES = 2  # up to this many are dropped or repeated; a larger mismatch is resampled


class _RecordBuffer:
    """Buffers the samples of one rate until they fill a 1 s record.

    Their count may lead or lag the timestamps by the jitter. Any more is clock error, and is
    corrected.
    """

    def __init__(self, per_second: int, n_channels: int) -> None:
        self.per_second, self.first = per_second, 0
        self._rows: Floats = np.zeros((0, n_channels))
        self._arrived = np.zeros(0, bool)
        self._epoch, self._n_taken, self._rate_hz, self._jitter_s = 0, 0, 0.0, 0.0

    def add(self, window: Window, *, whole: bool) -> None:
        if window.epoch != self._epoch:  # a resumed night
            self.first, self._epoch, self._n_taken = window.epoch * int(EPOCH_S), window.epoch, 0
            self._rows, self._arrived = self._rows[:0], self._arrived[:0]
        arrived = np.ones(len(window.samples), bool) if window.lost is None else ~window.lost
        places = np.flatnonzero(arrived)
        held_s = self.first + len(self._rows) / self.per_second - window.epoch * EPOCH_S
        if self._n_taken and (window.rate_hz != self._rate_hz or self._n_taken > len(places)):
            start = max(
                0, round(held_s * window.rate_hz)
            )  # the timeline has begun this epoch afresh
        else:
            start = places[self._n_taken - 1] + 1 if self._n_taken else 0
        end = len(arrived) if whole else places[-1] + 1 if len(places) else 0
        slack = max(1.0, 1.5 * max(window.jitter_s, self._jitter_s) * self.per_second)
        n_owed = (window.end_s - window.epoch * EPOCH_S - held_s) * self.per_second
        n_out = max(
            0,
            int(
                np.clip(
                    end - start, round(n_owed - (0 if whole else slack)), round(n_owed + 2 * slack)
                )
            ),
        )
        if end > start or whole:
            rows, arrived = _at_length(window.samples[start:end], arrived[start:end], n_out)
            self._rows, self._arrived = (
                np.concatenate((self._rows, rows)),
                np.concatenate((self._arrived, arrived)),
            )
        self._n_taken, self._rate_hz = 0 if whole else len(places), window.rate_hz
        if whole:
            self._epoch, self._jitter_s = (
                window.epoch + 1,
                max(window.jitter_s, 0.9 * self._jitter_s),
            )

    def n_records(self, *, partial: bool) -> int:
        return (len(self._rows) + partial * (self.per_second - 1)) // self.per_second

    def take(self, n_records: int) -> tuple[Floats, Mask]:
        """The samples, and a mask of those that arrived, with a row for each record."""
        n_rows, n_channels = n_records * self.per_second, self._rows.shape[1]
        missing = (0, max(0, n_rows - len(self._rows)))
        rows, arrived = (
            np.pad(self._rows[:n_rows], (missing, (0, 0))),
            np.pad(self._arrived[:n_rows], missing),
        )
        self.first, self._rows, self._arrived = (
            self.first + n_records,
            self._rows[n_rows:],
            self._arrived[n_rows:],
        )
        values = (
            rows.reshape(n_records, self.per_second, n_channels)
            .transpose(0, 2, 1)
            .reshape(n_records, -1)
        )
        return values, np.tile(arrived.reshape(n_records, -1), n_channels)


def _at_length(rows: Floats, arrived: Mask, n_out: int) -> tuple[Floats, Mask]:
    if not (len(rows) and n_out):
        return np.zeros((n_out, rows.shape[1])), np.zeros(n_out, bool)
    if abs(len(rows) - n_out) <= _MOST_SLIPPED_SAMPLES + n_out / 1000:
        kept = np.minimum(np.arange(n_out), len(rows) - 1)
        return rows[kept], arrived[kept]
    nearest = np.arange(n_out) * len(rows) // n_out
    fitted = rows[nearest]
    for column, samples in zip(fitted.T, rows.T, strict=True):
        if np.count_nonzero(known := np.isfinite(samples)) > 1:
            np.copyto(
                column, resample(interpolate_gaps(samples, known), n_out), where=known[nearest]
            )
    return fitted, arrived[nearest]


class Recorder(Output):
    """What a full disk refuses is kept, and written when there is room again."""

    title = "the recording"

    def __init__(self, path: Path, source: Source, setup: Setup) -> None:
        self._path, self._source = path, source
        columns = [column for group in setup.groups for column in group]
        counts = (
            Part(path).counts
            if path.exists()
            else [max(1, round(setup.channels[c].rate_hz)) for c in columns]
        )
        if len(counts) < len(columns):  # it was begun without the spare leads
            columns = [column for column in columns if column in columns_of(setup.montage.values())]
        per_second = dict(zip(columns, counts, strict=True))
        kinds = {
            at: lead.kind or kind_of(role)
            for role, lead in setup.montage.items()
            for at, _ in lead.terms
        }
        self._channels = [
            replace(
                setup.channels[column],
                rate_hz=count,
                kind=setup.channels[column].kind or kinds.get(column, ""),
            )
            for column, count in per_second.items()
        ]
        self._kept = [
            [at for at, column in enumerate(group) if column in per_second]
            for group in setup.groups
        ]
        groups = zip(setup.groups, self._kept, strict=True)
        self._buffers = [
            _RecordBuffer(per_second[group[kept[0]]], len(kept)) for group, kept in groups
        ]
        self._recording: Recording | None = None
        self._unwritten: deque[tuple[int, Floats, Mask]] = deque()
        self._open: RawEpoch | None = None
        self._lost_s = 0

    def write(self, events: Sequence[Event]) -> None:
        is_epochs_end = False
        for event in events:
            if isinstance(event, Signal):
                self._add(event.raw, whole=True)
                is_epochs_end = True
            elif isinstance(event, Tick):
                self._tick(event)
        self._flush(sync=is_epochs_end and self._source.live)

    def _tick(self, now: Tick) -> None:
        if self._source.live:
            for samples, times_s in now.overdue:
                self._fill_in(samples, times_s)
        self._open = now.raw
        if now.raw and now.raw.end_s - now.raw.index * EPOCH_S >= _SHORTEST_OPEN_S:
            self._add(now.raw, whole=False)

    def close(self) -> None:
        if self._open:
            self._add(self._open, whole=False)
        self._queue(partial=True)
        self._flush(sync=self._source.live)
        if self._lost_s:
            raise OSError(
                errno.ENOSPC,
                f"{self._lost_s} s of signal could not be written, and are marked as lost",
            )

    def _add(self, raw: RawEpoch, *, whole: bool) -> None:
        self._open = None
        for buffer, window, kept in zip(self._buffers, raw.windows, self._kept, strict=True):
            buffer.add(replace(window, samples=window.samples[:, kept]), whole=whole)
        self._queue(partial=False)

    def _queue(self, *, partial: bool) -> None:
        if n_records := min(buffer.n_records(partial=partial) for buffer in self._buffers):
            first = self._buffers[0].first
            values, arrived = zip(
                *(buffer.take(n_records) for buffer in self._buffers), strict=True
            )
            self._unwritten.append((first, np.hstack(values), np.hstack(arrived)))

    def _fill_in(self, samples: Floats, times_s: Floats) -> None:
        """A backlog that came too late to be staged still belongs in the recording."""
        per_second = self._buffers[0].per_second
        records, within = np.divmod(
            np.rint(np.maximum(times_s, 0) * per_second).astype(int), per_second
        )
        first = int(records.min())
        values = np.zeros((records.max() + 1 - first, samples.shape[1], per_second))
        arrived = np.zeros(values.shape, bool)
        values[records - first, :, within], arrived[records - first, :, within] = samples, True
        self._unwritten.append(
            (first, values.reshape(len(values), -1), arrived.reshape(len(values), -1))
        )

    def _flush(self, *, sync: bool) -> None:
        try:
            while self._unwritten:
                self._recording = self._recording or Recording(
                    self._path, self._channels, self._source.start
                )
                self._recording.add(*self._unwritten[0], sync=sync)
                self._unwritten.popleft()
        except Exception:
            n_bytes = sum(values.nbytes for _, values, _ in self._unwritten)
            while n_bytes > MOST_UNWRITTEN_BYTES:
                values = self._unwritten.pop()[1]
                n_bytes, self._lost_s = n_bytes - values.nbytes, self._lost_s + len(values)
            raise


def recorded_s(path: Path) -> float:
    return EdfSource(path).duration_s or 0.0 if path.exists() else 0.0


def unanswered(path: Path, first_epoch: int, origin_s: float) -> Iterator[Block]:
    """The whole epochs from `first_epoch` on.

    A crash can come after one is recorded and before it is staged.
    """
    if (n_epochs := int(recorded_s(path) // EPOCH_S)) <= first_epoch:
        return
    recording = EdfSource(path)
    for event in recording.events([tuple(range(len(recording.channels)))]):
        if isinstance(event, Block) and event.stamps is not None:
            wanted = (event.stamps >= first_epoch * EPOCH_S) & (event.stamps < n_epochs * EPOCH_S)
            if wanted.any():
                yield Block(event.columns, event.samples[wanted], event.stamps[wanted] + origin_s)
