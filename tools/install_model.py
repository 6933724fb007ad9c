"""Put a finished run into the package: its checkpoint, and its export with measured scores on its card."""

import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "benchmarks"))

import accuracy
import onnx

from sleeprt.base import METADATA_KEY
from sleeprt.cli.tables import print_table
from sleeprt.models import card_in
from sleeprt.models.loading import BUNDLED
from sleeprt_export.exporter import export_model
from sleeprt_export.nights import conditioned, simulated_nights
from sleeprt_train.checkpoint import WEIGHTS, Checkpoint, load_checkpoint
from sleeprt_train.recipe import RECIPES, load_recipe
from sleeprt_train.training.run import recipe_nights

PRECISIONS = {"psg_resnet": "int8"}
FOLDS = {"ppg_crnn": "ppg_folds", "heart_gru": "heart_folds"}  # where their benchmarks leave the scores


def exported(checkpoint: Checkpoint) -> bytes:
    conditioning, precision = checkpoint.recipe.resolved_conditioning(), PRECISIONS.get(checkpoint.recipe.name, "fp32")
    calibration = []
    if precision == "int8":  # on training nights only
        scored = (night.read() for night in recipe_nights(checkpoint.recipe)[::45])
        calibration = [found for night in scored if (found := conditioned(night.source, conditioning, night.roles))]
    result = export_model(checkpoint, precision, simulated_nights(conditioning, [0], 120), calibration)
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
    card = load_recipe(f"{name}_bundled" if (RECIPES / f"{name}_bundled.toml").exists() else name).card
    trained = replace(trained, recipe=replace(trained.recipe, card=card))
    content = exported(trained)
    scores = {title: round(value, 3) for title, value in measured(content, trained, run).items()}
    print_table(scores.items())
    replace(trained, scores=scores).save(WEIGHTS / f"{name}.pt")
    (BUNDLED / f"{name}.onnx").write_bytes(with_scores(content, scores))


if __name__ == "__main__":
    install(Path(sys.argv[1]))
