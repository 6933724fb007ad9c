"""Read the night that a report is about: a run folder, a file of results, or a scorer's hypnogram."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from sleeprt.analysis.report.from_signal import opened
from sleeprt.analysis.report.night import Recording, StagedNight
from sleeprt.base.errors import InputError
from sleeprt.base.kinds import KINDS, kind_of
from sleeprt.base.results import Epoch, TriggerChange
from sleeprt.base.stages import CLASS_NAMES, EPOCH_S
from sleeprt.base.text import open_bytes
from sleeprt.hypnograms.lights import Lights, lights_in
from sleeprt.outputs.run.event_log import read_arousals_s, read_cues, read_marks
from sleeprt.outputs.run.folder import RESULTS_FILE, SETTINGS_FILE, latest_answers, read_results, read_settings
from sleeprt.outputs.run.trigger_log import read_changes
from sleeprt.outputs.run.verdict_log import read_verdicts
from sleeprt.sources.files.opening import RECORDED_SIGNAL
from sleeprt.staging.cues import CueRule
from sleeprt.staging.triggers import Trigger

_WITHOUT_EEG = (
    "Staged without EEG. Such a model misses much of the wake of people who lie still, "
    "so sleep time and efficiency may be too high, and the sleep latencies too short."
)


def holds_results(path: Path) -> bool:
    if path.is_dir():
        return True
    with open_bytes(path) as file:
        head = file.read(400)
    return head.lstrip().startswith(b'{"') and b'"onset_s"' in head and b'"final"' in head


def load_results(path: Path) -> StagedNight:
    settings = read_settings(path) if path.is_dir() else None
    results = read_results(path / RESULTS_FILE if settings else path)
    if not (epochs := latest_answers(results)):
        raise InputError(f"{path} holds no epoch yet. Wait for the first 30 s, or give another run.")
    start = epochs[0].time and epochs[0].time - timedelta(seconds=epochs[0].onset_s)
    if settings is None:
        classes = next((tuple(epoch.probabilities) for epoch in epochs if epoch.probabilities), CLASS_NAMES[5])
        changes = _changes_in(results)
        return StagedNight(
            epochs, classes, path.name, start, rules={c.trigger: c.trigger for c in changes}, changes=changes
        )
    try:
        return _run(path, settings, epochs, start)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path / SETTINGS_FILE} is not as sleeprt wrote it. Restore it from a copy.") from error


def _run(path: Path, settings: dict[str, Any], epochs: Sequence[Epoch], start: datetime | None) -> StagedNight:
    is_file = settings["source"]["kind"] == "file"
    if start and not is_file:  # a live night's times are those of the machine that staged it
        offset_s = settings.get("utc_offset_s")
        start = start.astimezone() if offset_s is None else start.replace(tzinfo=timezone(timedelta(seconds=offset_s)))
    source = Path(settings.get("source_path") or settings["source_name"])
    leads, own = settings["channels"], Recording(path / RECORDED_SIGNAL, labels=settings["labels"])
    identity = settings["source"].get("duration_s"), settings["source"].get("fingerprint")
    replayed = [Recording(source, settings.get("rate_hz"), identity)] if is_file else []
    upgrades = [
        f"A newer {term['name']} gave the epochs from {term['first_epoch']} on." for term in settings["models"][1:]
    ]
    model = f"Staged by {settings['model']['name']} ({settings['model']['sha256'][:8]}), sleeprt {settings['sleeprt']}."
    triggers = [Trigger(**each) for each in settings["settings"].get("triggers", ())]
    marks = sorted(read_marks(path), key=lambda mark: mark.at_s)
    off_s, on_s = settings.get("lights_s") or _lights_of(replayed, leads)
    return StagedNight(
        epochs,
        CLASS_NAMES[settings["settings"]["classes"]],
        source.name if is_file else settings["source_name"],
        start,
        facts=[model, *upgrades, *filter(None, [settings["notice"]]), *settings.get("limits", ())],
        leads=leads,
        verdicts=read_verdicts(path, epochs, leads),
        rules={trigger.name: str(trigger) for trigger in triggers},
        changes=read_changes(path),
        lights=(off_s, on_s),
        recordings=[each for each in (own, *replayed) if each.path.exists()],
        model=settings["model"]["name"],
        participant=settings.get("participant"),
        notes=[] if any(KINDS[kind_of(role)].check == "brain" for role in leads) else [_WITHOUT_EEG],
        cue_rules=[CueRule(**each) for each in settings["settings"].get("cues", ())],
        cues=read_cues(path),
        marks=marks,
        arousals_s=read_arousals_s(path),
    )


def _lights_of(replayed: Sequence[Recording], leads: dict[str, str]) -> Lights:
    """Read the lights from the replayed file, since the first release did not store them in the run folder."""
    for recording in replayed:
        with suppress(InputError), opened(recording, leads):
            return lights_in(recording.path)
    return None, None


def _changes_in(results: Sequence[Epoch]) -> list[TriggerChange]:
    changes, now_s = [], 0.0
    on: set[str] = set()
    for epoch in results:
        now_s = max(now_s, epoch.onset_s + EPOCH_S)
        changes += [TriggerChange(name, name not in on, now_s) for name in sorted(on ^ set(epoch.triggers))]
        on = set(epoch.triggers)
    return changes


def scored_night(
    path: Path, stages: Sequence[str | None], classes: Sequence[str], start: datetime | None, lights: Lights
) -> StagedNight:
    """The unscored epochs before the first stage and after the last are no part of the night."""
    scored = [at for at, stage in enumerate(stages) if stage]
    epochs = [
        Epoch(at, at * EPOCH_S, start and start + timedelta(seconds=at * EPOCH_S), stages[at], None, True, "ok")
        for at in range(scored[0], scored[-1] + 1)
    ]
    return StagedNight(epochs, classes, path.name, start, by_model=False, lights=lights)
