"""The rows that show a night on one time axis.

The report's page and its picture are made of these.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from sleeprt.analysis.report.findings import faults_by_lead, runs_of
from sleeprt.analysis.report.from_signal import Spectrogram
from sleeprt.base.clock import local_time
from sleeprt.conditioning.spectrum import range_of
from sleeprt.nights.night import Night
from sleeprt.outputs.formats import COLOURS, HEAT
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S

TRIGGER_COLOUR = "#009e73"
FAULT_COLOUR = "#d55e00"
CUE_COLOUR = "#8c510a"
MARK_COLOUR = "#7b52d6"
HEART_COLOUR = "#b2182b"
_GRID_COLOUR = "#e2e5e9"
_STRIP_HEIGHT = 0.8
_TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 10_080)


@dataclass(frozen=True)
class Row:
    title: str
    draw: Callable[[Axes], None]  # with seconds from the first sample along x
    height: float  # in lines of text
    labels: Sequence[str] = ()  # of the y axis, from the top
    are_labels_at_ends: bool = False  # or else each is in the middle of its band
    caption: str = ""  # stands above it


def night_rows(night: Night, spectrogram: Spectrogram | None) -> list[Row]:
    tall = 6.5 if night.scorer or night.cue_rules else 8.5  # to stay on one sheet
    first = night.epochs[0].index
    rows = []
    if night.scorer:
        names = night.scorer.epoch_names(night.start)
        theirs = [
            names[epoch.index] if epoch.index < len(names) else None for epoch in night.epochs
        ]
        rows.append(
            hypnogram_row(theirs, CLASS_NAMES[night.scorer.n_classes], first, tall, "the scorer")
        )
    ours = [epoch.stage for epoch in night.epochs]
    rows.append(
        hypnogram_row(ours, night.classes, first, tall, "the model" if night.scorer else "")
    )
    if night.by_model:
        rows.append(
            Row(
                "Hypnodensity",
                partial(_hypnodensity, night),
                tall - 2.5,
                ("100 %", "prob.", "0 %"),
                True,
            )
        )
    if spectrogram:
        labels = [f"{spectrogram.top_hz * fifths / 5:g} Hz" for fifths in range(5, -1, -1)]
        rows.append(
            Row("Spectrogram", partial(_spectrogram, night, spectrogram), tall, labels, True)
        )
    if night.has_heart_rate:
        rows.append(_heart_rate_row(night, tall - 2.5))

    for label, faults in faults_by_lead(night).items():
        runs = list(runs_of(night, lambda epoch: faults.get(epoch.index, "unjudged")))  # noqa: B023  used at once
        spans_s = {
            "#ffffff": [(from_s, to_s) for fault, from_s, to_s in runs if fault == "unjudged"],
            FAULT_COLOUR: [
                (from_s, to_s) for fault, from_s, to_s in runs if fault not in (None, "unjudged")
            ],
        }
        rows.append(_strip(re.sub(r"^E[EOM]G (?=.)", "", label), partial(_bars, spans_s)))
    for name in night.rules:
        rows.append(_strip(name, partial(_bars, {TRIGGER_COLOUR: night.times_on_s(name)})))
    for rule in night.cue_rules:
        times_s = [outcome.cue.at_s for outcome in night.given(rule.name)]
        rows.append(_strip(rule.name, partial(_lines, times_s, CUE_COLOUR, 1)))
    if night.marks:
        rows.append(
            _strip("marks", partial(_lines, [mark.at_s for mark in night.marks], MARK_COLOUR, 3))
        )
    return rows


def ticks_s(night: Night) -> list[float]:
    """At most nine, on round clock times."""
    first_s, last_s = night.span_s
    minutes = (last_s - first_s) / 60
    step_s = 60 * next((step for step in _TICK_MINUTES if minutes / step <= 9), _TICK_MINUTES[-1])
    start = night.start and local_time(night.start)
    since_midnight_s = start.hour * 3600 + start.minute * 60 + start.second if start else 0
    first_tick_s = first_s + (-first_s - since_midnight_s) % step_s
    return [
        float(at_s) for at_s in np.arange(first_tick_s, last_s - 0.02 * (last_s - first_s), step_s)
    ]


def hypnogram_row(
    stages: Sequence[str | None], classes: Sequence[str], first: int, height: float, caption: str
) -> Row:
    """`first` is the index of the first epoch."""
    names = ["W", "REM", *classes[1:-1]]
    levels = np.array([names.index(stage) if stage else -1 for stage in stages])
    firsts = np.flatnonzero(np.diff(levels, prepend=-2))
    edges_s = (first + np.append(firsts, len(levels))) * EPOCH_S
    levels = levels[firsts]

    def draw(axes: Axes) -> None:
        axes.hlines(range(len(names)), edges_s[0], edges_s[-1], color=_GRID_COLOUR, linewidth=1)
        for level, name in enumerate(names):
            bouts = np.flatnonzero(levels == level)
            axes.hlines(
                levels[bouts], edges_s[bouts], edges_s[bouts + 1], color=COLOURS[name], linewidth=7
            )
        axes.stairs(
            np.where(levels < 0, np.nan, levels),
            edges_s,
            baseline=None,
            color="#3c434d",
            linewidth=0.6,
        )
        gaps = np.flatnonzero(levels < 0)
        _hatch(axes, zip(edges_s[gaps], edges_s[gaps + 1], strict=True), -0.5, len(names))
        axes.set_ylim(len(names) - 0.5, -0.5)

    return Row("Hypnogram", draw, height, names, caption=caption)


def _hatch(
    axes: Axes, spans_s: Iterable[tuple[float, float]], bottom: float, height: float
) -> None:
    bars = [(from_s, to_s - from_s) for from_s, to_s in spans_s]
    axes.broken_barh(
        bars, (bottom, height), facecolor="none", edgecolor="#8a919b", hatch="/////", linewidth=0
    )


def _edges_s(night: Night) -> list[float]:
    return [*(epoch.onset_s for epoch in night.epochs), night.span_s[1]]


def _hypnodensity(night: Night, axes: Axes) -> None:
    shares = [
        [(epoch.probabilities or {}).get(name, 0) for name in night.classes]
        for epoch in night.epochs
    ]
    tops = np.cumsum(shares, axis=1).round(2)
    for name, top in reversed(list(zip(night.classes, tops.T, strict=True))):
        # As a polygon, since `stairs` takes a second for the limits of a long path.
        axes.fill_between(
            _edges_s(night), np.append(top, 0), step="post", color=COLOURS[name], linewidth=0
        )
    runs = runs_of(night, lambda epoch: bool(epoch.stage))
    _hatch(axes, [(from_s, to_s) for is_staged, from_s, to_s in runs if not is_staged], 0, 1)
    axes.set_ylim(0, 1)


def _spectrogram(night: Night, spectrogram: Spectrogram, axes: Axes) -> None:
    low_db, high_db = range_of(spectrogram.levels_db)
    axes.imshow(
        spectrogram.levels_db.T,
        LinearSegmentedColormap.from_list("heat", HEAT),
        vmin=low_db,
        vmax=max(high_db, low_db + 1),
        origin="lower",
        aspect="auto",
        interpolation="none",
        extent=(*night.span_s, 0, spectrogram.top_hz),
    )


def _heart_rate_row(night: Night, height: float) -> Row:
    rates_bpm = np.array([epoch.heart_rate_bpm or np.nan for epoch in night.epochs])
    low_bpm = int(np.nanmin(rates_bpm) // 10 * 10)
    high_bpm = int(np.nanmax(rates_bpm) // 10 * 10 + 10)

    def draw(axes: Axes) -> None:
        axes.plot(
            np.repeat(_edges_s(night), 2)[1:-1],
            np.repeat(rates_bpm, 2),
            color=HEART_COLOUR,
            linewidth=1,
        )
        axes.set_ylim(low_bpm, high_bpm)

    return Row(
        "Heart rate", draw, height, (str(high_bpm), "bpm", str(low_bpm)), are_labels_at_ends=True
    )


def _strip(name: str, draw_on: Callable[[Axes], None]) -> Row:
    """A long name stands above its row, where a phone shows it whole."""

    def draw(axes: Axes) -> None:
        axes.axhspan(0, 1, color="#eef0f3", linewidth=0)
        draw_on(axes)
        axes.set_ylim(0, 1)

    if len(name) <= 5:
        return Row(name, draw, _STRIP_HEIGHT, [name])
    return Row(name, draw, _STRIP_HEIGHT, caption=name)


def _bars(spans_s: dict[str, list[tuple[float, float]]], axes: Axes) -> None:
    for colour, own in spans_s.items():
        axes.broken_barh(
            [(from_s, to_s - from_s) for from_s, to_s in own], (0, 1), color=colour, linewidth=0
        )


def _lines(times_s: Sequence[float], colour: str, width: float, axes: Axes) -> None:
    """As one path, since a night can have thousands."""
    axes.plot(
        np.repeat(times_s, 3), np.tile([0, 1, np.nan], len(times_s)), color=colour, linewidth=width
    )
