"""A `Stager`'s irregularly timed input: rows of beats or heart rate, and motion that is pushed separately."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.kinds import ACTIVITY, BEATS, KINDS, MOTION
from sleeprt.base.limits import TRACE_HZ
from sleeprt.base.state import State
from sleeprt.channels.leads import Lead
from sleeprt.models.loading import card_of
from sleeprt.sources.source import Block, Channel, Silence, distinct
from sleeprt.sources.streams import without_empty_beats
from sleeprt.sources.uneven import Evener, HeldColumns, at_rate, intervals_s, motion_lag_s, slow_kind
from sleeprt.staging.model_choice import Choice, Chooser

MOTION_CHANNELS = {
    "acceleration": [Channel(f"acc_{axis}", TRACE_HZ, kind=MOTION.name) for axis in "xyz"],
    "counts": [Channel("activity_counts", TRACE_HZ, kind=ACTIVITY.name)],
}
_EMPTY_ROW_S = 1.0  # what a row with no beat and no time stands for: a strap sends once a second
_LONGEST_FIRST_STEP_S = 250.0  # a first step of the timestamps above this means that they are not in seconds


class UnevenRows:
    """Buffers rows until a result may be due, since running the pipeline for each beat would be slow."""

    def __init__(self, channels: Sequence[Channel], rate_hz: float | None) -> None:
        self._channels, self._evener, self._period_s = channels, Evener(channels), 1 / rate_hz if rate_hz else 0.0
        self._beats = next((at for at, channel in enumerate(channels) if channel.kind == BEATS.name), None)
        self._kept: list[tuple[Floats, Floats]] = []
        self._last_s, self._due_s, self._has_stepped = math.nan, -math.inf, False

    def keep(self, table: Floats, stamps: Floats | None) -> bool:
        """Buffer the rows; False once a result may be due. `stamps` has one for each row, or only the last row's."""
        times_s = stamps.copy() if stamps is not None and stamps.shape == (len(table),) else self._times(table, stamps)
        if not self._has_stepped:
            self._check_unit(times_s)
        self._kept.append((table.copy(), times_s))
        before_s, self._last_s = self._last_s, times_s.item(-1)
        return before_s <= self._last_s and self._last_s + self._period_s < self._due_s

    def _times(self, table: Floats, stamps: Floats | None) -> Floats:
        if self._period_s:
            steps_s = np.full(len(table), self._period_s)
        elif self._beats is not None:
            lengths_s = intervals_s(table[:, self._beats])
            is_empty = ~(lengths_s > 0) & ~np.isfinite(np.delete(table, self._beats, axis=1)).any(axis=1)
            steps_s = np.where(is_empty, _EMPTY_ROW_S, np.fmax(lengths_s, 0))
        else:
            raise InputError("A heart rate needs its time. Give timestamps, one for each row, or give rate_hz.")
        times_s: Floats = steps_s.cumsum()
        if stamps is not None:
            return times_s + (stamps.item() - times_s.item(-1))
        if math.isnan(self._last_s):  # the night begins with the first row, or with the beat before it
            self._evener, self._last_s = Evener(self._channels, 0.0), -self._period_s
        self._has_stepped = True
        return times_s + self._last_s

    def _check_unit(self, times_s: Floats) -> None:
        steps_s = np.diff(times_s, prepend=self._last_s)
        if len(steps_s := steps_s[steps_s > 0]) and steps_s[0] > _LONGEST_FIRST_STEP_S:
            self._evener, self._kept, self._last_s = Evener(self._channels), [], math.nan
            raise InputError(
                f"timestamps step by {steps_s[0]:g}. Give them in seconds, and a row at least each minute."
            )
        self._has_stepped = bool(len(steps_s))

    def release(self, columns: tuple[int, ...]) -> list[Block | Silence]:
        """Evenly sampled blocks. Rows with no value give no samples, but still tell that time has passed."""
        self._add_kept()
        blocks = [Block(columns, *packet) for packet in self._evener.take(self._period_s)]
        if math.isnan(self._evener.next_s):
            return []
        return [*blocks, Silence(self._evener.next_s)]

    def passed(self, safe_to_buffer_s: float) -> None:
        self._due_s = self._last_s + self._period_s + safe_to_buffer_s - 2 / TRACE_HZ

    def _add_kept(self) -> None:
        if self._kept:
            table, times_s = map(np.concatenate, zip(*self._kept, strict=True))
            self._evener.add(without_empty_beats(self._channels, table), times_s)
        self._kept = []

    def snapshot(self) -> State:
        self._add_kept()
        clock = np.array([self._last_s, self._due_s, self._has_stepped])
        return {"evener": self._evener.snapshot(), "clock": clock}

    def restore(self, state: State) -> None:
        self._evener.restore(state["evener"])
        self._last_s, self._due_s, self._has_stepped = *map(float, state["clock"][:2]), bool(state["clock"][2])


