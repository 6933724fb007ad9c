"""A night's signal in files whose ranges never change.

A stream's range is not known in advance. The first file has 16 bits, which every tool reads, and a
range from the first seconds. When the signal leaves it, the night goes on in a further file of 24
bits, which spans 1.6 V of EEG.
"""

import logging
import math
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.channels.labels import read_label
from sleeprt.channels.leads import microvolts_per_unit
from sleeprt.conditioning.quality import LARGEST_VALUE
from sleeprt.nights.edf_writer import Range, create_part, n_steps, write_records
from sleeprt.sleep.kinds import ACTIVITY, BEATS, HEART_RATE, KINDS
from sleeprt.sources.files.recorded import Part, part_path, parts_of, read_records
from sleeprt.sources.intake.uneven import COUNTS_UNIT
from sleeprt.sources.source import Channel

log = logging.getLogger(__name__)

COARSEST_UV = 0.1
MOST_FILES = 999
_STEPS_IN_SPREAD = 128  # quantisation steps in a signal's interquartile range
_FEWEST_STEPS = 8  # in one second's peak-to-peak; with fewer, the range has become too wide
_HEADROOM = 4.0
# Further files that a channel of no known kind may cause, before its range only grows. One glitch
# takes two: out, and back. A channel of whole numbers is more likely a status word than a signal.
_MOST_SWINGS, _MOST_SWINGS_OF_WHOLE_NUMBERS = 16, 2
# Fixed steps for slow channels, whose first seconds do not predict their range. Whole numbers and
# zero stay exact.
_SLOW_STEPS = {
    (BEATS.name, "ms"): 0.1,
    (HEART_RATE.name, "bpm"): 0.01,
    (ACTIVITY.name, COUNTS_UNIT): 1.0,
}


def _coarsest_step(channel: Channel) -> float:
    """A voltage with no unit is taken to be in microvolts.

    In any larger unit, its own spread asks for finer steps.
    """
    reading = read_label(channel)
    scale = microvolts_per_unit(channel.unit) or (
        KINDS[reading.kind].is_voltage if reading else not channel.unit
    )
    return COARSEST_UV / scale if scale else math.inf


