"""A strap's or a watch's front end: beats or a heart rate at any times, and motion as a second
stream.
"""

from collections.abc import Iterator

import numpy as np

from sleeprt.base import Floats, InputError
from sleeprt.channels import read_label
from sleeprt.sleep import EPOCH_S
from sleeprt.sources import Source
from sleeprt_sim.device.faults import Faults
from sleeprt_sim.device.profiles import Port, Profile
from sleeprt_sim.device.sensor import Track, tracks_of

_ACCELEROMETER_HZ = 25
_MOVING_MG = 200.0
_COUNTS_A_SECOND = 120.0  # of movement at _MOVING_MG
_Pieces = Iterator[tuple[Floats, Floats]]


def slow_columns(source: Source) -> dict[str, list[int]]:
    """By kind: `beats`, `heart_rate`, `activity` and `motion`."""
    found: dict[str, list[int]] = {}
    for at, channel in enumerate(source.channels):
        reading = None if channel.fault else read_label(channel)
        if reading and reading.kind in ("beats", "heart_rate", "activity", "motion"):
            found.setdefault(reading.kind, []).append(at)
    return found


def _times_s(track: Track) -> Floats:
    return np.arange(len(track.samples)) / track.rate_hz if track.times_s is None else track.times_s


def _means(track: Track, every_s: float) -> tuple[Floats, Floats]:
    """The start time and the mean of each window of `every_s` that has a value."""
    known = np.isfinite(track.samples)
    stretches = (_times_s(track)[known] / every_s + 1e-6).astype(int)
    counts = np.bincount(stretches)
    filled = counts.nonzero()[0]
    return filled * every_s, np.bincount(stretches, track.samples[known])[filled] / counts[filled]


def _in_ms(intervals: Floats) -> Floats:
    return np.where(intervals < 10, 1000 * intervals, intervals)


def _beats(track: Track) -> tuple[Floats, Floats]:
    """A trace holds each interval until the next beat, so a long run of one value is
    several beats.
    """
    times_s, lengths_ms = _times_s(track), _in_ms(track.samples)
    firsts = np.flatnonzero(lengths_ms != np.append(np.nan, lengths_ms[:-1]))
    held_ms, valid = (
        1000 * np.diff(firsts, append=len(times_s)) / track.rate_hz,
        lengths_ms[firsts] > 0,
    )
    firsts, held_ms = firsts[valid], held_ms[valid]
    counts = np.rint(held_ms / lengths_ms[firsts]).clip(1).astype(int)
    places, later = (
        firsts.repeat(counts),
        np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts),
    )
    return np.maximum.accumulate(times_s[places] + later * lengths_ms[places] / 1000), lengths_ms[
        places
    ]


class WornSensor:
    """Each piece is one packet, whose rows share a stamp."""

    rate_hz, packet_samples = 0.0, 1000

    def __init__(
        self, source: Source, profile: Profile, faults: Faults, rng: np.random.Generator
    ) -> None:
        self.ports, self.type, self._faults, self._rng = profile.ports, profile.type, faults, rng
        self._every_s, self._is_strap = profile.every_s, self.ports[0].carries == "beats"
        found = slow_columns(source)
        self._kind = next((kind for kind in (self.ports[0].carries, "beats") if kind in found), "")
        if not self._kind:
            wanted = "beat intervals" if self._is_strap else "a heart rate"
            raise InputError(
                f"This device sends {wanted}, which {source.name} lacks. Choose another --device."
            )
        motion = found.get("activity", [])[:1] or (
            axes[:3] if len(axes := found.get("motion", [])) >= 3 else []
        )
        tracks = tracks_of(source, [found[self._kind][0], *motion])
        self._heart, self._motion = tracks[found[self._kind][0]], [tracks[at] for at in motion]
        self.duration_s = _times_s(self._heart).item(-1) + 1 / self._heart.rate_hz
        self._is_per_minute = bool(motion) and "/min" in source.channels[motion[0]].unit
        self.motion: Profile | None = None
        if len(motion) == 1 and not self._is_strap:
            self.motion = Profile(
                "Activity", "Activity", 1 / EPOCH_S, (Port("activity_counts", "activity"),)
            )
        elif motion:
            rate_hz = self._motion[0].rate_hz if len(motion) == 3 else _ACCELEROMETER_HZ
            self.motion = Profile(
                "ACC", "Accelerometer", rate_hz, tuple(Port(axis, "motion") for axis in "XYZ")
            )

    def pieces(self) -> _Pieces:
        if self._is_strap:
            times_s, values = _beats(self._heart)
            times_s = np.ceil(times_s / self._every_s) * self._every_s
        else:
            times_s, values = _means(self._heart, self._every_s)
            values = np.rint(60_000 / _in_ms(values).clip(1) if self._kind == "beats" else values)
        for start_s, length_s in self._faults.leadoff:
            values[(times_s >= start_s) & (times_s < start_s + length_s)] = 0
        sent = values > 0 if self._is_strap else np.ones(len(values), bool)
        return self._packets(values[sent, None], times_s[sent], times_s[sent])

    def motion_pieces(self) -> _Pieces:
        first = self._motion[0]
        if len(self._motion) == 3:
            times_s = _times_s(first)
            return self._packets(
                np.column_stack([axis.samples for axis in self._motion]), times_s, times_s // 1
            )
        times_s, means = _means(first, EPOCH_S)
        counts = np.rint(means * EPOCH_S * (1 / 60 if self._is_per_minute else first.rate_hz))
        return (
            self._as_axes(times_s, counts)
            if self._is_strap
            else self._packets(counts[:, None], times_s, times_s)
        )

    def _as_axes(self, starts_s: Floats, counts: Floats) -> _Pieces:
        """Gravity in mg, and in the middle of each epoch a movement that would give about its
        counts.
        """
        within_s = np.arange(round(EPOCH_S * _ACCELEROMETER_HZ)) / _ACCELEROMETER_HZ
        for start_s, count in zip(starts_s.tolist(), counts.tolist(), strict=True):
            axes = self._rng.normal((0, 0, 1000), 3, (len(within_s), 3))
            moving_s = min(10, max(0.3, count / _COUNTS_A_SECOND)) if count else 0
            is_moving = np.abs(within_s - EPOCH_S / 2) < moving_s / 2
            axes[is_moving, 2] += _MOVING_MG * self._rng.choice((-1, 1), is_moving.sum())
            yield from self._packets(np.rint(axes), start_s + within_s, within_s // 1)

    def _packets(self, table: Floats, times_s: Floats, numbers: Floats) -> _Pieces:
        edges = np.flatnonzero(np.diff(numbers)) + 1
        times_s = times_s * (1 + self._faults.drift * 1e-6)
        return zip(np.split(table, edges), np.split(times_s, edges), strict=True)
