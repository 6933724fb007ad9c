"""The runtime as a library."""

from __future__ import annotations  # so that help() shows ArrayLike, and not all that it stands for

import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sleeprt.base.arrays import Floats
from sleeprt.base.clock import later
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_CHANNELS
from sleeprt.base.results import Cue, Epoch
from sleeprt.base.state import Part, State
from sleeprt.models.loading import Model, card_of
from sleeprt.sources.source import Block, Event
from sleeprt.sources.stamp_faults import StampFaults
from sleeprt.staging.cues import DecidedCues, parse_cues, without_sound
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import build_pipeline
from sleeprt.staging.request import Settings
from sleeprt.staging.saved_stager import read_saved, refusing_damage, write_saved
from sleeprt.staging.triggers import parse_triggers
from sleeprt.staging.wearable_input import PushedMotion, UnevenRows, channels_and_choice, is_uneven
from sleeprt.timeline.packets import Opening, Packets

log = logging.getLogger(__name__)


def _for_python(message: str) -> str:
    """The commands' advice names a flag, where here it is an argument."""
    message = re.sub(r'--channels "?(\w+)=([^\s".;]+[^".;]*?)"?(?=[.;]|$|,? or )', r'roles={"\1": "\2"}', message)
    return message.replace("--channels", "roles")


