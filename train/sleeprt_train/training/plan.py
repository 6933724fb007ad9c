"""A training folder's plan: what it takes to know that a command continues the same run."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from sleeprt.base import InputError, parse_json, replacing
from sleeprt.sleep import check_format
from sleeprt_train.checkpoint import MODEL_FILE, Checkpoint, load_checkpoint, weights_digest
from sleeprt_train.recipe import Recipe, bundled_digest, recipe_from_dict
from sleeprt_train.training.ranks import Ranks
from sleeprt_train.training.trainer import LAST_FILE

log = logging.getLogger(__name__)

PLAN_FORMAT = 1
PLAN_FILE = "plan.json"


def claim_folder(
    folder: Path,
    recipe: Recipe,
    nights: Mapping[str, Sequence[str]],
    digests: Mapping[str, str],
    ranks: Ranks,
    init: Checkpoint | None = None,
) -> None:
    """Begin a run, or make sure that the folder holds this very one."""
    plan = _as_stored(
        {"recipe": asdict(recipe), "nights": nights, "init": init and weights_digest(init.weights)}
    )
    earlier = _begun(folder)
    fix = "Choose another --out, or add --force to train it afresh."
    if earlier and not all(_agrees(earlier[key], plan[key]) for key in plan if key in earlier):
        raise InputError(
            f"{folder} holds a run with another recipe, another --init or other nights. {fix}"
        )
    for name, digest in (earlier or {}).get("digests", {}).items():
        if digests.get(name) != digest:
            raise InputError(
                f"{name}, its scoring or its channels have changed since {folder} began. {fix}"
            )
    plan["digests"] = digests
    if earlier and (folder / LAST_FILE).exists():
        log.info(
            "resuming after step %d", load_checkpoint(folder / LAST_FILE).resume["progress"]["step"]
        )
    ranks.wait()
    if ranks.leads and not earlier:
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / PLAN_FILE) as file:
            file.write(
                json.dumps(
                    {"format": PLAN_FORMAT, "bundled": bundled_digest(), **plan}, indent=1
                ).encode()
            )


def recipe_to_continue(folder: Path, recipe: Recipe, own: Mapping[str, Any]) -> Recipe:
    """If an upgrade changed the bundled recipe, a run keeps its stored one, unless the user's
    settings differ.
    """
    earlier = _begun(folder)
    if not earlier or earlier.get("bundled") == bundled_digest():
        return recipe
    then, now = earlier["recipe"], _as_stored(asdict(recipe))
    asked = _picked(now, {"network": None, **own})
    if not _agrees(asked, then) or bool(then["sources"]) != bool(now["sources"]):
        return recipe
    if not _agrees(then, now):
        log.info(
            "the bundled recipe has changed since this run began; "
            "it goes on with the one in its %s",
            PLAN_FILE,
        )
    # A checkpoint spells out the conditioning, whose defaults may have changed too.
    signal = load_checkpoint(next(folder.rglob(LAST_FILE), folder)).recipe.signal | then["signal"]
    return recipe_from_dict(then | {"signal": signal})


def _begun(folder: Path) -> dict[str, Any] | None:
    path = folder / PLAN_FILE
    if not (path.exists() and (any(folder.rglob(LAST_FILE)) or (folder / MODEL_FILE).exists())):
        return None
    plan: dict[str, Any] = parse_json(path.read_text())
    check_format(plan["format"], PLAN_FORMAT, str(path))
    return plan


def _as_stored(content: Mapping[str, Any]) -> dict[str, Any]:
    stored: dict[str, Any] = json.loads(json.dumps(content))
    return stored


def _picked(table: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _picked(table[key], inner) if isinstance(inner, dict) else table[key]
        for key, inner in keys.items()
        if key in table
    }


def _agrees(earlier: object, now: object) -> bool:
    """Settings that a later release adds do not make it another run."""
    if isinstance(earlier, dict) and isinstance(now, dict):
        return all(_agrees(value, now.get(key)) for key, value in earlier.items())
    return earlier == now
