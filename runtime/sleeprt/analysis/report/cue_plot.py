"""Where a rule's cues fell on the slow wave, and the mean EEG around them, as SVG."""

from html import escape

import numpy as np

from sleeprt.analysis.cue_phases import AROUND_S, NEAR_DEG, Landings
from sleeprt.base.arrays import Floats
from sleeprt.outputs.formats import COLOURS

_BIN_DEG = 15
_LEFT, _WIDTH, _TOP, _HEIGHT = 46, 260, 6, 72


def landing_text(landings: Landings, target_deg: float) -> str:
    if not len(landings.phases_deg):
        return "No cue lies in the recording."
    figures = landings.figures(target_deg)
    return (
        f"{100 * figures['within_45_deg']:.0f} % of {len(landings.phases_deg)} cues within {NEAR_DEG:g}° of "
        f"{target_deg:g}°; mean {round(figures['mean_deg'])}°, resultant length {figures['resultant_length']:.2f}. "
        "Judged at the planned moments, so the rig's own delay does not show."
    )


def landing_plots(landings: Landings, target_deg: float, *, in_microvolts: bool) -> str:
    if not len(landings.phases_deg):
        return ""
    return _phases(landings.phases_deg, target_deg) + _mean_eeg(landings.eeg, "µV" if in_microvolts else "no unit")


def _phases(phases_deg: Floats, target_deg: float) -> str:
    counts, _ = np.histogram(phases_deg, np.arange(-180, 181, _BIN_DEG))
    wide, target = _WIDTH / len(counts), (target_deg + 180) % 360 / 360
    bars = "".join(
        f"M{_LEFT + at * wide + 0.5:.1f} {_TOP + _HEIGHT}v{-_HEIGHT * count / counts.max():.1f}h{wide - 1:.1f}"
        f"V{_TOP + _HEIGHT}Z"
        for at, count in enumerate(counts)
    )
    ticks = {0.0: "-180°", 0.25: "-90°", 0.5: "0° (peak)", 0.75: "90°", 1.0: "180°"}
    shapes = f'<path d="{bars}" fill="{COLOURS["N3"]}"/>'
    return _frame("Cues by phase; the line is the target", shapes, target, ticks, {1.0: str(counts.max()), 0.0: "0"})


def _mean_eeg(eeg: Floats, unit: str) -> str:
    mean, error = eeg.mean(axis=0), eeg.std(axis=0) / np.sqrt(max(len(eeg) - 1, 1))
    reach = float(f"{1.05 * (np.abs(mean) + error).max():.2g}") or 1.0
    across = _LEFT + np.linspace(0, _WIDTH, len(AROUND_S))

    def points(values: Floats) -> list[str]:
        return [f"{x:.1f},{_TOP + _HEIGHT * (1 - y / reach) / 2:.1f}" for x, y in zip(across, values, strict=True)]

    band = " ".join(points(mean + error) + points(mean - error)[::-1])
    shapes = (
        f'<path d="M{_LEFT} {_TOP + _HEIGHT / 2}h{_WIDTH}" stroke="#e2e5e9"/>'
        f'<polygon points="{band}" fill="{COLOURS["N2"]}" opacity=".5"/>'
        f'<polyline points="{" ".join(points(mean))}" fill="none" stroke="{COLOURS["N3"]}" stroke-width="1.2"/>'
    )
    ticks = {share: f"{np.quantile(AROUND_S, share):g} s" for share in (0.0, 0.25, 0.5, 0.75, 1.0)}
    levels = {1.0: f"{reach:g}", 0.5: "0", 0.0: f"{-reach:g}"}
    return _frame(f"Mean EEG around them ({unit}), with its standard error", shapes, 0.5, ticks, levels)


def _frame(title: str, shapes: str, line: float, ticks: dict[float, str], levels: dict[float, str]) -> str:
    """`line` and the keys of `ticks` and `levels` are fractions of the plot's width or height."""
    floor = _TOP + _HEIGHT
    labels: list[tuple[float, float, str, str]] = []
    labels += [(_LEFT + at * _WIDTH, floor + 13, "middle", text) for at, text in ticks.items()]
    labels += [(_LEFT - 4, floor - at * _HEIGHT + 3, "end", text) for at, text in levels.items()]
    texts = "".join(f'<text x="{x:g}" y="{y:g}" text-anchor="{side}">{text}</text>' for x, y, side, text in labels)
    return (
        f'<figure><svg role="img" aria-label="{escape(title)}" viewBox="0 0 {_LEFT + _WIDTH + 16} {floor + 17}">'
        f'{shapes}<path d="M{_LEFT} {_TOP}V{floor}h{_WIDTH}" fill="none" stroke="#8a919b"/>'
        f'<path d="M{_LEFT + line * _WIDTH:.1f} {_TOP}V{floor}" stroke="#d55e00" stroke-dasharray="3 2"/>{texts}</svg>'
        f"<figcaption>{escape(title)}</figcaption></figure>"
    )
