"""Find a model by name or path, and put it on a backend."""

import hashlib
import logging
import os
from pathlib import Path

import numpy as np

from sleeprt.base.errors import InputError, how_to_install
from sleeprt.base.files import cache_folder
from sleeprt.models.backend import BACKENDS, Backend
from sleeprt.models.onnx_file import card_in
from sleeprt.models.ort import OrtBackend
from sleeprt.sleep.card import Card

log = logging.getLogger(__name__)

BUNDLED = Path(__file__).parent / "bundled"
# In the order that `auto` tries.
BUNDLED_NAMES = ("eeg_crnn", "ppg_crnn", "psg_multi", "psg_resnet", "psg_ensemble", "heart_gru")


class Model:
    """A loaded model, from `load_model`. Any number of stagers can share one, from any threads.

    Attributes:
        name: As its card gives it.
        sha256: The digest of its file.

    >>> sleeprt.load_model("eeg_crnn").name
    'eeg_crnn'
    """

    def __init__(
        self, card: Card, backend: Backend, content: bytes, file: Path, *, bundled: bool = False
    ) -> None:
        self._card, self._backend, self._file, self._bundled = (
            card,
            backend,
            file.absolute(),
            bundled,
        )
        self.name = card.name
        self.sha256 = hashlib.sha256(content).hexdigest()

    def __repr__(self) -> str:
        return f"<Model {self.name} ({self._card.precision}) on {self._backend.name}>"


def card_of(model: Model) -> Card:
    return model._card


def is_bundled(model: Model) -> bool:
    return model._bundled


def file_of(model: Model) -> Path:
    return model._file


def backend_of(model: Model) -> Backend:
    return model._backend


def load_model(name: str | os.PathLike[str], *, backend: str = "auto") -> Model:
    """Load a model once, for several stagers.

    Args:
        name: A bundled name, an `.onnx` file or a `.trt` engine. `NAME.trt` that does not exist yet
            is built from `NAME.onnx` or the bundled model.
        backend: "cpu", "cuda" or "tensorrt". "auto" takes TensorRT for an engine, and the CPU for
            any other file or, after a warning, where there is no TensorRT.

    >>> model = sleeprt.load_model("eeg_crnn")
    >>> beds = [sleeprt.Stager(model, channels=["C4-M1"], rate_hz=200) for _ in range(8)]
    """
    if backend not in BACKENDS:
        raise InputError(f"No backend {backend!r}. Choose one of {', '.join(BACKENDS)}.")
    path = Path(name)
    engine = path if path.suffix.lower() == ".trt" else None
    graph_path = _graph_path(path.with_suffix("") if engine else path)
    if graph_path is None and not (engine and engine.is_file()):
        if found := next(
            filter(Path.is_file, (path / "model.pt", path.parent / f"{path.stem}.pt")), None
        ):
            raise _not_exported(found)
        raise InputError(
            f"No model {str(name)!r}. "
            f"Give an .onnx or .trt file, or one of {', '.join(BUNDLED_NAMES)}."
        )

    obstacle = f"the backend is {backend}"
    if backend == "tensorrt" or (engine and backend == "auto"):
        obstacle = tensorrt_obstacle()
        if not obstacle:
            return _on_tensorrt(engine, graph_path)
        if backend == "tensorrt":
            raise InputError(
                f"{obstacle}. Use the backend cpu, or on a GPU the tensorrt extra. "
                f"{how_to_install('tensorrt')}"
            )
        if graph_path:
            log.warning("%s; running the same model on ONNX Runtime", obstacle)
    if graph_path is None:
        raise InputError(
            f"{path} is a TensorRT engine, but {obstacle}. "
            "Give the .onnx file that it was built from."
        )
    graph = _read(graph_path)
    if graph.startswith(b"PK") and graph_path.suffix == ".pt":  # PyTorch saves a zip file
        raise _not_exported(graph_path)
    on_ort = OrtBackend(graph, str(graph_path), cuda=backend == "cuda")
    is_ours = graph_path.parent == BUNDLED
    if not is_ours:  # the tests check the bundled models, which saves start-up time
        check_card(on_ort.card, on_ort, str(graph_path))
    return Model(on_ort.card, on_ort, graph, graph_path, bundled=is_ours)


def check_card(card: Card, backend: Backend, origin: str) -> None:
    """One step must take the shapes that the card states, and give probabilities."""
    shape, fix = (
        (len(card.conditioning.roles), card.conditioning.epoch_samples),
        "Export or import the model again.",
    )
    chirps = np.sin(np.arange(shape[0] * shape[1]) ** 1.5).astype(np.float32).reshape(shape)
    runner = backend.new_runner()
    try:
        shares = runner.step(chirps, np.ones(shape[0], np.float32)).probabilities
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        raise InputError(
            f"{origin} does not take what its card says: {shape[0]} role(s) of {shape[1]} samples, "
            f"and a state of {card.state_size}. {fix}"
        ) from error
    if shares.shape != (card.answers, 5) or runner.read_state().shape != (card.state_size,):
        raise InputError(
            f"{origin} gives answers of shape {shares.shape} and a state of "
            f"{runner.read_state().size}; its card says {(card.answers, 5)} and "
            f"{card.state_size}. {fix}"
        )
    if (shares < 0).any() or (abs(shares.sum(axis=1) - 1) > 0.02).any():
        raise InputError(
            f"{origin} gives {shares[0].round(2).tolist()}, which are not probabilities. {fix}"
        )


def tensorrt_obstacle() -> str:
    """Why TensorRT cannot be used here; empty if it can."""
    try:
        from sleeprt.models import trt

        trt.platform()
    except (ImportError, OSError, RuntimeError) as error:
        is_absent = isinstance(error, ImportError) and error.name == "tensorrt"
        return f"TensorRT is not available ({'it is not installed' if is_absent else error})"
    return ""


def _graph_path(path: Path) -> Path | None:
    if str(path) in BUNDLED_NAMES:
        return BUNDLED / f"{path}.onnx"
    return next((found for found in (Path(f"{path}.onnx"), path) if found.is_file()), None)


def _not_exported(checkpoint: Path) -> InputError:
    run = checkpoint.parent if checkpoint.name == "model.pt" else checkpoint
    return InputError(
        f"{checkpoint} is a PyTorch checkpoint. Give the .onnx file from: sleeprt export {run}"
    )


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the model {path}: {error.strerror}. Check the file."
        ) from error


def _on_tensorrt(engine: Path | None, graph_path: Path | None) -> Model:
    from sleeprt.models import trt

    bundled = graph_path is not None and graph_path.parent == BUNDLED
    if not (engine and engine.is_file()):
        assert graph_path is not None
        graph = _read(graph_path)
        if engine is None or bundled:
            key = hashlib.sha256(graph + repr(trt.platform()).encode()).hexdigest()[:16]
            engine = cache_folder("engines") / f"{graph_path.stem}-{key}.trt"
        if not engine.is_file():
            log.info(
                "building the TensorRT engine %s; this happens once, and can take minutes", engine
            )
            trt.build_engine(graph, card_in(graph, str(graph_path)), engine)
    on_trt = trt.TrtBackend(engine)
    return Model(
        on_trt.card,
        on_trt,
        _read(engine),
        engine,
        bundled=engine.parent == cache_folder("engines") and bundled,
    )
