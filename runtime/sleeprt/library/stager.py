"""The runtime as a library."""

from __future__ import annotations  # so that help() shows ArrayLike, and not all that it stands for

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path

from numpy.typing import ArrayLike

from sleeprt.acting.cue_rules import parse_cues, without_sound
from sleeprt.acting.triggers import parse_triggers
from sleeprt.base.clock import later
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_CHANNELS
from sleeprt.base.state import Facts
from sleeprt.channels.advice import Advice, ChannelError
from sleeprt.library.pushed import Pushed, PushedState, channels_and_choice
from sleeprt.library.saved import StagerState, read_saved, refusing_damage, write_saved
from sleeprt.models.loading import Model, card_of
from sleeprt.sleep.results import Cue, Epoch, PlannedCue
from sleeprt.sources.source import Input
from sleeprt.staging.events import Step
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.request import Settings
from sleeprt.staging.state import PipelineState

log = logging.getLogger(__name__)


class Stager:
    """Stages one night from samples that you push. Use it from one thread at a time.

    Args:
        model: A bundled name, a file, a `Model` from `load_model`, or "auto" to choose by the
            channels.
        channels: The label of each column that you will push.
        rate_hz: Their sampling rate. Leave it out for `rr_ms` or `heart_rate_bpm` that come at any
            times.
        motion: "acceleration" or "counts", if you will give a heart model its motion through
            `push_motion`.
        roles: Overrides the choice made from those labels, such as `{"eeg": "C4-M1"}`.
        lookahead: Gives a provisional result at once, and the final one so many epochs later.
            Default: the model's.
        classes: 5, 4 (W, LIGHT, DEEP, REM) or 3 (W, NREM, REM).
        rem_rule: REM continuity in final results: "off", "bridge" or "literal". Default: the
            model's.
        hop_s: Adds an interim result this often, from the last 30 s.
        start: The time of the first sample.
        triggers: Rules such as "deep=N3,confidence=0.8,hold=90,arousal=15". Each result names those
            that are on.
        cues: Rules such as "click=deep,every=2.5,phase=0". `take_cues` gives their events.
        seed: Of the cues' drawn intervals and shuffled sounds. Give each night its own.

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
        seed: int = 0,
    ) -> None:
        if isinstance(channels, str) or not 0 < len(channels) <= MAX_CHANNELS:
            raise InputError(
                f"channels must be a list of 1 to {MAX_CHANNELS} labels, such as ['C4-M1']."
            )
        rate_hz = float(rate_hz) if rate_hz else None
        triggers = [triggers] if isinstance(triggers, str) else list(triggers)
        cues = [cues] if isinstance(cues, str) else list(cues)
        chooser = Chooser(model, roles or {}, word=Advice.for_python)
        chooser.refuse_offline_models()
        try:
            self._channels, self._choice = channels_and_choice(
                chooser, channels, rate_hz, roles or {}, motion
            )
        except ChannelError as error:
            raise InputError(error.advice.for_python()) from None
        card = card_of(self._choice.model)
        if card.notice:
            log.info("%s", card.notice)
        rules = parse_triggers(triggers)
        settings = Settings(
            lookahead, classes, rem_rule, hop_s, rules, parse_cues(cues, rules), seed
        )
        self._settings = settings = settings.resolved(card)
        self._arguments: Facts = {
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
            "seed": seed,
        }
        self._cues: list[Cue] = []
        self._begin(PipelineState(), PushedState())

    def _begin(self, pipeline: PipelineState, pushed: PushedState) -> None:
        start, labels, rate_hz = (
            self._arguments[name] for name in ("start", "channels", "rate_hz")
        )
        self._pipeline = Pipeline(
            self._choice,
            self._channels,
            self._settings,
            pipeline,
            time_at=lambda at_s: start and later(start, at_s),
        )
        self._pushed = Pushed(self._pipeline.setup, len(labels), rate_hz, pushed)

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
        >>> results = stager.push(eeg[:18_000])
        >>> stager.triggers_on
        ['awake']
        """
        return self._pipeline.triggers.on

    def push(self, samples: ArrayLike, timestamps: ArrayLike | None = None) -> list[Epoch]:
        """Take samples as they come, and give the results that they complete.

        Args:
            samples: (n_samples, n_channels), any n. In a row of beats, heart rate or motion, NaN
                means no new value.
            timestamps: Seconds on any clock: one for each sample, or only the last one's. Epochs
                then follow that clock, and lost samples are noticed. Without them, samples are
                counted and beat intervals summed.

        >>> stager = sleeprt.Stager(channels=["C4-M1"], rate_hz=200)
        >>> len(stager.push(eeg[:5990])), len(stager.push(eeg[5990:6010]))
        (0, 1)
        """
        inputs = self._pushed.add(samples, timestamps, self._pipeline.due_in_s)
        return self._feed(inputs) if inputs else []

    def _feed(self, inputs: Iterable[Input]) -> list[Epoch]:
        return self._results(step for given in inputs for step in self._pipeline.feed(given))

    def _results(self, steps: Iterable[Step]) -> list[Epoch]:
        results = []
        for step in steps:
            for event in step.events:
                if isinstance(event, Epoch):
                    results.append(event)
                elif isinstance(event, PlannedCue):
                    self._cues.append(event.cue)
        return results

    def push_motion(self, samples: ArrayLike, timestamps: ArrayLike) -> None:
        """Take motion at a rate of its own. While it is missing, answers are only `degraded`.

        Args:
            samples: (n, 3) of acceleration with gravity, in any unit; or n counts, each from its
                time to the next.
            timestamps: One for each, in seconds on the clock of `push`; if that has none, since its
                first sample. A packet of acceleration may have only its last.

        >>> stager = sleeprt.Stager(channels=["rr_ms"], motion="acceleration")
        >>> stager.push_motion([[0.0, 0.1, 1.0]], [12.5])
        """
        self._pushed.add_motion(samples, timestamps)

    def take_cues(self) -> list[Cue]:
        """The cues decided since the last call, each its rule's `lead` before its `at_s`. Playing
        them is up to you.

        >>> rules = {"triggers": "awake=W", "cues": "word=awake,every=5"}
        >>> stager = sleeprt.Stager(channels=["C4-M1"], rate_hz=200, **rules)
        >>> results = stager.push(eeg[:20_000])
        >>> [cue.cue for cue in stager.take_cues()]
        ['word', 'word']
        """
        cues, self._cues = self._cues, []
        return cues

    def flush(self) -> list[Epoch]:
        """At the end of the night: the final answers still owed. An unfinished last epoch is not
        staged.

        >>> stager = sleeprt.Stager(channels=["C4-M1"], rate_hz=200, lookahead=3)
        >>> [epoch.final for epoch in stager.push(eeg[:7000]) + stager.flush()]
        [False, True]
        """
        results = self._feed(self._pushed.release())
        results += self._results(self._pipeline.flush())
        return results + self._results([self._pipeline.settle()])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the night as it stands, after any push.

        Args:
            path: The file to write. A crash meanwhile leaves the earlier one whole.

        >>> sleeprt.Stager(channels=["C4-M1"], rate_hz=200).save("night.npz")
        """
        setup = self._pipeline.setup
        state = StagerState(
            self._arguments,
            leads={role: lead.label for role, lead in setup.montage.items()},
            columns=list(setup.groups[0]),
            pipeline=self._pipeline.state(with_open_epoch=True),
            pushed=self._pushed.state,
            cues=self._cues,
        )
        write_saved(Path(path), setup.model, state)

    @classmethod
    def restore(
        cls, path: str | os.PathLike[str], *, model: str | os.PathLike[str] | Model | None = None
    ) -> Stager:
        """The stager that `save` wrote. Given the samples that follow, it answers as if it had
        never stopped.

        Args:
            path: The saved file.
            model: The same model, if its file has moved or you have it loaded.

        >>> sleeprt.Stager(channels=["C4-M1"], rate_hz=200).save("night.npz")
        >>> stager = sleeprt.Stager.restore("night.npz")
        """
        state, model = read_saved(Path(path), model)
        with refusing_damage(Path(path)):
            stager = cls(model, **state.arguments)
            state.fit_to(stager._pipeline.setup)
            stager._begin(state.pipeline, state.pushed)
            stager._cues = state.cues
        return stager