class Recording:
    """Rows of the tables here are records of one second; the columns are their samples, channel
    after channel.
    """

    def __init__(self, path: Path, channels: Sequence[Channel], start: datetime | None) -> None:
        self._path, self._channels, self._start = path, channels, start
        self._parts = parts_of(path) if path.exists() else []
        self._coarsest = np.array([_coarsest_step(channel) for channel in channels])
        self._edges = np.cumsum([0, *(int(channel.rate_hz) for channel in channels)])
        self._is_signal = np.array([read_label(channel) is not None for channel in channels])
        self._n_files_caused = np.zeros(len(channels), int)
        self._has_fractions = np.zeros(len(channels), bool)
        self._extremes = np.full(
            (2, len(channels)), np.nan
        )  # each channel's lowest and highest value
        # Each channel's last eighth of a second, which best predicts its next values.
        self._tail_edges = self._edges[1:] - np.maximum(np.diff(self._edges) // 8, 2)

    def add(self, first: int, values: Floats, arrived: Mask, *, sync: bool) -> None:
        """Write records from `first` on, only where the recording has no sample yet."""
        values = np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)
        if any(first < part.end for part in self._parts):
            arrived = arrived & read_records(self._parts, first, first + len(values))[1]
        if not self._parts:
            channels = zip(self._by_channel(values, arrived), np.diff(self._edges), strict=True)
            ranges = [
                self._range(at, known, known[: count // 8 + 1], 2)
                for at, (known, count) in enumerate(channels)
            ]
            self._parts = [create_part(self._path, self._channels, ranges, self._start, 0)]
        if len(values):
            known, starts = np.where(arrived, values, np.nan), self._edges[:-1]
            self._has_fractions |= np.logical_or.reduceat((known % 1 > 0).any(axis=0), starts)
            self._extremes[0] = np.fmin(
                self._extremes[0], np.fmin.reduceat(np.fmin.reduce(known), starts)
            )
            self._extremes[1] = np.fmax(
                self._extremes[1], np.fmax.reduceat(np.fmax.reduce(known), starts)
            )
        while len(values):
            part = max(
                (part for part in reversed(self._parts) if part.first <= first),
                key=lambda part: part.first,
            )
            outside, coarse = self._misfits(part, np.where(arrived, values, np.nan))
            troubled = (outside.any(axis=1) | coarse.any(axis=1)) & (len(self._parts) < MOST_FILES)
            if n_fitting := int(troubled.argmax()) if troubled.any() else len(values):
                write_records(part, first, values[:n_fitting], arrived[:n_fitting], sync=sync)
            else:
                self._start_next_part(
                    part, first, values[:1], arrived[:1], outside[:1], coarse[0], sync
                )
            first, values, arrived = (
                first + (n_fitting or 1),
                values[n_fitting or 1 :],
                arrived[n_fitting or 1 :],
            )

    def _by_channel(self, values: Floats, chosen: Mask) -> list[Floats]:
        pieces = np.split(np.where(chosen, values, np.nan), self._edges[1:-1], axis=1)
        return [piece[np.isfinite(piece)] for piece in pieces]

    def _misfits(self, part: Part, values: Floats) -> tuple[Mask, Mask]:
        """Samples outside the file's ranges, and by channel, the records that it would quantise too
        coarsely.
        """
        starts, step = self._edges[:-1], part.step[self._edges[:-1]]
        span = np.fmax.reduceat(values, starts, axis=1) - np.fmin.reduceat(values, starts, axis=1)
        is_whole = np.add.reduceat(np.isfinite(values), starts, axis=1) > np.diff(self._edges) / 2
        coarse = is_whole & (span > 0) & (span < _FEWEST_STEPS * step)
        for at in np.flatnonzero(step > 4 * self._coarsest):
            tail = values[:, self._tail_edges[at] : self._edges[at + 1]]
            coarse[:, at] |= np.ptp(tail, axis=1) < self._coarsest[at] * n_steps(3) / 64
        return _outside(part, values), coarse & ~self._swings()

    def _swings(self) -> Mask:
        """The channels, such as a status word or a counter, that jump about too much for their
        range to follow.
        """
        most = np.where(self._has_fractions, _MOST_SWINGS, _MOST_SWINGS_OF_WHOLE_NUMBERS)
        swings: Mask = ~self._is_signal & (self._n_files_caused >= most)
        return swings

    def _start_next_part(
        self,
        old: Part,
        record: int,
        values: Floats,
        arrived: Mask,
        outside: Mask,
        coarse: Mask,
        sync: bool,
    ) -> None:
        """Begin a further file with this record.

        If the old one holds some of its samples better, they stay there.
        """
        is_tail = np.arange(values.shape[1]) >= np.repeat(self._tail_edges, np.diff(self._edges))
        old_steps, ranges = old.step[self._edges[:-1]], []
        channels = zip(
            self._by_channel(values, arrived),
            self._by_channel(values, outside | (arrived & is_tail)),
            strict=True,
        )
        for at, (known, needed) in enumerate(channels):
            kept_step = (
                None if coarse[at] else old_steps[at] * (4 if old.header.sample_bytes == 2 else 1)
            )
            if self._swings()[at]:
                needed = self._extremes[:, at]
            ranges.append(self._range(at, known, needed if len(needed) else known, 3, kept_step))
        self._n_files_caused += coarse | np.logical_or.reduceat(outside[0], self._edges[:-1])
        steps = np.array([(each.high - each.low) / n_steps(3) for each in ranges])
        if (
            not outside.any() and not (steps < old_steps / 2)[coarse].any()
        ):  # no header can state a finer range
            write_records(old, record, values, arrived, sync=sync)
            return
        path = part_path(self._path, len(self._parts) + 1)
        self._parts.append(new := create_part(path, self._channels, ranges, self._start, record))
        stays = (
            arrived
            & ~outside
            & np.isfinite(values)
            & (_outside(new, values) | (new.step > 3 * old.step))
        )
        if stays.any():
            write_records(old, record, values, stays, sync=sync)
        write_records(new, record, values, arrived & ~stays, sync=sync)
        if len(self._parts) == 2:
            log.info(
                "the signal has left the range of %s, so the recording goes on in %s",
                self._path.name,
                path.name,
            )
        elif len(self._parts) == MOST_FILES:
            log.warning(
                "the recording has %d files; what leaves the last one's range is clipped",
                MOST_FILES,
            )

    def _range(
        self, at: int, known: Floats, needed: Floats, sample_bytes: int, step: float | None = None
    ) -> Range:
        """A range that holds `needed`.

        Its step suits the spread of `known`, unless `step` is given.
        """
        channel = self._channels[at]
        if slow_step := _SLOW_STEPS.get((channel.kind, channel.unit)):
            high = slow_step * n_steps(sample_bytes)
            if ((needed >= 0) & (needed <= high)).all():
                return Range(0, high)
        if step is None:
            spread = (
                float(np.ptp(np.percentile(known, [25, 75])) or np.ptp(known))
                if len(known)
                else 0.0
            )
            step = spread / _STEPS_IN_SPREAD or min(self._coarsest[at], COARSEST_UV)
        low, high = (float(needed.min()), float(needed.max())) if len(needed) else (0.0, 0.0)
        width = max(
            min(step, self._coarsest[at]) * n_steps(sample_bytes), _HEADROOM * (high - low), 1e-30
        )
        return Range.around((low + high) / 2, width / 2)


def _outside(part: Part, values: Floats) -> Mask:
    outside: Mask = (values < part.low) | (
        values > part.low + part.step * n_steps(part.header.sample_bytes)
    )
    return outside
