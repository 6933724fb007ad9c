"""Correct the stamps that muse-lsl and BrainFlow give a Muse.

muse-lsl stamps a sample by its count, times a period that it keeps fitting to the times of arrival.
After a loss it counts two packets too many, and after a loss across the wrap of its 16-bit counter
65,536 too few. The fit then drifts to compensate, so both the stamps and their spacing are wrong.
The steps between packets still tell how many were lost, so stamps are rebuilt from the true count
at 256 Hz.
"""

import logging
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.state import check_shape, no_samples

log = logging.getLogger(__name__)

RATE_HZ = 256
PACKET = 12
_OVERCOUNT = 2
_WRAP = 65_536
_LONGEST_WRAPPING_LOSS = (
    1200  # packets; a step further from the wrap may be a clock that was set back
)
_LOSSES_TO_BE_SURE = 4
_MAX_CORRECTION_S = 0.7


class Loss(NamedTuple):
    n_before: int  # samples
    stamp_s: float  # the last before it
    n_skipped: int  # packets, as muse-lsl counts them
    period_s: float


@dataclass
class MuseState:
    recognised: bool = False
    before: Floats = field(default_factory=no_samples)  # the last stamps as they came
    count: int = 0
    losses: list[Loss] = field(default_factory=list)
    n_short_losses: int = 0  # of one packet or two, which muse-lsl never reports
    anchor: tuple[int, float] | None = None  # a count where a packet begins, and its true time
    n_lost: int = 0
    drift: float = 0.0  # packets by which the fit moves each new one