class Stager:
    """Stages one night from samples that you push. Use it from one thread at a time.

    Args:
        model: A bundled name, a file, a `Model` from `load_model`, or "auto" to choose by the channels.
        channels: The label of each column that you will push.
        rate_hz: Their sampling rate. Leave it out for `rr_ms` or `heart_rate_bpm` that come at any times.
        motion: "acceleration" or "counts", if you will give a heart model its motion through `push_motion`.
        roles: Overrides the choice made from those labels, such as `{"eeg": "C4-M1"}`.
        lookahead: Gives a provisional result at once, and the final one so many epochs later. Default: the model's.
        classes: 5, 4 (W, LIGHT, DEEP, REM) or 3 (W, NREM, REM).
        rem_rule: REM continuity in final results: "off", "bridge" or "literal". Default: the model's.
        hop_s: Adds an interim result this often, from the last 30 s.
        start: The time of the first sample.
        triggers: Rules such as "deep=N3,confidence=0.8,hold=90,arousal=15". Each result names those that are on.
        cues: Rules such as "click=deep,every=2.5,phase=0". `take_cues` gives their events.

    With an array of samples in `eeg`, here and in the other examples:

    >>> stager = sleeprt.Stager(channels=["C4-M1"], rate_hz=200)
    >>> [(epoch.index, epoch.stage) for epoch in stager.push(eeg[:12_000])]
    [(0, 'W'), (1, 'W')]
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | Model = "auto",
        *,
        channels: Sequence[str],
        rate_hz: float | None = None,
        motion: str | None = None,
        roles: Mapping[str, str] | None = None,
        lookahead: int | None = None,
        classes: int = 5,
        rem_rule: str | None = None,
        hop_s: float | None = None,
        start: datetime | None = None,
        triggers: str | Sequence[str] = (),
        cues: str | Sequence[str] = (),
    ) -> None:
        if isinstance(channels, str) or not 0 < len(channels) <= MAX_CHANNELS:
            raise InputError(f"channels must be a list of 1 to {MAX_CHANNELS} labels, such as ['C4-M1'].")
        rate_hz = float(rate_hz) if rate_hz else None
        triggers, cues = ([texts] if isinstance(texts, str) else list(texts) for texts in (triggers, cues))
        self._motion = None if motion is None else PushedMotion(motion)
        try:
            chooser = Chooser(model, roles or {}, reword=_for_python)
            chooser.refuse_offline_models()
            described, choice = channels_and_choice(chooser, channels, rate_hz, roles or {}, self._motion)
        except InputError as error:
            raise InputError(_for_python(str(error))) from None
        card = card_of(choice.model)
        if card.notice:
            log.info("%s", card.notice)
        main = next(iter(choice.montage.values()))
        self._n_channels, self._rate_hz = len(channels), described[main.column].rate_hz
        self._stamp_faults, self._opening = StampFaults(self._rate_hz), Opening(self._rate_hz)
        self._packets = Packets(self._rate_hz)
        rules = parse_triggers(triggers)
        settings = Settings(lookahead, classes, rem_rule, hop_s, rules, parse_cues(cues, rules))
        self._cues = DecidedCues()
        self._pipeline = build_pipeline(choice, described, settings, time_at=lambda at_s: start and later(start, at_s))
        settings = self._pipeline.setup.settings
        self._pushed = tuple(column for column in self._pipeline.setup.groups[0] if column < len(channels))
        self._rows = UnevenRows([described[at] for at in self._pushed], rate_hz) if is_uneven(main) else None
        # What `save` stores, under these names. What was left to the model stays as this one had it.
        self._arguments: State = {
            "channels": list(channels),
            "rate_hz": rate_hz,
            "motion": motion,
            "roles": dict(roles or {}),
            "lookahead": settings.lookahead,
            "classes": settings.classes,
            "rem_rule": settings.rem_rule,
            "hop_s": hop_s,
            "start": start,
            "triggers": triggers,
            "cues": list(map(without_sound, cues)),
        }
        self._parts: dict[str, Part] = {
            "opening": self._opening,
            "packets": self._packets,
            "stamp_faults": self._stamp_faults,
            "decided_cues": self._cues,
            **({"rows": self._rows} if self._rows else {}),
            **({"motion": self._motion} if self._motion else {}),
        }

    @property
    def roles(self) -> dict[str, str]:
        """The label in use for each role.

        >>> sleeprt.Stager(channels=["Chin", "C4-M1"], rate_hz=200).roles
        {'eeg': 'C4-M1', 'emg': 'Chin'}
        """
        return {role: lead.label for role, lead in self._pipeline.conditioner.montage.items()}

    @property
    def triggers_on(self) -> list[str]:
        """The names of the triggers that are on now. One can go off between two results.

        >>> stager = sleeprt.Stager(channels=["C4-M1"], rate_hz=200, triggers="awake=W")
        >>> results = stager.push(eeg[:6000])
        >>> stager.triggers_on
        ['awake']
        """
        return self._pipeline.triggers.on

    def push(self, samples: ArrayLike, timestamps: ArrayLike | None = None) -> list[Epoch]:
        """Take samples as they come, and give the results that they complete.

        Args:
            samples: (n_samples, n_channels), any n. In a row of beats, heart rate or motion, NaN means no new value.
            timestamps: Seconds on any clock: one for each sample, or only the last one's. Epochs then follow that
                clock, and lost samples are noticed. Without them, samples are counted and beat intervals summed.

        >>> stager = sleeprt.Stager(channels=["C4-M1"], rate_hz=200)
        >>> len(stager.push(eeg[:5990])), len(stager.push(eeg[5990:6010]))
        (0, 1)
        """
        table, stamps = _as_arrays(samples, timestamps, self._n_channels)
        if not len(table):
            return []
        table = table if len(self._pushed) == self._n_channels else table[:, self._pushed]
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

    def push_motion(self, samples: ArrayLike, timestamps: ArrayLike) -> None:
        """Take motion at a rate of its own. While it is missing, answers are only `degraded`.

        Args:
            samples: (n, 3) of acceleration with gravity, in any unit; or n counts, each from its time to the next.
            timestamps: One for each, in seconds on the clock of `push`; if that has none, since its first sample.
                A packet of acceleration may have only its last.

        >>> stager = sleeprt.Stager(channels=["rr_ms"], motion="acceleration")
        >>> stager.push_motion([[0.0, 0.1, 1.0]], [12.5])
        """
        if self._motion is None:
            raise InputError('This stager expects no motion. Make it with motion="acceleration" or motion="counts".')
        self._motion.add(*_as_arrays(samples, timestamps, len(self._motion.channels)))

    def take_cues(self) -> list[Cue]:
        """The cues decided since the last call, each its rule's `lead` before its `at_s`. Playing them is up to you.

        >>> stager = sleeprt.Stager(channels=["C4-M1"], rate_hz=200, triggers="awake=W", cues="word=awake,every=5")
        >>> results = stager.push(eeg[:8000])
        >>> [cue.cue for cue in stager.take_cues()]
        ['word', 'word']
        """
        cues = list(self._cues)
        self._cues.clear()
        return cues

    def flush(self) -> list[Epoch]:
        """At the end of the night: the final answers still owed. An unfinished last epoch is not staged.

        >>> stager = sleeprt.Stager(channels=["C4-M1"], rate_hz=200, lookahead=3)
        >>> [epoch.final for epoch in stager.push(eeg[:7000]) + stager.flush()]
        [False, True]
        """
        results = self._feed_rows(self._rows) if self._rows else []
        results += self._feed([*self._opening.release(), *self._packets.release()])
        results += [epoch for step in self._pipeline.flush() for epoch in step.results]
        return [*results, *self._pipeline.settle().results]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the night as it stands, after any push.

        Args:
            path: The file to write. A crash meanwhile leaves the earlier one whole.

        >>> sleeprt.Stager(channels=["C4-M1"], rate_hz=200).save("night.npz")
        """
        parts = {name: part.snapshot() for name, part in self._parts.items()}
        state = {"arguments": self._arguments, "parts": parts, "pipeline": self._pipeline.snapshot_at_sample()}
        write_saved(Path(path), self._pipeline.setup.model, state)

    @classmethod
    def restore(cls, path: str | os.PathLike[str], *, model: str | os.PathLike[str] | Model | None = None) -> Stager:
        """The stager that `save` wrote. Given the samples that follow, it answers as if it had never stopped.

        Args:
            path: The saved file.
            model: The same model, if its file has moved or you have it loaded.

        >>> sleeprt.Stager(channels=["C4-M1"], rate_hz=200).save("night.npz")
        >>> stager = sleeprt.Stager.restore("night.npz")
        """
        state, model, is_same_model = read_saved(Path(path), model)
        with refusing_damage(Path(path)):
            stager = cls(model, **state["arguments"])
            stager._pipeline.restore_at_sample(state["pipeline"], is_same_model=is_same_model)
            for name, part in state["parts"].items():  # one that an earlier release lacked begins afresh
                stager._parts[name].restore(part)
        return stager

    def _feed_rows(self, rows: UnevenRows) -> list[Epoch]:
        results = self._results(Block(self._pushed, *packet) for packet in rows.release())
        rows.passed(self._pipeline.due_in_s())
        return results

    def _feed(self, packets: Iterable[tuple[Floats, Floats | None]]) -> list[Epoch]:
        columns, mended = self._pushed, self._stamp_faults.mended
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
                self._cues += step.planned
        return results


def _as_arrays(samples: ArrayLike, timestamps: ArrayLike | None, n_channels: int) -> tuple[Floats, Floats | None]:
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
