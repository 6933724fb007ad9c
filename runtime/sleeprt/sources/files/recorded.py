"""Read what `--record` wrote: `signal.edf`, and the continuation files begun when a channel's range
changed.

Files may overlap. Each sample is then in one of them, and marked as lost in the others.
"""

import re
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.errors import InputError
from sleeprt.base.text import open_bytes
from sleeprt.sources.files.edf_header import read_header

FROM_RECORD = "from_record="  # in the header's recording field


def part_path(first_file: Path, number: int) -> Path:
    return (
        first_file if number == 1 else first_file.with_name(f"{first_file.stem}-{number:03d}.bdf")
    )


def from_bytes(content: Ints, sample_bytes: int) -> Ints:
    """Little-endian samples of 2 or 3 bytes."""
    content = np.ascontiguousarray(content).ravel()
    if sample_bytes == 2:
        return content.view("<i2")
    wide = np.zeros((len(content) // 3, 4), np.uint8)
    wide[:, 1:] = content.reshape(-1, 3)
    digital: Ints = wide.view("<i4").ravel() >> 8
    return digital


class Part:
    """One file.

    Rows of its tables are records, counted from the night's first; the columns are their samples.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.header = path, read_header(path, quiet=True)
        with open_bytes(path) as file:
            stated = re.search(rf" {FROM_RECORD}(\d{{1,8}})".encode(), file.read(168)[88:])
        self.first = int(stated[1]) if stated else 0
        self.end = self.first + self.header.n_records
        self.lost_mark = -(
            1 << 8 * self.header.sample_bytes - 1
        )  # this plus 1 marks a non-finite sample
        self.signals = [signal for signal in self.header.signals if not signal.holds_annotations]
        self.counts = [signal.n_samples for signal in self.signals]
        self.edges = [0, *accumulate(self.counts)]

    # These have a value for each sample of a record. They are not kept, since a night can have many
    # files.

    @property
    def least(self) -> Floats:
        return np.repeat([float(signal.digital[0]) for signal in self.signals], self.counts)

    @property
    def step(self) -> Floats:
        return np.repeat([signal.gain for signal in self.signals], self.counts)

    @property
    def low(self) -> Floats:
        return np.repeat([signal.physical[0] for signal in self.signals], self.counts)

    @property
    def _cells(self) -> Ints:
        starts = [signal.first_byte // self.header.sample_bytes for signal in self.signals]
        return np.concatenate(
            [np.arange(at, at + count) for at, count in zip(starts, self.counts, strict=True)]
        )

    def digital(self, first: int, end: int) -> Ints:
        """Records that the file lacks come back as lost."""
        table = np.full((end - first, self.edges[-1]), self.lost_mark, np.int32)
        start, stop = max(first, self.first), min(end, self.end)
        if stop > start:
            header = self.header
            offset = header.header_bytes + header.record_bytes * (start - self.first)
            content = np.fromfile(
                self.path, np.uint8, (stop - start) * header.record_bytes, offset=offset
            )
            records = from_bytes(content, header.sample_bytes).reshape(stop - start, -1)
            table[start - first : stop - first] = records[:, self._cells]
        return table


def parts_of(first_file: Path) -> list[Part]:
    name = re.compile(rf"{re.escape(first_file.stem)}-\d{{3,}}\.bdf")
    further = sorted(
        (path for path in first_file.parent.iterdir() if name.fullmatch(path.name)), key=_in_order
    )
    parts = [Part(path) for path in (first_file, *further)]
    for number, part in enumerate(parts, start=1):
        if part.path != part_path(first_file, number):
            raise InputError(
                f"{part_path(first_file, number)} is missing from its recording. "
                "Copy the whole folder."
            )
        if part.counts != parts[0].counts:
            raise InputError(
                f"{part.path} has other channels than {first_file}. Move it out of that folder."
            )
    return parts


def _in_order(path: Path) -> tuple[int, str]:
    return len(path.name), path.name


def read_records(parts: Sequence[Part], first: int, end: int) -> tuple[Floats, Mask]:
    """The values, and the mask of those that never arrived."""
    values = np.full((end - first, parts[0].edges[-1]), np.nan)
    lost = np.ones(values.shape, bool)
    for part in (part for part in parts if part.first < end and first < part.end):
        digital = part.digital(first, end)
        with np.errstate(
            over="ignore", invalid="ignore"
        ):  # an absurd range gives samples that are not finite
            np.copyto(
                values,
                (digital - part.least) * part.step + part.low,
                where=digital > part.lost_mark + 1,
            )
        lost &= digital == part.lost_mark
    return values, lost
