"""The output that fills a run folder."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import sleeprt
from sleeprt.models.loading import Model, backend_of, card_of, is_bundled
from sleeprt.outputs.output import Output
from sleeprt.outputs.run.folder import RESULTS_FILE, RunFolder
from sleeprt.outputs.run.leads_again import fingerprint_of
from sleeprt.outputs.run.line_file import LineFile
from sleeprt.outputs.run.verdict_log import VERDICTS_FILE, verdict_line
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.source import Source
from sleeprt.staging.steps import Setup, Step


def describe_run(source: Source, setup: Setup) -> dict[str, Any]:
    """`source`, `model`, `channels` and `settings` must match on a resume; the rest is for the record."""
    card = card_of(setup.model)
    if isinstance(source, LiveSource):
        origin = source.describe()
    else:
        fingerprint = fingerprint_of(source, setup.montage.values())
        origin = {"kind": "file", "duration_s": source.duration_s, "fingerprint": fingerprint}
    from sleeprt.hypnograms.lights import lights_in  # imported late: it would add 5 % to a replay's time

    return {
        "sleeprt": sleeprt.__version__,
        "source_name": source.name,
        "source": origin,
        "source_path": None if source.live else str(Path(source.name).resolve()),
        "lights_s": (None, None) if source.live else lights_in(Path(source.name)),
        "utc_offset_s": time.localtime().tm_gmtoff if source.live else None,
        "model": {"name": card.name, "sha256": setup.model.sha256, "bundled": is_bundled(setup.model)},
        "backend": backend_of(setup.model).name,
        "notice": card.notice,
        "limits": card.limits,
        "channels": {role: lead.label for role, lead in setup.montage.items()},
        "settings": asdict(setup.settings),
        "labels": [channel.label for channel in source.channels],
    }


class RunFolderOutput(Output):
    """Only a live night's steps bring a snapshot: replaying a file again rebuilds its state exactly."""

    title = "the run folder"

    def __init__(self, folder: RunFolder, model: Model) -> None:
        self._folder, self._model = folder, model
        self._results = LineFile(folder.path / RESULTS_FILE)
        self._verdicts = LineFile(folder.path / VERDICTS_FILE, sync=False)

    def write(self, step: Step) -> None:
        try:
            self._results.append(epoch.to_dict() for epoch in step.results)
            if step.snapshot:
                self._folder.save_state(step.snapshot, self._model)
        finally:
            self._verdicts.append(
                [verdict_line(step.closed.index, step.verdicts)] if step.closed and step.results else ()
            )

    def close(self) -> None:
        self._results.append(())
        self._verdicts.append(())
