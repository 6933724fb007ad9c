"""The beat detectors on real ECG, beside sleepecg's (peers extra), and on real PPG against its ECG.

Ours get an epoch and the 6 s before it at a time, as they do live. sleepecg gets each record whole.
The detectors were tuned on the records at even places in sorted order.
"""

import time
from collections.abc import Callable

import numpy as np
from common import data_folder
from scipy.signal import resample_poly

from sleeprt.base import Floats
from sleeprt.cli.tables import print_table
from sleeprt.conditioning.beats import EDGE_S, ecg_beats_s, pulse_beats_s
from sleeprt.sleep import EPOCH_S

Detector = Callable[[Floats, float], Floats]
BEFORE_S = 6
TOLERANCE_S = 0.15
LONGEST_INTERVAL_S = 2.2
PACED = ("/", "f")
HALVES = {"tuned on": slice(0, None, 2), "held out": slice(1, None, 2)}
ECG_FORMS = {
    "as recorded": (1, 360),
    "inverted": (-1, 360),
    "130 Hz": (1, 130),
    "inverted, 130 Hz": (-1, 130),
}
PULSE_FORMS = {
    "as recorded": {},
    "inverted": {"sign": -1},
    "25 Hz": {"rate_hz": 25},
    "20 s in 30": {"on_s": 20},
    "all three": {"sign": -1, "rate_hz": 25, "on_s": 20},
}


