"""PhysioNet's WFDB records and their annotations, which the wfdb package reads for us."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from sleeprt.base.clock import NO_DATE
from sleeprt.base.errors import InputError, needing_extra
from sleeprt.base.limits import MAX_CHANNELS, MAX_DURATION_S, MAX_RATE_HZ
from sleeprt.sources.source import ArraySource, Channel, Groups, Input, Source, distinct

_PIECE_SAMPLES = 1_000_000  # of all channels together


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about its own use of pandas
            with needing_extra("wfdb", "Reading WFDB"):
                import wfdb
            yield wfdb
    except InputError:
        raise
    except Exception as error:  # a damaged file surfaces as any error of the parser's
        raise InputError(
            f"{path} is not whole, readable WFDB ({str(error) or type(error).__name__}). "
            "Copy the record again, with its .hea and .dat files side by side."
        ) from error


def _record_name(path: Path) -> str:
    """Absolute, so that wfdb cannot mistake it for a URL."""
    return str(path.absolute().with_suffix(""))


def _start(header: Any) -> datetime | None:
    return (
        None
        if header.base_time is None
        else datetime.combine(header.base_date or NO_DATE, header.base_time)
    )


class WfdbSource(Source):
    def __init__(self, path: Path) -> None:
        self.name, self._path = str(path), path
        with _reading(path) as wfdb:
            header = wfdb.rdheader(_record_name(path))
            if not isinstance(header, wfdb.Record) or not (header.sig_len and header.n_sig):
                raise InputError(
                    f"{path} has several segments, or no stated length. "
                    "Convert it to EDF with mit2edf."
                )
            self._n_frames, self.duration_s = header.sig_len, header.sig_len / header.fs
            rates_hz = [float(header.fs * count) for count in header.samps_per_frame]
            if (
                header.n_sig > MAX_CHANNELS
                or header.sig_len / header.fs > MAX_DURATION_S
                or max(rates_hz) > MAX_RATE_HZ
            ):
                raise InputError(
                    f"{path} claims over {MAX_CHANNELS} channels, 31 days or {MAX_RATE_HZ:g} Hz. "
                    "Check its header."
                )
            self._piece_frames = max(1, _PIECE_SAMPLES // sum(header.samps_per_frame))
            self.channels = distinct(
                map(Channel, (name or "" for name in header.sig_name), rates_hz, header.units)
            )
            self.start = _start(header)
        self._read(self._n_frames - 1)  # samples that are missing must be noticed now

    def _read(self, first: int) -> Any:
        with _reading(self._path) as wfdb:
            end = min(first + self._piece_frames, self._n_frames)
            return wfdb.rdrecord(
                _record_name(self._path), first, end, smooth_frames=False
            ).e_p_signal

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        for first in range(0, self._n_frames, self._piece_frames):
            yield from ArraySource(self.name, self.channels, self._read(first)).events(groups)


def read_wfdb_notes(path: Path) -> tuple[list[tuple[float, str]], datetime | None]:
    """An annotation file's texts with their onsets, and the start of its record."""
    with _reading(path) as wfdb:
        notes = wfdb.rdann(_record_name(path), path.suffix[1:])
        if not notes.fs:
            raise InputError(
                f"{path} counts samples, and states no rate. Put {path.stem}.hea beside it."
            )
        start = (
            _start(wfdb.rdheader(_record_name(path)))
            if path.with_suffix(".hea").is_file()
            else None
        )
        texts = (text.strip("\0 ") for text in notes.aux_note)
        return [
            (int(sample) / notes.fs, text)
            for sample, text in zip(notes.sample, texts, strict=True)
            if text
        ], start
