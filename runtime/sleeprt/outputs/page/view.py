"""What the page shows. The staging thread writes it and the server's thread reads it.

A night may be blinded, so nothing here says whether a cue was sham or was played, nor why one was
dropped.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.clock import clock_text, local_time, zone_name
from sleeprt.channels.leads import microvolts_per_unit
from sleeprt.conditioning.spectrum import spectrum_db
from sleeprt.hypnograms.summary import sleep_summary
from sleeprt.hypnograms.time_in_bed import marked_switches, time_in_bed
from sleeprt.models.loading import card_of
from sleeprt.nights.marks import is_paused
from sleeprt.outputs.formats import COLOURS
from sleeprt.outputs.page.spectrogram import describe_spectrogram, recorded_spectra
from sleeprt.sleep.kinds import KINDS, MOTION, kind_of
from sleeprt.sleep.results import CueOutcome, Epoch, Mark, TriggerChange
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S
from sleeprt.sleep.verdicts import GAP, Alerts, Fault, Verdict, Verdicts
from sleeprt.sources.files.opening import RECORDED_SIGNAL
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.source import Source
from sleeprt.staging.events import Event, Setup, Signal, Started, Tick

TRACE_COLUMNS = 600
STALE_S = 10.0
# This many unstaged epochs in a row count as no usable lead. Turning over, or a short outage, can
# cost two.
_UNSTAGED_EPOCHS = 3


class NightView:
    """Epochs, spectra, cues and marks are kept with the revision that last changed each."""

    def __init__(self, source: Source, setup: Setup, failing: Callable[[], Sequence[str]]) -> None:
        """`failing` gives the titles of the outputs that fail now."""
        self._source = source
        self._setup = setup
        self._montage = setup.montage
        self._failing = failing
        self._lock = threading.Lock()
        self._revision = 0
        self._epochs: dict[int, tuple[int, Epoch]] = {}
        self._spectra: dict[int, tuple[int, Floats]] = {}
        self._cues: dict[tuple[str, float], tuple[int, CueOutcome]] = {}
        self._marks: list[tuple[int, Mark]] = []
        self._changes: list[TriggerChange] = []
        self._newest: Epoch | None = None
        self._closed: dict[str, Floats] = {}
        self._open: dict[str, Floats] = {}
        self._verdicts: dict[str, Verdict] = {}  # by label
        self._unusable: dict[
            str, Verdict
        ] = {}  # in the last epoch, also of a lead that a spare has replaced
        self._alerts, self._n_unstaged = Alerts(), 0
        self._main_role = next(iter(setup.montage))
        self._top_hz = KINDS[kind_of(self._main_role)].spectrogram_top_hz
        self._started_s = time.time()
        self._alive_s = time.monotonic()
        self.ended = False

    def add(self, events: Sequence[Event]) -> None:
        with self._lock:
            self._revision += 1
            self._alive_s = time.monotonic()
            for event in events:
                self._take(event)

    def _take(self, event: Event) -> None:
        match event:
            case Started():
                self._take_earlier(event)
            case Epoch():
                self._take_answer(event)
            case TriggerChange():
                self._changes.append(event)
            case CueOutcome():
                self._cues[event.cue.cue, event.cue.at_s] = (self._revision, event)
            case Mark():
                self._marks.append((self._revision, event))
            case Verdicts():
                self._verdicts = {lead.label: lead.verdict for lead in event.leads}
            case Alerts():
                self._take_alerts(event)
            case Signal():
                self._take_signal(event)
            case Tick(raw=raw, montage=montage) if raw and montage and self._source.live:
                self._open = {role: raw.trace(lead)[0] for role, lead in montage.items()}

    def _take_answer(self, epoch: Epoch) -> None:
        if not epoch.interim:
            self._epochs[epoch.index] = (self._revision, epoch)
        if self._newest is None or epoch.onset_s >= self._newest.onset_s:
            self._newest = epoch

    def _take_alerts(self, alerts: Alerts) -> None:
        if self._alerts.has_no_lead and not alerts.has_no_lead:
            self._n_unstaged = 0
        for lead in self._alerts.leads:
            if lead not in alerts.leads:  # it is back, before the next epoch can say so
                self._unusable.pop(lead.label, None)
        self._alerts = alerts

    def _take_signal(self, signal: Signal) -> None:
        raw = signal.raw
        self._montage = signal.montage
        self._closed = {role: raw.trace(lead)[0] for role, lead in signal.montage.items()}
        self._open = {}
        if self._top_hz:
            self._spectra[raw.index] = (
                self._revision,
                spectrum_db(self._closed[self._main_role], self._top_hz),
            )
        lost = raw.windows[0].lost
        answer = self._epochs.get(raw.index)
        if (lost is not None and lost.all()) or (
            answer and answer[1].stage
        ):  # an outage is no fault of a lead
            self._n_unstaged = 0
        else:
            self._n_unstaged += 1
        self._unusable = {
            label: each for label, each in self._verdicts.items() if each.quality == "unusable"
        }

    def _take_earlier(self, started: Started) -> None:
        def fill_in(recording: Path, top_hz: float, n_epochs: int) -> None:
            spectra = (
                recorded_spectra(recording, self._setup, top_hz, n_epochs)
                if recording.exists()
                else {}
            )
            with self._lock:
                self._revision += 1
                self._spectra = {
                    index: (self._revision, each) for index, each in spectra.items()
                } | self._spectra

        for event in started.earlier:
            if not isinstance(event, Verdicts):  # those are of the leads as they were
                self._take(event)
        # Only a live night needs this: a resumed replay processes its earlier epochs again.
        if self._epochs and self._source.live and started.folder and self._top_hz:
            wanted = (started.folder / RECORDED_SIGNAL, self._top_hz, max(self._epochs) + 1)
            threading.Thread(target=fill_in, args=wanted, daemon=True).start()

    def health(self) -> dict[str, Any]:
        source, link = self._source, "ended" if self.ended else self._source.link
        if (
            link == "waiting"
            and isinstance(source, LiveSource)
            and source.present_stamp_s() is not None
        ):
            link = "lost"  # resumed, and the device has sent nothing since
        stalled = not self.ended and time.monotonic() - self._alive_s > STALE_S
        has_no_lead = not self.ended and (
            self._alerts.has_no_lead or self._n_unstaged >= _UNSTAGED_EPOCHS
        )
        return {
            "ok": not (stalled or has_no_lead or link == "lost"),
            "link": link,
            "stalled": stalled,
            "no_usable_lead": has_no_lead,
            "failing": list(self._failing()),
            "epochs": len(self._epochs),
        }

    def describe(self, since: int) -> dict[str, Any]:
        """Epochs, spectra, cues and marks are those that changed after revision `since`."""
        with self._lock:
            epochs, revision, newest = list(self._epochs.values()), self._revision, self._newest
            spectra, changes = dict(self._spectra), list(self._changes)
            cues, marks = list(self._cues.values()), list(self._marks)
            off = self._unusable | {lead.label: lead.verdict for lead in self._alerts.leads}
            montage, closed, opened, verdicts = (
                self._montage,
                self._closed,
                self._open,
                self._verdicts | off,
            )
        card, classes = card_of(self._setup.model), CLASS_NAMES[self._setup.settings.classes]
        health = self.health()
        is_back = bool(newest and newest.quality == "gap" and self._source.live and health["ok"])
        signals = []
        for role, lead in montage.items():
            verdict, channel = (
                verdicts.get(lead.label, Verdict("waiting")),
                self._source.channels[lead.column],
            )
            whole = closed.get(role, np.full(round(EPOCH_S * channel.rate_hz), np.nan))
            trailing = np.concatenate((whole, opened.get(role, whole[:0])))[-len(whole) :]
            if (
                role == MOTION.name and verdict.fault is Fault.NOT_FINITE
            ):  # the motion stream has dropped out
                verdict = GAP
                off.pop(lead.label, None)
            elif is_back and verdict.quality == "gap":
                verdict = Verdict("waiting")
            state = {"quality": verdict.quality, "reason": verdict.text, "off": lead.label in off}
            drawn = _drawn(trailing, in_microvolts=bool(microvolts_per_unit(channel.unit)))
            signals.append({"role": role, "label": lead.label, **state, **drawn})
        return {
            **health,
            "is_back": is_back,
            "leads_off": [
                {"label": label, "reason": verdict.text} for label, verdict in off.items()
            ],
            "run": self._started_s,
            "revision": revision,
            "source": self._source.name,
            "title": self._source.name if self._source.live else Path(self._source.name).name,
            "model": card.name,
            "notice": card.notice,
            "is_of_heart": card.is_of_heart,
            "classes": {name: COLOURS[name] for name in classes},
            "current": newest and newest.to_dict(),
            "epochs": [epoch.to_dict() for changed, epoch in epochs if changed > since],
            "signals": signals,
            "totals": _totals([epoch for _, epoch in epochs], [mark for _, mark in marks], classes),
            "clock": self._clock(newest.onset_s if newest else 0.0),
            "spectrogram": describe_spectrogram(spectra, self._top_hz, since),
            "triggers": [
                {
                    "name": each.name,
                    "rule": str(each),
                    "changes": [asdict(c) for c in changes if c.trigger == each.name],
                }
                for each in self._setup.settings.triggers
            ],
            "cues": self._cue_rules(cues, since),
            "cues_paused": is_paused([mark for _, mark in marks], False),
            "marks": [asdict(mark) for changed, mark in marks if changed > since],
        }

    def _cue_rules(self, cues: list[tuple[int, CueOutcome]], since: int) -> list[dict[str, Any]]:
        counts = Counter((each.cue.cue, bool(each.dropped)) for _, each in cues)
        new = [each.cue for changed, each in cues if changed > since and not each.dropped]
        return [
            {
                "name": rule.name,
                "rule": str(rule),
                "most": rule.most,
                "given": counts[rule.name, False],
                "dropped": counts[rule.name, True],
                "at_s": [cue.at_s for cue in new if cue.cue == rule.name],
            }
            for rule in self._setup.settings.cues
        ]

    def _clock(self, at_s: float) -> dict[str, Any]:
        """The first sample's local time of day, by the UTC offset that is in force at `at_s`."""
        start = self._source.start
        if start is None:
            return {"start_s": 0, "zone": "from the start"}
        now = start + timedelta(seconds=at_s)
        shown = local_time(now) - timedelta(seconds=at_s)
        return {
            "start_s": shown.hour * 3600 + shown.minute * 60 + shown.second,
            "zone": zone_name(now),
        }


