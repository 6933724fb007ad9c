"""The hypnodensity, growing in the terminal."""

from collections.abc import Sequence

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from sleeprt.outputs import COLOURS, Output, clock_text, stacked
from sleeprt.sleep import STAGES, Epoch
from sleeprt.staging import Event

_ROWS = 12
_TOP_DOWN = ("W", "REM", "N1", "N2", "N3")
_MARGIN = 5


class TerminalPlot(Output):
    """A live hypnodensity, or a hypnogram if there is no colour.

    Without a terminal, it is printed once at the end.
    """

    title = "the terminal plot"

    def __init__(self, heading: str, n_epochs: int) -> None:
        self._heading, self._n_epochs = heading, n_epochs
        self.epochs: dict[int, Epoch] = {}
        self._console = Console()
        self._live = Live(console=self._console, get_renderable=self._picture, refresh_per_second=5)

    def write(self, events: Sequence[Event]) -> None:
        answers = {event.index: event for event in events if isinstance(event, Epoch)}
        self.epochs = self.epochs | answers  # a new one, since the plot reads from its own thread
        if answers and self._console.is_terminal:
            self._live.start()

    def close(self) -> None:
        if self._console.is_terminal:
            self._live.stop()
        else:
            self._console.print(self._picture())

    def _picture(self) -> Group:
        console, epochs = self._console, list(self.epochs.values())
        per_column = -(-self._n_epochs // max(10, console.width - 1 - _MARGIN))
        columns = [
            _mean_shares(epochs[first : first + per_column])
            for first in range(0, len(epochs), per_column)
        ]
        in_colour = (
            console.color_system and not console.no_color and console.encoding.startswith("utf")
        )
        *rows, key = _hypnodensity(columns) if in_colour else _hypnogram(columns)
        if epochs:
            newest = epochs[-1]
            key.append(
                f"  {clock_text(newest.onset_s + 30)}  now: {newest.stage or '-':3}  "
                f"{newest.latency_ms:.1f} ms"
            )
        return Group(Text(self._heading, "bold"), *rows, key)


def _mean_shares(epochs: list[Epoch]) -> dict[str, float]:
    shares = [list(epoch.probabilities.values()) for epoch in epochs if epoch.probabilities]
    return dict(zip(STAGES, np.mean(shares, axis=0), strict=True)) if shares else {}


def _hypnodensity(columns: list[dict[str, float]]) -> list[Text]:
    """The plot's rows, and then its legend."""
    stacks = [stacked(shares, _ROWS) for shares in columns]
    rows = [
        Text.assemble(
            *(("█", COLOURS[stack[row]]) if row < len(stack) else " " for stack in stacks)
        )
        for row in reversed(range(_ROWS))
    ]
    return [
        *rows,
        Text.assemble(
            *(part for stage in STAGES for part in (("█", COLOURS[stage]), f" {stage}  "))
        ),
    ]


def _hypnogram(columns: list[dict[str, float]]) -> list[Text]:
    stages = [max(shares, key=shares.__getitem__, default="") for shares in columns]
    rows = [
        f"{row:>3} |" + "".join("#" if stage == row else " " for stage in stages)
        for row in _TOP_DOWN
    ]
    return [*(Text(row.rstrip()) for row in rows), Text("    +" + "-" * len(stages)), Text("   ")]
