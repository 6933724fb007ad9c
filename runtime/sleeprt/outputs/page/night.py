"""What the page shows. The staging thread writes it and the server's thread reads it."""

import base64
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.clock import local_time, zone_name
from sleeprt.base.kinds import KINDS, kind_of
from sleeprt.base.results import Epoch, TriggerChange
from sleeprt.base.stages import CLASS_NAMES, EPOCH_S
from sleeprt.base.verdicts import Verdict
from sleeprt.channels.montage import microvolts_per_unit
from sleeprt.conditioning.spectrum import N_ROWS, range_of, shades, spectrum_db
from sleeprt.hypnograms.summary import sleep_summary
from sleeprt.models.loading import card_of
from sleeprt.outputs.formats import COLOURS, HEAT
from sleeprt.sources.source import Source
from sleeprt.staging.steps import Setup, Step

TRACE_COLUMNS = 600
STALE_S = 10.0
_SCALE_EPOCHS = 40


class NightView:
    def __init__(self, source: Source, setup: Setup, earlier: Callable[[], Step]) -> None:
        self._source, self._setup, self._montage = source, setup, setup.montage
        self._earlier: Callable[[], Step] | None = earlier
        self._lock = threading.Lock()
        self._epochs: dict[int, tuple[int, Epoch]] = {}  # with the revision that last changed each
        self._revision = 0
        self._newest: Epoch | None = None
        self._closed: dict[str, Floats] = {}
        self._open: dict[str, Floats] = {}
        self._verdicts: dict[str, Verdict] = {}
        self._spectra: dict[int, tuple[int, Floats]] = {}
        self._changes: list[TriggerChange] = []
        self._main_role = next(iter(setup.montage))
        self._top_hz = KINDS[kind_of(self._main_role)].spectrogram_top_hz
        self._started_s = time.time()
        self._alive_s = time.monotonic()
        self.ended = False

    def add(self, step: Step) -> None:
        with self._lock:
            self._take(step)
            self._montage = step.montage or self._montage
            if raw := step.closed:
                self._closed, self._open = {role: raw.trace(lead)[0] for role, lead in step.montage.items()}, {}
                if self._top_hz:
                    self._spectra[raw.index] = self._revision, spectrum_db(self._closed[self._main_role], self._top_hz)
            self._verdicts = {lead.role: lead.verdict for lead in step.verdicts} or self._verdicts

    def refresh(self, now: Step) -> None:
        with self._lock:
            self._take(now)
            if self._source.live and now.raw:
                self._open = {role: now.raw.trace(lead)[0] for role, lead in now.montage.items()}

    def _take(self, step: Step) -> None:
        earlier, self._earlier = self._earlier() if self._earlier else Step(0.0), None
        self._alive_s = time.monotonic()
        self._changes += [*earlier.changes, *step.changes]
        for epoch in (*earlier.results, *step.results):
            self._revision += 1
            if not epoch.interim:
                self._epochs[epoch.index] = self._revision, epoch
            if self._newest is None or epoch.onset_s >= self._newest.onset_s:
                self._newest = epoch

    def health(self) -> dict[str, Any]:
        link = "ended" if self.ended else self._source.link
        stalled = not self.ended and time.monotonic() - self._alive_s > STALE_S
        return {
            "ok": not stalled and link != "lost",
            "link": link,
            "stalled": stalled,
            "epochs": len(self._epochs),
        }

    def describe(self, since: int) -> dict[str, Any]:
        """Epochs are those that changed after revision `since`."""
        with self._lock:
            epochs, revision, newest = list(self._epochs.values()), self._revision, self._newest
            closed, opened, verdicts = self._closed, self._open, self._verdicts
            spectra, changes = dict(self._spectra), list(self._changes)
        card, classes = card_of(self._setup.model), CLASS_NAMES[self._setup.settings.classes]
        signals = []
        for role, lead in self._montage.items():
            verdict = verdicts.get(role, Verdict("waiting"))
            whole = closed.get(role, np.full(round(EPOCH_S * self._source.channels[lead.column].rate_hz), np.nan))
            trailing = np.concatenate((whole, opened.get(role, whole[:0])))[-len(whole) :]
            quality = {"quality": verdict.quality, "reason": verdict.text}
            in_microvolts = bool(microvolts_per_unit(self._source.channels[lead.column].unit))
            signals.append(
                {"role": role, "label": lead.label, **quality, **_drawn(trailing, in_microvolts=in_microvolts)}
            )
        return {
            **self.health(),
            "run": self._started_s,
            "revision": revision,
            "source": self._source.name,
            "title": self._source.name if self._source.live else Path(self._source.name).name,
            "model": card.name,
            "notice": card.notice,
            "classes": {name: COLOURS[name] for name in classes},
            "current": newest and newest.to_dict(),
            "epochs": [epoch.to_dict() for changed, epoch in epochs if changed > since],
            "signals": signals,
            "totals": sleep_summary([epoch.stage for _, epoch in epochs], classes),
            "clock": self._clock(newest.onset_s if newest else 0.0),
            "spectrogram": self._spectrogram(spectra, since),
            "triggers": [
                {
                    "name": each.name,
                    "rule": str(each),
                    "changes": [asdict(c) for c in changes if c.trigger == each.name],
                }
                for each in self._setup.settings.triggers
            ],
        }

    def _clock(self, at_s: float) -> dict[str, Any]:
        """The local time of day of the first sample, as the zone that holds at `at_s` counts it."""
        start = self._source.start
        if start is None:
            return {"start_s": 0, "zone": "from the start"}
        now = start + timedelta(seconds=at_s)
        shown = local_time(now) - timedelta(seconds=at_s)
        return {"start_s": shown.hour * 3600 + shown.minute * 60 + shown.second, "zone": zone_name(now)}

    def _spectrogram(self, spectra: dict[int, tuple[int, Floats]], since: int) -> dict[str, Any]:
        """A column has a byte for each row. Its scale is that of the night's first usable epochs, and then stays."""
        usable = [levels_db for _, levels_db in spectra.values() if np.isfinite(levels_db[0])]
        range_db = range_of(np.array(usable[:_SCALE_EPOCHS]))
        settling = len(usable) <= _SCALE_EPOCHS
        columns = [
            [index, base64.b64encode(shades(levels_db, range_db).tobytes()).decode()]
            for index, (changed, levels_db) in spectra.items()
            if changed > since or settling
        ]
        return {"top_hz": self._top_hz, "rows": N_ROWS, "colours": HEAT, "columns": columns}


def _drawn(samples: Floats, *, in_microvolts: bool) -> dict[str, Any]:
    """The lowest and highest value in each column of the plot, from 0 to 100, and what that height stands for."""
    known = np.abs(samples) < 1e30
    if not known.any():
        return {"trace": [], "span_uv": None}
    low, span = float(samples[known].min()), float(np.ptp(samples[known]))
    scaled = np.where(known, (samples - low) / span * 100 if span else 50, np.nan)
    starts = np.arange(TRACE_COLUMNS) * len(samples) // TRACE_COLUMNS
    pairs = np.stack((np.minimum.reduceat(scaled, starts), np.maximum.reduceat(scaled, starts)), axis=1)
    trace = [[round(least), round(most)] if least <= most else None for least, most in pairs.tolist()]
    return {"trace": trace, "span_uv": span if in_microvolts and span else None}
