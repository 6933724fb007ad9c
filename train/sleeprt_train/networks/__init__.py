"""The networks, and the input that each expects."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sleeprt.sleep import Band, Conditioning
from sleeprt_train.networks.base import Network
from sleeprt_train.networks.eeg_crnn import EegCrnn
from sleeprt_train.networks.heart_gru import HeartGru
from sleeprt_train.networks.ppg_crnn import PpgCrnn
from sleeprt_train.networks.psg_ensemble import PsgCnn, PsgEnsemble
from sleeprt_train.networks.psg_multi import PsgMulti
from sleeprt_train.networks.psg_resnet import PsgResnet


@dataclass(frozen=True)
class Family:
    build: Callable[..., Network]
    conditioning: Conditioning
    published: Mapping[str, Any] = field(
        default_factory=dict
    )  # what `conditioning = "published"` changes


def _psg(
    highpass_hz: float, lowpass_hz: float, emg: Band, *, notch_eeg: bool = False
) -> tuple[Band, ...]:
    roles = ("eeg", "eeg2", "eog", "eog2")
    return (*(Band(r, highpass_hz, lowpass_hz, notch_eeg and "eeg" in r) for r in roles), emg)


_SMALL = tuple(band for band in _psg(0.3, 30, Band("emg", 10)) if band.role != "eog2")
_ENSEMBLE = Conditioning(
    _psg(0.16, 0, Band("emg", 15, 0, True), notch_eeg=True), 3750, remove_ecg=True
)
_RESNET = Conditioning(
    _psg(0.3, 35, Band("emg", 10, 100, True)), 6000, clip=6.0, second_eeg="occipital"
)

FAMILIES = {
    "eeg_crnn": Family(
        EegCrnn, Conditioning(_SMALL, 1920, shared_scale=True, second_eeg="frontal")
    ),
    "ppg_crnn": Family(PpgCrnn, Conditioning((Band("ppg", 0.1),), 1920), {"scale": "none"}),
    "heart_gru": Family(HeartGru, Conditioning((Band("heart"), Band("motion")), 120, scale="none")),
    "psg_resnet": Family(PsgResnet, _RESNET, {"scale": "night"}),
    "psg_cnn": Family(PsgCnn, _ENSEMBLE, {"scale": "none"}),
    "psg_ensemble": Family(PsgEnsemble, _ENSEMBLE, {"scale": "none"}),
    "psg_multi": Family(
        PsgMulti,
        Conditioning(_psg(0.3, 30, Band("emg", 10)), 2000, shared_scale=True),
        {"bands": _psg(0, 0, Band("emg")), "scale": "none"},
    ),
}
