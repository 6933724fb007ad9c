"""What a report says about a night, whatever its form."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from sleeprt.base.clock import has_date, local_time, zone_name
from sleeprt.base.errors import printable
from sleeprt.nights.night import Night
from sleeprt.sleep.results import Epoch, Mark
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sleep.verdicts import Fault

_Key = TypeVar("_Key")
TITLES = {
    "recording_min": "Recording time",
    "sleep_min": "Total sleep time",
    "efficiency_percent": "Sleep efficiency",
    "sleep_latency_min": "Sleep latency",
    "persistent_sleep_latency_min": "Latency to persistent sleep",
    "rem_latency_min": "REM latency from sleep onset",
    "waso_min": "Wake after sleep onset (WASO)",
    "persistent_waso_min": "Wake after persistent sleep",
    "awakenings": "Awakenings",
    "sleep_onset_time": "Sleep onset",
    "final_waking_time": "Final waking",
    "unscored_min": "Unscored time",
}
MARK_TITLES = {
    "lights_off": "Lights off",
    "lights_on": "Lights on",
    "pause": "Cues paused",
    "resume": "Cues resumed",
}
MOST_STRETCHES = 5
_STRETCH_EPOCHS = 10
_LEAST_DOUBT = 0.3


def figure_text(key: str, value: float | str | None) -> str:
    if value is None or isinstance(value, str):
        return value[:5] if value else "none"
    return (
        f"{value:.1f} min"
        if key.endswith("min")
        else f"{value:.1f} %"
        if key.endswith("percent")
        else str(value)
    )


def summary_rows(night: Night) -> list[tuple[str, str]]:
    return figure_rows(night, night.summary())


def figure_rows(night: Night, summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    titles = TITLES | ({"recording_min": "Time in bed"} if night.lights != (None, None) else {})
    rows = [
        (title, figure_text(key, summary[key]))
        for key, title in titles.items()
        if night.start or "_time" not in key
    ]
    for name, minutes in summary["stage_min"].items():
        share = summary["stage_percent"].get(name)
        rows.append(
            (
                name,
                figure_text("min", minutes)
                + ("" if share is None else f", {share:.1f} % of sleep"),
            )
        )
    return rows


def when(night: Night) -> str:
    first_s, last_s = night.span_s
    off, on = (
        f"{word} " if at_s is not None and abs(at_s - edge_s) < EPOCH_S else ""
        for word, at_s, edge_s in zip(
            ("lights off", "lights on"), night.lights, night.span_s, strict=True
        )
    )
    hours = f"{off}{night.clock(first_s)} to {on}{night.clock(last_s)}"
    began, ended = night.moment(first_s), night.moment(last_s)
    if not (night.start and began and ended):
        return f"{hours}, in hours from the start"
    day = f"{local_time(began):%Y-%m-%d}, " if has_date(night.start) else ""
    return f"{day}{hours} {' to '.join(dict.fromkeys((zone_name(began), zone_name(ended))))}"


def faults_by_lead(night: Night) -> dict[str, dict[int, Fault | None]]:
    """For each lead, by label: its fault in each epoch in which it was judged."""
    faults: dict[str, dict[int, Fault | None]] = {}
    for epoch in night.epochs:
        for lead in night.verdicts.get(epoch.index, ()):
            faults.setdefault(lead.label, {})[epoch.index] = lead.verdict.fault
    return faults


def quality_rows(night: Night) -> list[tuple[str, str, str]]:
    """For each lead: its share of clean epochs among those in which it was judged, and its
    commonest faults.
    """
    served = Counter(
        lead.label
        for epoch in night.epochs
        for lead in night.verdicts.get(epoch.index, ())
        if lead.role
    )
    rows = []
    for label, found in faults_by_lead(night).items():
        counts = Counter(fault.value for fault in found.values() if fault)
        share = 100 - 100 * counts.total() / len(found)
        clean = f"{min(share, 99) if counts else share:.0f} % clean"
        clean += f" of {_minutes(len(found))}" if len(found) < len(night.epochs) else ""
        parts = (
            [f"in use for {_minutes(served[label])}"] if served[label] < len(night.epochs) else []
        )
        parts += [f"{fault}, {_minutes(count)}" for fault, count in counts.most_common(2)]
        rows.append((label, clean, "; ".join(parts)))
    return rows


def _minutes(n_epochs: int) -> str:
    return f"{n_epochs * EPOCH_S / 60:g} min"


def trigger_rows(night: Night) -> list[tuple[str, str]]:
    return [
        (rule, f"on {len(night.times_on_s(name))} time(s), {night.minutes_on(name):.1f} min in all")
        for name, rule in night.rules.items()
    ]


def mark_text(mark: Mark) -> str:
    return MARK_TITLES.get(mark.kind) or f"Note: {' '.join(printable(mark.text).split())}"


@dataclass(frozen=True)
class Stretch:
    from_s: float
    to_s: float
    why: str


def stretches_to_review(night: Night) -> list[Stretch]:
    """Where the model was least sure, or had no signal, for five minutes together.

    In the night's order.
    """
    if not night.by_model:
        return []
    doubt = np.array(
        [1 - max(e.probabilities.values()) if e.probabilities else 0.6 for e in night.epochs]
    )
    width = min(_STRETCH_EPOCHS, len(doubt))
    means = np.convolve(doubt, np.full(width, 1 / width), "valid")
    stretches: list[Stretch] = []
    while len(stretches) < MOST_STRETCHES and means.max() > _LEAST_DOUBT:
        first = int(means.argmax())
        last = first + width
        while (
            last < len(doubt) and not night.epochs[last].stage
        ):  # an outage is one stretch, however long
            last += 1
        means[max(0, first - width) : last + 1] = 0
        epochs = night.epochs[first:last]
        stretches.append(
            Stretch(epochs[0].onset_s, epochs[-1].onset_s + EPOCH_S, _why(epochs, night))
        )
    return sorted(stretches, key=lambda stretch: stretch.from_s)


def _why(epochs: Sequence[Epoch], night: Night) -> str:
    shares = [list(epoch.probabilities.values()) for epoch in epochs if epoch.probabilities]
    if len(shares) <= len(epochs) / 2:
        return (
            "no stage "
            f"({Counter(epoch.reason for epoch in epochs if not epoch.stage).most_common(1)[0][0]})"
        )
    mean = np.mean(shares, axis=0)
    return " or ".join(f"{night.classes[at]} ({mean[at]:.0%})" for at in mean.argsort()[:-3:-1])


def runs_of(night: Night, key: Callable[[Epoch], _Key]) -> Iterator[tuple[_Key, float, float]]:
    """Each run of neighbouring epochs that share a key, with its start and its end."""
    for value, run in groupby(night.epochs, key):
        epochs = list(run)
        yield value, epochs[0].onset_s, epochs[-1].onset_s + EPOCH_S
