"""The kinds of night that a recipe's `sources` can ask for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sleeprt.base import InputError
from sleeprt.sleep import Conditioning
from sleeprt_train.corpus import eeg_nights, heart_nights, ppg_nights
from sleeprt_train.data.night import Night

_KINDS: dict[str, Callable[..., list[Night]]] = {
    "simulated": eeg_nights.simulated,
    "cinc": eeg_nights.cinc,
    "ucddb": eeg_nights.ucddb,
    "awake": eeg_nights.awake,
    "simulated_hearts": ppg_nights.simulated_hearts,
    "real_hearts": ppg_nights.real_hearts,
    "wearables": heart_nights.wearables,
}


def corpus_nights(sources: Sequence[Mapping[str, Any]], conditioning: Conditioning) -> list[Night]:
    nights = []
    for source in sources:
        settings = {
            key: value for key, value in source.items() if key not in ("kind", "name", "weight")
        }
        try:
            made = _KINDS[source["kind"]](conditioning, **settings)
        except (KeyError, TypeError) as error:
            raise InputError(
                f"The recipe's source {source} is wrong ({error}). Kinds: {', '.join(_KINDS)}."
            ) from error
        nights += [replace(night, group=source.get("name", source["kind"])) for night in made]
    return nights
