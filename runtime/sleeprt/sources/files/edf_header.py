"""The header and the annotations of EDF, EDF+ and BDF files, read leniently.

No library will do here: pyedflib refuses discontinuous, truncated and Latin-1 files, and edfio maps
or loads a file whole and does not place EDF+D records in time.
"""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from pathlib import Path

from sleeprt.base.clock import NO_DATE
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_CHANNELS, MAX_RECORD_BYTES
from sleeprt.base.text import open_bytes

log = logging.getLogger(__name__)

SIGNAL_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
# The equipment code of our recordings, whose lowest two values mark lost and NaN samples.
RECORDER = "sleeprt"
_ANNOTATIONS = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\x00]*)")


@dataclass(frozen=True)
class EdfSignal:
    label: str
    transducer: str
    unit: str
    physical: tuple[float, float]
    digital: tuple[float, float]
    n_samples: int  # in a record
    first_byte: int  # in a record

    @property
    def holds_annotations(self) -> bool:
        return self.label.upper() in ("EDF ANNOTATIONS", "BDF ANNOTATIONS")

    @property
    def gain(self) -> float:
        """NaN where the header gives no usable range."""
        steps, span = self.digital[1] - self.digital[0], self.physical[1] - self.physical[0]
        return (
            span / steps
            if steps and span and math.isfinite(span) and math.isfinite(steps)
            else math.nan
        )


@dataclass(frozen=True)
class EdfHeader:
    signals: list[EdfSignal]
    start: datetime | None
    record_s: float
    n_records: int
    record_bytes: int
    sample_bytes: int
    discontinuous: bool
    marks_loss: bool

    @property
    def header_bytes(self) -> int:
        return 256 * (len(self.signals) + 1)


def looks_like_edf(head: bytes) -> bool:
    return head.startswith(b"\xffBIOSEMI") or (
        head.startswith(b"0       ") and b"\n" not in head[:256]
    )


def _text(field: bytes) -> str:
    try:
        return field.decode().strip(" \0")
    except UnicodeDecodeError:
        return field.decode("latin-1").strip(" \0")


def _number(field: bytes) -> float:
    try:
        return float(_text(field).replace(",", "."))
    except ValueError:
        return math.nan


def _start(head: bytes) -> datetime | None:
    """A date that was zeroed or blanked leaves the time of day, which still places a scoring."""
    try:
        clock = time(int(head[176:178]), int(head[179:181]), int(head[182:184]))
    except ValueError:
        return None
    with suppress(ValueError):
        day, month, year = (int(head[at : at + 2].replace(b"yy", b"00")) for at in (168, 171, 174))
        full_year = re.match(rb"Startdate \d\d-\w\w\w-([12]\d{3})", head[88:168])
        year = int(full_year.group(1)) if full_year else year + (1900 if year >= 85 else 2000)
        return datetime.combine(date(year, month, day), clock)
    return None if clock == time() else datetime.combine(NO_DATE, clock)


def read_header(path: Path, *, quiet: bool = False) -> EdfHeader:
    def damaged(cause: str) -> InputError:
        return InputError(
            f"{path} is not a readable EDF or BDF file: {cause}. Export the recording again."
        )

    with open_bytes(path) as file:
        head = file.read(256)
        n_signals = _number(head[252:256])
        if not (n_signals.is_integer() and 1 <= n_signals <= MAX_CHANNELS):
            raise damaged(
                f"it claims {_text(head[252:256])!r} signals, and 1 to {MAX_CHANNELS} are allowed"
            )
        columns = [
            [file.read(width) for _ in range(int(n_signals))] for width in SIGNAL_FIELD_WIDTHS
        ]
        if len(columns[-1][-1]) < SIGNAL_FIELD_WIDTHS[-1]:
            raise damaged("it ends inside its header")
        data_bytes = -file.tell() + file.seek(0, 2)

    sample_bytes = 3 if head[0] == 0xFF else 2
    signals, record_bytes = [], 0
    for label, transducer, unit, low, high, least, most, _, count, _ in zip(*columns, strict=True):
        n_samples = _number(count)
        if not (n_samples.is_integer() and n_samples >= 0):
            raise damaged(f"{_text(label)!r} claims {_text(count)!r} samples in a record")
        ranges = (_number(low), _number(high)), (_number(least), _number(most))
        signals.append(
            EdfSignal(
                _text(label), _text(transducer), _text(unit), *ranges, int(n_samples), record_bytes
            )
        )
        record_bytes += int(n_samples) * sample_bytes
    if not 0 < record_bytes <= MAX_RECORD_BYTES:
        raise damaged(
            f"it claims records of {record_bytes} bytes, and up to {MAX_RECORD_BYTES} are allowed"
        )
    record_s = _number(head[244:252])
    if not (0 < record_s < math.inf or all(signal.holds_annotations for signal in signals)):
        raise damaged(f"it claims records of {_text(head[244:252])!r} s")

    claimed, n_records = _number(head[236:244]), data_bytes // record_bytes
    if claimed > n_records and not quiet:
        log.warning(
            "%s is cut short: reading the %d whole records that it holds, of %g",
            path,
            n_records,
            claimed,
        )
    elif 0 < claimed < n_records and not quiet:
        # A writer that crashed leaves a stale count; the samples after it are still the night's.
        log.warning(
            "%s holds %d records, more than the %g that it claims; reading all",
            path,
            n_records,
            claimed,
        )
    marks_loss = _text(head[88:168]).split()[4:5] == [RECORDER]
    discontinuous = head[192:197] in (b"EDF+D", b"BDF+D")
    return EdfHeader(
        signals,
        _start(head),
        record_s,
        n_records,
        record_bytes,
        sample_bytes,
        discontinuous,
        marks_loss,
    )


def parse_annotations(content: bytes) -> Iterator[tuple[float, float, list[str]]]:
    """Onset, duration and texts of each list.

    A record's first list gives that record's own onset.
    """
    for onset, duration, texts in _ANNOTATIONS.findall(content):
        yield (
            float(onset),
            float(duration or 0),
            [_text(text) for text in texts.split(b"\x14") if text],
        )


def read_annotations(path: Path, header: EdfHeader) -> Iterator[tuple[float, float, list[str]]]:
    holders = [signal for signal in header.signals if signal.holds_annotations]
    with open_bytes(path) as file:
        for record in range(header.n_records if holders else 0):
            for signal in holders:
                file.seek(header.header_bytes + record * header.record_bytes + signal.first_byte)
                yield from parse_annotations(file.read(signal.n_samples * header.sample_bytes))