def _totals(
    epochs: Sequence[Epoch], marks: Sequence[Mark], classes: Sequence[str]
) -> dict[str, Any]:
    """Of the time in bed, as the report will have it."""
    by_index = {epoch.index: epoch.stage for epoch in epochs}
    stages = [by_index.get(index) for index in range(max(by_index, default=-1) + 1)]
    bed = time_in_bed(stages, marked_switches(marks), clock_text)
    return sleep_summary(stages[bed.first : bed.end], classes, has_bedtime=bed.has_bedtime)


def _drawn(samples: Floats, *, in_microvolts: bool) -> dict[str, Any]:
    """The lowest and highest value in each column of the plot, from 0 to 100, and the range that
    this spans in µV.
    """
    known = np.abs(samples) < 1e30
    if not known.any():
        return {"trace": [], "span_uv": None}
    low, span = float(samples[known].min()), float(np.ptp(samples[known]))
    scaled = np.where(known, (samples - low) / span * 100 if span else 50, np.nan)
    starts = np.arange(TRACE_COLUMNS) * len(samples) // TRACE_COLUMNS
    pairs = np.stack(
        (np.minimum.reduceat(scaled, starts), np.maximum.reduceat(scaled, starts)), axis=1
    )
    trace = [
        [round(least), round(most)] if least <= most else None for least, most in pairs.tolist()
    ]
    return {"trace": trace, "span_uv": span if in_microvolts and span else None}
