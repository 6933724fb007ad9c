"""What is pushed to a `Stager`, on its way to the intake: arrays, whose stamps may be
few or none.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import TRACE_HZ
from sleeprt.base.state import check_shape
from sleeprt.channels.leads import Lead
from sleeprt.models.loading import card_of
from sleeprt.sleep.kinds import ACTIVITY, BEATS, KINDS, MOTION
from sleeprt.sources.intake.intake import Intake, IntakeState
from sleeprt.sources.intake.uneven import at_rate, intervals_s, slow_kind
from sleeprt.sources.source import Channel, Input, distinct
from sleeprt.staging.events import Setup
from sleeprt.staging.model_choice import Choice, Chooser

MOTION_CHANNELS = {
    None: [],
    "acceleration": [Channel(f"acc_{axis}", TRACE_HZ, kind=MOTION.name) for axis in "xyz"],
    "counts": [Channel("activity_counts", TRACE_HZ, kind=ACTIVITY.name)],
}
_EMPTY_ROW_S = 1.0  # what a row with no beat and no time stands for: a strap sends once a second
_LONGEST_FIRST_STEP_S = 250.0  # between rows; above it, the stamps are not in seconds
_FAR_APART = 200  # periods between a wave's samples; stamps in ms give 1000
_STEPS_TO_TELL = 4
_LONGEST_HELD_S = 25.0


@dataclass
class PushedState:
    intake: IntakeState = field(default_factory=IntakeState)
    # A night's first packets are held until their stamps show that they count seconds.
    is_unit_known: bool = False
    held: list[tuple[Floats, Floats]] = field(default_factory=list)
    given: list[tuple[int, float]] = field(
        default_factory=list
    )  # each new stamp, after a count of samples
    last_row_s: float = math.nan


class Pushed:
    def __init__(
        self, setup: Setup, n_channels: int, rate_hz: float | None, state: PushedState
    ) -> None:
        main = next(iter(setup.montage.values()))
        (self._all_columns,) = setup.groups
        self.state = state
        self._n_channels = n_channels
        self._columns = [column for column in self._all_columns if column < n_channels]
        self._channels = [setup.channels[column] for column in self._columns]
        self._motion = setup.channels[n_channels:]
        self._wave_hz = None if is_uneven(main) else setup.channels[main.column].rate_hz
        self._period_s = 1 / rate_hz if rate_hz else 0.0
        self._intake = self._open_intake()
        for samples in (*state.intake.packets.samples, *(samples for samples, _ in state.held)):
            check_shape(samples, -1, len(self._columns))

    def _open_intake(self) -> Intake:
        return Intake(
            self._channels, self._all_columns, self._wave_hz, self._motion, state=self.state.intake
        )

    def add(
        self, samples: ArrayLike, timestamps: ArrayLike | None, due_in_s: Callable[[], float]
    ) -> list[Input]:
        table, stamps = _as_arrays(samples, timestamps, self._n_channels)
        if not len(table):
            return []
        if len(self._columns) < self._n_channels:
            table = table[:, self._columns]
        if self._wave_hz is None:
            inputs = self._intake.add(table, self._row_times_s(table, stamps), due_in_s)
            return (
                inputs
                if self._intake.is_gathering
                else inputs + self._intake.hold_rows(self._period_s)
            )

        n_given = len(table)
        if stamps is not None and stamps.shape != (len(table),):
            stamps = stamps.item() + np.arange(1 - len(table), 1) / self._wave_hz
            n_given = 1
        if self.state.is_unit_known:
            return self._intake.add(table, stamps, due_in_s)
        if stamps is None:
            return self._release_held() + self._intake.add(table, None)
        self.state.held.append((table.copy(), stamps.copy()))
        return self._release_held() if self._count_seconds(stamps[-n_given:], self._wave_hz) else []

    def release(self) -> list[Input]:
        """Pass on all that is held back."""
        return (
            self._release_held() + self._intake.release() + self._intake.hold_rows(self._period_s)
        )

    def _release_held(self) -> list[Input]:
        held, self.state.held = self.state.held, []
        self.state.is_unit_known = True
        return [each for packet in held for each in self._intake.add(*packet)]

    def _count_seconds(self, newest: Floats, rate_hz: float) -> bool:
        """Whether the stamps so far, with the driver's `newest`, are known to.

        Raises if they do not.
        """
        state = self.state
        n_held = sum(len(samples) for samples, _ in state.held)
        for count, stamp in enumerate(newest.tolist(), start=n_held - len(newest)):
            if math.isfinite(stamp) and (not state.given or stamp != state.given[-1][1]):
                state.given.append((count, stamp))
            if len(state.given) > _STEPS_TO_TELL:
                break
        counts, steps = np.diff(np.reshape(state.given, (-1, 2)), axis=0).T
        if not (steps * rate_hz > _FAR_APART * counts).all():
            return True
        if len(steps) < _STEPS_TO_TELL and n_held < _LONGEST_HELD_S * rate_hz:
            return False
        if len(steps) <= 1:
            return True
        state.held, state.given = [], []
        step = np.median(steps / counts)
        raise InputError(
            f"timestamps step by {step:g} a sample at {rate_hz:g} Hz. Give them in seconds."
        )

    def _row_times_s(self, table: Floats, stamps: Floats | None) -> Floats:
        state = self.state
        if stamps is None:
            if math.isnan(
                state.last_row_s
            ):  # the night begins with the first row, or the beat before it
                state.intake.grid.origin_s = 0.0
                state.last_row_s = -self._period_s
            state.is_unit_known = True
            times_s: Floats = state.last_row_s + self._row_lengths_s(table).cumsum()
        elif stamps.shape == (len(table),):
            times_s = stamps
        else:
            times_s = self._row_lengths_s(table).cumsum()
            times_s += stamps.item() - times_s.item(-1)

        if not state.is_unit_known:
            steps_s = np.diff(times_s, prepend=state.last_row_s)
            first_step_s = next(iter(steps_s[steps_s > 0]), 0.0)
            if first_step_s > _LONGEST_FIRST_STEP_S:
                self.state = PushedState()
                self._intake = self._open_intake()
                raise InputError(
                    f"timestamps step by {first_step_s:g}. "
                    "Give them in seconds, and a row at least each minute."
                )
            state.is_unit_known = bool(first_step_s)
        state.last_row_s = times_s.item(-1)
        return times_s

    def _row_lengths_s(self, table: Floats) -> Floats:
        if self._period_s:
            return np.full(len(table), self._period_s)
        beats = next(
            (at for at, each in enumerate(self._channels) if each.kind == BEATS.name), None
        )
        if beats is None:
            raise InputError(
                "A heart rate needs its time. Give timestamps, one for each row, or give rate_hz."
            )
        lengths_s = intervals_s(table[:, beats])
        has_other_value = np.isfinite(np.delete(table, beats, axis=1)).any(axis=1)
        return np.where(lengths_s > 0, lengths_s, np.where(has_other_value, 0.0, _EMPTY_ROW_S))

    def add_motion(self, samples: ArrayLike, timestamps: ArrayLike) -> None:
        if not self._motion:
            raise InputError(
                'This stager expects no motion. Make it with motion="acceleration" or '
                'motion="counts".'
            )
        table, stamps = _as_arrays(samples, timestamps, len(self._motion))
        if stamps is not None and stamps.size == 1 and self._motion[0].kind == MOTION.name:
            # Spread the packet over up to a second. Its exact timing hardly matters.
            stamps = stamps.item() - np.arange(len(table))[::-1] / max(len(table), 25)
        if stamps is None or stamps.size != len(table) or not np.isfinite(stamps).all():
            raise InputError(
                f"push_motion needs a finite timestamp for each of its {len(table)} samples."
            )
        self._intake.motion.add(table, stamps.ravel())


def _as_arrays(
    samples: ArrayLike, timestamps: ArrayLike | None, n_channels: int
) -> tuple[Floats, Floats | None]:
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


def is_uneven(lead: Lead) -> bool:
    return bool(lead.kind and KINDS[lead.kind].hold_range_s)


def channels_and_choice(
    chooser: Chooser,
    labels: Sequence[str],
    rate_hz: float | None,
    roles: Mapping[str, str],
    motion: str | None,
) -> tuple[list[Channel], Choice]:
    """The channels as the pipeline gets them, with those of `motion` last, and the model and leads
    for them.
    """
    if motion not in MOTION_CHANNELS:
        raise InputError(f"motion is {motion!r}; give 'acceleration' or 'counts'.")
    slow_roles = [name for name in roles if name in KINDS and KINDS[name].hold_range_s]
    slow_labels = {label for name in slow_roles for label in roles[name].split("+")}
    channels = distinct(Channel(label, rate_hz or 0.0) for label in labels)
    for at, channel in enumerate(channels):
        if channel.rate_hz < TRACE_HZ and (slow_kind(channel) or channel.label in slow_labels):
            channels[at] = replace(channel, rate_hz=TRACE_HZ)
        elif not rate_hz:
            channels[at] = replace(channel, fault="it needs rate_hz")
    if all(channel.fault for channel in channels):
        raise InputError(
            'A waveform needs rate_hz. Give it, or name a column of intervals: roles={"beats": '
            '"LABEL"}.'
        )

    choice = chooser.choose(channels)
    montage = dict(choice.montage)
    main = next(iter(montage.values()))
    if is_uneven(main):  # the intake gives such rows at its own rate, and counts by the minute
        for role, lead in choice.montage.items():
            montage[role] = replace(lead, terms=tuple((at, 1.0) for at, _ in lead.terms))
            for at, _ in lead.terms:
                channels[at] = at_rate(replace(channels[at], label="", kind=lead.kind))
    if axes := MOTION_CHANNELS[motion]:
        if "motion" not in card_of(choice.model).conditioning.roles:
            raise InputError(
                f"{choice.model.name} takes no motion. Leave that out, or give the model "
                f'"heart_gru".'
            )
        terms = tuple((len(channels) + at, 1.0) for at in range(len(axes)))
        montage["motion"] = Lead("+".join(axis.label for axis in axes), terms, axes[0].kind)
        channels += [at_rate(axis, channels[main.column].rate_hz) for axis in axes]
    return channels, replace(choice, montage=montage)
