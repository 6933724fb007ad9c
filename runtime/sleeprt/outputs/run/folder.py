"""The files of a run folder."""

import json
import logging
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleeprt.base.card import check_format
from sleeprt.base.errors import InputError
from sleeprt.base.files import refuse_to_replace, replacing
from sleeprt.base.results import Epoch, epoch_from_dict
from sleeprt.base.state import DAMAGE, read_state, write_state
from sleeprt.base.text import open_bytes, parse_json, read_text
from sleeprt.models.loading import Model
from sleeprt.outputs.run.line_file import read_lines
from sleeprt.staging.cues import CueRule
from sleeprt.staging.steps import Snapshot
from sleeprt.staging.triggers import Trigger

if TYPE_CHECKING:
    from filelock import BaseFileLock

log = logging.getLogger(__name__)

RUN_FORMAT = 1
SETTINGS_FILE, RESULTS_FILE, STATE_FILE = "run.json", "epochs.jsonl", "state.npz"
STUDY_FILE = "study.toml"
_LOCK_FILE = ".lock"
_RUN_FILE = re.compile(
    r"run\.json|state\.npz|study\.toml|signal\.edf|signal-\d+\.bdf"
    r"|(epochs|quality|triggers|cues|cues_dropped|cues_planned|marks|arousals)\.jsonl"
)


def read_settings(folder: Path) -> dict[str, Any]:
    try:
        settings: dict[str, Any] = parse_json(read_text(folder / SETTINGS_FILE))
        stored_format = int(settings["format"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} has no readable {SETTINGS_FILE}. Give a folder that `stream --out` wrote."
        ) from error
    check_format(stored_format, RUN_FORMAT, str(folder))
    if "model" in settings:
        settings.setdefault("models", [_model_entry(settings["model"], 0)])
    return settings


def _model_entry(model: dict[str, Any], first_epoch: int) -> dict[str, Any]:
    return {"name": model["name"], "sha256": model["sha256"], "first_epoch": first_epoch}


def _comparable(section: dict[str, Any], name: str) -> dict[str, Any]:
    """Parse the trigger and cue rules, so that fields which an earlier release lacked get their defaults."""
    if name != "settings":
        return section
    kinds: dict[str, Any] = {"triggers": Trigger, "cues": CueRule}
    return section | {key: [kind(**rule) for rule in section.get(key, ())] for key, kind in kinds.items()}


def read_results(path: Path) -> list[Epoch]:
    with open_bytes(path):  # says why, if it cannot be read
        return read_lines(path, epoch_from_dict)


def latest_answers(results: Iterable[Epoch]) -> list[Epoch]:
    """Each epoch's latest answer, in order."""
    latest = {epoch.index: epoch for epoch in results if not epoch.interim}
    return [latest[index] for index in sorted(latest)]


def run_files(folder: Path) -> list[Path]:
    """The files in which a run keeps its night. Reports, and whatever its user put there, are not among them."""
    if not folder.is_dir():
        return []
    return sorted(file for file in folder.iterdir() if _RUN_FILE.fullmatch(file.name))


