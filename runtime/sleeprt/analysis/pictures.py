"""Every picture. Figures are made directly, so that no window system is needed."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, MultipleLocator

from sleeprt.analysis.evaluation import Comparison
from sleeprt.analysis.night_figures import limits_of_agreement
from sleeprt.analysis.night_rows import FAULT_COLOUR, Row, hypnogram_row, night_rows, ticks_s
from sleeprt.analysis.report.findings import when
from sleeprt.base.arrays import Ints
from sleeprt.base.errors import printable
from sleeprt.base.files import FileKind
from sleeprt.nights.night import Night
from sleeprt.outputs.formats import COLOURS
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S, merge_stages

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


def svg_of(figure: Figure) -> str:
    """To put inside a page. Its text stays text, and its size is the page's to set."""
    content = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "sleeprt"}):
        figure.savefig(
            content,
            format="svg",
            transparent=True,
            metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")),
        )
    _, _, drawing = content.getvalue().partition("<svg")
    width, height = 72 * figure.get_size_inches()
    contents = drawing[drawing.index(">") :]
    return f'<svg viewBox="0 0 {width:g} {height:g}" preserveAspectRatio="none"{contents}'


def row_svg(row: Row, night: Night) -> str:
    """Only the marks, which stretch with the page.

    Its labels are text beside it, so a phone shows them too.
    """
    figure = Figure((12, row.height / 5))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    row.draw(axes)
    axes.set_xlim(*night.span_s)
    return svg_of(figure)


def _with_labels(axes: Axes, row: Row) -> None:
    row.draw(axes)
    bottom, top = axes.get_ylim()
    count = len(row.labels)
    places = (
        np.linspace(0, 1, count)
        if row.are_labels_at_ends
        else (np.arange(count) + 0.5) / max(count, 1)
    )
    axes.set_yticks(
        top + places * (bottom - top), list(map(printable, row.labels)), parse_math=False
    )
    axes.set_title(printable(row.caption), loc="left", fontsize=10, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def night_figure(night: Night, caption: str = "") -> Figure:
    rows = night_rows(night, None)
    heights = [row.height for row in rows]
    figure = Figure((11, 1.5 + sum(heights) / 4.5), layout="constrained")
    column = figure.subplots(len(rows), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axes, row in zip(column, rows, strict=True):
        _with_labels(axes, row)
    column[-1].set_xticks(ticks_s(night), list(map(night.clock, ticks_s(night))))
    column[-1].set(xlim=night.span_s, xlabel=when(night))
    figure.suptitle(printable(night.title)[:60], parse_math=False)
    if caption:
        figure.supxlabel(caption, fontsize=9, parse_math=False)
    return figure


def landings_figure(phase: Mapping[str, Any], unit: str) -> Figure:
    with rc_context({"font.size": 8}):
        figure = Figure((7, 1.15))
        figure.subplots_adjust(0.07, 0.35, 0.98, 0.96, wspace=0.25)
        _landings(figure, phase, unit)
    return figure


def evaluation_figure(
    nights: Sequence[Comparison],
    confusion: Ints,
    pairs: Mapping[str, Sequence[tuple[float, float]]],
    cues: Mapping[str, Mapping[str, Any]],
) -> Figure:
    """The scorer's and the model's hypnograms for the first nights, beside the pooled confusion
    matrix.

    Below are Bland-Altman plots of all the nights' figures, and where the cues of each rule with a
    phase fell.
    """
    classes, nights = CLASS_NAMES[len(confusion)], nights[:MOST_NIGHTS_DRAWN]
    phases = {
        name: rule["phase"] for name, rule in cues.items() if rule.get("phase", {}).get("mean_eeg")
    }
    heights = (1 + 3.2 * len(nights), 3, *[3] * len(phases))
    whole = Figure((13, sum(heights)), layout="constrained")
    rows = whole.add_gridspec(len(heights), height_ratios=heights)
    figure, below, *for_cues = (whole.add_subfigure(rows[at]) for at in range(len(heights)))
    for part, (name, phase) in zip(for_cues, phases.items(), strict=True):
        _landings(part, phase, "mean EEG")
        part.suptitle(f"cue {printable(name)}", parse_math=False)
    for panel, key in zip(
        below.subplots(1, len(_BLAND_ALTMAN_TITLES)), _BLAND_ALTMAN_TITLES, strict=True
    ):
        _bland_altman(panel, pairs.get(key, ()), _BLAND_ALTMAN_TITLES[key])
    grid = figure.add_gridspec(2 * len(nights), 2, width_ratios=(2.4, 1))
    for at, night in enumerate(nights):
        sides = {
            "scorer": merge_stages(night.truth, len(classes)),
            "model": night.answers["final"].merged(len(classes)).stages,
        }
        for row, (side, stages) in enumerate(sides.items()):
            axes = figure.add_subplot(grid[2 * at + row, 0])
            names = [classes[stage] if stage >= 0 else None for stage in stages]
            _with_labels(axes, hypnogram_row(names, classes, 0, 1, f"{night.name}: {side}"))
            axes.set_xlim(0, len(stages) * EPOCH_S)
            axes.xaxis.set_major_locator(MultipleLocator(900 if len(stages) < 240 else 3600))
            axes.xaxis.set_major_formatter(FuncFormatter(lambda at_s, _: f"{at_s / 3600:g}"))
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


def _landings(figure: Figure | SubFigure, phase: Mapping[str, Any], unit: str) -> None:
    """Where a rule's cues fell on the slow wave, and the mean EEG around them.

    `phase` is from `Landings.described`.
    """
    circle, wave = figure.subplots(1, 2)
    circle.stairs(phase["counts_by_30_deg"], range(-180, 181, 30), fill=True, color=COLOURS["N3"])
    circle.set(
        xlabel="degrees; 0 is the peak, and the line the target",
        ylabel="cues",
        xticks=range(-180, 181, 90),
    )
    mean, error = np.array(phase["mean_eeg"]), np.array(phase["standard_error"])
    wave.fill_between(
        phase["around_s"], mean - error, mean + error, color=COLOURS["N2"], alpha=0.5, linewidth=0
    )
    wave.plot(phase["around_s"], mean, color=COLOURS["N3"], linewidth=1.2)
    wave.set(xlabel="seconds from the cue: mean EEG and its standard error", ylabel=unit)
    for axes, at in ((circle, (phase["target_deg"] + 180) % 360 - 180), (wave, 0)):
        axes.axvline(at, color=FAULT_COLOUR, linestyle="--", linewidth=1)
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
            axes.axhspan(
                limits["lower"], limits["upper"], color="#56b4e933", linewidth=0, label="95% limits"
            )
        axes.legend(fontsize=8, frameon=False)
