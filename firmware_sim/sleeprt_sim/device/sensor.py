"""A device's front end: a recording, sampled by the device's own clock and ADC."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sleeprt.base import MIN_PULSE_RATE_HZ, Floats, InputError, Ints, Mask
from sleeprt.channels import microvolts_per_unit, read_label
from sleeprt.sources import Block, Source, group_by_rate
from sleeprt_sim.device.faults import Faults
from sleeprt_sim.device.profiles import Port, Profile

_TAPS = 8  # on each side, at the lower of the two rates
_PIECE_S = 10


@dataclass(frozen=True)
class Track:
    """One channel of the recording."""

    samples: Floats
    rate_hz: float
    times_s: Floats | None  # only where the recording has gaps

    def at(self, times_s: Floats, rate_hz: float) -> Floats:
        """Windowed-sinc interpolation; exact on the recording's own sample times."""
        places = times_s * self.rate_hz
        if self.times_s is not None:
            first, last = np.searchsorted(self.times_s, times_s[[0, -1]])
            rows = np.arange(max(first - 1, 0), min(last + 1, len(self.samples)))
            places = np.interp(times_s, self.times_s[rows], rows)
        nearest = np.rint(places).astype(int)
        if rate_hz >= self.rate_hz and np.abs(places - nearest).max() < 1e-4:
            exact: Floats = self.samples[np.minimum(nearest, len(self.samples) - 1)].astype(float)
            return exact
        narrowing = min(1.0, rate_hz / self.rate_hz)
        reach = math.ceil(_TAPS / narrowing)
        around = nearest[:, None] + np.arange(-reach, reach + 1)
        distance = around - places[:, None]
        kernel = np.sinc(distance * narrowing) * np.cos(np.pi / 2 * distance / (reach + 1)) ** 2
        values: Floats = (self.samples[np.clip(around, 0, len(self.samples) - 1)] * kernel).sum(
            axis=1
        ) / kernel.sum(axis=1)
        return values


def tracks_of(source: Source, columns: list[int]) -> dict[int, Track]:
    groups = group_by_rate(source.channels, columns)
    blocks = [
        event for event in source.events(groups) if isinstance(event, Block) and len(event.samples)
    ]
    if not blocks:
        raise InputError(f"{source.name} holds no samples. Give another recording.")
    tracks = {}
    for group in groups:
        own = [block for block in blocks if block.columns == group]
        stamps = [block.stamps for block in own if block.stamps is not None]
        times_s = np.maximum.accumulate(np.concatenate(stamps)) - stamps[0][0] if stamps else None
        for at, column in enumerate(group):
            samples = np.concatenate([block.samples[:, at] for block in own])
            tracks[column] = Track(samples, source.channels[column].rate_hz, times_s)
    return tracks


class Sensor:
    def __init__(
        self, source: Source, profile: Profile, faults: Faults, rng: np.random.Generator
    ) -> None:
        self._profile, self._faults, self._rng = profile, faults, rng
        channels = source.channels
        usable = [
            at
            for at, channel in enumerate(channels)
            if not channel.fault and channel.rate_hz >= MIN_PULSE_RATE_HZ
        ]
        readings = {at: reading for at in usable if (reading := read_label(channels[at]))}
        if not usable:
            raise InputError(
                f"{source.name} has no channel of {MIN_PULSE_RATE_HZ:g} Hz or more. "
                "Give another recording."
            )
        self.ports = profile.ports or tuple(
            Port(
                channels[at].label,
                "own",
                readings[at].kind.upper() if at in readings else "",
                channels[at].unit,
            )
            for at in usable
        )
        self._feeds: list[int | None] = [] if profile.ports else list(usable)
        for port in profile.ports:
            fitting = sorted(
                (at for at in readings if readings[at].kind == port.carries),
                key=lambda at: readings[at].rank,
            )
            if not fitting and port.carries not in ("noise", "counter", "zero"):
                raise InputError(
                    f"This device measures {port.carries.upper()}, which {source.name} lacks. "
                    "Choose another --device."
                )
            taken = sum(feed in fitting for feed in self._feeds)
            self._feeds.append(fitting[taken % len(fitting)] if fitting else None)
        self._tracks = tracks_of(source, [feed for feed in self._feeds if feed is not None])
        main = min(
            readings,
            key=lambda at: (readings[at].kind != "eeg", readings[at].kind != "ppg"),
            default=usable[0],
        )
        self.rate_hz = profile.rate_hz or max(channels[at].rate_hz for at in readings or usable)
        self.type = profile.type or (readings[main].kind.upper() if readings else "Signal")
        self._gains = {
            at: self._gain(track, channels[at].unit) for at, track in self._tracks.items()
        }
        self._clock = clock = next(
            iter(self._tracks.values())
        )  # the track that sets the duration and the gaps
        last_s = (
            (len(clock.samples) - 1) / clock.rate_hz if clock.times_s is None else clock.times_s[-1]
        )
        self.duration_s = float(last_s) + 1 / clock.rate_hz

    def _gain(self, track: Track, unit: str) -> float:
        """A real device needs microvolts.

        A recording with no unit is taken to be of a usual size.
        """
        if not self._profile.ports:
            return 1.0
        spread = float(np.subtract(*np.nanpercentile(track.samples[::7], [75, 25]))) or 1.0
        return microvolts_per_unit(unit) or 30 / spread

    def pieces(self) -> Iterator[tuple[Floats, Floats]]:
        """Samples with their true times, in whole packets."""
        true_rate_hz = self.rate_hz * (1 + self._faults.drift * 1e-6)
        n_total = math.ceil(self.duration_s * true_rate_hz - 1e-6)
        step = self.packet_samples * math.ceil(_PIECE_S * true_rate_hz / self.packet_samples)
        for first in range(0, n_total, step):
            counts = np.arange(first, min(first + step, n_total))
            times_s = counts / true_rate_hz
            measured = {
                at: track.at(times_s, true_rate_hz) * self._gains[at]
                for at, track in self._tracks.items()
            }
            columns = [
                self._digitised(measured[feed]) if feed is not None else self._filler(port, counts)
                for port, feed in zip(self.ports, self._feeds, strict=True)
            ]
            samples = np.stack(columns, axis=1)
            for start_s, length_s in self._faults.leadoff:
                samples[(times_s >= start_s) & (times_s < start_s + length_s), 0] = (
                    self._profile.full_scale
                )
            recorded = self._recorded(times_s)
            yield samples[recorded], times_s[recorded]

    @property
    def packet_samples(self) -> int:
        return self._profile.packet_samples or max(1, round(self.rate_hz / 16))

    def _recorded(self, times_s: Floats) -> Mask:
        known_s = self._clock.times_s
        if known_s is None:
            return np.ones(len(times_s), bool)
        before_s = known_s[np.maximum(np.searchsorted(known_s, times_s + 1e-6) - 1, 0)]
        return times_s - before_s < max(0.1, 1.5 / self._clock.rate_hz)

    def _digitised(self, values: Floats) -> Floats:
        if not self._profile.adc_bits:
            return values
        step = self._profile.full_scale / 2 ** (self._profile.adc_bits - 1)
        steps: Floats = np.clip(
            np.rint(values / step) * step, -self._profile.full_scale, self._profile.full_scale
        )
        return steps

    def _filler(self, port: Port, counts: Ints) -> Floats:
        if port.carries == "noise":
            return self._rng.normal(0, 20, len(counts))
        return counts * float(port.carries == "counter")
