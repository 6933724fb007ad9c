"""What the C library's exporter and its emulator share: its limits, its folder, and the samples
that it takes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_GAP_S, TRACE_HZ
from sleeprt.channels.leads import Montage
from sleeprt.conditioning import (
    brain,
    derived,
    fast,
    history,
    pulse,
    quality,
    repair,
    rhythm,
    scale,
    tones,
)
from sleeprt.conditioning.filters import interpolate_gaps, resample
from sleeprt.conditioning.raw_epochs import raw_epochs
from sleeprt.conditioning.recordings import montage_of
from sleeprt.sleep import sleeps
from sleeprt.sleep.card import Conditioning
from sleeprt.sleep.kinds import ACTIVITY, BEATS, MOTION, SignalKind
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sleep.verdicts import Fault
from sleeprt.sources.intake import uneven
from sleeprt.sources.source import FAIL_SAFE_S, ArraySource, Channel, Source

LIBRARY_FILE = "sleeprt.json"
LIBRARY_FORMAT = 1
CORTEX_M4F = (
    "arm-none-eabi-gcc",
    "-std=c99",
    "-O2",
    "-mcpu=cortex-m4",
    "-mthumb",
    "-mfloat-abi=hard",
)
FAULT_TEXTS = {fault.name: fault.value for fault in Fault}
TICK, BEAT, COUNTS, ACCELERATION = range(
    4
)  # a heart model's input is pairs of such a type and a value
_LOST_BITS = 0xFFFFFFFF
_PULSE_LIMITS = (
    *("SEGMENTS", "SEGMENT", "LEAST_SIDEBANDS", "SYMMETRIC_HARMONIC", "SYMMETRIC_SIDEBANDS"),
    *(
        "SQUARE",
        "SQUARE_HARMONIC",
        "PERIODIC",
        "NEARLY_PERIODIC",
        "LEAST_CONTRAST",
        "SKEWED",
        "UNEVEN",
    ),
    *("MOVING_UNEVENNESS", "MOVING_PERIODICITY", "MOVING_SKEWNESS"),
)


@dataclass(frozen=True)
class Figures:
    """The quality checks' constants, under their names in C. Shares and times are converted to
    sample counts.
    """

    sizes: dict[str, int]
    limits: dict[str, float]
    tables: dict[str, list[Any]]


def firmware_figures(kind: SignalKind, n_epoch: int, top_hz: float) -> Figures:
    rate_hz, n_ending = n_epoch / EPOCH_S, n_epoch // 15
    watched = fast.FastLead(kind, rate_hz, fast.FastState(), for_arousals=True)
    sizes = {
        "ENDINGS": history.ENDINGS,
        "ENDING_SAMPLES": n_ending,
        "EVIDENCE_FLOATS": brain.EPOCHS_JUDGED * brain.N_EVIDENCE,
        "SECOND_SAMPLES": watched._n_samples,
        "LOOP_SAMPLES": watched._state.recent.n_kept,
        "BASELINE_LOOKS": fast._BASELINE_LOOKS,
        "ENVELOPE_TERMS": tones.ENVELOPE_TERMS,
    }
    limits = {
        **_clock_limits(kind),
        **_named(quality, "LARGEST_VALUE", "MAINS_DEGRADED"),
        **_named(repair, "STEPS_AROUND", "GLITCH_SHARE", "END_GLITCH_SHARE"),
        **_named(history, "NO_GRACE_EPOCHS", "MOST_CANDIDATES"),
        **_named(scale, "GAIN_CHANGE", "GAIN_CHANGE_EPOCHS"),
        **_named(brain, "EPOCHS_JUDGED", "BURST_POWER", "MAYBE_AWAKE", "SPIKY_KURTOSIS"),
        "GAP_SAMPLES": math.ceil(quality.LONGEST_BRIDGE_S * rate_hz),
        "UNUSABLE_SAMPLES": _part(quality.UNUSABLE_SHARE, n_epoch),
        "DEGRADED_PARTS": _part(quality.DEGRADED_SHARE, 30 * n_epoch),
        "UNUSABLE_PARTS": _part(quality.UNUSABLE_SHARE, 30 * n_epoch),
        "UNUSABLE_CLIPPED_PARTS": _part(kind.unusable_clipped_share, 30 * n_epoch),
        "UNUSABLE_MAINS": kind.unusable_mains,
        "JUMP_STEPS": kind.jump_steps,
        "HELD_SAMPLES": math.ceil(kind.longest_held_s * rate_hz),
        "DROPOUT_SAMPLES": _part(repair.SHORTEST_DROPOUT_S, rate_hz) + 1,
        "WIDEST_GLITCH": _part(repair.WIDEST_GLITCH_S, rate_hz),
        "NARROW_GLITCH": repair.narrow_glitch_samples(rate_hz),
        "SAME_SAMPLES": _part(history.SAME_SHARE, n_ending) + 1,
        "LONGEST_GAP_EPOCHS": round(MAX_GAP_S / EPOCH_S),
        "FAIL_SAFE_MS": round(1000 * FAIL_SAFE_S),
        "LOOK_MS": round(1000 * fast.LOOK_S),
        "EXTREME_SAMPLES": _part(fast._AT_ONE_VALUE, watched._n_samples),
        "FEWEST_BASELINE_LOOKS": fast._FEWEST_BASELINE_LOOKS,
        "AROUSAL_RISE": kind.arousal_rise,
    }
    tables = {"WATCHED_BANDS": np.trim_zeros(watched._bands.astype(int) @ [1, 2, 4], "b").tolist()}
    lags = brain.LAGS if kind.check == "brain" else pulse.LAGS
    limits |= {"FIRST_LAG": lags.start, "END_LAG": lags.stop}
    if kind.check == "pulse":
        return Figures(sizes, limits | _named(pulse, *_PULSE_LIMITS), tables)
    limits |= {"N_BANDS": brain.MISFITS[0].shape[1], "END_SAMPLES": max(1, round(rate_hz / 10))}
    tables |= _brain_tables(n_epoch // 2 + 1)
    limits |= _tone_limits(n_epoch, top_hz, n_top_bins=tables["HIGH_BANDS"][0][1])
    return Figures(sizes, limits, tables)


def heart_figures() -> Figures:
    assert BEATS.hold_range_s
    assert MOTION.hold_range_s
    sizes = {
        "EPOCHS_JUDGED": rhythm.EPOCHS_JUDGED,
        "HELD_SAMPLES": math.ceil(
            (EPOCH_S + uneven.MOST_AHEAD_S + BEATS.hold_range_s[0]) * TRACE_HZ
        ),
    }
    limits = {
        **_clock_limits(BEATS),
        **_named(quality, "LARGEST_VALUE"),
        "LONGEST_SAME_BEATS_MS": 1000 * fast.LONGEST_SAME_BEATS_S,
        **_named(
            rhythm,
            "SHORTEST_S",
            "LONGEST_S",
            "FEWEST_SAMPLES",
            "ODD_RATIO",
            "AROUND",
            "DEGRADED_ODD_SHARE",
        ),
        **_named(rhythm, "IRREGULAR_CHANGE", "PACED_SPREAD", "PACED_RANGE"),
        **_named(derived, "STILL_G", "COUNTS_FOR_G", "NO_GRAVITY_G", "STEADY_COUNT_EPOCHS"),
        "BEAT_STANDS_MS": round(1000 * BEATS.hold_range_s[0]),
        "MOTION_STANDS_MS": round(1000 * MOTION.hold_range_s[0]),
        "MOST_AHEAD_MS": round(1000 * uneven.MOST_AHEAD_S),
        "LONGEST_GAP_EPOCHS": round(MAX_GAP_S / EPOCH_S),
    }
    return Figures(sizes, limits, {"COUNT_LEVELS": list(derived.COUNT_LEVELS)})


def _clock_limits(kind: SignalKind) -> dict[str, float]:
    names = (
        "SUSTAINED_EPOCHS",
        "PARTING_EPOCHS",
        "BEDTIME_EPOCHS",
        "AWAKE_EPOCHS",
        "LONGEST_NIGHT_EPOCHS",
    )
    return {"COUNTS_TIME": int(kind.counts_time), **_named(sleeps, *names)}


def _tone_limits(n_epoch: int, top_hz: float, n_top_bins: int) -> dict[str, float]:
    """The C library holds the spectrum in two parts. The upper one also has the band above beta."""
    end_hz = tones.searched_hz(n_epoch, top_hz).stop
    upper_hz = (brain.N_BINS - tones.SIDE_BINS) // tones.BINS_PER_HZ
    upper_bin = upper_hz * tones.BINS_PER_HZ - tones.SIDE_BINS
    end_bin = max(end_hz * tones.BINS_PER_HZ + tones.SIDE_BINS, brain.TOP_BINS.start + n_top_bins)
    return {
        **_named(tones, "BINS_PER_HZ", "LOWEST_TONE_HZ", "SIDE_BINS", "TONE_RISE", "MOST_TONES"),
        "END_TONE_HZ": end_hz,
        "UPPER_TONE_HZ": upper_hz,
        "UPPER_BIN": upper_bin,
        "N_UPPER_BINS": end_bin - upper_bin,
        "TOP_BIN": brain.TOP_BINS.start,
    }


def _named(module: ModuleType, *names: str) -> dict[str, float]:
    return {name: getattr(module, name) for name in names}


def _part(share: float, whole: float) -> int:
    """The largest count that is not over this share."""
    return math.floor(share * whole + 1e-6)


def _brain_tables(n_bins: int) -> dict[str, list[Any]]:
    edges, mains = np.split(np.minimum(quality._band_edges(n_bins), n_bins), [len(quality._EDGES)])
    top = (
        [brain.TOP_BINS.start, brain.TOP_BINS.stop] if n_bins > brain.TOP_BINS.stop + 30 else [0, 0]
    )
    high = [
        [first, end - first] for first, end in (top, *mains.reshape(-1, 2).tolist(), (0, 0), (0, 0))
    ]
    return {
        "FEATURELESS": [fault.name for fault in history.FEATURELESS],
        "FEATURES": [name.upper() for name in brain.BrainFeatures._fields],
        "NOISE_EDGES": edges.tolist(),
        "HIGH_BANDS": high[:3],
        "LEVEL_BINS": brain.BOUNDS.reshape(-1, 2).tolist(),
        "LEVEL_FACTORS": brain.PER_BIN.tolist(),
        "MISFITS": np.array(brain.MISFITS).tolist(),
    }


def firmware_samples(
    source: Source, conditioning: Conditioning, named: Mapping[str, str], rate_hz: float
) -> Floats:
    """A recording as little-endian float32: its main lead at this rate, or a heart model's (type,
    value) pairs.

    A lost sample has every bit set.
    """
    montage = montage_of(source, conditioning, named)
    if "heart" in montage:
        pieces = _inputs_of(source, montage)
    else:
        lead = montage[conditioning.roles[0]]
        pieces = [
            _at_length(*raw.trace(lead), round(EPOCH_S * rate_hz))
            for raw in raw_epochs(source, [lead])
        ]
    if not pieces:
        raise InputError(f"{source.name} is shorter than one 30 s epoch. Give a longer recording.")
    return np.concatenate(pieces)


def _inputs_of(source: Source, montage: Montage) -> list[Floats]:
    """Each epoch's (type, value) pairs.

    A beat is emitted where the held interval changes, or would go stale.
    """
    if montage["heart"].kind != BEATS.name:
        raise InputError(
            f"The C library takes beat intervals, and {source.name} has none. "
            "Give a table with rr_ms."
        )
    epochs, last_interval, n_held = [], math.nan, 0
    for raw in raw_epochs(source, montage.values()):
        traces = {lead.kind: raw.trace(lead)[0] for lead in montage.values()}
        inputs: list[tuple[int, float]] = []
        if ACTIVITY.name in traces and np.isfinite(traces[ACTIVITY.name]).any():
            inputs.append((COUNTS, np.nanmean(traces[ACTIVITY.name]) * EPOCH_S / 60))
        for at in range(rhythm.N_SAMPLES):
            now = {
                kind: trace.item(at * len(trace) // rhythm.N_SAMPLES)
                for kind, trace in traces.items()
            }
            if (n_held := n_held + 1) > rhythm.LONGEST_S * TRACE_HZ or now[
                BEATS.name
            ] != last_interval:
                last_interval, n_held = now[BEATS.name], 0
                inputs.append((BEAT, last_interval))
            inputs += [(ACCELERATION, now.get(MOTION.name, math.nan)), (TICK, 1000 / TRACE_HZ)]
        epochs.append(
            np.array([pair for pair in inputs if abs(pair[1]) < quality.LARGEST_VALUE], "<f4")
        )
    return epochs


def source_of_inputs(inputs: Floats) -> Source:
    """A source that gives the runtime the same input as these (type, value) pairs give the C
    library.
    """
    kinds, values = inputs.T.astype(float)
    times_s = np.where(kinds == TICK, values, 0).cumsum() / 1000
    table = np.column_stack(
        [np.where(kinds == kind, values, np.nan) for kind in (BEAT, COUNTS, *[ACCELERATION] * 3)]
    )
    table[:, 3:] *= 0
    given = np.flatnonzero(np.isfinite(table).any(axis=0) | [True, False, False, False, False])
    channels = [
        Channel(("rr_ms", "activity_counts", "acc_x", "acc_y", "acc_z")[column], 0)
        for column in given
    ]
    channels, signals, stamps_s = uneven.resample_rows(channels, table[:, given], times_s, 0.0)
    if (
        stamps_s[-1] < (last_s := times_s[-1] - 1 / TRACE_HZ) - 1e-3
    ):  # so that both count the same epochs
        signals, stamps_s = (
            [np.append(signal, np.nan) for signal in signals],
            np.append(stamps_s, last_s),
        )
    return ArraySource("a device's inputs", channels, signals, stamps_s)


def is_lost(samples: Floats) -> Mask:
    lost: Mask = samples.view("<u4") == _LOST_BITS
    return lost


def _at_length(samples: Floats, lost: Mask | None, n_samples: int) -> Floats:
    known = np.abs(samples) < quality.LARGEST_VALUE
    nearest = np.arange(n_samples) * len(samples) // n_samples
    if len(samples) != n_samples:
        samples = (
            resample(interpolate_gaps(samples, known), n_samples)
            if known.any()
            else samples[nearest]
        )
    packed = np.where(known[nearest], samples, np.nan).astype("<f4")
    if lost is not None:
        packed.view("<u4")[lost[nearest]] = _LOST_BITS
    return packed
