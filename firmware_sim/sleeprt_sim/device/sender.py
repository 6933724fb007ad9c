"""Send a device's packets as an LSL stream."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sleeprt.sources import Source, load_pylsl
from sleeprt_sim.device.faults import Faults
from sleeprt_sim.device.muse_lsl import restamped
from sleeprt_sim.device.profiles import Port, Profile
from sleeprt_sim.device.radio import Packet, transmit
from sleeprt_sim.device.sensor import Sensor
from sleeprt_sim.device.worn import WornSensor

log = logging.getLogger(__name__)

_BUFFERED_VALUES = 8_000_000
_BATCH_S = 0.01  # of real time: a fast replay sends many packets at once
_LINGER_S = 5.0


def packets_of(
    sensor: Sensor | WornSensor, profile: Profile, faults: Faults, rng: np.random.Generator
) -> Iterator[Packet]:
    packets = transmit(sensor.pieces(), sensor.packet_samples, faults, rng)
    return (
        restamped(packets, sensor.rate_hz, sensor.rate_hz * (1 + faults.drift * 1e-6))
        if profile.muse_lsl
        else packets
    )


def _outlet(lsl: Any, name: str, device: str, profile: Profile, encoding: str) -> Any:
    ports, tag = profile.ports, profile.label_tag
    info = lsl.StreamInfo(
        name, profile.type, len(ports), profile.rate_hz, encoding, f"sleeprt-play:{device}"
    )
    described = info.desc().append_child("channels")
    for port in ports if tag else ():
        entry = described.append_child("channel")
        for key, value in ((tag, port.label), ("type", port.type), ("unit", port.unit)):
            entry.append_child_value(key, value)
    buffered_s = (
        _BUFFERED_VALUES / max(len(ports), 4) / (profile.rate_hz if profile.rate_hz > 1 else 100)
    )
    return lsl.StreamOutlet(info, max_buffered=max(360, int(buffered_s)))


def _push(outlet: Any, packets: Sequence[Packet], origin_s: float) -> None:
    if packets:
        boots = packets[0].boots
        samples = np.concatenate([packet.samples for packet in packets])[
            :, :: -1 if boots % 2 else 1
        ]
        stamps = np.concatenate([packet.stamps for packet in packets]) + (
            1.0 if boots else origin_s
        )
        outlet.push_chunk(np.ascontiguousarray(samples, outlet.value_type), stamps.tolist())


class _MotionSender:
    """A wearable's second stream. Its packets are sent along with those of the main stream."""

    def __init__(
        self, lsl: Any, device: str, profile: Profile, packets: Iterator[Packet], faults: Faults
    ) -> None:
        self._new_outlet = partial(
            _outlet, lsl, f"{device} {profile.name}", device, profile, "float32"
        )
        self._packets, self._next, self._away = packets, next(packets, None), faults.nomotion
        self.outlet: Any = None

    def open(self, at_s: float) -> None:
        is_away = any(0 <= at_s - start_s < length_s for start_s, length_s in self._away)
        self.outlet = None if is_away else self.outlet or self._new_outlet()

    def send_until(self, last: Packet, origin_s: float) -> None:
        due = []
        while self._next and self._next.sent_s <= last.sent_s:
            due.append(self._next)
            self._next = next(self._packets, None)
        self.open(last.sent_s)
        if self.outlet:
            _push(self.outlet, [packet for packet in due if packet.links == last.links], origin_s)


class Sender:
    """`stop` ends `run` from another thread."""

    def __init__(
        self,
        source: Source,
        profile: Profile,
        faults: Faults,
        name: str,
        speed: float,
        seed: int = 0,
    ) -> None:
        self._lsl = load_pylsl()
        self._profile, self._faults, self._name, self._speed = profile, faults, name, speed
        self._rng = np.random.default_rng(seed)
        self.sensor = sensor = (WornSensor if profile.every_s else Sensor)(
            source, profile, faults, self._rng
        )
        self._motion: _MotionSender | None = None
        if isinstance(sensor, WornSensor) and sensor.motion:
            packets = transmit(sensor.motion_pieces(), sensor.packet_samples, faults, self._rng)
            self._motion = _MotionSender(self._lsl, name, sensor.motion, packets, faults)
        self.stop = threading.Event()
        self._outlet: Any = None

    def run(self) -> None:
        """Wait for a listener, then send the recording, stamped in its own time."""
        try:
            if self._open(self.sensor.ports):
                self._send(packets_of(self.sensor, self._profile, self._faults, self._rng))
                self._linger(_LINGER_S)
        finally:
            self._close()

    def _close(self) -> None:
        self._outlet = None
        if self._motion:
            self._motion.outlet = None

    def _open(self, ports: Iterable[Port], at_s: float = 0.0, *, wait: bool = True) -> bool:
        if self._motion:
            self._motion.open(at_s)
        # Real devices send single precision; a plain replay keeps every bit, so that it stages
        # exactly as the file.
        encoding = "float32" if self._profile.ports else "double64"
        stream = replace(
            self._profile, type=self.sensor.type, rate_hz=self.sensor.rate_hz, ports=tuple(ports)
        )
        self._outlet = _outlet(self._lsl, self._name, self._name, stream, encoding)
        log.info("%r is waiting for a listener", self._name)
        while wait and not self._outlet.have_consumers() and not self.stop.wait(0.02):
            pass
        return not self.stop.is_set()

    def _linger(self, longest_s: float) -> None:
        """liblsl drops the samples that a listener has not pulled when the outlet closes."""
        deadline_s = time.monotonic() + longest_s
        while (
            self._outlet.have_consumers()
            and time.monotonic() < deadline_s
            and not self.stop.wait(0.02)
        ):
            pass

    def _send(self, packets: Iterable[Packet]) -> None:
        origin_s = time.time() if self._profile.unix_time else self._lsl.local_clock()
        began_s, links, boots, last_s = time.monotonic(), 0, 0, 0.0
        batch: list[Packet] = []

        def push() -> None:
            if batch and self._motion:
                self._motion.send_until(batch[-1], origin_s)
            _push(self._outlet, batch, origin_s)
            batch.clear()

        for packet in packets:
            if packet.links != links:
                push()
                self._linger(0.5 if self._speed > 1 else 0)
                # Only the time that passes can tell the listener how long a reboot took, so that is
                # not sped up.
                away_s = (packet.sent_s - last_s) / (1 if packet.boots != boots else self._speed)
                links, boots = packet.links, packet.boots
                self._close()
                if self.stop.wait(away_s) or not self._open(
                    self.sensor.ports[:: -1 if boots % 2 else 1],
                    packet.sent_s,
                    wait=self._speed > 1,
                ):
                    return
                began_s = (
                    time.monotonic() - packet.sent_s / self._speed if self._speed > 1 else began_s
                )
            wait_s = began_s + packet.sent_s / self._speed - time.monotonic()
            if wait_s > _BATCH_S or len(batch) > 500:
                push()
                if self.stop.wait(max(wait_s, 0)):
                    return
            batch.append(packet)
            if self._speed <= 1 or wait_s > _BATCH_S:
                push()
            last_s = packet.sent_s
        push()
