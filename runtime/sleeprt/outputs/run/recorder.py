"""The raw signal as EDF+, on the same grid as the epochs, so that a replay gives the live stages."""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.base.stages import EPOCH_S
from sleeprt.conditioning.filters import interpolate_gaps, resample
from sleeprt.outputs.output import Output
from sleeprt.outputs.run.edf_writer import LEAST, MOST, EdfWriter, Range
from sleeprt.sources.files.edf import EdfSource
from sleeprt.sources.files.edf_header import LOST, read_header
from sleeprt.sources.source import Block, Source
from sleeprt.staging.steps import Setup, Step
from sleeprt.timeline.grid import Window

log = logging.getLogger(__name__)

_HEADROOM = 4.0
_FINEST_DETAIL = 4.0  # steps of the file to a typical change from one sample to the next


class Recorder(Output):
    """The open epoch is written every second as it stands, and again when its boundaries are known."""

    title = "the recording"

    def __init__(self, path: Path, source: Source, setup: Setup) -> None:
        columns = [column for group in setup.groups for column in group]
        self._path, self._source = path, source
        self._staged = first = {column for lead in setup.montage.values() for column, _ in lead.terms}
        without_spares = path.exists() and len(read_header(path).signals) - 1 < len(columns)  # an earlier release's
        self._kept = [column in first or not without_spares for column in columns]
        self._columns = list(compress(columns, self._kept))
        self._writer: EdfWriter | None = None
        self._changes: list[deque[float]] = [deque(maxlen=20) for _ in self._columns]
        self._resumed_records = 0

    def write(self, step: Step) -> None:
        if step.closed:
            self._record(step.closed.windows, whole=True)

    def tick(self, now: Step) -> None:
        for samples, times_s in now.overdue:
            if self._writer and self._source.live:
                self._fill_in(self._writer, samples, times_s)
        if now.raw:
            self._record(now.raw.windows, whole=False)

    def _record(self, windows: Sequence[Window], *, whole: bool) -> None:
        first = windows[0].epoch * int(EPOCH_S)
        n_records = int(min(EPOCH_S, *(window.end_s - first + 1e-6 for window in windows)))
        if n_records < 1:
            return
        if self._writer is None:
            self._writer = EdfWriter(self._path, [self._source.channels[c] for c in self._columns], self._source.start)
            self._resumed_records = self._writer.n_records
        writer = self._writer
        signals = list(_on_grid(windows, self._kept, writer.counts, first, n_records))
        self._fit_ranges(writer, [samples for samples, _ in signals], whole)
        # What was recorded before a crash stays where nothing has come since.
        table = writer.read(first, n_records)
        table[max(0, self._resumed_records - first) :] = LOST
        for (samples, lost), span, limits in zip(signals, writer.spans, writer.ranges, strict=True):
            digital = limits.digitise(samples).reshape(n_records, -1)
            table[:, span] = np.where(lost.reshape(n_records, -1), table[:, span], digital)
        writer.write(first, table, sync=whole and self._source.live)

    def _fill_in(self, writer: EdfWriter, samples: Floats, times_s: Floats) -> None:
        """A backlog that came too late to be staged still belongs in the recording."""
        records, within = np.divmod(np.rint(np.maximum(times_s, 0) * writer.counts[0]).astype(int), writer.counts[0])
        first = int(records.min())
        self._fit_ranges(writer, list(samples.T), whole=False)
        table = writer.read(first, int(records.max()) + 1 - first)
        for column, span, limits in zip(samples.T, writer.spans, writer.ranges, strict=True):
            table[records - first, span.start + within] = limits.digitise(column)
        writer.write(first, table, sync=False)

    def _fit_ranges(self, writer: EdfWriter, signals: Sequence[Floats], whole: bool) -> None:
        """Nothing tells a stream's range in advance, so it follows the data."""
        ranges = []
        for at, samples in enumerate(signals):
            known = samples[np.abs(samples) < 1e30]
            changes = np.abs(np.diff(known))
            if (whole or not self._changes[at]) and np.count_nonzero(changes) > len(samples) / 10:
                self._changes[at].append(float(np.median(changes[changes > 0])))
            guarded = self._columns[at] in self._staged and self._changes[at]
            widest = float(np.median(self._changes[at])) / _FINEST_DETAIL * (MOST - LEAST) / 2 if guarded else np.inf
            ranges.append(_range_for(known, writer.ranges[at] if writer.ranges else None, widest))
            if (
                writer.ranges
                and ranges[-1] != writer.ranges[at]
                and np.isclose(ranges[-1].step * MOST, widest, rtol=0.3)
            ):
                label = self._source.channels[self._columns[at]].label
                log.warning("%r has an artefact that fills the recording's 16 bits; anything larger is clipped", label)
        if ranges != writer.ranges:
            writer.rescale(ranges)


def unanswered(path: Path, first_epoch: int, origin_s: float) -> Iterator[Block]:
    """The whole epochs from `first_epoch` on. A crash can come after one is recorded and before it is staged."""
    if not path.exists() or (n_epochs := read_header(path).n_records // int(EPOCH_S)) <= first_epoch:
        return
    recording = EdfSource(path)
    for event in recording.events([tuple(range(len(recording.channels)))]):
        if isinstance(event, Block) and event.stamps is not None:
            wanted = (event.stamps >= first_epoch * EPOCH_S) & (event.stamps < n_epochs * EPOCH_S)
            if wanted.any():
                yield Block(event.columns, event.samples[wanted], event.stamps[wanted] + origin_s)


def _range_for(samples: Floats, present: Range | None, widest: float) -> Range:
    if not len(samples):
        return present or Range.around(0, 1e-6)
    low, high, centre = float(samples.min()), float(samples.max()), float(np.median(samples))
    if present:
        half_width = (present.high - present.low) / 2
        too_coarse = half_width > _FINEST_DETAIL * widest
        fits = present.low <= low and high <= present.high
        # At its widest, a range moves only when the baseline has left it, and an artefact does not count.
        stuck = half_width > widest / 2 and (present.low < centre < present.high or low == high)
        if (fits or stuck) and not too_coarse:
            return present
        low, high = min(low, present.low), max(high, present.high)
    half_width = max((high - low) / 2 * (2 if present else _HEADROOM), abs(centre) * 1e-6, 1e-6)
    return Range.around((low + high) / 2, half_width) if half_width < widest else Range.around(centre, widest)


def _on_grid(
    windows: Sequence[Window], kept: Sequence[bool], counts: Sequence[int], start_s: int, n_records: int
) -> Iterator[tuple[Floats, Mask]]:
    columns = ((window, samples) for window in windows for samples in window.samples.T)
    for (window, samples), per_record in zip(compress(columns, kept), counts, strict=True):
        n_out = round((window.end_s - start_s) * per_record)
        lost = np.zeros(len(samples), bool) if window.lost is None else window.lost
        known = np.isfinite(samples)
        if abs(len(samples) - n_out) <= 1 + n_out / 1000 or np.count_nonzero(known) < 2:
            # Drift costs a sample now and then at the epoch's end; all the others stay as they came.
            rows = np.minimum(np.arange(n_records * per_record), len(samples) - 1)
            yield samples[rows], lost[rows]
        else:
            rows = np.minimum(np.arange(n_records * per_record), n_out - 1)
            nearest = rows * len(samples) // n_out
            yield (
                np.where(known[nearest], resample(interpolate_gaps(samples, known), n_out)[rows], np.nan),
                lost[nearest],
            )
