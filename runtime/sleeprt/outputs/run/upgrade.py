"""A night that was begun before an upgrade goes on with today's bundled model of the same name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sleeprt.models.loading import Model, is_bundled
from sleeprt.sources.source import Source
from sleeprt.staging.model_choice import Choice
from sleeprt.staging.request import Settings

# The first release did not write down whether a model was bundled, and a user's own can have the same name.
_FIRST_BUNDLED_SHA256 = (
    "4220731e055ef87fffb4bfdcd36c9c58ff1877557fe22480221788961d9f6d49",
    "b7bb850f742ca914f40fc6de5d84f132aef238a03c0d9043bffe33c93f02eb02",
    "8fccbc11442821ac0502fa596906deb3d8385f7a491e546175774ac117d0b325",
    "4bdf7f4cfe275fee87b69d64cc9bfa2df9eb4629d6569947479e6d2c6a7389f7",
)


def is_upgrade(earlier: Mapping[str, Any], model: Model) -> bool:
    """`earlier` is the run's settings."""
    was = earlier["model"]
    # An engine's digest differs from device to device, so it cannot be looked up.
    was_bundled = was.get("bundled", was["sha256"] in _FIRST_BUNDLED_SHA256 or earlier["backend"] == "tensorrt")
    return bool(was_bundled and is_bundled(model) and was["name"] == model.name and was["sha256"] != model.sha256)


def kept_settings(settings: Settings, earlier: Mapping[str, Any]) -> Settings:
    """Settings that the user left to the model keep the earlier model's values."""
    return replace(
        settings,
        lookahead=earlier["settings"]["lookahead"] if settings.lookahead is None else settings.lookahead,
        rem_rule=settings.rem_rule or earlier["settings"]["rem_rule"],
    )


def kept_channels(earlier: Mapping[str, Any], choice: Choice, source: Source) -> dict[str, str]:
    """The night's own channels, where today's rules would choose others from the same source."""
    chosen = {role: lead.label for role, lead in choice.montage.items()}
    same = earlier["model"]["name"] == choice.model.name and earlier["labels"] == [c.label for c in source.channels]
    return dict(earlier["channels"]) if same and earlier["channels"] != chosen else {}
