"""The report's rows on one time axis, as HTML and SVG. They need no plotting library."""

import base64
import re
import struct
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape

import numpy as np

from sleeprt.analysis.report.findings import Stretch, faults_by_lead, runs_of
from sleeprt.analysis.report.from_signal import Spectrogram
from sleeprt.analysis.report.night import StagedNight
from sleeprt.base.clock import local_time
from sleeprt.base.errors import printable
from sleeprt.base.stages import CLASS_NAMES, EPOCH_S
from sleeprt.conditioning.spectrum import range_of, shades
from sleeprt.outputs.formats import COLOURS, HEAT

TRIGGER_COLOUR, FAULT_COLOUR, CUE_COLOUR, MARK_COLOUR = "#009e73", "#d55e00", "#8c510a", "#7b52d6"
HEART_COLOUR = "#b2182b"
_SHORT_LABEL = 5  # characters, which fit beside a row on a phone
_TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 10_080)


def plot(night: StagedNight, spectrogram: Spectrogram | None, stretches: Sequence[Stretch]) -> str:
    ticks_s = _ticks_s(night)
    rows, tall_em = [], 6.5 if night.scorer or night.cue_rules else 8.5  # to stay on one sheet
    if stretches:
        marks = (
            f'<b class="review" style="{_place(night, s.from_s, s.to_s)}">{n}</b>' for n, s in enumerate(stretches, 1)
        )
        rows.append(_row(["review"], 1.05, "".join(marks)))
    if night.scorer:
        names = night.scorer.epoch_names(night.start)
        epochs = [replace(e, stage=names[e.index] if e.index < len(names) else None) for e in night.epochs]
        scored = replace(night, epochs=epochs, classes=CLASS_NAMES[night.scorer.n_classes])
        rows += [_caption("the scorer"), _hypnogram(scored, ticks_s, tall_em), _caption("the model")]
    rows.append(_hypnogram(night, ticks_s, tall_em))
    if night.by_model:
        rows.append(_row(["100 %", "prob.", "0 %"], tall_em - 2.5, _missing(night) + _hypnodensity(night), "ends"))
    if spectrogram:
        hz = [f"{spectrogram.top_hz * share / 5:g} Hz" for share in range(5, -1, -1)]
        rows.append(_row(hz, tall_em, _heat(spectrogram), "ends"))
    if night.has_heart_rate:
        rows.append(_heart_rate(night, tall_em - 2.5))
    for label, faults in faults_by_lead(night).items():
        colours = {index: FAULT_COLOUR if fault else "" for index, fault in faults.items()}
        rows.append(_lead_strip(night, re.sub(r"^E[EOM]G (?=.)", "", label), colours))
    rows += [_strip(night, name, _bars(night.times_on_s(name), TRIGGER_COLOUR)) for name in night.rules]
    for rule in night.cue_rules:
        rows.append(_strip(night, rule.name, _lines((each.cue.at_s for each in night.given(rule.name)), CUE_COLOUR, 1)))
    if night.marks:
        rows.append(_strip(night, "marks", _lines((mark.at_s for mark in night.marks), MARK_COLOUR, 3)))
    ticks = (f'<span class="tick" style="left:{_percent(night, at_s)}">{night.clock(at_s)}</span>' for at_s in ticks_s)
    return f'<div class="plot">{"".join(rows)}{_row([], 1.1, "".join(ticks))}</div>'


def _ticks_s(night: StagedNight) -> list[float]:
    """Ticks fall on round clock times."""
    first_s, last_s = night.span_s
    step_s = 60 * next((m for m in _TICK_MINUTES if (last_s - first_s) / 60 / m <= 9), _TICK_MINUTES[-1])
    start = night.start and local_time(night.start)
    since_s = start.hour * 3600 + start.minute * 60 + start.second if start else 0
    ticks_s = np.arange(first_s + (-first_s - since_s) % step_s, last_s - 0.02 * (last_s - first_s), step_s)
    return [float(at_s) for at_s in ticks_s]


def _percent(night: StagedNight, at_s: float) -> str:
    first_s, last_s = night.span_s
    return f"{100 * (at_s - first_s) / (last_s - first_s):.3f}%"


def _place(night: StagedNight, from_s: float, to_s: float) -> str:
    return f"left:{_percent(night, from_s)};width:{_percent(night, night.span_s[0] + to_s - from_s)}"


def _row(labels: Iterable[str], height_em: float, marks: str, kind: str = "", area: str = "") -> str:
    names = "".join(f"<span>{escape(label)}</span>" for label in labels)
    return f'<div class="labels {kind}">{names}</div><div class="{area}" style="height:{height_em}em">{marks}</div>'


def _caption(text: str) -> str:
    return f'<p class="caption">{escape(printable(text))}</p>'


def _missing(night: StagedNight) -> str:
    return "".join(
        f'<i class="missing" style="{_place(night, from_s, to_s)}"></i>'
        for staged, from_s, to_s in runs_of(night, lambda epoch: bool(epoch.stage))
        if not staged
    )


