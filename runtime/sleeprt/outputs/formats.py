"""Results as lines of JSON or CSV, and what every display of them shares."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from sleeprt.base.errors import printable
from sleeprt.sleep.results import Epoch, Mark, TriggerChange

FORMATS = ("text", "jsonl", "csv")
# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = {"W": "#E69F00", "N1": "#F0E442", "N2": "#56B4E9", "N3": "#0072B2", "REM": "#CC79A7"}
COLOURS |= {"LIGHT": COLOURS["N2"], "DEEP": COLOURS["N3"], "NREM": COLOURS["N2"]}
HEAT = (
    "#10143c",
    "#1f4e9c",
    "#22a0a8",
    "#a9d654",
    "#fff3a8",
)  # a spectrogram's colours, from weak to strong


@dataclass(frozen=True)
class LineFormat:
    header: str
    line: Callable[[Epoch], str]
    change: Callable[[TriggerChange], str] | None = (
        None  # without it, an interim line tells of a change
    )
    mark: Callable[[Mark], str] = lambda _: ""


def answer_kind(epoch: Epoch) -> str:
    return "interim" if epoch.interim else "final" if epoch.final else "provisional"


def json_line(epoch: Epoch) -> str:
    return json.dumps(epoch.to_dict()) + "\n"


def csv_line(cells: Iterable[object]) -> str:
    """Text that a spreadsheet would run as a formula is marked as text."""
    cells = [printable(cell) if isinstance(cell, str) else cell for cell in cells]
    safe = [
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        else cell
        for cell in cells
    ]
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(safe)
    return line.getvalue()


def stacked(probabilities: Mapping[str, float], n_cells: int) -> list[str]:
    """The stage that each of `n_cells` equal cells of a hypnodensity bar shows."""
    cells: list[str] = []
    total = 0.0
    for name, probability in probabilities.items():
        total += probability
        cells += [name] * (round(total * n_cells) - len(cells))
    return cells


def line_format(name: str, classes: Sequence[str], *, with_heart_rate: bool = False) -> LineFormat:
    """`name` is `jsonl` or `csv`. The format `text` is in `terminal.py`."""

    def csv_row(epoch: Epoch) -> str:
        shares = [epoch.probabilities and epoch.probabilities[name] for name in classes]
        flags = [
            json.dumps(epoch.final),
            epoch.quality,
            epoch.latency_ms,
            epoch.reason,
            json.dumps(epoch.interim),
            "+".join(epoch.triggers),
            *[epoch.heart_rate_bpm] * with_heart_rate,
        ]
        return csv_line(
            [
                epoch.index,
                epoch.onset_s,
                epoch.time and epoch.time.isoformat(),
                epoch.stage,
                *shares,
                *flags,
            ]
        )

    if name == "csv":
        titles = [
            "epoch",
            "onset_s",
            "time",
            "stage",
            *classes,
            "final",
            "quality",
            "latency_ms",
            "reason",
            "interim",
            "triggers",
            *["heart_rate_bpm"] * with_heart_rate,
        ]
        return LineFormat(csv_line(titles), csv_row)
    return LineFormat("", json_line)
