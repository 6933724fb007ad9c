"""The output that fills a run folder, and what a live night needs to go on from it."""

import hashlib
import time
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

import sleeprt
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_GAP_S
from sleeprt.models.loading import backend_of, card_of, is_bundled
from sleeprt.outputs.output import Output
from sleeprt.outputs.run.folder import LiveState, RunFolder
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.live.link_clock import LinkClock
from sleeprt.sources.source import Block, Source, group_by_rate
from sleeprt.staging.pipeline import Pipeline, Snapshot, Step


def describe_run(source: Source, pipeline: Pipeline) -> dict[str, Any]:
    """`source`, `model`, `channels` and `settings` must match on a resume; the rest is for the record."""
    card = card_of(pipeline.model)
    if isinstance(source, LiveSource):
        identity = asdict(source.identity)
        origin: dict[str, Any] = {"kind": source.kind, **identity, "source_id": source.identity.serial}
    else:
        groups = group_by_rate(source.channels, (c for lead in pipeline.montage.values() for c, _ in lead.terms))
        blocks = (event.samples for event in source.events(groups) if isinstance(event, Block))
        opening = np.ascontiguousarray(next(blocks, np.zeros(0))[:600], float)
        fingerprint = hashlib.sha256(opening.tobytes()).hexdigest()[:16]
        origin = {"kind": "file", "duration_s": source.duration_s, "fingerprint": fingerprint}
    from sleeprt.hypnograms.lights import lights_in  # here, since it costs a replay a twentieth of its time

    return {
        "sleeprt": sleeprt.__version__,
        "source_name": source.name,
        "source": origin,
        "source_path": None if source.live else str(Path(source.name).resolve()),
        "lights_s": (None, None) if source.live else lights_in(Path(source.name)),
        "utc_offset_s": time.localtime().tm_gmtoff if source.live else None,
        "model": {"name": card.name, "sha256": pipeline.model.sha256, "bundled": is_bundled(pipeline.model)},
        "backend": backend_of(pipeline.model).name,
        "notice": card.notice,
        "limits": card.limits,
        "channels": {role: lead.label for role, lead in pipeline.montage.items()},
        "settings": asdict(pipeline.settings),
        "labels": [channel.label for channel in source.channels],
    }


def continue_clock(source: LiveSource, state: LiveState) -> None:
    source.clock = LinkClock(**state.clock["link"])
    if time.time() - source.clock.last_arrival_s > MAX_GAP_S:
        raise InputError("This run stopped over 24 hours ago, so its night is over. Choose another --out.")
    source.origin_s = state.clock["origin_s"]
    source.start = datetime.fromisoformat(state.clock["start"])


class Keeper(Output):
    """A file needs no saved state: replaying it again rebuilds that exactly."""

    title = "the run folder"

    def __init__(self, folder: RunFolder, source: Source, pipeline: Pipeline) -> None:
        self._folder, self._source, self._pipeline = folder, source, pipeline
        self._blank = None if folder.earlier else pipeline.snapshot()

    def write(self, step: Step) -> None:
        try:
            self.tick()
        finally:
            self._folder.append(step.results)
        if self._source.live and (step.changes or not (step.raw and step.raw.interim)):
            self._save_state(self._pipeline.snapshot())

    def tick(self) -> None:
        """The night's clock is saved as soon as it is known, before any result."""
        if self._blank and self._save_state(self._blank):
            self._blank = None

    def close(self) -> None:
        self._folder.append(())

    def _save_state(self, snapshot: Snapshot) -> bool:
        source, origin_s = self._source, self._pipeline.intake.timelines[0].origin_s
        if not (isinstance(source, LiveSource) and source.start and origin_s is not None):
            return False
        clock = {"link": asdict(source.clock), "origin_s": origin_s, "start": source.start.isoformat()}
        self._folder.save_state(LiveState(snapshot, clock, self._pipeline.model.sha256))
        return True
