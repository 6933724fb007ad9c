"""Pictures of a night. Figures are made directly, so that no window system is needed."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter

from sleeprt.analysis.evaluation import Comparison
from sleeprt.analysis.night_figures import limits_of_agreement
from sleeprt.analysis.report.findings import when
from sleeprt.analysis.report.night import StagedNight
from sleeprt.base.arrays import Ints
from sleeprt.base.errors import printable
from sleeprt.base.files import FileKind
from sleeprt.base.stages import CLASS_NAMES, EPOCH_S, merge_stages
from sleeprt.outputs.formats import COLOURS

_HOURS = EPOCH_S / 3600
MOST_NIGHTS_DRAWN = 12
_BLAND_ALTMAN_TITLES = {
    "sleep_min": "Total sleep",
    "waso_min": "WASO",
    "persistent_sleep_latency_min": "Latency to persistent sleep",
    "REM_min": "REM",
}


EVALUATION_PICTURE = FileKind("a plot of an evaluation", b"sleeprt evaluate")


def picture(figure: Figure, format_name: str, kind: FileKind) -> bytes:
    """The picture carries its kind's signature, so that it may be drawn again in the same place."""
    signed: dict[str, Any] = {"metadata": {"Creator": kind.signature.decode()}}
    if format_name in ("jpg", "jpeg"):
        signed = {"pil_kwargs": {"comment": kind.signature}}
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(content, format=format_name, dpi=110, **signed)
    return content.getvalue()


def _hypnogram(axes: Axes, stages: Ints, classes: Sequence[str], first_h: float = 0.0) -> None:
    rows = ["W", "REM", *classes[1:-1]]
    edges = first_h + np.arange(len(stages) + 1) * _HOURS
    levels = np.array([*(rows.index(name) for name in classes), np.nan])[stages]
    axes.stairs(levels, edges, baseline=None, color="#555555", linewidth=0.7)
    for row, name in enumerate(rows):
        at = np.flatnonzero(levels == row)
        axes.hlines(levels[at], edges[at], edges[at + 1], color=COLOURS[name], linewidth=5)
    for first, last in np.flatnonzero(np.diff(stages < 0, prepend=False, append=False)).reshape(-1, 2):
        axes.axvspan(edges[first], edges[last], facecolor="none", edgecolor="#999999", hatch="////", linewidth=0)
    axes.set_yticks(range(len(rows)), rows)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(len(rows) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)


