"""An EDF+ or BDF+ file that is valid after every write. A sample, once in it, is never written
again.

pyedflib buffers its records, completes the header only on closing, and cannot append after a crash.
"""

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.clock import NO_DATE
from sleeprt.base.files import replacing
from sleeprt.sources.files.edf_header import RECORDER, SIGNAL_FIELD_WIDTHS
from sleeprt.sources.files.recorded import FROM_RECORD, Part
from sleeprt.sources.source import Channel

_NOTE_BYTES = 48
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_SHORT_UNITS = {"microvolts": "uV", "millivolts": "mV", "volts": "V"}
_RECORDS_AT_ONCE = 600


def n_steps(sample_bytes: int) -> int:
    """Quantisation steps in a range.

    The two lowest digital values mark lost and non-finite samples.
    """
    return (1 << 8 * sample_bytes) - 3


def _in_eight_chars(value: float) -> str:
    spellings = [f"{value:.{digits}f}" for digits in range(6, -1, -1)] + [
        f"{value:.{d}e}" for d in (2, 1, 0)
    ]
    return min(
        (text for text in spellings if len(text) <= 8), key=lambda text: abs(float(text) - value)
    )


@dataclass(frozen=True)
class Range:
    low: float
    high: float

    @staticmethod
    def around(centre: float, half_width: float) -> "Range":
        """Roughly this range, in numbers that the header's eight characters can hold."""
        while (
            low := float(_in_eight_chars(centre - half_width))
        ) > centre - half_width / 2 or low >= centre:
            half_width *= 2
        while (
            high := float(_in_eight_chars(centre + half_width))
        ) < centre + half_width / 2 or high <= centre:
            half_width *= 2
        return Range(low, high)


def header_field(text: str, width: int) -> bytes:
    plain = unicodedata.normalize("NFKD", text.replace("µ", "u").replace("μ", "u"))
    letters = (c if " " <= c <= "~" else "?" for c in plain if not unicodedata.combining(c))
    return "".join(letters)[:width].ljust(width).encode()


def create_part(
    path: Path,
    channels: Sequence[Channel],
    ranges: Sequence[Range],
    start: datetime | None,
    first_record: int,
) -> Part:
    """Create a file with one record of lost samples.

    Records last 1 s, so a rate is also a count per record.
    """
    kind, sample_bytes = ("BDF", 3) if path.suffix == ".bdf" else ("EDF", 2)
    most = (1 << 8 * sample_bytes - 1) - 1
    began = (start or datetime.combine(NO_DATE, datetime.min.time())) + timedelta(
        seconds=first_record
    )
    date = f"{began.day:02d}-{_MONTHS[began.month - 1]}-{began.year}" if start else "X"
    names = [(c.label, c.kind, _SHORT_UNITS.get(c.unit.lower(), c.unit)) for c in channels]
    rows = [
        (
            *name,
            _in_eight_chars(r.low),
            _in_eight_chars(r.high),
            1 - most,
            most,
            "",
            int(c.rate_hz),
            "",
        )
        for name, c, r in zip(names, channels, ranges, strict=True)
    ]
    rows.append(
        (
            f"{kind} Annotations",
            "",
            "",
            "-1",
            "1",
            -1 - most,
            most,
            "",
            _NOTE_BYTES // sample_bytes,
            "",
        )
    )
    fields = [
        ("X X X X", 80),
        (
            f"Startdate {date} X X {RECORDER}"
            + (f" {FROM_RECORD}{first_record}" if first_record else ""),
            80,
        ),
        (f"{began:%d.%m.%y%H.%M.%S}", 16),
        (256 * (len(rows) + 1), 8),
        (f"{kind}+C", 44),
        (1, 8),
        (1, 8),
        (len(rows), 4),
        *((row[at], width) for at, width in enumerate(SIGNAL_FIELD_WIDTHS) for row in rows),
    ]
    with replacing(path) as file:
        file.write(b"\xffBIOSEMI" if kind == "BDF" else b"0       ")
        file.write(b"".join(header_field(str(value), width) for value, width in fields))
        file.write(
            _records(
                np.full((1, sum(int(c.rate_hz) for c in channels)), -1 - most), 0, sample_bytes, 1
            )
        )
    return Part(path)


def write_records(part: Part, first: int, values: Floats, wanted: Mask, *, sync: bool) -> None:
    """The `wanted` values go where the file has none yet. Those out of its range are clipped."""
    for at in range(part.end, first, _RECORDS_AT_ONCE):  # an outage, or a crash, left a hole
        _write(part, at, part.digital(at, min(at + _RECORDS_AT_ONCE, first)), sync=False)
    steps = np.rint(
        (np.nan_to_num(values, posinf=0, neginf=0).clip(-1e200, 1e200) - part.low) / part.step
    )
    digital = steps.clip(0, n_steps(part.header.sample_bytes)) + part.least
    table = part.digital(first, first + len(values))
    empty = wanted & (table == part.lost_mark)
    if empty.any() or first + len(values) > part.end:
        table[empty] = np.where(np.isfinite(values), digital, part.lost_mark + 1)[empty]
        _write(part, first, table, sync=sync)


def _records(table: Ints, first_onset_s: int, sample_bytes: int, n_first_channel: int) -> bytes:
    samples = table.astype("<i4").view(np.uint8).reshape(len(table), -1, 4)[..., :sample_bytes]
    has_gap = (table[:, :n_first_channel] == -(1 << 8 * sample_bytes - 1)).any(axis=1)
    notes = (
        f"+{at_s}\x14\x14\0" + (f"+{at_s}\x151\x14BAD_gap\x14\0" if gap else "")
        for at_s, gap in enumerate(has_gap, start=first_onset_s)
    )
    pairs = zip(samples, notes, strict=True)
    return b"".join(
        record.tobytes() + note.encode().ljust(_NOTE_BYTES, b"\0") for record, note in pairs
    )


def _write(part: Part, first: int, table: Ints, *, sync: bool) -> None:
    header, end = part.header, max(part.end, first + len(table))
    content = memoryview(_records(table, first - part.first, header.sample_bytes, part.counts[0]))
    with part.path.open("r+b", buffering=0) as file:
        try:
            file.seek(header.header_bytes + header.record_bytes * (first - part.first))
            while content:
                content = content[file.write(content) :]
        except OSError:  # half a record would make other readers refuse the file
            file.truncate(header.header_bytes + header.record_bytes * (part.end - part.first))
            raise
        file.seek(236)  # the header's record count is updated last, so it never claims too many
        file.write(header_field(str(end - part.first), 8))
        part.end = end
        if sync:
            os.fsync(file.fileno())