def _svg(night: StagedNight, title: str, height: float, shapes: Iterable[str]) -> str:
    first_s, last_s = night.span_s
    box = f'viewBox="{first_s:.0f} 0 {last_s - first_s:.0f} {height}" preserveAspectRatio="none"'
    return f'<svg role="img" aria-label="{escape(title)}" {box}>{"".join(shapes)}</svg>'


def _hypnogram(night: StagedNight, ticks_s: Iterable[float], height_em: float) -> str:
    levels = ["W", "REM", *night.classes[1:-1]]
    grid = [f"M{at_s:.0f} 0V{len(levels)}" for at_s in ticks_s]
    grid += [f"M{night.span_s[0]:.0f} {row + 0.5}H{night.span_s[1]:.0f}" for row in range(len(levels))]
    steps, bars, joined = [], [], False
    for stage, from_s, to_s in runs_of(night, lambda epoch: epoch.stage):
        if stage:
            y = levels.index(stage) + 0.5
            steps.append(f"{'L' if joined else 'M'}{from_s:.0f} {y}H{to_s:.0f}")
            bars.append(f'<path d="M{from_s:.0f} {y}H{to_s:.0f}" stroke="{COLOURS[stage]}" stroke-width="8"/>')
        joined = bool(stage)
    line = f'<path d="{"".join(steps)}" fill="none" stroke="#3c434d" stroke-width=".6"/>'
    shapes = [f'<path d="{"".join(grid)}" stroke="#e2e5e9"/>', *bars, line]
    return _row(levels, height_em, _missing(night) + _svg(night, "Hypnogram", len(levels), shapes))


def _hypnodensity(night: StagedNight) -> str:
    shares = [[(epoch.probabilities or {}).get(name, 0) for name in night.classes] for epoch in night.epochs]
    tops = 100 - np.rint(100 * np.cumsum(shares, axis=1)).astype(int)
    shapes = []
    for name, column in reversed(list(zip(night.classes, tops.T.tolist(), strict=True))):
        edge = "".join(f"V{top}H{e.onset_s + EPOCH_S:.0f}" for e, top in zip(night.epochs, column, strict=True))
        shapes.append(f'<path d="M{night.span_s[0]:.0f} 100{edge}V100Z" fill="{COLOURS[name]}"/>')
    return _svg(night, "Hypnodensity", 100, shapes)


def _heart_rate(night: StagedNight, height_em: float) -> str:
    rates = [epoch.heart_rate_bpm for epoch in night.epochs if epoch.heart_rate_bpm]
    low, high = int(min(rates) // 10 * 10), int(max(rates) // 10 * 10 + 10)
    steps, joined = [], False
    for rate, from_s, to_s in runs_of(night, lambda epoch: epoch.heart_rate_bpm):
        if rate:
            steps.append(f"{'L' if joined else 'M'}{from_s:.0f} {high - rate:.1f}H{to_s:.0f}")
        joined = bool(rate)
    line = f'<path d="{"".join(steps)}" fill="none" stroke="{HEART_COLOUR}"/>'
    return _row([str(high), "bpm", str(low)], height_em, _svg(night, "Heart rate", high - low, [line]), "ends")


def _bars(spans_s: Iterable[tuple[float, float]], colour: str) -> str:
    bars = "".join(f"M{from_s:.0f} 0H{to_s:.0f}V1H{from_s:.0f}Z" for from_s, to_s in spans_s)
    return f'<path d="{bars}" fill="{colour}"/>'


def _lines(times_s: Iterable[float], colour: str, width: float) -> str:
    lines = "".join(f"M{at_s:.0f} 0V1" for at_s in times_s)
    return f'<path d="{lines}" stroke="{colour}" stroke-width="{width}"/>'


def _strip(night: StagedNight, label: str, shapes: str) -> str:
    """A long label stands above its row, where it can be read whole."""
    is_short = len(label) <= _SHORT_LABEL
    row = _row([label] if is_short else [], 0.8, _svg(night, label, 1, [shapes]), area="strip")
    return row if is_short else _caption(label) + row


def _lead_strip(night: StagedNight, label: str, colours: dict[int, str]) -> str:
    """Blank where the lead was not judged."""
    runs = list(runs_of(night, lambda epoch: colours.get(epoch.index, "#fff")))
    bars = (_bars([run[1:] for run in runs if run[0] == colour], colour) for colour in ("#fff", FAULT_COLOUR))
    return _strip(night, label, "".join(bars))


def _heat(spectrogram: Spectrogram) -> str:
    """A PNG with a palette, whose first colour is clear."""
    pixels = shades(spectrogram.levels_db, range_of(spectrogram.levels_db)).T[::-1]
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in HEAT])
    palette = np.stack([np.interp(np.arange(256), np.linspace(0, 255, len(HEAT)), part) for part in stops.T], axis=1)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", pixels.shape[1], len(pixels), 8, 3, 0, 0, 0),
        b"PLTE": palette.astype(np.uint8).tobytes(),
        b"tRNS": b"\0",
        b"IDAT": zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes()),
        b"IEND": b"",
    }
    png = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks.items()
    )
    return f'<img alt="Spectrogram" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
