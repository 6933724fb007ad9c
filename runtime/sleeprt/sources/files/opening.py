"""Open a recording with the reader that its content calls for."""

from collections.abc import Mapping
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_RATE_HZ
from sleeprt.base.text import open_bytes
from sleeprt.sources.files.edf_header import looks_like_edf
from sleeprt.sources.source import Source
from sleeprt.sources.streams import Ranker

RECORDED_SIGNAL = "signal.edf"
ZMAX_EEG = "EEG L.edf"


def check_rate(rate_hz: float | None) -> None:
    if rate_hz is not None and not 0 < rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"--rate is {rate_hz:g}; give the sampling rate in Hz, up to {MAX_RATE_HZ:g}."
        )


def open_recording(
    spec: str | Path,
    *,
    rate_hz: float | None = None,
    rank: Ranker = lambda _: (0, 0),
    named: Mapping[str, str] | None = None,
) -> Source:
    """A file, told by its content; an Empatica, ZMax or run folder; or `FILE.xdf:STREAM`.

    `named` holds the roles that the user filled. They tell what a table's columns of unknown titles
    hold.
    """
    from sleeprt.sources.files.edf import EdfSource

    check_rate(rate_hz)
    path, stream = Path(spec), ""
    if not path.exists() and (cut := str(spec).lower().find(".xdf:")) >= 0:
        path, stream = Path(str(spec)[: cut + 4]), str(spec)[cut + 5 :]
    if path.is_dir() and (path / ZMAX_EEG).exists():
        from sleeprt.sources.files.zmax import ZmaxSource

        _refuse_rate(path, rate_hz)
        return ZmaxSource(path)
    if path.is_dir():
        from sleeprt.sources.files.devices.empatica import main_file

        inside = {file.name.lower(): file for file in path.iterdir() if file.is_file()}
        sizes = {name: file.stat().st_size for name, file in inside.items()}
        if not (main := RECORDED_SIGNAL if RECORDED_SIGNAL in inside else main_file(sizes)):
            raise InputError(
                f"{path} is a folder with no BVP.csv, IBI.csv, {ZMAX_EEG} or {RECORDED_SIGNAL}. "
                "Give a recording's file."
            )
        path = inside[main]
    with open_bytes(path) as file:
        if not file.seekable():
            raise InputError(
                f"{path} is a pipe or a device. Save the recording to a file, or send it over LSL."
            )
        head = file.read(256)
    if looks_like_edf(head) or path.suffix.lower() in (".edf", ".bdf"):
        _refuse_rate(path, rate_hz)
        return EdfSource(path)
    if head.startswith(b"XDF:"):
        from sleeprt.sources.files.xdf import open_xdf

        return open_xdf(path, stream, rate_hz, rank, named)
    if path.suffix in (".hea", ".dat") and path.with_suffix(".hea").exists():
        from sleeprt.sources.files.through_wfdb import WfdbSource

        _refuse_rate(path, rate_hz)
        return WfdbSource(path)
    from sleeprt.sources.files.through_mne import MneSource, header_of, mne_format

    if (header := header_of(path, head)) != path:
        return open_recording(header, rate_hz=rate_hz)
    if format_name := mne_format(path, head):
        _refuse_rate(path, rate_hz)
        return MneSource(path, format_name)
    from sleeprt.sources.files.text_files import open_text, open_zip

    return (open_zip if head.startswith(b"PK\x03\x04") else open_text)(path, rate_hz, named or {})


def _refuse_rate(path: Path, rate_hz: float | None) -> None:
    if rate_hz is not None:
        raise InputError(f"{path} states its own rates. Leave out --rate.")
