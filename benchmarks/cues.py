"""Arousals and cues on the two real sleepers, and the timing of cue markers over LSL
in real time.
"""

import time
from collections.abc import Sequence

import numpy as np
from fail_safe import RATE_HZ, night_with_trigger_on
from panel import SLEEPING, Recording, recordings
from scipy import signal

from sleeprt.acting.cue_rules import parse_cues
from sleeprt.acting.triggers import parse_triggers
from sleeprt.base import Floats, Mask
from sleeprt.cli.tables import print_table
from sleeprt.sleep import N2, N3, W
from sleeprt.sleep.results import CueOutcome, TriggerChange
from sleeprt.sources import ArraySource, Channel, confine_to_loopback, load_pylsl
from sleeprt.staging.events import Event, of_type
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.replay import all_events
from sleeprt.staging.request import Settings

AROUSAL_RULE = "cue=N2+N3,confidence=0.8,hold=90,arousal=15"
DEEP_RULE, CLICK_RULE = "deep=N3,confidence=0.7,hold=60", "click=deep,every=2.5,phase=0,lead=100"
SPLICE_S, SPLICE_EVERY_S, TICKS_HZ = 5, 150, 10


def events_of(
    samples: Floats, rate_hz: float, trigger: str, cues: Sequence[str] = ()
) -> list[Event]:
    source, triggers = (
        ArraySource("night", [Channel("EEG", rate_hz)], [samples]),
        parse_triggers(trigger),
    )
    settings = Settings(triggers=triggers, cues=parse_cues(cues, triggers))
    return all_events(
        source, Pipeline(Chooser("eeg_crnn", {}).choose(source.channels), source.channels, settings)
    )


def is_on(events: Sequence[Event], length_s: float) -> Mask:
    on = np.zeros(round(length_s * TICKS_HZ), bool)
    for change in of_type(TriggerChange, events):
        on[round(change.at_s * TICKS_HZ) :] = change.on
    return on


def arousal_figures(night: Recording, rule: str = AROUSAL_RULE) -> dict[str, float]:
    """Seconds of the sleeper's own wake replace N2 or N3, joined by a line so that the joint itself
    shows nothing.
    """
    eeg, rate_hz, length_s = night.samples[:, 0], round(night.rate_hz), 30 * len(night.stages)
    stages, on = (
        np.repeat(night.stages, 30 * TICKS_HZ),
        is_on(events_of(eeg, rate_hz, rule), length_s),
    )
    asleep, awake = np.isin(stages, (N2, N3)), np.flatnonzero(night.stages == W)
    rng, n_samples, stopped = np.random.default_rng(0), SPLICE_S * rate_hz, []
    for offset_s in range(7, SPLICE_EVERY_S, 31):
        starts_s = [
            s
            for s in range(offset_s, length_s - 30, SPLICE_EVERY_S)
            if (asleep & on)[s * TICKS_HZ :][:40].all()
        ]
        spliced = eeg.copy()
        for first in np.multiply(starts_s, rate_hz):
            piece = eeg[30 * rate_hz * rng.choice(awake) + rng.integers(25 * rate_hz) :][:n_samples]
            ends = piece[[0, -1]] - eeg[[first, first + n_samples]]
            spliced[first : first + n_samples] = piece - np.linspace(*ends, n_samples)
        then = is_on(events_of(spliced, rate_hz, rule), length_s)
        stopped += [
            not then[s * TICKS_HZ :][: 3 * TICKS_HZ + 1].all()
            for s in starts_s
            if then[s * TICKS_HZ]
        ]
    wakings = [
        at for at in np.flatnonzero(asleep[:-1] & (stages[1:] == W)) if on[at - 10 * TICKS_HZ]
    ]
    return {
        "splices": len(stopped),
        "off within 3 s": float(np.mean(stopped)),
        "N2 and N3 covered": float(on[asleep].mean()),
        "awakenings while on": len(wakings),
        "off by the middle of that epoch": sum(
            not on[at - 10 * TICKS_HZ :][: 25 * TICKS_HZ].all() for at in wakings
        ),
    }


