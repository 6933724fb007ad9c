"""Results as LSL streams, for LabRecorder and stimulation software."""

import hashlib
import math
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

from sleeprt.outputs.formats import answer_kind
from sleeprt.outputs.output import Output
from sleeprt.sleep.results import Cue, Epoch, TriggerChange
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.live.inlets import RESULT_TYPES
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.sources.source import Source
from sleeprt.staging.events import Event, Setup, Tick, of_type

_DELIVERY_S = 0.5


def bed_id(source: Source) -> str:
    """An ID that is the same whenever this device or file is staged: a hash, a colon and the
    source's name.
    """
    if isinstance(source, LiveSource):
        name, facts = source.identity.name, astuple(source.identity)
    else:
        name, facts = (
            Path(source.name).name,
            (socket.gethostname(), str(Path(source.name).resolve())),
        )
    return f"{hashlib.sha256(ascii(facts).encode()).hexdigest()[:12]}:{name}"


class Publisher(Output):
    """Each answer is timestamped with the end of its window, and each trigger's change with the
    time it is sent.
    """

    title = "publishing"
    may_block = False

    def __init__(self, setup: Setup, bed: str, origin_s: Callable[[], float]) -> None:
        """`origin_s` gives the LSL timestamp of the night's first sample."""
        lsl, self._origin_s = load_pylsl(), origin_s
        self._classes = CLASS_NAMES[setup.settings.classes]

        def outlet(suffix: str, kind: str, labels: Sequence[str], encoding: str) -> Any:
            name = f"sleeprt-{suffix}"
            info = lsl.StreamInfo(
                name, kind, len(labels), lsl.IRREGULAR_RATE, encoding, f"{name}:{bed}"
            )
            info.set_channel_labels(list(labels))
            info.desc().append_child_value("source", bed.partition(":")[2])
            return lsl.StreamOutlet(info)

        self._stages = outlet(
            "stage", RESULT_TYPES[0], ("stage", "answer", "quality", "epoch"), "string"
        )
        self._shares = outlet(
            "probabilities",
            RESULT_TYPES[1],
            (*self._classes, "epoch", "final", "interim"),
            "float32",
        )
        self._markers = (
            outlet("trigger", "Markers", ("change",), "string") if setup.settings.triggers else None
        )
        self._cues = outlet("cue", "Markers", ("cue",), "string") if setup.settings.cues else None
        self._unheard: dict[
            str, bool
        ] = {}  # each trigger's state, if it changed while nobody listened

    def write(self, events: Sequence[Event]) -> None:
        for change in of_type(
            TriggerChange, events
        ):  # first, since a listener may be waiting to stop
            self._mark(change.trigger, on=change.on)
        for epoch in of_type(Epoch, events):
            self._answer(epoch)
        if of_type(
            Tick, events
        ):  # a listener that joins late, or comes back, is told what it missed
            for name, on in list(self._unheard.items()):
                self._mark(name, on=on)

    def _answer(self, epoch: Epoch) -> None:
        stamp_s = self._origin_s() + epoch.onset_s + EPOCH_S
        self._stages.push_sample(
            [epoch.stage or "?", answer_kind(epoch), epoch.quality, str(epoch.index)], stamp_s
        )
        shares = [
            epoch.probabilities[name] if epoch.probabilities else math.nan for name in self._classes
        ]
        self._shares.push_sample(
            [*shares, epoch.index, float(epoch.final), float(epoch.interim)], stamp_s
        )

    def mark_cue(self, cue: Cue) -> None:
        """From any thread, at the cue's moment."""
        assert self._cues is not None
        words = (cue.cue, "sham" if cue.sham else "real", cue.sound)
        self._cues.push_sample([" ".join(filter(None, words))], self._origin_s() + cue.at_s)

    def _mark(self, name: str, *, on: bool) -> None:
        assert self._markers is not None
        self._unheard[name] = on
        if self._markers.have_consumers():
            del self._unheard[name]
            self._markers.push_sample([f"{name} {'on' if on else 'off'}"])

    def close(self) -> None:
        if any(
            outlet and outlet.have_consumers()
            for outlet in (self._stages, self._shares, self._markers, self._cues)
        ):
            time.sleep(
                _DELIVERY_S
            )  # liblsl drops what a listener has not pulled when the outlet closes
