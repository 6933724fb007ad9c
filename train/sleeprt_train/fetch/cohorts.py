"""The open cohorts: their hosts, how their files pair up, their subjects, and which channel fills
which role.
"""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

PHYSIONET = "https://physionet.org/files/"
OPENNEURO = "https://s3.amazonaws.com/openneuro.org/"
MANIFEST = "manifest.csv"
_AND_PHYSIONET = "; and Goldberger and others (2000), Circulation 101(23):e215, for PhysioNet"


@dataclass(frozen=True)
class RemoteNight:
    """Paths are built only from strict pattern matches, so a listing cannot point outside the
    folder.
    """

    subject: str
    recordings: Sequence[str]
    hypnogram: str | None  # None where the listing lacks it
    group: str = ""
    sha256: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Manifest:
    name: str
    labels: Mapping[str, Sequence[str]]  # for each role, best first. A night needs the first role
    recording: int = 0  # an index into `RemoteNight.recordings`


@dataclass(frozen=True)
class OpenCohort:
    title: str
    n_nights: int
    size_gb: float
    licence: str
    citation: str
    host: str
    folder: str
    listing: str
    nights_in: Callable[[str], Iterator[RemoteNight]]
    manifests: Sequence[Manifest]
    coding: str = ""
    stage_column: str = ""
    caution: str = ""

    @property
    def night_gb(self) -> float:
        return self.size_gb / self.n_nights


def _checksummed(
    recording: str, hypnogram: str, prefix: str = ""
) -> Callable[[str], Iterator[RemoteNight]]:
    """For PhysioNet's SHA256SUMS.txt.

    The patterns' groups are `night`, `person` and maybe `group`.
    """

    def nights_in(listing: str) -> Iterator[RemoteNight]:
        sums = {
            path: digest
            for digest, path in re.findall(r"(?m)^([0-9a-f]{64})[ \t*]+(?:\./)?(\S+)\r?$", listing)
        }
        scorings = {
            match["night"]: path
            for path in sums
            if (match := re.fullmatch(hypnogram, path, re.ASCII))
        }
        for path in sums:
            if match := re.fullmatch(recording, path, re.ASCII):
                subject, group = (
                    prefix + match["person"].lower(),
                    match.groupdict().get("group", ""),
                )
                yield RemoteNight(subject, [path], scorings.get(match["night"]), group, sums)

    return nights_in


def _boas_nights(participants: str) -> Iterator[RemoteNight]:
    """In BOAS, `sub-N` is a night, and `pid` is the person."""
    for row in csv.DictReader(participants.splitlines(), delimiter="\t", quoting=csv.QUOTE_NONE):
        night, person = ((row.get(title) or "").strip() for title in ("participant_id", "pid"))
        if re.fullmatch(r"sub-[0-9]{1,6}", night) and re.fullmatch(
            r"[\w.-]{1,20}", person, re.ASCII
        ):
            stem = f"{night}/eeg/{night}_task-Sleep_acq-"
            yield RemoteNight(
                f"boas-{person}",
                [f"{stem}psg_eeg.edf", f"{stem}headband_eeg.edf"],
                f"{stem}psg_events.tsv",
            )


