"""Correct the stamps that muse-lsl and BrainFlow give a Muse.

muse-lsl stamps a sample by its count, times a period that it keeps fitting to the times of arrival. After a loss it
counts two packets too many, and after a loss across the wrap of its 16-bit counter 65,536 too few. The fit then
drifts to compensate, so both the stamps and their spacing are wrong. The steps between packets still tell how
many were lost, so stamps are rebuilt from the true count at 256 Hz.
"""

import logging

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.state import State, optional, shaped

log = logging.getLogger(__name__)

RATE_HZ = 256
PACKET = 12
_OVERCOUNT = 2
_WRAP = 65_536
_LONGEST_WRAPPING_LOSS = 1200  # packets; a step further from the wrap may be a clock that was set back
_LOSSES_TO_BE_SURE = 4
_MAX_CORRECTION_S = 0.7


class MuseStamps:
    """Stamps pass unchanged until their gaps identify muse-lsl. Chunk size does not change the result."""

    def __init__(self, rate_hz: float, *, recognised: bool = False) -> None:
        self.recognised = recognised
        self._possible = rate_hz == RATE_HZ
        self._before: Floats = np.zeros(0)  # the last stamps as they came
        self._count = 0
        self._losses: list[tuple[int, float, int, float]] = []  # count, stamp before it, packets skipped, period
        self._n_short_losses = 0  # of one packet or two, which muse-lsl never reports
        self._anchor: tuple[int, float] | None = None  # a count where a packet begins, and its true time
        self._n_lost = 0
        self._drift = 0.0  # packets by which the fit moves each new one

    def mended(self, stamps: Floats) -> Floats:
        if not (self._possible and len(stamps)):
            return stamps
        seen, first = np.concatenate((self._before, stamps)), len(self._before)
        base, self._before = self._count - first, seen[-PACKET:]  # the count of seen[0]
        self._count += len(stamps)
        if self._anchor is None:
            steps = seen[1:] - seen[:-1]
            for at in np.flatnonzero(np.abs(steps) > 0.9 * PACKET / RATE_HZ) + 1:
                if at >= PACKET and self._recognise(seen, int(at), base):
                    return np.concatenate((seen[first:at], self._counted(seen, int(at), base)))
            return stamps
        return self._counted(seen, first, base)

    def _recognise(self, seen: Floats, at: int, base: int) -> bool:
        packet = seen[at - PACKET : at]
        period_s = float(packet[-1] - packet[0]) / (PACKET - 1)
        if not (period_s > 0.25 / RATE_HZ and np.ptp(np.diff(packet)) < 1e-3 * period_s):
            self._losses.clear()
            return False
        skipped = float(seen[at] - packet[-1] - period_s) / (PACKET * period_s)
        wrapped = -5 < skipped + _WRAP < _LONGEST_WRAPPING_LOSS
        in_packets = 0.5 < skipped < _WRAP and abs(skipped - round(skipped)) < 0.12
        whole = in_packets and skipped > 2.5
        self._n_short_losses += in_packets and not whole
        if not whole or (self._losses and (base + at - self._losses[0][0]) % PACKET):
            self._losses.clear()
        if whole:
            self._losses = [*self._losses[-15:], (base + at, float(packet[-1]), round(skipped), period_s)]
        if not (wrapped or (whole and (self.recognised or self._losses_fit_muse_lsl()))):
            return False
        if not self.recognised:
            log.warning("these stamps are muse-lsl's, which miscounts lost packets; counting them here instead")
        self.recognised, last_s = True, float(packet[-1])
        if whole:  # undo the overcount of the earlier losses
            count, began_s, *_ = self._losses[0]
            n_lost = sum(loss[2] - _OVERCOUNT for loss in self._losses[:-1])
            counted_s = began_s + (base + at - count + PACKET * n_lost) / RATE_HZ
            last_s = counted_s if abs(counted_s - last_s) < _MAX_CORRECTION_S else last_s
        self._anchor = base + at, last_s + 1 / RATE_HZ
        return True

    def _losses_fit_muse_lsl(self) -> bool:
        """muse-lsl often skips three packets and never fewer. A sender of 36-sample packets must not match."""
        if len(self._losses) < _LOSSES_TO_BE_SURE + self._n_short_losses:
            return False
        counts, _, skips, periods_s = zip(*self._losses, strict=True)
        short_packets = any((count - counts[0]) % (3 * PACKET) for count in counts)
        return (skips.count(3) > 1 and short_packets) or periods_s[-1] < 0.998 * periods_s[0]

    def _counted(self, seen: Floats, first: int, base: int) -> Floats:
        assert self._anchor is not None
        count, anchor_s = self._anchor
        starts = np.arange(first + (count - base - first) % PACKET, len(seen), PACKET)
        periods_s = np.maximum(seen[starts - 1] - seen[starts - PACKET], 1e-9) / (PACKET - 1)
        lost = np.zeros(len(seen))
        lost[0] = self._n_lost
        for at, moved in zip(starts.tolist(), ((seen[starts] - seen[starts - 1]) / periods_s).tolist(), strict=True):
            skipped = (moved - 1) / PACKET - self._drift
            if 1.5 < skipped < 50 * _WRAP:
                lost[at] = max(round(skipped) - _OVERCOUNT, 1)
            elif -_WRAP - 5 < skipped < -_WRAP / 2:
                lost[at], self._drift = max(round(skipped) - _OVERCOUNT + _WRAP, 1), 0.0
            elif abs(skipped) <= 1.5:
                self._drift += skipped
        lost = lost.cumsum()
        self._n_lost = int(lost[-1])
        times_s: Floats = anchor_s + (np.arange(len(seen)) + (base - count) + PACKET * lost)[first:] / RATE_HZ
        return times_s

    def snapshot(self) -> State:
        return {
            "recognised": self.recognised,
            "before": self._before,
            "count": self._count,
            "losses": self._losses,
            "n_short_losses": self._n_short_losses,
            "anchor": self._anchor,
            "n_lost": self._n_lost,
            "bend": self._drift,
        }

    def restore(self, state: State) -> None:
        self.recognised, self._before = bool(state["recognised"]), shaped(state["before"], -1)
        self._count, self._n_short_losses = int(state["count"]), int(state["n_short_losses"])
        self._losses = [(int(count), float(at), int(n), float(period)) for count, at, n, period in state["losses"]]
        self._anchor = optional(lambda anchor: (int(anchor[0]), float(anchor[1])), state["anchor"])
        self._n_lost, self._drift = int(state["n_lost"]), float(state["bend"])


def unspread(stamps: Floats, rate_hz: float, before_s: float = np.nan) -> tuple[Floats, int]:
    """The corrected stamps, and how many of them are final.

    BrainFlow spreads a packet's stamps evenly over the time since the last packet, so a dropout looks like a few slow
    samples. Only the packet's last stamp is true. Counting back from it at `rate_hz` restores the gap.
    """
    steps_s = np.diff(stamps, prepend=before_s)
    is_slow = steps_s > 1.5 / rate_hz
    # Within a packet the steps are equal, but only roughly so once a playback has stamped them anew.
    goes_on = np.append(is_slow[:-1] & is_slow[1:] & (np.abs(np.diff(steps_s)) < 0.5 * steps_s[:-1]), False)
    rows = np.arange(len(stamps))
    lasts = np.minimum.accumulate(np.where(goes_on, len(stamps), rows)[::-1])[::-1]
    n_open = int(np.sum(lasts == len(stamps) - 1)) if is_slow[-1:].any() else 0
    lasts = np.where(np.bincount(lasts)[lasts] <= 4 * PACKET, lasts, rows)  # a longer run is a slower rate
    return stamps[lasts] - (lasts - rows) / rate_hz, len(stamps) - (n_open if n_open <= 4 * PACKET else 0)
