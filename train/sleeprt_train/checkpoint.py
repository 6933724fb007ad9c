"""Checkpoints: a recipe and its weights, with nothing in them that runs when they are loaded."""

import hashlib
import pickle
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from sleeprt.base import InputError, replacing
from sleeprt.sleep import check_format
from sleeprt_train.networks.base import Network
from sleeprt_train.recipe import Recipe, recipe_from_dict

CHECKPOINT_FORMAT = 1
WEIGHTS = Path(__file__).parent / "weights"
MODEL_FILE = "model.pt"


@dataclass(frozen=True)
class Checkpoint:
    recipe: Recipe
    weights: Mapping[str, torch.Tensor]
    scores: dict[str, float] = field(default_factory=dict)
    resume: dict[str, Any] = field(default_factory=dict)  # only in a run's last.pt

    def network(self) -> Network:
        network = self.recipe.build()
        network.load_state_dict(self.weights)
        return network.eval()

    def save(self, path: Path) -> None:
        # The conditioning is spelled out, so that a later change of defaults cannot change this
        # model.
        recipe = replace(self.recipe, signal=asdict(self.recipe.resolved_conditioning()))
        weights = {
            name: tensor.detach().cpu().contiguous() for name, tensor in self.weights.items()
        }
        content = {
            "recipe": asdict(recipe),
            "weights": weights,
            "scores": self.scores,
            "resume": self.resume,
        }
        with replacing(path) as file:
            torch.save({"format": CHECKPOINT_FORMAT, **content}, file)


def weights_digest(weights: Mapping[str, torch.Tensor]) -> str:
    return hashlib.sha256(
        b"".join(value.numpy().tobytes() for value in weights.values())
    ).hexdigest()[:12]


def checkpoint_path(name: str | Path) -> Path:
    """From a file, a training run's folder or a bundled model's name."""
    bundled = WEIGHTS / f"{name}.pt"
    path = next(
        (path for path in (Path(name), Path(name) / MODEL_FILE, bundled) if path.is_file()), None
    )
    if path is None:
        known = ", ".join(sorted(file.stem for file in WEIGHTS.glob("*.pt")))
        raise InputError(
            f"No checkpoint {str(name)!r}. "
            f"Give a .pt file, a finished run's folder or one of: {known}."
        )
    return path


def load_checkpoint(name: str | Path) -> Checkpoint:
    path = checkpoint_path(name)
    if path.suffix.lower() in (".onnx", ".trt"):
        raise InputError(
            f"{path} is an exported or imported model, and a checkpoint is needed. Give the "
            f"{MODEL_FILE} that `sleeprt train` wrote, its run's folder or a bundled name."
        )
    try:
        if not zipfile.is_zipfile(path):
            raise ValueError("not an archive")
        content = torch.load(path, map_location="cpu", weights_only=True)
        check_format(content["format"], CHECKPOINT_FORMAT, str(path))
        return Checkpoint(
            recipe_from_dict(content["recipe"]),
            content["weights"],
            content["scores"],
            content["resume"],
        )
    except InputError:
        raise
    except (
        RuntimeError,
        pickle.UnpicklingError,
        LookupError,
        TypeError,
        ValueError,
        EOFError,
    ) as error:
        raise InputError(
            f"{path} is damaged or is no sleeprt checkpoint. Use one that `sleeprt train` wrote."
        ) from error