def by_window(detector: Detector, samples: Floats, rate_hz: float) -> Floats:
    found = []
    for onset_s in np.arange(len(samples) // round(EPOCH_S * rate_hz)) * EPOCH_S:
        start, stop = (
            round(max(0, onset_s - BEFORE_S) * rate_hz),
            round((onset_s + EPOCH_S) * rate_hz),
        )
        beat_s = detector(samples[start:stop], rate_hz) + start / rate_hz
        found.append(beat_s[(beat_s >= onset_s - EDGE_S) & (beat_s < onset_s + EPOCH_S - EDGE_S)])
    return np.concatenate(found)


def ours(samples: Floats, rate_hz: float) -> Floats:
    return by_window(ecg_beats_s, samples, rate_hz)


def theirs(samples: Floats, rate_hz: float) -> Floats:
    from sleepecg import detect_heartbeats

    return detect_heartbeats(samples, rate_hz) / rate_hz


def resampled(samples: Floats, from_hz: int, to_hz: int) -> Floats:
    return resample_poly(samples.astype(float), to_hz, from_hz, padtype="line")


def paired(true_s: Floats, found_s: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the beats that are each other's nearest, within the tolerance."""
    if not len(found_s):
        return np.empty(0, int), np.empty(0, int)
    distance_s, each = np.abs(true_s[:, None] - found_s), np.arange(len(true_s))
    nearest = distance_s.argmin(axis=1)
    good = (distance_s.argmin(axis=0)[nearest] == each) & (distance_s[each, nearest] <= TOLERANCE_S)
    return each[good], nearest[good]


def interval_errors_ms(
    true_s: Floats, found_s: Floats, counted: np.ndarray | None = None
) -> Floats:
    true, found = paired(true_s, found_s)
    both = (np.diff(true) == 1) & (np.diff(found) == 1)
    if counted is not None:
        both &= counted[true[1:]] & counted[true[:-1]]
    return 1000 * np.abs(np.diff(true_s[true]) - np.diff(found_s[found]))[both]


def on_ecg(detector: Detector, half: slice, sign: int, rate_hz: int) -> dict[str, float]:
    """Paced beats count neither for nor against. Nor do a record's first and last second."""
    n_true = n_hits = n_false = 0
    errors_ms = []
    for path in sorted((data_folder() / "ecg_beats").glob("*.npz"))[half]:
        with np.load(path) as record:
            samples, true_s, kinds = (
                sign * resampled(record["x"], 360, rate_hz),
                record["beat_s"],
                record["beat_type"],
            )
        found_s, end_s = detector(samples, rate_hz), len(samples) / rate_hz - EDGE_S
        true, found = paired(true_s, found_s)
        counted = ~np.isin(kinds, PACED) & (true_s > EDGE_S) & (true_s < end_s)
        false_s = np.delete(found_s, found)
        n_true, n_hits = n_true + counted.sum(), n_hits + counted[true].sum()
        n_false += ((false_s > EDGE_S) & (false_s < end_s)).sum()
        errors_ms.append(interval_errors_ms(true_s, found_s, kinds == "N"))
    return {
        "beats": int(n_true),
        "found %": 100 * n_hits / n_true,
        "precision %": 100 * n_hits / (n_hits + n_false),
        "normal intervals' mean error, ms": float(np.concatenate(errors_ms).mean()),
    }


def on_pulse(
    half: slice, sign: int = 1, rate_hz: int = 125, on_s: float = EPOCH_S
) -> dict[str, float]:
    """The reference is our own ECG detector.

    A wrong interval spans a missed beat, or ends on a false one.
    """
    with np.load(data_folder() / "real_ppg" / "bidmc_finger.npz") as stored:
        pulses, ecgs = stored["ppg"][half], stored["ecg"][half]
    n_true, n_given, errors_ms = 0, 0, []
    for pulse, ecg in zip(pulses, ecgs, strict=True):
        samples = sign * resampled(pulse, 125, rate_hz)
        samples[np.arange(len(samples)) / rate_hz % EPOCH_S >= on_s] = 0
        true_s, found_s = ours(ecg.astype(float), 125), by_window(pulse_beats_s, samples, rate_hz)
        n_true += (np.diff(true_s) <= LONGEST_INTERVAL_S).sum()
        n_given += (np.diff(found_s) <= LONGEST_INTERVAL_S).sum()
        if len(found_s) and len(true_s):
            errors_ms.append(interval_errors_ms(true_s, found_s - pulse_delay_s(true_s, found_s)))
    right_ms = np.concatenate(errors_ms)
    return {
        "ECG intervals": int(n_true),
        "found %": 100 * len(right_ms) / n_true,
        "wrong %": 100 * (1 - len(right_ms) / n_given),
        "median error, ms": float(np.median(right_ms)),
        "95th percentile": float(np.percentile(right_ms, 95)),
    }


def pulse_delay_s(true_s: Floats, found_s: Floats) -> float:
    """The monitor's delay may exceed an interval, so take the one that leaves the pulses nearest to
    the beats.
    """
    delays_s = np.arange(-0.3, 1.2, 0.01)
    place = np.interp(found_s - delays_s[:, None], true_s, np.arange(len(true_s)))
    return float(delays_s[np.abs(place - np.rint(place)).mean(axis=1).argmin()])


def costs() -> dict[str, float]:
    """The best of seven turns each, on 36 s windows at 256 Hz."""
    with np.load(data_folder() / "real_ppg" / "bidmc_finger.npz") as stored:
        ecgs, pulses = (
            [resampled(x[: 36 * 125], 125, 256) for x in stored[name]] for name in ("ecg", "ppg")
        )

    def turn_ms(detector: Detector, windows: list[Floats]) -> float:
        began = time.process_time()
        for window in windows:
            detector(window, 256)
        return 1000 * (time.process_time() - began) / len(windows)

    turns = [
        [turn_ms(ecg_beats_s, ecgs), turn_ms(pulse_beats_s, pulses), turn_ms(theirs, ecgs)]
        for _ in range(7)
    ]
    ecg_ms, pulse_ms, their_ms = np.min(turns, axis=0)
    return {
        "ECG, ms a window": ecg_ms,
        "PPG, ms a window": pulse_ms,
        "ECG, time over sleepecg's": ecg_ms / their_ms,
    }


def print_rows(rows: dict[tuple[str, ...], dict[str, float]]) -> None:
    titles, figures = next(iter(rows.items()))
    print_table(
        [[*[""] * len(titles), *figures], *([*title, *row.values()] for title, row in rows.items())]
    )


if __name__ == "__main__":
    print_rows(
        {
            (half, form, name): on_ecg(detector, HALVES[half], *ECG_FORMS[form])
            for half in HALVES
            for form in ECG_FORMS
            for name, detector in (("sleeprt", ours), ("sleepecg", theirs))
        }
    )
    print_rows(
        {
            (half, form): on_pulse(HALVES[half], **PULSE_FORMS[form])
            for half in HALVES
            for form in PULSE_FORMS
        }
    )
    print_table(costs().items())
