"""Read the night that a report is about: a run folder, a file of results, or a
scorer's hypnogram.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from sleeprt.acting.cue_rules import CueRule
from sleeprt.acting.triggers import Trigger
from sleeprt.base.errors import InputError
from sleeprt.base.text import open_bytes
from sleeprt.hypnograms.lights import Lights, lights_in
from sleeprt.nights import migrate
from sleeprt.nights.folder import damaged_settings, read_events, read_settings
from sleeprt.nights.leads_again import fingerprint_of, lead_again, with_whole_labels
from sleeprt.nights.line_file import read_lines
from sleeprt.nights.lines import AROUSALS_FILE
from sleeprt.nights.night import Night, Recording
from sleeprt.sleep.kinds import KINDS, kind_of
from sleeprt.sleep.results import Epoch, TriggerChange, epoch_from_dict
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S
from sleeprt.sleep.verdicts import Verdicts
from sleeprt.sources.files.opening import RECORDED_SIGNAL, open_recording
from sleeprt.sources.source import Channel, Source
from sleeprt.staging.events import Event, of_type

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


def read_night(path: Path) -> Night:
    """A run folder, or a file of result lines."""
    settings = read_settings(path) if path.is_dir() else None
    events: list[Event] = read_events(path) if settings else [*read_lines(path, epoch_from_dict)]
    results = [epoch for epoch in of_type(Epoch, events) if not epoch.interim]
    if not results:
        raise InputError(
            f"{path} holds no epoch yet. Wait for the first 30 s, or give another run."
        )
    start = results[0].time and results[0].time - timedelta(seconds=results[0].onset_s)
    if settings is None:
        classes = next(
            (tuple(epoch.probabilities) for epoch in results if epoch.probabilities), CLASS_NAMES[5]
        )
        changes = _changes_in(of_type(Epoch, events))
        rules = {change.trigger: change.trigger for change in changes}
        return Night.of(
            [*events, *changes], classes, path.name, start=start, rules=rules, arousals_s=None
        )
    try:
        return _run(path, settings, events, start)
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged_settings(path) from error


def _run(
    path: Path, settings: dict[str, Any], events: list[Event], start: datetime | None
) -> Night:
    is_file = settings["source"]["kind"] == "file"
    if start and not is_file:  # a live night's times are those of the machine that staged it
        offset_s = settings["utc_offset_s"]
        start = (
            start.astimezone()
            if offset_s is None
            else start.replace(tzinfo=timezone(timedelta(seconds=offset_s)))
        )
    source = Path(settings["source_path"] or settings["source_name"])
    recordings = [Recording(path / RECORDED_SIGNAL, labels=settings["labels"])]
    if is_file:
        identity = (settings["source"]["duration_s"], settings["source"].get("fingerprint"))
        recordings.append(Recording(source, settings["rate_hz"], identity))

    leads = settings["channels"]
    judged = {each.epoch for each in of_type(Verdicts, events)}
    unjudged = [
        epoch for epoch in of_type(Epoch, events) if epoch.index not in judged and not epoch.interim
    ]
    events += [migrate.verdicts_from_reason(epoch, leads) for epoch in unjudged]
    labels = {
        *leads.values(),
        *(lead.label for each in of_type(Verdicts, events) for lead in each.leads),
    }
    electrodes = {label: migrate.electrodes_of(label, settings["labels"]) for label in labels}

    model = settings["model"]
    facts = [f"Staged by {model['name']} ({model['sha256'][:8]}), sleeprt {settings['sleeprt']}."]
    for term in settings["models"][1:]:
        facts.append(f"A newer {term['name']} gave the epochs from {term['first_epoch']} on.")
    triggers = [Trigger(**each) for each in settings["settings"]["triggers"]]
    night = Night.of(
        events,
        CLASS_NAMES[settings["settings"]["classes"]],
        source.name if is_file else settings["source_name"],
        start=start,
        facts=[*facts, *filter(None, [settings["notice"]]), *settings["limits"]],
        leads=leads,
        electrodes=electrodes | settings["electrodes"],
        rules={trigger.name: str(trigger) for trigger in triggers},
        recordings=[each for each in recordings if each.path.exists()],
        model=model["name"],
        participant=settings["participant"],
        notes=[]
        if any(KINDS[kind_of(role)].check == "brain" for role in leads)
        else [_WITHOUT_EEG],
        cue_rules=[CueRule(**each) for each in settings["settings"]["cues"]],
    )
    off_s, on_s = settings["lights_s"] or _lights_of(night)
    arousals_s = night.arousals_s if (path / AROUSALS_FILE).exists() else None
    return replace(night, lights=(off_s, on_s), arousals_s=arousals_s)


def _lights_of(night: Night) -> Lights:
    """From the replayed file, for a run that did not store them."""
    for recording in night.recordings:
        if recording.identity:
            with suppress(InputError), opened(recording, night):
                return lights_in(recording.path)
    return None, None


@contextmanager
def opened(recording: Recording, night: Night) -> Iterator[Source]:
    """Refuses a replayed file that is no longer the one that was staged."""
    electrodes = [night.electrodes[label] for label in night.leads.values()]

    def rank(channels: Sequence[Channel]) -> tuple[float, float]:
        """Of an XDF file's streams, only the one with the main lead will do."""
        lead_again(channels, electrodes[0])
        return 0, 0

    with closing(open_recording(recording.path, rate_hz=recording.rate_hz, rank=rank)) as source:
        if recording.identity is None:
            source.channels = with_whole_labels(source.channels, recording.labels)
            yield source
            return
        fingerprint = None
        with suppress(InputError):
            fingerprint = fingerprint_of(
                source, [lead_again(source.channels, each) for each in electrodes]
            )
        if (source.duration_s, fingerprint) != recording.identity:
            raise InputError(f"{recording.path.name} has changed since it was staged.")
        yield source


def _changes_in(results: Sequence[Epoch]) -> list[TriggerChange]:
    changes, now_s = [], 0.0
    on: set[str] = set()
    for epoch in results:
        now_s = max(now_s, epoch.onset_s + EPOCH_S)
        changes += [
            TriggerChange(name, name not in on, now_s) for name in sorted(on ^ set(epoch.triggers))
        ]
        on = set(epoch.triggers)
    return changes


def scored_night(
    path: Path,
    stages: Sequence[str | None],
    classes: Sequence[str],
    start: datetime | None,
    lights: Lights,
) -> Night:
    """The unscored epochs before the first stage and after the last are no part of the night."""
    scored = [at for at, stage in enumerate(stages) if stage]
    epochs = [
        Epoch(
            at,
            at * EPOCH_S,
            start and start + timedelta(seconds=at * EPOCH_S),
            stages[at],
            None,
            True,
            "ok",
        )
        for at in range(scored[0], scored[-1] + 1)
    ]
    return Night(epochs, classes, path.name, start, by_model=False, lights=lights)
