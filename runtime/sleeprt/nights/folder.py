"""The run folder, and its one owner."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleeprt.acting.cue_rules import CueRule
from sleeprt.acting.triggers import Trigger
from sleeprt.base.errors import InputError
from sleeprt.base.files import refuse_to_replace, replacing
from sleeprt.base.state import DAMAGE, read_state, restored, write_state
from sleeprt.base.text import parse_json, read_text
from sleeprt.nights import migrate
from sleeprt.nights.line_file import LineFile, read_lines
from sleeprt.nights.lines import EVENT_IN, RESULTS_FILE, VERDICTS_FILE, line_of
from sleeprt.sleep.card import check_format
from sleeprt.sleep.results import CueOutcome, Epoch, PlannedCue
from sleeprt.staging.events import Checkpoint, Event, of_type

if TYPE_CHECKING:
    from filelock import BaseFileLock

RUN_FORMAT = 1
_STATE_FORMAT = 2
SETTINGS_FILE = "run.json"
STATE_FILE = "state.npz"
STUDY_FILE = "study.toml"
_LOCK_FILE = ".lock"
_RUN_FILE = re.compile(r"run\.json|state\.npz|study\.toml|signal\.edf|signal-\d+\.bdf")


def read_settings(folder: Path) -> dict[str, Any]:
    try:
        settings: dict[str, Any] = parse_json(read_text(folder / SETTINGS_FILE))
        stored_format = int(settings["format"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} has no readable {SETTINGS_FILE}. Give a folder that `stream --out` wrote."
        ) from error
    check_format(stored_format, RUN_FORMAT, str(folder))
    try:
        return migrate.run_settings(settings)
    except (KeyError, TypeError) as error:
        raise damaged_settings(folder) from error


def damaged_settings(folder: Path) -> InputError:
    return InputError(
        f"{folder / SETTINGS_FILE} is not as sleeprt wrote it. Restore it from a copy."
    )


def read_events(folder: Path) -> list[Event]:
    """File after file."""
    return [
        event
        for name, event_in in EVENT_IN.items()
        for event in read_lines(folder / name, event_in)
    ]


def _comparable(section: dict[str, Any], name: str) -> dict[str, Any]:
    """Rules compare as rules, and not as their stored fields."""
    if name != "settings":
        return section
    triggers = [Trigger(**rule) for rule in section["triggers"]]
    return section | {"triggers": triggers, "cues": [CueRule(**rule) for rule in section["cues"]]}


def run_files(folder: Path) -> list[Path]:
    """The files in which a run keeps its night.

    Reports, and whatever its user put there, are not among them.
    """
    if not folder.is_dir():
        return []
    return sorted(
        file for file in folder.iterdir() if file.name in EVENT_IN or _RUN_FILE.fullmatch(file.name)
    )


class RunFolder:
    """One person's one night.

    Results are synced before they are shown, and the state is never ahead of them.
    """

    def __init__(
        self, path: Path, *, resume: bool, participant: str | None = None, force: bool = False
    ) -> None:
        """Takes the folder at once, so that no other process can fill it while this one waits for
        its device.
        """
        self.path = path
        self.earlier: list[Event] = []  # what it held when it was opened
        self.first_own_epoch = 0  # earlier epochs came from an earlier release's model
        self._files: dict[str, LineFile] = {}
        if path.exists() and not path.is_dir():
            raise InputError(f"--out {path} is a file. Name a folder.")
        self._made = [folder for folder in (path, *path.parents) if not folder.exists()]
        self._lock = self._take_lock()
        self._real_time = False
        try:
            self.settings = (
                read_settings(path) if resume and (path / SETTINGS_FILE).exists() else None
            )
            if self.settings:
                self._refuse_another_participant(self.settings.get("participant"), participant)
            elif not force:
                self._refuse_to_replace()
        except InputError:
            self.close()
            raise

    def _take_lock(self) -> "BaseFileLock":
        from filelock import (  # imported late: a replay with no folder starts sooner
            FileLock,
            Timeout,
        )

        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / _LOCK_FILE, thread_local=False)
            lock.acquire(blocking=False)
        except Timeout as error:
            raise InputError(
                f"Another sleeprt is writing to {self.path}. Stop it, or choose another --out."
            ) from error
        except OSError as error:
            raise self._unwritable(error) from error
        return lock

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another --out.")

    def _refuse_to_replace(self) -> None:
        if self._holds(SETTINGS_FILE) and (self.path / RESULTS_FILE).exists():
            raise InputError(
                f"{self.path} already holds a run. "
                "Add --resume to continue it, or choose another --out."
            )
        for file in run_files(self.path):
            if file.name != STUDY_FILE:  # which is never written over
                refuse_to_replace(file)

    def _refuse_another_participant(self, before: str | None, now: str | None) -> None:
        if now is not None and now.casefold() != (before or "").casefold():
            whose = f"the night of {before}" if before else "a night with no participant"
            raise InputError(f"{self.path} holds {whose}, not of {now}. Choose another --out.")

    def _holds(self, name: str) -> bool:
        return (self.path / name).is_file() and (self.path / name).stat().st_size > 0

    def open(self, settings: dict[str, Any], *, upgraded: bool, real_time: bool) -> None:
        """Begin the run, or check that this is the same one.

        With `upgraded`, its model is a newer one.
        """
        self._real_time = real_time
        settings = json.loads(json.dumps({"format": RUN_FORMAT, **settings}))
        if self.settings:
            self._refuse_other_settings(self.settings, settings, upgraded=upgraded)
            settings["participant"] = self.settings.get("participant")
        else:
            self._clear(settings.get("source_path"))
        try:
            (self.path / RESULTS_FILE).open("ab").close()
            self.earlier = read_events(self.path)
            models = self.settings["models"] if self.settings else []
            if self.settings is None or upgraded:
                indices = [
                    epoch.index for epoch in of_type(Epoch, self.earlier) if not epoch.interim
                ]
                named = {key: settings["model"][key] for key in ("name", "sha256")}
                models = [*models, named | {"first_epoch": max(indices, default=-1) + 1}]
                with replacing(self.path / SETTINGS_FILE) as file:
                    file.write(json.dumps(settings | {"models": models}, indent=1).encode() + b"\n")
            self.first_own_epoch = models[-1]["first_epoch"]
        except OSError as error:
            raise self._unwritable(error) from error
        for name in EVENT_IN:
            is_synced = name == RESULTS_FILE or (real_time and name != VERDICTS_FILE)
            self._files[name] = LineFile(self.path / name, sync=is_synced)

        # A crash hid whether the last cues that were planned have been played.
        settled = {outcome.cue for outcome in of_type(CueOutcome, self.earlier)}
        unknown = [
            CueOutcome(each.cue, None)
            for each in of_type(PlannedCue, self.earlier)
            if each.cue not in settled
        ]
        self.earlier += unknown
        self._keep(unknown)

    def _clear(self, source_path: str | None) -> None:
        """Remove the run that `--force` replaces.

        This comes late, so that a night that cannot begin costs nothing.
        """
        files = [file for file in run_files(self.path) if file.name != STUDY_FILE]
        inputs = [Path(source_path), Path(source_path, "signal.edf")] if source_path else []
        for file in files:
            refuse_to_replace(file, inputs=inputs, force=True)
        for file in files:
            file.unlink()

    def _refuse_other_settings(
        self, earlier: dict[str, Any], settings: dict[str, Any], *, upgraded: bool
    ) -> None:
        for section in ("source", "model", "channels", "settings"):
            before, after = (
                _comparable(earlier[section], section),
                _comparable(settings[section], section),
            )
            changed = [
                name for name in before if before[name] != after.get(name) and name != "bundled"
            ]
            if not changed or (upgraded and section == "model"):
                continue
            name = changed[0]
            was, now = before[name], after.get(name, ())
            if name in ("triggers", "cues"):
                was, now = [str(rule) for rule in was], [str(rule) for rule in now]
            difference = f"{section} {name} = {was!r}, and now it is {now!r}"
            if (
                was == now
            ):  # a rule's text leaves out its sound and its condition, for the sake of blinding
                difference = "other cues"
            raise InputError(
                f"{self.path} was run with {difference}. "
                "Resume with the same source and flags, or choose another --out."
            )

    def append(self, events: Sequence[Event]) -> None:
        """Lines that the disk refuses are kept, and written with the next."""
        self._keep(events)
        for file in self._files.values():
            file.append(())
        for checkpoint in of_type(Checkpoint, events):
            write_state(self.path / STATE_FILE, {"format": _STATE_FORMAT, **vars(checkpoint)})

    def _keep(self, events: Sequence[Event]) -> None:
        for event in events:
            # In real time a cue is noted as it is planned, so that a crash while it sounds cannot
            # lose it.
            if (self._real_time or not isinstance(event, PlannedCue)) and (kept := line_of(event)):
                name, line = kept
                self._files[name].keep([line])

    def read_checkpoint(self) -> Checkpoint | None:
        """Only a live night has one. Replaying a file again rebuilds its state exactly."""
        if self.settings is None or self.settings["source"]["kind"] == "file":
            return None
        if not ((self.path / STATE_FILE).exists() or self._holds(RESULTS_FILE)):
            return None
        try:
            with (self.path / STATE_FILE).open("rb") as file:
                facts, arrays = read_state(file)
            checkpoint = restored(Checkpoint, migrate.run_state(facts, arrays, self.settings))
        except DAMAGE as error:
            raise InputError(
                f"{self.path / STATE_FILE} is missing or damaged, so the night's clock is lost. "
                "Go on with another --out."
            ) from error
        return checkpoint

    def close(self) -> None:
        """A night that never began leaves no folder behind."""
        self._lock.release()
        if self._made and not run_files(self.path):
            with suppress(OSError):
                (self.path / _LOCK_FILE).unlink(missing_ok=True)
                for folder in self._made:
                    folder.rmdir()
