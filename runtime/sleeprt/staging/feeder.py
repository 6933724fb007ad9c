"""Turns the arrays pushed to a `Stager` into the events that its pipeline takes."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.results import Epoch
from sleeprt.base.state import Part
from sleeprt.sources.source import Block, Event
from sleeprt.sources.stamp_faults import StampFaults
from sleeprt.staging.cues import DecidedCues
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.wearable_input import PushedMotion, UnevenRows, is_uneven
from sleeprt.timeline.packets import FirstPackets, Packets


class Feeder:
    """Corrects timestamps, buffers small packets while no result is due, and appends the motion's columns."""

    def __init__(self, pipeline: Pipeline, n_channels: int, rate_hz: float | None, motion: PushedMotion | None) -> None:
        setup, main = pipeline.setup, next(iter(pipeline.setup.montage.values()))
        self._pipeline, self._n_channels, self._motion = pipeline, n_channels, motion
        self._rate_hz = setup.channels[main.column].rate_hz
        self._columns = tuple(column for column in setup.groups[0] if column < n_channels)
        self._rows = UnevenRows([setup.channels[at] for at in self._columns], rate_hz) if is_uneven(main) else None
        self._stamp_faults, self._opening = StampFaults(self._rate_hz), FirstPackets(self._rate_hz)
        self._packets, self.cues = Packets(self._rate_hz), DecidedCues()
        # A saved stager holds them under these names.
        self.parts: dict[str, Part] = {
            "opening": self._opening,
            "packets": self._packets,
            "stamp_faults": self._stamp_faults,
            "decided_cues": self.cues,
            **({"rows": self._rows} if self._rows else {}),
            **({"motion": motion} if motion else {}),
        }

    def push(self, samples: ArrayLike, timestamps: ArrayLike | None) -> list[Epoch]:
        table, stamps = as_arrays(samples, timestamps, self._n_channels)
        if not len(table):
            return []
        table = table if len(self._columns) == self._n_channels else table[:, self._columns]
        if self._rows:
            return [] if self._rows.keep(table, stamps) else self._feed_rows(self._rows)
        if stamps is not None and stamps.shape != (len(table),):
            stamps = stamps.item() + np.arange(1 - len(table), 1) / self._rate_hz
            if not self._opening.is_over:
                return self._feed(self._opening.take(table, stamps, slice(-1, None)))
        if self._packets.keep(table, stamps):
            return []
        packets = [(table, stamps)] if self._opening.is_over else self._opening.take(table, stamps)
        results = self._feed([*self._packets.release(), *packets])
        if self._opening.is_over:
            self._packets.passed(stamps, self._pipeline.due_in_s())
        return results

    def release(self) -> list[Epoch]:
        """Pass on all that is buffered."""
        results = self._feed_rows(self._rows) if self._rows else []
        return results + self._feed([*self._opening.release(), *self._packets.release()])

    def _feed_rows(self, rows: UnevenRows) -> list[Epoch]:
        results = self._results(rows.release(self._columns))
        rows.passed(self._pipeline.due_in_s())
        return results

    def _feed(self, packets: Iterable[tuple[Floats, Floats | None]]) -> list[Epoch]:
        columns, mended = self._columns, self._stamp_faults.mended
        return self._results(
            event
            for table, stamps in packets
            for event in ([Block(columns, table)] if stamps is None else mended(columns, table, stamps))
        )

    def _results(self, events: Iterable[Event]) -> list[Epoch]:
        results: list[Epoch] = []
        for event in events:
            if self._motion and isinstance(event, Block):
                event = self._motion.joined(event, self._pipeline.setup.groups[0], self._rate_hz)
            for step in self._pipeline.feed(event):
                results += step.results
                self.cues += step.planned
        return results


def as_arrays(samples: ArrayLike, timestamps: ArrayLike | None, n_channels: int) -> tuple[Floats, Floats | None]:
    try:
        table = np.asarray(samples, dtype=float)
        stamps = None if timestamps is None else np.asarray(timestamps, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"samples and timestamps must be arrays of numbers ({error}).") from error
    if table.ndim < 2 and (n_channels == 1 or not table.size):
        table = table.reshape(-1, n_channels)
    if table.ndim != 2 or table.shape[1] != n_channels:
        raise InputError(f"samples has shape {table.shape}; expected (n_samples, {n_channels}).")
    if len(table) and stamps is not None and stamps.shape != (len(table),) and stamps.size != 1:
        raise InputError(
            f"timestamps has shape {stamps.shape}; expected one for each sample, ({len(table)},), "
            "or one for the packet."
        )
    return table, stamps
