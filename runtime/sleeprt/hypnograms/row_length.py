"""How long a row lasts in a hypnogram that gives no times."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from sleeprt.base.errors import InputError
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.tables.titles import plain

log = logging.getLogger(__name__)

_AMOUNT = r"(?<!\d)(?<!\d[.,])(?P<amount>\d{1,6}(?:[.,]\d{1,9})?)"
_UNIT = r"(?:ms|min[a-z]*|s|se[ckg][a-z]*)\b"
_EPOCH = r"(?:epoch(?:en?)?|epoque|epoca)"
_LENGTH = r"(?:length|len|size|duration|duree|lange|dauer|duracion|durata|duracao|duur|lengte)"
_STATEMENTS = [
    re.compile(statement)
    for statement in (
        rf"(?:time base|{_EPOCH} ?{_LENGTH}"
        rf"|{_LENGTH}[a-z' ]{{1,9}}{_EPOCH}).{{0,14}}?{_AMOUNT}(?![\d:])(?: ?{_UNIT})?",
        rf"(?:^rate|{_EPOCH}s?(?: of| de| di| van)?)\W{{1,4}}{_AMOUNT} ?{_UNIT}",
        rf"{_AMOUNT}[ -]?{_UNIT}[ -](?:per )?{_EPOCH}",
        rf"(?:value|row|stage) per\W{{1,4}}(?:{_AMOUNT}(?: ?{_UNIT})?|{_UNIT})",
    )
]
# Common row lengths, each with its relative tolerance against the recording's length. 60 s must fit
# almost exactly, since a half-scored recording in 30 s rows looks the same.
_USUAL_ROWS_S = {1: 0.15, 2: 0.05, 4: 0.05, 5: 0.05, 10: 0.05, 15: 0.05, 20: 0.05, 60: 0.01}
_LONGEST_NIGHT_S = 86_400


@dataclass(frozen=True)
class RowLength:
    seconds: float = EPOCH_S
    told_by: Literal["file", "user", "nobody"] = "nobody"


def choose_row_length(name: object, notes: Sequence[str], given_s: float | None) -> RowLength:
    stated_s = 0.0
    if match := next(
        filter(None, (each.search(note) for note in map(plain, notes) for each in _STATEMENTS)),
        None,
    ):
        unit_s = (
            60
            if re.search(r"(?<![a-z])min", match[0])
            else 0.001
            if re.search(r"(?<![a-z])ms\b", match[0])
            else 1
        )
        stated_s = float((match["amount"] or "1").replace(",", ".")) * unit_s
    if given_s and stated_s and given_s != stated_s:
        log.warning("%s says that its rows last %g s; going by --row-seconds", name, stated_s)
    return (
        RowLength(given_s, "user")
        if given_s
        else RowLength(stated_s, "file")
        if stated_s
        else RowLength()
    )


def doubt_about_rows(name: str, scoring_s: float, recording_s: float, row: RowLength) -> str | None:
    """Refuses rows that plainly have another length than the one assumed."""
    if 0.75 < scoring_s / recording_s < 1.2 or abs(scoring_s - recording_s) <= 3 * EPOCH_S:
        return None
    n_rows = round(scoring_s / row.seconds)
    lengths = (
        f"{name} has {n_rows} rows and no times. At {row.seconds:g} s a row it lasts "
        f"{scoring_s / 60:g} min, and its recording {recording_s / 60:g} min"
    )
    fitting_s = min(_USUAL_ROWS_S, key=lambda row_s: abs(n_rows * row_s - recording_s))
    fits = abs(n_rows * fitting_s - recording_s) <= EPOCH_S + _USUAL_ROWS_S[fitting_s] * recording_s
    if row.told_by == "nobody" and fits:
        raise InputError(
            f"{lengths}, so its rows seem to be {fitting_s} s long. "
            f"Add --row-seconds {fitting_s}, or --row-seconds 30 if they are 30 s after all."
        )
    if row.told_by == "nobody" and scoring_s > max(_LONGEST_NIGHT_S, 2 * recording_s):
        raise InputError(
            f"{lengths}, so its rows seem to be shorter than 30 s. "
            "Give their length with --row-seconds."
        )
    return (
        f"{lengths}. "
        f"If its rows are not {row.seconds:g} s long, give their length with --row-seconds"
    )
