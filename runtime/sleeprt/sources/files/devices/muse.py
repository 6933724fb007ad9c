"""What is particular to the tables of a Muse headband."""

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.sources.files.resampling import pieces_of
from sleeprt.sources.intake.muse_stamps import PACKET, RATE_HZ, MuseStamps, MuseState
from sleeprt.tables.table import Table

_PACKETS_FOR_A_PERIOD = 512


def has_only_band_powers(table: Table) -> bool:
    has_bands = table.matching("(delta|theta|alpha|beta|gamma)(tp9|af7|af8|tp10)")
    has_raw = table.matching(r"(eeg)?(tp9|af7|af8|tp10)|eeg\d")
    return bool(table.matching("timestamp") and has_bands and not has_raw)


def recount_stamps(times_s: Floats) -> None:
    """`muselsl record` writes muse-lsl's miscounted stamps, rounded to the millisecond."""
    if len(times_s) <= 2 * PACKET:
        return
    # Losses show where the packets begin.
    jumps = np.flatnonzero(np.abs(np.diff(times_s).astype(np.float32)) > 0.9 * PACKET / RATE_HZ) + 1
    first = int(np.bincount(jumps % PACKET, minlength=1).argmax())
    end = first + (len(times_s) - first) // PACKET * PACKET
    packets = times_s[first:end].reshape(-1, PACKET)
    for piece in np.array_split(packets, len(packets) // 50_000 + 1):
        piece[:] = _unrounded(piece)
    stamps = MuseStamps(RATE_HZ, MuseState(recognised=True))
    for rows in pieces_of(len(times_s)):
        times_s[rows] = stamps.recounted(times_s[rows].copy())


def _unrounded(packets: Floats) -> Floats:
    """Fit a line to each packet's stamps. Its slope is averaged over the packets before it."""
    places = np.arange(PACKET) - (PACKET - 1) / 2
    middles_s = packets.mean(axis=1, keepdims=True)
    slopes_s = (packets - middles_s) @ places / (places @ places)
    is_whole = np.abs(packets - middles_s - np.outer(slopes_s, places)).max(axis=1) < 0.002

    window = np.ones(_PACKETS_FOR_A_PERIOD)
    periods_s = np.convolve(slopes_s * is_whole, window) / np.convolve(is_whole, window)
    periods_s = periods_s[: len(packets)]
    has_jumped = ~(np.abs(periods_s - slopes_s) < 1e-4)  # as it does when the counter wraps
    periods_s = np.where(has_jumped, slopes_s, periods_s)
    return np.where(is_whole[:, None], middles_s + np.outer(periods_s, places), packets)
