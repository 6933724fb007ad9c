"""BrainVision, EEGLAB, FIF and GDF recordings, which MNE reads for us a piece at a time."""

import io
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from sleeprt.base.errors import InputError, how_to_install, needing_extra
from sleeprt.base.limits import MAX_CHANNELS, MAX_DURATION_S, MAX_RATE_HZ
from sleeprt.base.text import read_text
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.source import Block, Channel, Groups, Input, Source, distinct

log = logging.getLogger(__name__)

_FORMATS = {
    ".vhdr": "BrainVision",
    ".set": "EEGLAB",
    ".fif": "FIF",
    ".fif.gz": "FIF",
    ".gdf": "GDF",
}
_SIGNATURES = {
    ".vhdr": rb"(\xef\xbb\xbf)?Brain ?Vision[ \w-]* Header File",
    ".fif": rb"\0\0\0\x64\0\0\0\x1f",
    ".gdf": rb"GDF \d\.\d",
}
_HEADER_SUFFIXES = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_VOLTAGE_KINDS = ("eeg", "eog", "emg", "ecg")
_PIECE_SAMPLES = 4_000_000  # of all channels together


def mne_format(path: Path, head: bytes) -> str | None:
    """MNE goes by a file's name, so one that has lost its suffix must get it back."""
    known = next(
        (name for suffix, name in _FORMATS.items() if path.name.lower().endswith(suffix)), None
    )
    suffix = next(
        (suffix for suffix, signature in _SIGNATURES.items() if re.match(signature, head)), None
    )
    if suffix and (known != _FORMATS[suffix] or (suffix == ".vhdr" and path.suffix != suffix)):
        raise InputError(f"{path} is a {_FORMATS[suffix]} file. Rename it to end in {suffix}.")
    return known


def header_of(path: Path, head: bytes) -> Path:
    """The file to open, where the one given holds only a recording's samples or markers."""
    suffix = _HEADER_SUFFIXES.get(path.suffix.lower())
    if suffix is None:
        return path
    headers = sorted(
        file for file in path.parent.iterdir() if file.suffix.lower() == suffix and file.is_file()
    )
    own = [file for file in headers if file.stem == path.stem] or [
        file for file in headers if suffix == ".vhdr" and path.name in _named_files(file).values()
    ]
    if own:
        log.info("%s: opening its header, %s", path, own[0].name)
        return own[0]
    if path.suffix.lower() == ".dat" or (
        path.suffix.lower() == ".eeg" and head.isascii() and b"\0" not in head
    ):
        return path  # text tables use these suffixes too
    raise InputError(
        f"{path} cannot be read without its {_FORMATS[suffix]} header. Put {path.stem}{suffix} "
        "beside it, and give that. If it has none, export the recording as EDF."
    )


def _named_files(header: Path) -> dict[str, str]:
    return dict(
        re.findall(r"^(DataFile|MarkerFile) *= *(.*?)\s*$", read_text(header), re.MULTILINE)
    )


def _refuse_lost_samples(header: Path) -> None:
    """A BrainVision header names its samples' file, so renaming breaks the link."""
    name = _named_files(header).get("DataFile", "")
    if (
        name
        and name not in (file.name for file in header.parent.iterdir())
        and not (header.parent / name).is_file()
    ):
        renamed = header.with_suffix(".eeg")
        rewrite = f"In the header, write DataFile={renamed.name} and MarkerFile={header.stem}.vmrk"
        fix = rewrite if renamed.exists() else "Put that file beside it"
        raise InputError(
            f"{header} says that its samples are in {name!r}, which is not there. {fix}."
        )


def _restarts(header: Path, rate_hz: float) -> list[tuple[float, datetime]]:
    """Where a BrainVision recording went on after a pause, and at what time.

    MNE drops those times.
    """
    markers = header.parent / _named_files(header).get("MarkerFile", "")
    if not markers.is_file():
        return []
    restarts = []
    for sample, digits in re.findall(
        r"=New Segment,[^,]*,(\d{1,15}),\d*,\d*,(\d{20})", read_text(markers)
    ):
        with suppress(ValueError):  # an anonymised date
            if int(sample) > 1:
                restarts.append(
                    ((int(sample) - 1) / rate_hz, datetime.strptime(digits, "%Y%m%d%H%M%S%f"))
                )
    return restarts