class RunFolder:
    """One person's one night. Results are synced before they are shown, and the state is never ahead of them."""

    def __init__(self, path: Path, *, resume: bool, participant: str | None = None, force: bool = False) -> None:
        """Takes the folder at once, so that no other process can fill it while this one waits for its device."""
        self.path = path
        self.earlier: list[Epoch] = []
        self.first_own_epoch = 0  # earlier epochs came from an earlier release's model
        self._written: dict[tuple[float, bool, bool], Epoch] = {}
        if path.exists() and not path.is_dir():
            raise InputError(f"--out {path} is a file. Name a folder.")
        self._made = [folder for folder in (path, *path.parents) if not folder.exists()]
        self._lock = self._take_lock()
        try:
            self.settings = read_settings(path) if resume and (path / SETTINGS_FILE).exists() else None
            if self.settings:
                self._refuse_another_participant(self.settings.get("participant"), participant)
            elif not force:
                self._refuse_to_replace()
        except InputError:
            self.close()
            raise

    def _take_lock(self) -> "BaseFileLock":
        from filelock import FileLock, Timeout  # imported late: a replay with no folder starts sooner

        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / _LOCK_FILE, thread_local=False)
            lock.acquire(blocking=False)
        except Timeout as error:
            raise InputError(f"Another sleeprt is writing to {self.path}. Stop it, or choose another --out.") from error
        except OSError as error:
            raise self._unwritable(error) from error
        return lock

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another --out.")

    def _refuse_to_replace(self) -> None:
        if self._holds(SETTINGS_FILE) and (self.path / RESULTS_FILE).exists():
            raise InputError(f"{self.path} already holds a run. Add --resume to continue it, or choose another --out.")
        for file in run_files(self.path):
            if file.name != STUDY_FILE:  # which is never written over
                refuse_to_replace(file)

    def _refuse_another_participant(self, before: str | None, now: str | None) -> None:
        if now is not None and now.casefold() != (before or "").casefold():
            whose = f"the night of {before}" if before else "a night with no participant"
            raise InputError(f"{self.path} holds {whose}, not of {now}. Choose another --out.")

    def _holds(self, name: str) -> bool:
        return (self.path / name).is_file() and (self.path / name).stat().st_size > 0

    def open(self, settings: dict[str, Any], *, upgraded: bool = False) -> None:
        """Begin the run, or check that this is the same one. With `upgraded`, its model is a newer one."""
        settings = json.loads(json.dumps({"format": RUN_FORMAT, **settings}))
        if self.settings:
            self._refuse_other_settings(self.settings, settings, upgraded=upgraded)
            settings["participant"] = self.settings.get("participant")
        else:
            self._clear(settings.get("source_path"))
        try:
            (self.path / RESULTS_FILE).open("ab").close()
            self.earlier = read_results(self.path / RESULTS_FILE)
            models = self.settings["models"] if self.settings else []
            if self.settings is None or upgraded:
                next_epoch = max((epoch.index + 1 for epoch in self.earlier if not epoch.interim), default=0)
                models = [*models, _model_entry(settings["model"], next_epoch)]
                with replacing(self.path / SETTINGS_FILE) as file:
                    file.write(json.dumps(settings | {"models": models}, indent=1).encode() + b"\n")
            self.first_own_epoch = models[-1]["first_epoch"]
        except OSError as error:
            raise self._unwritable(error) from error
        self._written = {(epoch.onset_s, epoch.final, epoch.interim): epoch for epoch in self.earlier}

    def _clear(self, source_path: str | None) -> None:
        """Remove the run that `--force` replaces. This comes late, so that a night that cannot begin costs nothing."""
        files = [file for file in run_files(self.path) if file.name != STUDY_FILE]
        inputs = [Path(source_path), Path(source_path, "signal.edf")] if source_path else []
        for file in files:
            refuse_to_replace(file, inputs=inputs, force=True)
        for file in files:
            file.unlink()

    def _refuse_other_settings(self, earlier: dict[str, Any], settings: dict[str, Any], *, upgraded: bool) -> None:
        for section in ("source", "model", "channels", "settings"):
            before, after = _comparable(earlier[section], section), _comparable(settings[section], section)
            changed = [name for name in before if before[name] != after.get(name) and name != "bundled"]
            if not changed or (upgraded and section == "model"):
                continue
            name = changed[0]
            was, now = before[name], after.get(name, ())
            if name in ("triggers", "cues"):
                was, now = [str(rule) for rule in was], [str(rule) for rule in now]
            difference = f"{section} {name} = {was!r}, and now it is {now!r}"
            if was == now:  # a rule's text leaves out its sound and its condition, for the sake of blinding
                difference = "other cues"
            raise InputError(
                f"{self.path} was run with {difference}. "
                "Resume with the same source and flags, or choose another --out."
            )

    def unseen(self, results: Iterable[Epoch]) -> list[Epoch]:
        """After a resume, only what the folder lacks."""
        fresh = []
        for epoch in results:
            if (epoch.onset_s, epoch.final, epoch.interim) not in self._written:
                first = self._written.get((epoch.onset_s, False, False))
                # A first answer stands if a crash lost its samples, or an upgrade replaced its model.
                stands = epoch.final and (not epoch.stage or epoch.index < self.first_own_epoch)
                fresh.append(replace(first, final=True, triggers=epoch.triggers) if first and stands else epoch)
        return fresh

    def save_state(self, snapshot: Snapshot, model: Model) -> None:
        facts = {"format": RUN_FORMAT, **snapshot.facts(), "model_sha256": model.sha256}
        write_state(self.path / STATE_FILE, facts, snapshot.arrays)

    def load_state(self) -> tuple[Snapshot, str] | None:
        """The snapshot, and the SHA-256 of the model whose state it holds."""
        path = self.path / STATE_FILE
        if self.settings is None or not (path.exists() or self._holds(RESULTS_FILE)):
            return None
        try:
            with path.open("rb") as file:
                facts, arrays = read_state(file)
            return Snapshot.from_facts(facts, arrays), facts.get("model_sha256") or self.settings["models"][0]["sha256"]
        except DAMAGE as error:
            raise InputError(
                f"{path} is missing or damaged, so the night's clock is lost. Go on with another --out."
            ) from error

    def close(self) -> None:
        """A night that never began leaves no folder behind."""
        self._lock.release()
        if self._made and not run_files(self.path):
            with suppress(OSError):
                (self.path / _LOCK_FILE).unlink(missing_ok=True)
                for folder in self._made:
                    folder.rmdir()
