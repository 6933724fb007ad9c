"""The file of a saved `Stager`, and the model that it names."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_LINE_CHARS
from sleeprt.base.state import DAMAGE, Facts, check_shape, read_state, restored, write_state
from sleeprt.base.text import open_bytes
from sleeprt.library.pushed import PushedState
from sleeprt.models.loading import BUNDLED_NAMES, Model, backend_of, file_of, is_bundled, load_model
from sleeprt.sleep.card import check_format
from sleeprt.sleep.results import Cue
from sleeprt.staging.events import Setup
from sleeprt.staging.state import PipelineState

log = logging.getLogger(__name__)

STAGER_FORMAT = 2
_KIND = "sleeprt.Stager"
_LARGEST_MODEL_BYTES = 2 << 30  # ONNX's own limit


@dataclass
class StagerState:
    arguments: (
        Facts  # of `Stager`, with its defaults resolved, so that an upgrade cannot change them
    )
    leads: dict[str, str]  # labels, by role
    columns: list[int]  # of the samples that are held
    pipeline: PipelineState
    pushed: PushedState
    cues: list[Cue]  # that `take_cues` has not yet given

    def fit_to(self, setup: Setup) -> None:
        """A later release may choose other leads.

        A column that was not kept is missing from the open epoch.
        """
        leads = {role: lead.label for role, lead in setup.montage.items()}
        if leads != self.leads:
            log.warning(
                "this night began on other leads; "
                "it continues with %s, and the model's state is reset",
                leads,
            )
            self.pipeline.forget_model()
        (columns,) = setup.groups
        if list(columns) == self.columns:
            return

        def refitted(samples: Floats, n_columns: int | None = None) -> Floats:
            check_shape(samples, -1, -1)
            places = [
                self.columns.index(column) if column in self.columns else -1
                for column in columns[:n_columns]
            ]
            return np.column_stack((samples, np.full(len(samples), np.nan)))[:, places]

        (timeline,) = self.pipeline.timelines
        timeline.samples = refitted(timeline.samples)
        if held := timeline.stamps.held:
            timeline.stamps.held = (refitted(held[0]), held[1])
        n_pushed = sum(column < len(self.arguments["channels"]) for column in columns)
        packets = self.pushed.intake.packets
        packets.samples = [refitted(samples, n_pushed) for samples in packets.samples]
        self.pushed.held = [
            (refitted(samples, n_pushed), stamps) for samples, stamps in self.pushed.held
        ]


def write_saved(path: Path, model: Model, state: StagerState) -> None:
    named = {"name": model.name, "sha256": model.sha256, "backend": backend_of(model).name}
    if not is_bundled(model):
        named["path"] = str(file_of(model))
    try:
        write_state(
            path,
            {"kind": _KIND, "format": STAGER_FORMAT, "model": named, **vars(state)},
            packed=True,
        )
    except OSError as error:
        raise InputError(
            f"Cannot save to {path}: {error.strerror}. An earlier save there is unharmed."
        ) from error
    except ValueError as error:
        raise InputError(
            f"Cannot save to {str(path)!r}: {error}. Give the name of a file."
        ) from error


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a file that Stager.save wrote. "
            "Restore another, or begin a new Stager."
        ) from error


def read_saved(
    path: Path, model: str | os.PathLike[str] | Model | None
) -> tuple[StagerState, Model]:
    """The state, and the model to go on with."""
    from sleeprt.nights import migrate

    with open_bytes(path) as file, refusing_damage(path):
        facts, _ = read_state(file)
        stored_format = int(facts["format"])
        if facts["kind"] != _KIND:
            raise ValueError("it is of another kind")
    check_format(stored_format, STAGER_FORMAT, str(path))
    with refusing_damage(path):
        if len(json.dumps(facts["arguments"], default=str)) > MAX_LINE_CHARS:
            raise ValueError("its arguments are too long")
        state = restored(StagerState, migrate.saved_stager(facts))
        name, sha256, backend = (str(facts["model"][key]) for key in ("name", "sha256", "backend"))
        own_file = facts["model"].get("path") and Path(facts["model"]["path"])
        is_there = name in BUNDLED_NAMES
        if own_file:
            is_there = own_file.is_file() and 0 < own_file.stat().st_size <= _LARGEST_MODEL_BYTES

    if model is None:
        if not is_there:
            raise InputError(
                f"{path} was saved with the model {own_file or name}, which is gone. "
                "Give it as model=."
            )
        model = load_model(own_file or name, backend=backend)
    if not isinstance(model, Model):
        model = load_model(model)
    if model.sha256 != sha256:
        if own_file or not is_bundled(model) or model.name != name:
            raise InputError(
                f"{path} was saved with the model {own_file or name} (SHA-256 {sha256[:12]}), and "
                f"this {model.name} is another ({model.sha256[:12]}). Give the same one as "
                "model=, or begin a new Stager."
            )
        log.warning(
            "%s was saved with an earlier %s; continuing with the current one, from a reset state",
            path,
            name,
        )
        state.pipeline.forget_model()
    return state, model
