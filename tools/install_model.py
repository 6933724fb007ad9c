"""Put a finished run into the package: its checkpoint, and its export with measured scores on its
card.
"""

import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "benchmarks"))

import accuracy
import numpy as np
import onnx
import torch

from sleeprt.base import cache_folder
from sleeprt.cli.tables import print_table
from sleeprt.models import card_in
from sleeprt.models.loading import BUNDLED
from sleeprt.sleep import METADATA_KEY
from sleeprt_export.exporter import export_model
from sleeprt_export.nights import conditioned, simulated_nights
from sleeprt_train.checkpoint import WEIGHTS, Checkpoint, load_checkpoint
from sleeprt_train.data.batches import Sampler
from sleeprt_train.data.cache import cache_nights
from sleeprt_train.recipe import RECIPES, load_recipe
from sleeprt_train.training.run import recipe_nights

PRECISIONS = {"psg_resnet": "int8"}
UNDERCONFIDENT = ("psg_resnet", "psg_ensemble")  # they trained on far harder signal than they meet
FOLDS = {
    "ppg_crnn": "ppg_folds",
    "heart_gru": "heart_folds",
}  # where their benchmarks leave the scores


@torch.no_grad()
def temperature_scaled(checkpoint: Checkpoint) -> Checkpoint:
    """Scales the logits by the factor with the least loss on training epochs that are not
    augmented.
    """
    recipe, network, rng = checkpoint.recipe, checkpoint.network(), np.random.default_rng(0)
    nights = cache_nights(
        recipe_nights(recipe), recipe.resolved_conditioning(), cache_folder("nights")
    )
    sampler = Sampler(nights, recipe.source_weights(), 1, pads_left=False)
    batches = [sampler.draw(rng, 16) for _ in range(80)]
    logits = torch.cat([network(batch).logits for batch in batches])
    stages = torch.cat([batch.stages[:, 0] for batch in batches])

    def loss(factor: float) -> float:
        return torch.nn.functional.nll_loss(
            network.first_answer(factor * logits)[:, 0].log(), stages
        ).item()

    factor = min(np.arange(0.5, 3, 0.05).tolist(), key=loss)
    print(f"{recipe.name}: logits times {factor:.2f}")
    weights = {
        name: value * factor if "dense." in name else value
        for name, value in checkpoint.weights.items()
    }
    return replace(checkpoint, weights=weights)


def exported(checkpoint: Checkpoint) -> bytes:
    conditioning, precision = (
        checkpoint.recipe.resolved_conditioning(),
        PRECISIONS.get(checkpoint.recipe.name, "fp32"),
    )
    calibration = []
    if precision == "int8":  # on training nights only
        scored = (night.read() for night in recipe_nights(checkpoint.recipe)[::45])
        calibration = [
            found
            for night in scored
            if (found := conditioned(night.source, conditioning, night.roles))
        ]
    result = export_model(
        checkpoint, precision, simulated_nights(conditioning, [0], 120), calibration
    )
    print(checkpoint.recipe.name, precision, result.parity)
    return result.content


def measured(content: bytes, checkpoint: Checkpoint, run: Path) -> dict[str, float]:
    if folds := FOLDS.get(checkpoint.recipe.network):
        return json.loads((run.parent / folds / "scores.json").read_text())
    with tempfile.NamedTemporaryFile(suffix=".onnx") as file:
        Path(file.name).write_bytes(content)
        return accuracy.panel(file.name, changes=())


def with_scores(content: bytes, scores: dict[str, float]) -> bytes:
    model = onnx.load_from_string(content)
    entry = next(entry for entry in model.metadata_props if entry.key == METADATA_KEY)
    entry.value = replace(card_in(content, "the export"), scores=scores).to_json()
    return model.SerializeToString()


def install(run: Path) -> None:
    trained = load_checkpoint(run)
    name = trained.recipe.name
    # The card is the recipe's present one, so that its wording can change without training again.
    card = load_recipe(
        f"{name}_bundled" if (RECIPES / f"{name}_bundled.toml").exists() else name
    ).card
    trained = replace(trained, recipe=replace(trained.recipe, card=card))
    trained = temperature_scaled(trained) if name in UNDERCONFIDENT else trained
    content = exported(trained)
    scores = {title: round(value, 3) for title, value in measured(content, trained, run).items()}
    print_table(scores.items())
    replace(trained, scores=scores).save(WEIGHTS / f"{name}.pt")
    (BUNDLED / f"{name}.onnx").write_bytes(with_scores(content, scores))


if __name__ == "__main__":
    install(Path(sys.argv[1]))