def night_figure(night: StagedNight, caption: str = "") -> Figure:
    figure = Figure((11, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    shares = np.array([[(epoch.probabilities or {}).get(name, 0) for epoch in night.epochs] for name in night.classes])
    first = night.epochs[0]
    edges = first.onset_s / 3600 + np.arange(len(night.epochs) + 1) * _HOURS
    colours = [COLOURS[name] for name in night.classes]
    above.stackplot(
        edges,
        np.pad(shares, ((0, 0), (0, 1)), "edge"),
        labels=night.classes,
        colors=colours,
        step="post",
        linewidth=0,
    )
    above.set(ylim=(0, 1), ylabel="probability")
    above.legend(ncols=5, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    above.set_title(printable(night.title)[:60], loc="left", parse_math=False)
    stages = np.array([night.classes.index(epoch.stage) if epoch.stage else -1 for epoch in night.epochs])
    _hypnogram(below, stages, night.classes, edges[0])
    below.xaxis.set_major_formatter(FuncFormatter(lambda hours, _: night.clock(round(3600 * hours))))
    below.set_xlabel(when(night))
    above.set_visible(night.by_model)
    if caption:
        figure.supxlabel(caption, fontsize=9, parse_math=False)
    return figure


def evaluation_figure(
    nights: Sequence[Comparison],
    confusion: Ints,
    pairs: Mapping[str, Sequence[tuple[float, float]]],
    cues: Mapping[str, Mapping[str, Any]],
) -> Figure:
    """The scorer's and the model's hypnograms for the first nights, beside the pooled confusion matrix.

    Below are Bland-Altman plots of all the nights' figures, and where the cues of each rule with a phase fell.
    """
    classes, nights = CLASS_NAMES[len(confusion)], nights[:MOST_NIGHTS_DRAWN]
    phases = {name: rule["phase"] for name, rule in cues.items() if rule.get("phase", {}).get("mean_eeg")}
    heights = (1 + 3.2 * len(nights), 3, *[3] * len(phases))
    whole = Figure((13, sum(heights)), layout="constrained")
    rows = whole.add_gridspec(len(heights), height_ratios=heights)
    figure, below, *for_cues = (whole.add_subfigure(rows[at]) for at in range(len(heights)))
    for part, (name, phase) in zip(for_cues, phases.items(), strict=True):
        _landings(part, name, phase)
    for panel, key in zip(below.subplots(1, len(_BLAND_ALTMAN_TITLES)), _BLAND_ALTMAN_TITLES, strict=True):
        _bland_altman(panel, pairs.get(key, ()), _BLAND_ALTMAN_TITLES[key])
    grid = figure.add_gridspec(2 * len(nights), 2, width_ratios=(2.4, 1))
    for at, night in enumerate(nights):
        sides = {
            "scorer": merge_stages(night.truth, len(classes)),
            "model": night.answers["final"].merged(len(classes)).stages,
        }
        for row, (side, stages) in enumerate(sides.items()):
            axes = figure.add_subplot(grid[2 * at + row, 0])
            _hypnogram(axes, stages, classes)
            axes.set_title(f"{printable(night.name)}: {side}", loc="left", fontsize=10, parse_math=False)
    axes.set_xlabel("hours from the start")
    matrix = figure.add_subplot(grid[:2, 1])
    recall = confusion / np.maximum(confusion.sum(axis=1, keepdims=True), 1)
    matrix.imshow(recall, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(confusion):
        matrix.text(
            column,
            row,
            str(count),
            ha="center",
            va="center",
            color="white" if recall[row, column] > 0.55 else "black",
        )
    matrix.set_xticks(range(len(classes)), classes)
    matrix.set_yticks(range(len(classes)), classes)
    matrix.set(xlabel="model, final answers", ylabel="scorer")
    return whole


def _landings(figure: SubFigure, rule: str, phase: Mapping[str, Any]) -> None:
    wave, circle = figure.subplots(1, 2)
    wave.plot(phase["around_s"], phase["mean_eeg"], color=COLOURS["N3"])
    wave.axvline(0, color="#333333", linewidth=0.8)
    wave.set(xlabel="seconds from the cue", ylabel="mean EEG")
    wave.set_title(f"cue {printable(rule)}", loc="left", parse_math=False)
    circle.stairs(phase["counts_by_30_deg"], range(-180, 181, 30), fill=True, color=COLOURS["N3"])
    circle.axvline((phase["target_deg"] + 180) % 360 - 180, color=COLOURS["W"], label="target")
    circle.set(xlabel="phase, degrees; 0 is the positive peak", ylabel="cues", xticks=range(-180, 181, 90))
    circle.legend(fontsize=8, frameon=False)
    for axes in (wave, circle):
        axes.spines[["top", "right"]].set_visible(False)


def _bland_altman(axes: Axes, pairs: Sequence[tuple[float, float]], title: str) -> None:
    axes.set(title=title, xlabel="mean of the two, min", ylabel="model minus scorer, min")
    axes.spines[["top", "right"]].set_visible(False)
    axes.axhline(0, color="#cccccc", linewidth=0.8)
    if pairs:
        limits = limits_of_agreement(pairs)
        axes.scatter(np.mean(pairs, axis=1), np.diff(pairs), s=18, color=COLOURS["N3"], zorder=3)
        axes.axhline(limits["bias"], color="#333333", label=f"bias {limits['bias']:.1f}")
        if len(pairs) > 1:
            axes.axhspan(limits["lower"], limits["upper"], color="#56b4e933", linewidth=0, label="95% limits")
        axes.legend(fontsize=8, frameon=False)
