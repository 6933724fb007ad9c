"""Imitations of real senders, with the oddities of their metadata."""

from dataclasses import dataclass, field

from sleeprt_sim.device.faults import Faults


@dataclass(frozen=True)
class Port:
    label: str
    carries: str  # a kind of signal from the recording, or `noise`, `counter` or `zero`
    type: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Profile:
    """With no ports and no rate, the recording's own channels are sent as they are."""

    name: str = ""
    type: str = ""
    rate_hz: float = 0.0
    ports: tuple[Port, ...] = ()
    packet_samples: int = 0
    adc_bits: int = 0
    full_scale: float = 0.0  # in microvolts; a PPG's pulse is about 100 high
    label_tag: str = "label"  # empty: no description at all
    unix_time: bool = False
    muse_lsl: bool = False  # timestamps are computed as muse-lsl does
    every_s: float = 0.0  # between the packets of a device that sends beats or a heart rate
    faults: Faults = field(default_factory=Faults)


def _eeg(*labels: str) -> tuple[Port, ...]:
    return tuple(Port(label, "eeg", "EEG", "microvolts") for label in labels)


_MUSE_PPG = (
    Port("PPG1", "noise", "PPG", "mmHg"),
    Port("PPG2", "ppg", "PPG", "mmHg"),
    Port("PPG3", "ppg", "PPG", "mmHg"),
)
_LIVEAMP_EXTRAS = (
    *(Port(f"ACC_{axis}", "noise", "ACC", "milliGs") for axis in "XYZ"),
    Port("SampleCounter", "counter"),
    Port("DeviceTrigger", "zero", "Markers"),
)
PROFILES = {
    "plain": Profile(),
    "muse": Profile(
        "Muse",
        "EEG",
        256,
        (*_eeg("TP9", "AF7", "AF8", "TP10"), Port("Right AUX", "noise", "EEG", "microvolts")),
        12,
        12,
        1000,
        unix_time=True,
        muse_lsl=True,
    ),
    "muse-ppg": Profile("Muse", "PPG", 64, _MUSE_PPG, 6, 24, 100_000, unix_time=True),
    "openbci": Profile(
        "obci_eeg1",
        "EEG",
        250,
        _eeg(*[""] * 8),
        10,
        24,
        187_500,
        label_tag="",
        faults=Faults(burst=0.48),
    ),
    "liveamp": Profile(
        "LiveAmpSN-000000-0001",
        "EEG",
        500,
        (*_eeg("C4", "F3", "O2"), *_LIVEAMP_EXTRAS),
        10,
        24,
        341_600,
        faults=Faults(jitter=30),
    ),
    "polar": Profile(
        "PolarBand",
        "ECG",
        130,
        (Port("ECG", "ecg", "ECG", "microvolts"),),
        73,
        14,
        20_000,
        label_tag="name",
    ),
    "emotibit": Profile("PPG_IR", "PPGInfrared", 25, (Port("", "ppg"),), 3, 18, 4000, label_tag=""),
    "strap": Profile("Strap", "RR", ports=(Port("", "beats"),), label_tag="", every_s=1),
    "watch": Profile(
        "Watch", "HeartRate", ports=(Port("HR", "heart_rate", unit="bpm"),), every_s=5
    ),
}