# The second EEG is occipital wherever there is one, as the recipes for whole nights expect.
_CAP_LABELS = {
    "eeg": ("C4-A1", "C3-A2", "C4-P4", "F4-C4", "C3-P3", "F3-C3"),
    "eeg2": ("O2-A1", "O1-A2", "P4-O2", "P3-O1"),
    "eog": ("LOC-A2", "LOC-A1", "EOG-L", "EOG sin", "ROC-LOC", "LOC-ROC", "LOC"),
    "eog2": ("ROC-A1", "ROC-A2", "EOG-R", "EOG dx", "ROC"),
    "emg": ("EMG1-EMG2", "CHIN1-CHIN2", "EMG-EMG", "milo", "EMG", "CHIN1"),
    "ecg": ("ECG1-ECG2", "ECG", "EKG"),
    "ppg": ("PLETH",),
}
COHORTS = {
    "sleep-edf": OpenCohort(
        "Sleep-EDF Expanded",
        197,
        8.1,
        "ODC-By 1.0",
        "Kemp and others (2000), IEEE Transactions on Biomedical Engineering 47(9):1185"
        + _AND_PHYSIONET,
        PHYSIONET,
        "sleep-edfx/1.0.0/",
        "SHA256SUMS.txt",
        _checksummed(
            r"sleep-(?P<group>cassette|telemetry)/(?P<night>(?P<person>S[CT]\d{3})\d)\w\w-PSG\.edf",
            r"sleep-(cassette|telemetry)/(?P<night>S[CT]\d{4})\w\w-Hypnogram\.edf",
        ),
        [
            Manifest(
                MANIFEST,
                {
                    "eeg": ["EEG Fpz-Cz"],
                    "eeg2": ["EEG Pz-Oz"],
                    "eog": ["EOG horizontal"],
                    "emg": ["EMG submental"],
                },
            )
        ],
        caution=(
            "Its cassette nights last about 20 hours. "
            "To score as papers do, use crossval --trim-wake 30."
        ),
    ),
    "hmc": OpenCohort(
        "Haaglanden Medisch Centrum sleep staging database",
        151,
        15.7,
        "CC BY 4.0",
        "Alvarez-Estevez and Rijsman (2022), doi:10.13026/t79q-fr32" + _AND_PHYSIONET,
        PHYSIONET,
        "hmc-sleep-staging/1.1/",
        "SHA256SUMS.txt",
        _checksummed(
            r"recordings/(?P<night>(?P<person>SN\d{3}))\.edf",
            r"recordings/(?P<night>SN\d{3})_sleepscoring\.edf",
        ),
        [
            Manifest(
                MANIFEST,
                {
                    "eeg": ["EEG C4-M1", "EEG C3-M2"],
                    "eeg2": ["EEG O2-M1"],
                    "eog": ["EOG E1-M2"],
                    "eog2": ["EOG E2-M2"],
                    "emg": ["EMG chin"],
                    "ecg": ["ECG"],
                },
            )
        ],
    ),
    "cap": OpenCohort(
        "CAP Sleep Database",
        108,
        40.0,
        "ODC-By 1.0",
        "Terzano and others (2001), Sleep Medicine 2(6):537" + _AND_PHYSIONET,
        PHYSIONET,
        "capslpdb/1.0.0/",
        "SHA256SUMS.txt",
        _checksummed(
            r"(?P<night>(?P<person>(?P<group>[a-z]{1,8})\d{1,3}))\.edf",
            r"(?P<night>[a-z]{1,8}\d{1,3})\.txt",
            "cap-",
        ),
        [Manifest(MANIFEST, _CAP_LABELS), Manifest("ppg.csv", {"ppg": ["PLETH"]})],
    ),
    "ucddb": OpenCohort(
        "St. Vincent's University Hospital / University College Dublin Sleep Apnea Database",
        25,
        1.3,
        "PhysioNet open access",
        "doi:10.13026/C26C7D" + _AND_PHYSIONET,
        PHYSIONET,
        "ucddb/1.0.0/",
        "SHA256SUMS.txt",
        _checksummed(
            r"(?P<night>(?P<person>ucddb\d{3}))\.rec", r"(?P<night>ucddb\d{3})_stage\.txt"
        ),
        [
            Manifest(
                MANIFEST,
                {
                    "eeg": ["C4A1", "C3A2"],
                    "eog": ["Lefteye"],
                    "eog2": ["RightEye"],
                    "emg": ["EMG"],
                    "ecg": ["ECG"],
                },
            )
        ],
        coding="ucddb",
        caution="The bundled EEG models trained on 18 of these people and were chosen on six more.",
    ),
    "boas": OpenCohort(
        "Bitbrain Open Access Sleep",
        128,
        36.0,
        "CC0",
        "López-Larraz and others, OpenNeuro ds005555",
        OPENNEURO,
        "ds005555/",
        "participants.tsv",
        _boas_nights,
        [
            Manifest(
                MANIFEST,
                {
                    "eeg": ["PSG_C4", "PSG_C3", "PSG_F4", "PSG_F3"],
                    "eeg2": ["PSG_O2", "PSG_O1"],
                    "eog": ["PSG_EOGL", "PSG_EOG"],
                    "eog2": ["PSG_EOGR"],
                    "emg": ["PSG_EMG"],
                },
            ),
            # The headband's own events hold only automatic stages, so these manifests use the PSG's
            # scoring too.
            Manifest("headband.csv", {"eeg": ["HB_1"], "eeg2": ["HB_2"]}, recording=1),
            Manifest("ppg.csv", {"ppg": ["HB_PULSE"]}, recording=1),
        ],
        coding="aasm",
        stage_column="stage_hum",
        caution=(
            "Its host has no checksums, so each file is checked only by its size and by reading it."
        ),
    ),
}