class MneSource(Source):
    def __init__(self, path: Path, format_name: str) -> None:
        self.name, self._format = str(path), format_name
        with needing_extra("mne", f"Reading {format_name}"):
            import mne
        if format_name == "BrainVision":
            _refuse_lost_samples(path)
        with self._reading():
            self._raw = raw = getattr(mne.io, f"read_raw_{format_name.lower()}")(
                path, verbose="warning"
            )
            rate_hz, kinds = float(raw.info["sfreq"]), raw.get_channel_types()
            if not (
                0 < rate_hz <= MAX_RATE_HZ
                and len(kinds) <= MAX_CHANNELS
                and raw.n_times / rate_hz <= MAX_DURATION_S
            ):
                raise InputError(
                    f"{path} claims {len(kinds)} channels and {raw.n_times} samples at "
                    f"{rate_hz:g} Hz; the limits are {MAX_CHANNELS} channels, 31 days and "
                    f"{MAX_RATE_HZ:g} Hz. Check it, or export a part."
                )
            if raw.n_times:  # samples that are missing must be noticed now, not at dawn
                raw.get_data([0], raw.n_times - 1, verbose="warning")
            self.start = _start(raw, format_name)
        self.channels = distinct(
            Channel(
                label,
                rate_hz,
                "uV" if kind in _VOLTAGE_KINDS else "",
                kind if kind in _VOLTAGE_KINDS else "",
                passed_over="marked bad" if label in raw.info["bads"] else "",
            )
            for label, kind in zip(raw.ch_names, kinds, strict=True)
        )
        self.duration_s = int(raw.n_times) / rate_hz
        cuts_s = [
            onset_s - raw.first_time
            for onset_s, text in zip(
                raw.annotations.onset, raw.annotations.description, strict=True
            )
            if re.match(r"New Segment|(EDGE )?boundary", text)
            and 1 < onset_s - raw.first_time < self.duration_s - 1
        ]
        self._restarts = (
            _restarts(path, rate_hz) if format_name == "BrainVision" and self.start else []
        )
        if cuts_s:
            outcome = "so clock times after that are early"
            if len(self._restarts) >= len(cuts_s):
                outcome = "each part with its own clock time"
            told = (
                "%s was paused or cut %d time(s), first at %.0f s; "
                "staging its samples end to end, %s"
            )
            log.warning(told, path, len(cuts_s), cuts_s[0], outcome)

    def time_at(self, at_s: float) -> datetime | None:
        """Scorers count a paused recording's samples end to end, so only the time of day shows the
        pause.
        """
        for from_s, moment in reversed(self._restarts):
            if from_s <= at_s:
                return moment + timedelta(seconds=at_s - from_s)
        return super().time_at(at_s)

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        n_rows = max(
            1, min(round(EPOCH_S * self.channels[0].rate_hz), _PIECE_SAMPLES // len(self.channels))
        )
        for first in range(0, self._raw.n_times, n_rows):
            for columns in groups:
                with self._reading():
                    piece = self._raw.get_data(
                        list(columns), first, first + n_rows, verbose="warning"
                    )
                yield Block(
                    columns, piece.T * [1e6 if self.channels[at].unit else 1.0 for at in columns]
                )  # from volts

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """MNE warns of much that does not bear on staging, such as the file's name and the
        electrodes' positions.
        """
        with (
            warnings.catch_warnings(record=True) as caught,
            redirect_stdout(io.StringIO()),
        ):  # its log is on stdout
            warnings.simplefilter("always")
            try:
                yield
            except InputError:
                raise
            except Exception as error:  # a damaged file surfaces as any error of the parser's
                raise self._refusal(error) from error
        if any("Invalid tag" in str(warning.message) for warning in caught):
            log.warning("%s is cut short: reading the samples that it holds", self.name)

    def _refusal(self, error: Exception) -> InputError:
        if re.search(r"number of trials|No raw data", str(error)):
            return InputError(
                f"{self.name} holds no continuous signal. "
                "Give the recording, before any cutting into trials."
            )
        if isinstance(error, FileNotFoundError) and self._format == "EEGLAB":
            return InputError(
                f"{self.name} holds no samples itself. Put {Path(self.name).stem}.fdt beside it."
            )
        if re.search(r"HDF|v7\.3", str(error)) and isinstance(error, NotImplementedError):
            return InputError(f"{self.name} needs pymatreader. {how_to_install('mne')}")
        return InputError(
            f"{self.name} is not a whole, readable {self._format} recording "
            f"({str(error) or type(error).__name__}). Copy all its files again, or export it as "
            "EDF."
        )


def _start(raw: Any, format_name: str) -> datetime | None:
    """MNE calls every clock UTC, but only FIF's is. The others are local time."""
    if raw.info["meas_date"] is None:
        return None
    start: datetime = raw.info["meas_date"] + timedelta(seconds=raw.first_time)
    return start if format_name == "FIF" else start.replace(tzinfo=None)