class PushedMotion:
    """Motion, appended as columns to the main samples. Stale values are NaN, which only degrades the quality."""

    def __init__(self, name: str) -> None:
        if name not in MOTION_CHANNELS:
            raise InputError(f"motion is {name!r}; give {' or '.join(map(repr, MOTION_CHANNELS))}.")
        self.channels, self._n_joined = MOTION_CHANNELS[name], 0
        self.held, self._lag_s = HeldColumns(self.channels), motion_lag_s(self.channels)

    def add(self, table: Floats, stamps: Floats | None) -> None:
        """Acceleration with one timestamp a packet is spread over up to a second: its exact timing hardly matters."""
        if stamps is not None and stamps.size == 1 and self._lag_s:
            stamps = stamps.item() - np.arange(len(table))[::-1] / max(len(table), 25)
        if stamps is None or stamps.size != len(table) or not np.isfinite(stamps).all():
            raise InputError(f"push_motion needs a finite timestamp for each of its {len(table)} samples.")
        self.held.add(table, stamps.ravel())

    def joined(self, block: Block, columns: tuple[int, ...], rate_hz: float) -> Block:
        first, self._n_joined = self._n_joined, self._n_joined + len(block.samples)
        times_s = np.arange(first, self._n_joined) / rate_hz if block.stamps is None else block.stamps
        return replace(block, columns=columns, samples=np.hstack((block.samples, self.held.at(times_s - self._lag_s))))

    def snapshot(self) -> State:
        return {"held": self.held.snapshot(), "n_joined": self._n_joined}

    def restore(self, state: State) -> None:
        self.held.restore(state["held"])
        self._n_joined = int(state["n_joined"])


def is_uneven(lead: Lead) -> bool:
    return bool(lead.kind and KINDS[lead.kind].hold_range_s)


def channels_and_choice(
    chooser: Chooser,
    labels: Sequence[str],
    rate_hz: float | None,
    roles: Mapping[str, str],
    motion: PushedMotion | None,
) -> tuple[list[Channel], Choice]:
    """The channels as the pipeline gets them, with those of `motion` last, and the model and leads for them."""
    named = {
        label for name, text in roles.items() if name in KINDS and KINDS[name].hold_range_s for label in text.split("+")
    }
    channels = distinct(Channel(label, rate_hz or 0.0, fault="" if rate_hz else "it needs rate_hz") for label in labels)
    channels = [
        replace(each, rate_hz=TRACE_HZ, fault="")
        if (rate_hz or 0) < TRACE_HZ and (slow_kind(each) or each.label in named)
        else each
        for each in channels
    ]
    if all(each.fault for each in channels):
        raise InputError('A waveform needs rate_hz. Give it, or name a column of intervals: roles={"beats": "LABEL"}.')
    choice = chooser.choose(channels)
    montage, main = dict(choice.montage), next(iter(choice.montage.values()))
    if motion and "motion" not in card_of(choice.model).conditioning.roles:
        raise InputError(f'{choice.model.name} takes no motion. Leave that out, or give the model "heart_gru".')
    for role, lead in montage.items() if is_uneven(main) else ():
        montage[role] = replace(lead, terms=tuple((at, 1.0) for at, _ in lead.terms))  # counts are by the minute now
        for at, _ in lead.terms:
            channels[at] = at_rate(replace(channels[at], label="", kind=lead.kind))
    if motion:
        terms = tuple((len(channels) + at, 1.0) for at in range(len(motion.channels)))
        montage["motion"] = Lead("+".join(each.label for each in motion.channels), terms, motion.channels[0].kind)
        channels += [at_rate(each, channels[main.column].rate_hz) for each in motion.channels]
    return channels, replace(choice, montage=montage)