def phase_figures(night: Recording) -> dict[str, dict[str, float]]:
    """The offline phase comes from SciPy: a zero-phase Butterworth filter, then the Hilbert
    transform.
    """
    eeg, rate_hz = night.samples[:, 0] - night.samples[:, 0].mean(), night.rate_hz
    events = events_of(eeg, rate_hz, DEEP_RULE, [CLICK_RULE])
    on = is_on(events, len(eeg) / rate_hz)
    phases = np.angle(
        signal.hilbert(
            signal.sosfiltfilt(signal.butter(2, (0.5, 2), "band", fs=rate_hz, output="sos"), eeg)
        )
    )

    def figures(times_s: Sequence[float]) -> dict[str, float]:
        found_deg = np.degrees(
            phases[np.minimum(np.rint(np.multiply(times_s, rate_hz)).astype(int), len(eeg) - 1)]
        )
        per_minute = len(times_s) * 60 * TICKS_HZ / on.sum()
        return {
            "cues": len(times_s),
            "a minute": per_minute,
            "within 45 degrees": float(np.mean(abs(found_deg) <= 45)),
        }

    ours = figures([each.cue.at_s for each in of_type(CueOutcome, events) if not each.dropped])
    crossings_s = threshold_crossings_s(eeg, rate_hz, on)
    peers = (figures(crossings_s + delay_s) for delay_s in np.arange(0.1, 0.9, 0.02))
    return {"sleeprt": ours, "fixed delay": max(peers, key=lambda each: each["within 45 degrees"])}


def threshold_crossings_s(eeg: Floats, rate_hz: float, on: Mask) -> Floats:
    """The classic method waits a fixed time after a deep trough.

    It gets its best delay for each sleeper.
    """
    slow = signal.sosfilt(signal.butter(2, (0.25, 4), "band", fs=rate_hz, output="sos"), eeg)
    wanted = on[(np.arange(len(eeg)) * TICKS_HZ / rate_hz).astype(int).clip(max=len(on) - 1)]
    is_low, kept = slow < np.percentile(slow[wanted], 3), [-np.inf]
    for at_s in np.flatnonzero(is_low[1:] & ~is_low[:-1] & wanted[1:]) / rate_hz:
        kept += [at_s] if at_s >= kept[-1] + 2.5 else []
    return np.array(kept[1:])


def marker_errors_ms(eeg: Floats, n_markers: int, cue: str) -> Floats:
    """When each marker reached a listener, less its planned moment.

    The sender stamps on this machine's LSL clock.
    """
    lsl, errors_ms = load_pylsl(), []
    with night_with_trigger_on(eeg, 35.0, "--cue", cue) as night:
        inlet, deadline_s = night.inlet("sleeprt-cue"), time.monotonic() + 10 * n_markers
        while len(errors_ms) < n_markers + 3 and time.monotonic() < deadline_s:
            if stamp_s := inlet.pull_sample(1.0)[1]:
                errors_ms.append(1000 * (lsl.local_clock() - stamp_s))
    return np.array(errors_ms[3:])  # the first belong to the 35 s that were sent at once


def main() -> None:
    confine_to_loopback()
    nights = {name: recordings(name)[0] for name in SLEEPING}
    found = {name: arousal_figures(night) for name, night in nights.items()}
    print_table(
        [
            [AROUSAL_RULE, *found],
            *([key, *(each[key] for each in found.values())] for key in found[SLEEPING[0]]),
        ]
    )
    rows = {
        f"{name}, {method}": each
        for name, night in nights.items()
        for method, each in phase_figures(night).items()
    }
    print_table(
        [
            [CLICK_RULE, *next(iter(rows.values()))],
            *([title, *each.values()] for title, each in rows.items()),
        ]
    )
    night = nights[SLEEPING[0]]
    deep = night.samples[30 * RATE_HZ * np.flatnonzero(night.stages == N3)[10] :, 0]
    errors_ms = np.abs(marker_errors_ms(deep, 100, "click=any,every=0.5,phase=0,lead=100"))
    spread = dict(
        zip(("p50 ms", "p99 ms", "max ms"), np.percentile(errors_ms, [50, 99, 100]), strict=True)
    )
    print_table(
        {
            "cue markers": len(errors_ms),
            "within 20 ms": float(np.mean(errors_ms <= 20)),
            **spread,
        }.items()
    )


if __name__ == "__main__":
    main()
