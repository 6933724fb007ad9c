"""The files of a run folder."""

import json
import logging
import os
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from sleeprt.base.card import check_format
from sleeprt.base.errors import InputError
from sleeprt.base.files import replacing
from sleeprt.base.results import Epoch, epoch_from_dict
from sleeprt.base.state import DAMAGE, read_state, write_state
from sleeprt.base.text import open_bytes
from sleeprt.models.loading import Model
from sleeprt.outputs.run.line_file import read_lines
from sleeprt.staging.cues import CueRule
from sleeprt.staging.steps import Snapshot
from sleeprt.staging.triggers import Trigger

log = logging.getLogger(__name__)

RUN_FORMAT = 1
SETTINGS_FILE, RESULTS_FILE, STATE_FILE = "run.json", "epochs.jsonl", "state.npz"
STUDY_FILE = "study.toml"


def read_settings(folder: Path) -> dict[str, Any]:
    try:
        settings: dict[str, Any] = json.loads((folder / SETTINGS_FILE).read_text(encoding="utf-8"))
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


class RunFolder:
    """Results are appended and synced before they are shown. The state is saved later, so it is never ahead."""

    def __init__(self, path: Path, *, resume: bool) -> None:
        self.path = path
        self.settings = read_settings(path) if resume and (path / SETTINGS_FILE).exists() else None
        self.earlier: list[Epoch] = []
        self.first_own_epoch = 0  # earlier epochs came from an earlier release's model
        self._file: int | None = None
        self._written: dict[tuple[float, bool, bool], Epoch] = {}
        if path.exists() and not path.is_dir():
            raise InputError(f"--out {path} is a file. Name a folder.")
        if self.settings is None and any(self._holds(name) for name in (SETTINGS_FILE, RESULTS_FILE, "signal.edf")):
            raise InputError(f"{path} already holds a run. Add --resume to continue it, or choose another --out.")

    def _holds(self, name: str) -> bool:
        return (self.path / name).is_file() and (self.path / name).stat().st_size > 0

    def open(self, settings: dict[str, Any], *, upgraded: bool = False) -> None:
        """Begin the run, or check that this is the same one. With `upgraded`, its model is a newer one."""
        settings = json.loads(json.dumps({"format": RUN_FORMAT, **settings}))
        for key in ("source", "model", "channels", "settings") if self.settings else ():
            before, after = (_comparable(each[key], key) for each in (self.settings or {}, settings))
            changed = [name for name in before if before[name] != after.get(name) and name != "bundled"]
            if changed and not (upgraded and key == "model"):
                was, now = before[changed[0]], after.get(changed[0], ())
                if changed[0] in ("triggers", "cues"):
                    was, now = ([str(rule) for rule in rules] for rules in (was, now))
                raise InputError(
                    f"{self.path} was run with {key} {changed[0]} = {was!r}, and now it is {now!r}. "
                    "Resume with the same source and flags, or choose another --out."
                )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._file = os.open(
                self.path / RESULTS_FILE,
                os.O_RDWR | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0),
                0o666,
            )
            self._lock(self._file)
            self.earlier = read_results(self.path / RESULTS_FILE)
            models = self.settings["models"] if self.settings else []
            if self.settings is None or upgraded:
                next_epoch = max((epoch.index + 1 for epoch in self.earlier if not epoch.interim), default=0)
                models = [*models, _model_entry(settings["model"], next_epoch)]
                with replacing(self.path / SETTINGS_FILE) as file:
                    file.write(json.dumps(settings | {"models": models}, indent=1).encode() + b"\n")
            self.first_own_epoch = models[-1]["first_epoch"]
        except OSError as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another --out.") from error
        self._written = {(epoch.onset_s, epoch.final, epoch.interim): epoch for epoch in self.earlier}

    def _lock(self, file: int) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError as error:
                raise InputError(
                    f"Another sleeprt is writing to {self.path}. Stop it, or choose another --out."
                ) from error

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
        if self._file is not None:
            os.close(self._file)
            self._file = None
