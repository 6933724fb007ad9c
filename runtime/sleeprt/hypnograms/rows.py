"""The rows of a hypnogram in any format, and the flags that say how to read them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from sleeprt.base.errors import InputError
from sleeprt.hypnograms.stage_names import Coding, code_of, decode, stage_of_name
from sleeprt.tables.titles import key_of

log = logging.getLogger(__name__)

_MOST_CHARS_QUOTED = 60


@dataclass(frozen=True, eq=False)
class Row:
    place: str  # such as "line 3"
    label: str
    onset_s: float = 0.0  # NaN for an event whose time cannot be read
    duration_s: float = 0.0  # 0 if the file gives none
    is_stage: bool | None = None  # if the file says

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s

    @property
    def middle_s(self) -> float:
        return self.onset_s + self.duration_s / 2


@dataclass(frozen=True)
class Flags:
    coding: Coding | None = None
    column: str | None = None
    row_s: float | None = None

    def column_among(self, name: object, titles: Sequence[str]) -> int | None:
        """The index of the column that --stage-column names, by its title or as `column 2`; None
        without that flag.
        """
        if not self.column:
            return None
        for at, title in enumerate(titles):
            if key_of(self.column) in (key_of(title) or None, f"column{at + 1}"):
                return at
        fix = (
            f"Give one of {', '.join(names_of(titles))}"
            if titles
            else "It holds one scoring, so leave the flag out"
        )
        raise InputError(f"{name} has no {quoted(self.column)} for --stage-column. {fix}.")

    def coding_over(self, name: object, legend: Coding | None) -> Coding | None:
        if (
            legend
            and self.coding
            and any(self.coding.get(code, stage) != stage for code, stage in legend.items())
        ):
            log.warning(
                "%s: going by --coding, which differs from the file's legend; "
                "omit it to use the legend",
                name,
            )
            return self.coding
        return {**(legend or {}), **(self.coding or {})} or None


def quoted(text: str) -> str:
    return repr(text[:_MOST_CHARS_QUOTED])


def names_of(titles: Sequence[str]) -> list[str]:
    return [
        quoted(t if t and titles.count(t) == 1 else f"column {at + 1}")
        for at, t in enumerate(titles)
    ]


def counted(rows: Sequence[Row]) -> str:
    first = f"{quoted(rows[0].label)} ({rows[0].place})"
    return f"1 row, {first}" if len(rows) == 1 else f"{len(rows)} rows, the first {first}"


def stages_of(name: str, rows: Sequence[Row], coding: Coding | None) -> list[int]:
    """Each row's stage. Refuses a label that is not understood."""
    codes = {label: code_of(label) for label in dict.fromkeys(row.label for row in rows)}
    named = {label: stage for label in codes if (stage := stage_of_name(label, coding)) is not None}
    if unknown := [row for row in rows if row.label not in named and codes[row.label] is None]:
        raise InputError(
            f"{name} has stages that are not understood: {counted(unknown)}. Correct the file, or "
            f"say what each name means, as in --coding {quoted(unknown[0].label + '=STAGE')}. The "
            "stages are W, N1, N2, N3, REM, LIGHT, DEEP, NREM, and ? for unscored."
        )
    stages = named | {
        label: decode(code, coding, name) for label, code in codes.items() if code is not None
    }
    if strays := [row for row in rows if codes[row.label] not in (None, -1, *(coding or ()))]:
        log.warning(
            "%s has codes that the coding lacks, taken as unscored: %s", name, counted(strays)
        )
    return [stages[row.label] for row in rows]