class MuseStamps:
    """Stamps pass unchanged until their gaps identify muse-lsl. Chunk size changes nothing."""

    def __init__(self, rate_hz: float, state: MuseState) -> None:
        check_shape(state.before, -1)
        self._is_possible = rate_hz == RATE_HZ
        self._state = state

    def recounted(self, stamps: Floats) -> Floats:
        state = self._state
        if not (self._is_possible and len(stamps)):
            return stamps
        seen = np.concatenate((state.before, stamps))
        first = len(state.before)
        base = state.count - first  # the count of seen[0]
        state.before = seen[-PACKET:]
        state.count += len(stamps)
        if state.anchor:
            return self._counted(seen, first, base)
        jumps = np.flatnonzero(np.abs(seen[1:] - seen[:-1]) > 0.9 * PACKET / RATE_HZ) + 1
        for at in jumps.tolist():
            if at >= PACKET and self._recognise(seen[at - PACKET : at], seen.item(at), base + at):
                return np.concatenate((seen[first:at], self._counted(seen, at, base)))
        return stamps

    def _recognise(self, packet: Floats, next_s: float, count: int) -> bool:
        """Whether the jump from this packet to the next stamp settles that it is muse-lsl."""
        state = self._state
        last_s = packet.item(-1)
        period_s = (last_s - packet.item(0)) / (PACKET - 1)
        if not (period_s > 0.25 / RATE_HZ and np.ptp(np.diff(packet)) < 1e-3 * period_s):
            state.losses.clear()  # muse-lsl spaces a packet's stamps exactly evenly
            return False

        skipped = (next_s - last_s - period_s) / (PACKET * period_s)
        has_wrapped = -5 < skipped + _WRAP < _LONGEST_WRAPPING_LOSS
        is_whole_packets = 0.5 < skipped < _WRAP and abs(skipped - round(skipped)) < 0.12
        is_overcounted = is_whole_packets and skipped > 2.5
        state.n_short_losses += is_whole_packets and not is_overcounted
        if not is_overcounted or (state.losses and (count - state.losses[0].n_before) % PACKET):
            state.losses.clear()
        if is_overcounted:
            state.losses = [*state.losses[-15:], Loss(count, last_s, round(skipped), period_s)]
        is_sure = is_overcounted and (state.recognised or self._losses_fit_muse_lsl())
        if not (has_wrapped or is_sure):
            return False

        if not state.recognised:
            log.warning(
                "these stamps are muse-lsl's, which miscounts lost packets; "
                "counting them here instead"
            )
        state.recognised = True
        if is_overcounted:  # undo the overcount of the earlier losses
            earliest = state.losses[0]
            n_lost = sum(loss.n_skipped - _OVERCOUNT for loss in state.losses[:-1])
            counted_s = earliest.stamp_s + (count - earliest.n_before + PACKET * n_lost) / RATE_HZ
            if abs(counted_s - last_s) < _MAX_CORRECTION_S:
                last_s = counted_s
        state.anchor = (count, last_s + 1 / RATE_HZ)
        return True

    def _losses_fit_muse_lsl(self) -> bool:
        """It often skips three packets and never fewer. A sender of 36 at a time must not match."""
        losses = self._state.losses
        if len(losses) < _LOSSES_TO_BE_SURE + self._state.n_short_losses:
            return False
        n_of_three = sum(loss.n_skipped == 3 for loss in losses)
        has_short_packets = any(
            (loss.n_before - losses[0].n_before) % (3 * PACKET) for loss in losses
        )
        has_bent_fit = losses[-1].period_s < 0.998 * losses[0].period_s
        return (n_of_three > 1 and has_short_packets) or has_bent_fit

    def _counted(self, seen: Floats, first: int, base: int) -> Floats:
        state = self._state
        assert state.anchor is not None
        anchor_count, anchor_s = state.anchor
        starts = np.arange(first + (anchor_count - base - first) % PACKET, len(seen), PACKET)
        periods_s = np.maximum(seen[starts - 1] - seen[starts - PACKET], 1e-9) / (PACKET - 1)
        periods_moved = (seen[starts] - seen[starts - 1]) / periods_s

        lost = np.zeros(len(seen))
        lost[0] = state.n_lost
        for at, moved in zip(starts.tolist(), periods_moved.tolist(), strict=True):
            skipped = (moved - 1) / PACKET - state.drift
            if 1.5 < skipped < 50 * _WRAP:
                lost[at] = max(round(skipped) - _OVERCOUNT, 1)
            elif -_WRAP - 5 < skipped < -_WRAP / 2:
                lost[at] = max(round(skipped) - _OVERCOUNT + _WRAP, 1)
                state.drift = 0.0
            elif abs(skipped) <= 1.5:
                state.drift += skipped
        lost = lost.cumsum()
        state.n_lost = int(lost[-1])
        counts = np.arange(len(seen)) + (base - anchor_count) + PACKET * lost
        times_s: Floats = anchor_s + counts[first:] / RATE_HZ
        return times_s


def unspread(stamps: Floats, rate_hz: float, before_s: float = np.nan) -> tuple[Floats, int]:
    """The corrected stamps, and how many of them are final.

    BrainFlow spreads a packet's stamps evenly over the time since the last packet, so a dropout
    looks like a few slow samples. Only the packet's last stamp is true. Counting back from it at
    `rate_hz` restores the gap.
    """
    steps_s = np.diff(stamps, prepend=before_s)
    is_slow = steps_s > 1.5 / rate_hz
    # Within a packet the steps are equal, but only roughly so once a playback has stamped them
    # anew.
    goes_on = np.append(
        is_slow[:-1] & is_slow[1:] & (np.abs(np.diff(steps_s)) < 0.5 * steps_s[:-1]), False
    )
    rows = np.arange(len(stamps))
    lasts = np.minimum.accumulate(np.where(goes_on, len(stamps), rows)[::-1])[::-1]
    n_open = int(np.sum(lasts == len(stamps) - 1)) if is_slow[-1:].any() else 0
    lasts = np.where(
        np.bincount(lasts)[lasts] <= 4 * PACKET, lasts, rows
    )  # a longer run is a slower rate
    return stamps[lasts] - (lasts - rows) / rate_hz, len(stamps) - (
        n_open if n_open <= 4 * PACKET else 0
    )
