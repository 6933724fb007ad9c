"""The night that a report is about."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from sleeprt.base.clock import local_time
from sleeprt.base.errors import InputError
from sleeprt.base.results import Epoch, TriggerChange
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.verdicts import LeadVerdict
from sleeprt.hypnograms.lights import Lights
from sleeprt.hypnograms.summary import sleep_summary
from sleeprt.outputs.formats import clock_text

_CLOCK_TIME = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")


@dataclass(frozen=True)
class StagedNight:
    epochs: Sequence[Epoch]
    classes: Sequence[str]
    title: str
    start: datetime | None = None  # of the first sample, which may be before the first of `epochs`
    by_model: bool = True
    facts: Sequence[str] = ()  # about the model
    leads: Mapping[str, str] = field(default_factory=dict)  # labels by role
    verdicts: Mapping[int, Sequence[LeadVerdict]] = field(default_factory=dict)  # by epoch
    rules: Mapping[str, str] = field(default_factory=dict)  # of the triggers, by name
    changes: Sequence[TriggerChange] = ()
    lights: Lights = (None, None)
    recording: Path | None = None
    rate_hz: float | None = None  # where the recording does not state it

    @property
    def span_s(self) -> tuple[float, float]:
        return self.epochs[0].onset_s, self.epochs[-1].onset_s + EPOCH_S

    def moment(self, at_s: float) -> datetime | None:
        return self.start and self.start + timedelta(seconds=at_s)

    def clock(self, at_s: float) -> str:
        """Local time, or the time from the start where there is no clock."""
        moment = self.moment(at_s)
        return f"{local_time(moment):%H:%M}" if moment else clock_text(at_s)[:-3]

    def summary(self) -> dict[str, Any]:
        shares = [epoch.probabilities for epoch in self.epochs] if self.by_model else ()
        return sleep_summary([epoch.stage for epoch in self.epochs], self.classes, self.moment(self.span_s[0]), shares)

    def times_on_s(self, trigger: str) -> list[tuple[float, float]]:
        own = [change for change in self.changes if change.trigger == trigger]
        ends_s = [*(change.at_s for change in own[1:]), self.span_s[1]]
        spans_s = [
            (max(c.at_s, self.span_s[0]), min(e, self.span_s[1])) for c, e in zip(own, ends_s, strict=False) if c.on
        ]
        return [(on_s, off_s) for on_s, off_s in spans_s if off_s > on_s]

    def between(self, lights_off: str | None, lights_on: str | None) -> "StagedNight":
        """The epochs whose middles lie between the two. What is not given is taken from the annotations."""
        off_s = self._seconds(lights_off, "--lights-off") if lights_off else self.lights[0]
        on_s = self._seconds(lights_on, "--lights-on") if lights_on else self.lights[1]
        first_s, last_s = off_s or 0.0, math.inf if on_s is None else on_s
        inside = [epoch for epoch in self.epochs if first_s <= epoch.onset_s + EPOCH_S / 2 < last_s]
        if not inside:
            raise InputError(
                f"No epoch lies between lights off ({first_s:g} s from the start) and lights on ({last_s:g} s). "
                "Give others with --lights-off and --lights-on."
            )
        return replace(self, epochs=inside, lights=(off_s, on_s))

    def _seconds(self, text: str, flag: str) -> float:
        if re.fullmatch(r"\d+\.?\d*", text):
            return float(text)
        start = self.start and local_time(self.start)
        if start is None:
            raise InputError(f"This night has no clock. Give {flag} in seconds from its start.")
        if clock := _CLOCK_TIME.fullmatch(text):
            hour, minute, second = (int(part or 0) for part in clock.groups())
            later_s = (start.replace(hour=hour, minute=minute, second=second) - start).total_seconds() % 86_400
            # Outside the recording, the nearer side is meant.
            return later_s - 86_400 if later_s > (len(self.epochs) * EPOCH_S + 86_400) / 2 else later_s
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise InputError(
                f"{flag} cannot read {text!r}. Give 23:10, 2026-01-05T23:10, or seconds from the start."
            ) from None
        if moment.tzinfo and start.tzinfo:
            return (moment - start).total_seconds()
        return (moment.replace(tzinfo=None) - start.replace(tzinfo=None)).total_seconds()
