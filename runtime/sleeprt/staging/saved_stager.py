"""The file of a saved `Stager`, and the model that it names."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sleeprt.base.card import check_format
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_LINE_CHARS
from sleeprt.base.state import DAMAGE, State, read_state, write_state
from sleeprt.base.text import open_bytes
from sleeprt.models.loading import BUNDLED_NAMES, Model, backend_of, file_of, is_bundled, load_model

log = logging.getLogger(__name__)

STAGER_FORMAT = 1
_KIND = "sleeprt.Stager"
_LARGEST_MODEL_BYTES = 2 << 30  # ONNX's own limit


def write_saved(path: Path, model: Model, state: State) -> None:
    named = {"name": model.name, "sha256": model.sha256, "backend": backend_of(model).name}
    named |= {} if is_bundled(model) else {"path": str(file_of(model))}
    try:
        write_state(path, {"kind": _KIND, "format": STAGER_FORMAT, "model": named, **state}, packed=True)
    except OSError as error:
        raise InputError(f"Cannot save to {path}: {error.strerror}. An earlier save there is unharmed.") from error
    except ValueError as error:
        raise InputError(f"Cannot save to {str(path)!r}: {error}. Give the name of a file.") from error


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a file that Stager.save wrote. Restore another, or begin a new Stager."
        ) from error


def read_saved(path: Path, model: str | os.PathLike[str] | Model | None) -> tuple[State, Model, bool]:
    """The state, the model to go on with, and whether that is the very one that was saved."""
    with open_bytes(path) as file, refusing_damage(path):
        state, _ = read_state(file)
        stored_format = int(state["format"])
        if state["kind"] != _KIND:
            raise ValueError("it is of another kind")
    check_format(stored_format, STAGER_FORMAT, str(path))
    with refusing_damage(path):
        if len(json.dumps(state["arguments"], default=str)) > MAX_LINE_CHARS:
            raise ValueError("its arguments are too long")
        name, sha256, backend = (str(state["model"][key]) for key in ("name", "sha256", "backend"))
        own_file = state["model"].get("path") and Path(state["model"]["path"])
        is_there = not own_file or (own_file.is_file() and 0 < own_file.stat().st_size <= _LARGEST_MODEL_BYTES)
    if model is None:
        if not is_there or not (own_file or name in BUNDLED_NAMES):
            raise InputError(f"{path} was saved with the model {own_file or name}, which is gone. Give it as model=.")
        model = load_model(own_file or name, backend=backend)
    model = model if isinstance(model, Model) else load_model(model)
    if model.sha256 != sha256:
        if own_file or not is_bundled(model) or model.name != name:
            raise InputError(
                f"{path} was saved with the model {own_file or name} (SHA-256 {sha256[:12]}), and this "
                f"{model.name} is another ({model.sha256[:12]}). Give the same one as model=, or begin a new Stager."
            )
        log.warning("%s was saved with an earlier %s; continuing with the current one, from a reset state", path, name)
    return state, model, model.sha256 == sha256
