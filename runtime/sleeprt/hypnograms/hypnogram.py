"""A scorer's stages, and their place on a recording's epochs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time

import numpy as np

from sleeprt.base.arrays import Ints
from sleeprt.base.clock import local_time
from sleeprt.base.errors import InputError
from sleeprt.hypnograms.lights import Lights
from sleeprt.hypnograms.row_length import RowLength, doubt_about_rows
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S, UNSCORED, W, class_count, merge_stages
from sleeprt.tables.times import DAY_S

NO_START = datetime(1985, 1, 1)  # what EDF files carry in place of a start that was removed
_MOST_HOURS_ASLEEP, _MOST_HOURS_IN_A_STAGE, _MOST_HOURS = 18, 5, 48


@dataclass(frozen=True)
class Span:
    onset_s: float
    duration_s: float
    stage: int  # or a coarser label
    place: str = ""  # in the file, such as "line 3"


@dataclass(frozen=True)
class Hypnogram:
    name: str
    spans: Sequence[Span]
    start: datetime | time | None = None  # when onset 0 is, if the file says
    row: RowLength | None = None  # if the file counts rows, and gives no times
    lights: Lights = (None, None)  # in seconds from onset 0
    how: str = ""  # how the file was read, for the log

    def __post_init__(self) -> None:
        if not any(span.stage != UNSCORED for span in self.spans):
            raise InputError(f"{self.name} holds no sleep stages. Give the scorer's hypnogram.")

    @property
    def n_classes(self) -> int:
        """5, or 4 if it has LIGHT, or 3 if it has NREM. `CLASS_NAMES` lists the classes."""
        return class_count(np.array([span.stage for span in self.spans]))

    def epoch_names(self, recording_start: datetime | None = None) -> list[str | None]:
        """Each epoch's class in the hypnogram's own class set; None where it is unscored."""
        n_classes = self.n_classes
        names = [*CLASS_NAMES[n_classes], None]
        return [names[at] for at in merge_stages(self.on_epochs(recording_start), n_classes)]

    def description(self) -> str:
        stages = self.on_epochs()
        minutes, scored = (
            len(stages) * EPOCH_S / 60,
            np.count_nonzero(stages != UNSCORED) * EPOCH_S / 60,
        )
        if not scored:
            raise InputError(
                f"{self.name} scores no whole epoch, with {self.how}. "
                "Check its times and their unit."
            )
        start = f"at {self.start:%H:%M:%S %z}".strip() if self.start else "with its recording"
        return f"{self.how}; starts {start}; lasts {minutes:g} min, {scored:g} of them scored"

    def doubt_about_night(self) -> str | None:
        """A warning if the night, or one stage in it, is implausibly long."""
        longest = max(
            (span for span in self.spans if span.stage > W),
            key=lambda span: span.duration_s,
            default=None,
        )
        if longest and (hours := longest.duration_s / 3600) > _MOST_HOURS_IN_A_STAGE:
            return (
                f"{self.name}, {longest.place}: no one sleeps {hours:.0f} hours in one stage. "
                "Check that row"
            )
        hours, asleep = (
            self._end_s(None) / 3600,
            np.count_nonzero(self.on_epochs() > W) * EPOCH_S / 3600,
        )
        fix = (
            "Give its rows' length with --row-seconds"
            if self.row
            else "Check its times and their unit"
        )
        is_too_long = hours > _MOST_HOURS or asleep > _MOST_HOURS_ASLEEP
        return (
            f"{self.name}: {hours:.0f} hours, {asleep:.0f} asleep, is implausible. {fix}"
            if is_too_long
            else None
        )

    def doubt_about_length(
        self, recording_epochs: int, recording_start: datetime | None = None
    ) -> str | None:
        """A warning if the hypnogram and its recording differ much in length; a refusal if the row
        length is why.
        """
        end_s, recording_s = self._end_s(recording_start), max(recording_epochs, 1) * EPOCH_S
        if self.start and recording_start in (None, NO_START):
            return (
                f"{self.name} starts at {self.start:%H:%M:%S}, but its recording has no clock; "
                "starting both at 0 s"
            )
        if self.row and self.row.told_by != "file":
            return doubt_about_rows(self.name, self._end_s(None), recording_s, self.row)
        if abs(end_s - recording_s) <= 10 * EPOCH_S + recording_s / 4:
            zone = (
                f"{self.start:%z}"
                if self.start and recording_start and not recording_start.tzinfo
                else ""
            )
            return (
                f"{self.name}: its recording states no zone, so assuming UTC{zone}"
                if zone
                else None
            )
        return (
            f"{self.name} ends after {end_s / 60:.0f} min, and its recording after "
            f"{recording_s / 60:.0f} min; check that they belong together"
        )

    def on_epochs(self, recording_start: datetime | None = None) -> Ints:
        """The stage, or the coarser label, at the middle of each of the recording's epochs."""
        shift_s, end_s = self.later_by_s(recording_start), self._end_s(recording_start)
        stages = np.full(max(0, math.ceil(end_s / EPOCH_S - 0.5)), UNSCORED, np.int8)
        for span in self.spans:
            first, last = (
                math.ceil((span.onset_s + shift_s + s) / EPOCH_S - 0.5)
                for s in (0, span.duration_s)
            )
            stages[max(first, 0) : max(last, 0)] = span.stage
        return stages

    def _end_s(self, recording_start: datetime | None) -> float:
        return max(span.onset_s + span.duration_s for span in self.spans) + self.later_by_s(
            recording_start
        )

    def later_by_s(self, recording_start: datetime | None) -> float:
        """How long after the recording the hypnogram starts.

        Dates are often anonymised, so only times of day count.
        """
        if self.start is None or recording_start is None or recording_start == NO_START:
            return 0.0
        own = (
            self.start
            if isinstance(self.start, datetime)
            else datetime.combine(NO_START, self.start)
        )
        if not (
            own.tzinfo and recording_start.tzinfo
        ):  # a time with no zone is local, so convert a UTC start
            wall = recording_start if recording_start.utcoffset() else local_time(recording_start)
            own, recording_start = own.replace(tzinfo=None), wall.replace(tzinfo=None)
        return ((own - recording_start).total_seconds() + DAY_S / 6) % DAY_S - DAY_S / 6
