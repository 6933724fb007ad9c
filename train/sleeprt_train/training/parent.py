"""What a model takes over from the one that `--init` names."""

import inspect
import json
import logging
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from sleeprt.base import InputError
from sleeprt_train.networks import FAMILIES
from sleeprt_train.recipe import Recipe

log = logging.getLogger(__name__)

_HOLDS_NO_WEIGHTS = ("dropout",)


def starting_from(
    recipe: Recipe, parent: Recipe, own: Mapping[str, Any], changed: Mapping[str, Any]
) -> Recipe:
    """The weights need the shape and the conditioning that they were trained with.

    `own` is all that the user wrote, and `changed` the part of it that came by --set.
    """
    if parent.network != recipe.network:
        raise InputError(
            f"--init is a {parent.network}, and the recipe trains a {recipe.network}. "
            "Use its own recipe."
        )
    if refused := _conflicts(changed, parent):
        raise InputError(
            f"--init keeps {refused}. "
            "Leave out that --set, or leave out --init to train from scratch."
        )
    if overruled := _conflicts(own, parent):
        log.warning("--init keeps %s, whatever the recipe says", overruled)
    free = {key: value for key, value in own.get("model", {}).items() if key in _HOLDS_NO_WEIGHTS}
    return replace(
        recipe, model=parent.model | free, signal=parent.signal, conditioning=parent.conditioning
    )


def at_one_rate(recipe: Recipe) -> Recipe:
    """An ensemble's members otherwise keep the rates at which they learned from scratch."""
    if "members" not in recipe.model:
        return recipe
    members = [
        member | {"learning_rate": recipe.training.learning_rate}
        for member in recipe.model["members"]
    ]
    return replace(recipe, model=recipe.model | {"members": members})


def _conflicts(settings: Mapping[str, Any], parent: Recipe) -> str:
    arguments = inspect.signature(FAMILIES[parent.network].build).parameters
    model = {
        name: each.default for name, each in arguments.items() if each.default is not each.empty
    } | parent.model
    kept = {f"model.{key}": value for key, value in model.items()} | {
        "conditioning": parent.conditioning
    }
    kept |= {
        f"signal.{key}": value for key, value in asdict(parent.resolved_conditioning()).items()
    }
    asked = {
        f"{part}.{key}": value
        for part in ("model", "signal")
        for key, value in settings.get(part, {}).items()
    }
    asked["conditioning"] = settings.get("conditioning", parent.conditioning).lower()
    return " and ".join(
        f"its {key} of {json.dumps(kept[key])}" if key in kept else f"its shape, which has no {key}"
        for key, value in asked.items()
        if key.removeprefix("model.") not in _HOLDS_NO_WEIGHTS
        and value != json.loads(json.dumps(kept.get(key)))
    )
