"""One night, as the page, a report, `score` and `evaluate` all see it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from sleeprt.acting.cue_rules import CueRule
from sleeprt.base.clock import clock_text, local_time
from sleeprt.base.errors import InputError
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.lights import Lights
from sleeprt.hypnograms.summary import sleep_summary
from sleeprt.hypnograms.time_in_bed import Switches, marked_switches, time_in_bed
from sleeprt.sleep.results import Arousal, CueOutcome, Epoch, Mark, TriggerChange
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sleep.verdicts import LeadVerdict, Verdicts
from sleeprt.staging.events import Event, of_type

_CLOCK_TIME = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")


def latest_answers(results: Iterable[Epoch]) -> list[Epoch]:
    """Each epoch's latest answer, in order."""
    latest = {epoch.index: epoch for epoch in results if not epoch.interim}
    return [latest[index] for index in sorted(latest)]


@dataclass(frozen=True)
class Recording:
    """A file that may still hold a night's signal."""

    path: Path
    rate_hz: float | None = None  # for a file that does not state its rate
    identity: tuple[float | None, str] | None = None  # a replayed file's duration and fingerprint
    labels: Sequence[str] = ()  # the source's, which a run's own recording may have cut short


@dataclass(frozen=True)
class Night:
    epochs: Sequence[Epoch]  # each one's latest answer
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
    recordings: Sequence[Recording] = ()  # best first
    has_bedtime: bool = True
    model: str = ""
    participant: str | None = None
    notes: Sequence[str] = ()  # caveats about the figures
    cue_rules: Sequence[CueRule] = ()
    cues: Sequence[CueOutcome] = ()  # in the night's order
    marks: Sequence[Mark] = ()
    arousals_s: Sequence[float] | None = None  # None if they were not watched for
    outside_lights: Sequence[Epoch] = ()
    scorer: Hypnogram | None = None  # to compare with
    results: Sequence[Epoch] = ()  # every answer, in the order that they came
    electrodes: Mapping[str, Sequence[str]] = field(
        default_factory=dict
    )  # each lead's channels, by its label
    is_of_heart: bool = False

    @staticmethod
    def of(events: Sequence[Event], classes: Sequence[str], title: str, **about: Any) -> "Night":
        results = of_type(Epoch, events)
        verdicts = {
            each.epoch: each.leads
            for each in reversed(of_type(Verdicts, events))
            if not each.interim
        }
        night = Night(
            latest_answers(results),
            classes,
            title,
            results=results,
            verdicts=verdicts,
            changes=of_type(TriggerChange, events),
            cues=sorted(of_type(CueOutcome, events), key=lambda outcome: outcome.cue.at_s),
            marks=sorted(of_type(Mark, events), key=lambda mark: mark.at_s),
            arousals_s=[arousal.at_s for arousal in of_type(Arousal, events)],
        )
        return replace(night, **about)

    @property
    def span_s(self) -> tuple[float, float]:
        return self.epochs[0].onset_s, self.epochs[-1].onset_s + EPOCH_S

    @property
    def has_heart_rate(self) -> bool:
        return any(epoch.heart_rate_bpm for epoch in self.epochs)

    def moment(self, at_s: float) -> datetime | None:
        return self.start and self.start + timedelta(seconds=at_s)

    def clock(self, at_s: float) -> str:
        """Local time, or the time from the start where there is no clock."""
        moment = self.moment(at_s)
        return f"{local_time(moment):%H:%M}" if moment else clock_text(at_s)[:-3]

    def summary(self) -> dict[str, Any]:
        shares = [epoch.probabilities for epoch in self.epochs] if self.by_model else ()
        stages = [epoch.stage for epoch in self.epochs]
        is_wake_next = any(
            e.index == self.epochs[-1].index + 1 and e.stage == "W" for e in self.outside_lights
        )
        start = self.moment(self.span_s[0])
        summary = sleep_summary(
            stages, self.classes, start, shares, self.has_bedtime, is_wake_next=is_wake_next
        )
        return summary | {"notes": [*self.notes, *summary["notes"]]}

    def with_the_day(self) -> "Night":
        """For exports: every epoch between the lights, with any nap and the waking hours."""
        off_s, on_s = self.lights
        before = [
            each
            for each in self.outside_lights
            if off_s is None and each.index < self.epochs[0].index
        ]
        after = [
            each
            for each in self.outside_lights
            if on_s is None and each.index > self.epochs[-1].index
        ]
        return replace(self, epochs=[*before, *self.epochs, *after])

    def given(self, rule: str) -> list[CueOutcome]:
        return [outcome for outcome in self.cues if outcome.cue.cue == rule and not outcome.dropped]

    def minutes_on(self, trigger: str) -> float:
        return sum(off_s - on_s for on_s, off_s in self.times_on_s(trigger)) / 60

    def times_on_s(self, trigger: str) -> list[tuple[float, float]]:
        own = [change for change in self.changes if change.trigger == trigger]
        ends_s = [*(change.at_s for change in own[1:]), self.span_s[1]]
        spans_s = [
            (max(c.at_s, self.span_s[0]), min(e, self.span_s[1]))
            for c, e in zip(own, ends_s, strict=False)
            if c.on
        ]
        return [(on_s, off_s) for on_s, off_s in spans_s if off_s > on_s]

    def between(self, lights_off: str | None, lights_on: str | None) -> "Night":
        """The time in bed.

        What is not given is taken from marks or annotations, or else from the stages.
        """
        by_index = {epoch.index: epoch.stage for epoch in self.epochs}
        stages = [by_index.get(index) for index in range(self.epochs[-1].index + 1)]
        sleep = time_in_bed(stages, Switches(), self.clock)
        given = (
            self._seconds(lights_off, "--lights-off", sleep.first * EPOCH_S)
            if lights_off
            else None,
            self._seconds(lights_on, "--lights-on", sleep.end * EPOCH_S) if lights_on else None,
        )
        switches = marked_switches(self.marks).or_else(Switches.of(self.lights))
        bed = time_in_bed(stages, switches, self.clock, given)
        off_s, on_s = bed.lights
        inside = [epoch for epoch in self.epochs if bed.first <= epoch.index < bed.end]
        began_s, ended_s = self.span_s
        if not inside:
            off, on = (
                "none" if at_s is None else f"{at_s:g} s from the start" for at_s in (off_s, on_s)
            )
            raise InputError(
                f"No epoch lies between lights off ({off}) and lights on ({on}): the night runs "
                f"from {self.clock(began_s)} to {self.clock(ended_s)}, or {began_s:g} to "
                f"{ended_s:g} s. Give other times with --lights-off and --lights-on."
            )
        notes = [*bed.notes]
        if off_s is not None and off_s <= began_s - EPOCH_S:
            notes.append(
                f"Lights off is {(began_s - off_s) / 60:.1f} min before the first epoch. The "
                f"figures count from {self.clock(began_s)}, so time in bed and the sleep "
                "latencies are too short."
            )
        if on_s is not None and on_s >= ended_s + EPOCH_S:
            notes.append(
                f"Lights on is {(on_s - ended_s) / 60:.1f} min after the last epoch. "
                f"The figures count to {self.clock(ended_s)}, so time in bed is too short."
            )
        outside = [
            epoch for epoch in self.epochs if not inside[0].index <= epoch.index <= inside[-1].index
        ]
        notes += self.notes
        return replace(
            self,
            epochs=inside,
            outside_lights=outside,
            lights=bed.lights,
            has_bedtime=bed.has_bedtime,
            notes=notes,
        )

    def _seconds(self, text: str, flag: str, near_s: float) -> float:
        """A time of day is put on the day that brings it within the run, and nearest
        to `near_s`.
        """
        if self.start and re.fullmatch(r"(([01]?\d|2[0-3])\.|0\d)[0-5]\d", text):
            raise InputError(
                f"{flag} {text} could be a time of day or seconds. "
                f"Write {text[:-2].rstrip('.')}:{text[-2:]} for the one, or {text}s for the other."
            )
        if re.fullmatch(r"\d{1,9}(\.\d*)?s?", text):
            return float(text.removesuffix("s"))
        start = self.start and local_time(self.start)
        if start is None:
            raise InputError(f"This night has no clock. Give {flag} in seconds from its start.")

        def after_start_s(moment: datetime) -> float:
            if (
                start.tzinfo
            ):  # a time with no zone is this machine's, in summer time if that holds then
                return (moment.astimezone() - start).total_seconds()
            return (moment.replace(tzinfo=None) - start).total_seconds()

        if clock := _CLOCK_TIME.fullmatch(text):
            hour, minute, second = (int(part or 0) for part in clock.groups())
            days = (
                start.date() + timedelta(days)
                for days in range(-1, int(self.span_s[1] / 86_400) + 2)
            )
            options_s = (
                after_start_s(datetime.combine(day, time(hour, minute, second))) for day in days
            )
            return min(
                options_s,
                key=lambda at_s: (max(0, -at_s, at_s - self.span_s[1]), abs(at_s - near_s)),
            )
        try:
            return after_start_s(datetime.fromisoformat(text))
        except (ValueError, OverflowError):
            raise InputError(
                f"{flag} cannot read {text!r}. "
                "Give 23:10, 2026-01-05T23:10, or seconds from the start."
            ) from None
