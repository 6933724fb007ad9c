"""The share of a core that one process needs for 64 beds of 256 Hz, pushed packet by packet through
`Stager`.
"""

import time

import numpy as np

import sleeprt
from sleeprt.cli.tables import print_table
from sleeprt_sim.body.night import simulate_night

N_BEDS, RATE_HZ, N_EPOCHS = 64, 256, 2


def core_share(packet_samples: int, *, stamped: bool) -> float:
    """The packets come without the waits between them."""
    model, samples = (
        sleeprt.load_model("eeg_crnn"),
        simulate_night(0, N_EPOCHS, "central", RATE_HZ).source.signals[0],
    )
    stamps_s = 1000 + np.arange(len(samples)) / RATE_HZ
    beds = [sleeprt.Stager(model, channels=["C4-M1"], rate_hz=RATE_HZ) for _ in range(N_BEDS)]
    began_s, n_staged = time.process_time(), 0
    for first in range(0, len(samples), packet_samples):
        rows = slice(first, first + packet_samples)
        for bed in beds:
            n_staged += len(bed.push(samples[rows], stamps_s[rows] if stamped else None))
    assert n_staged == N_BEDS * N_EPOCHS
    return (time.process_time() - began_s) / (30 * N_EPOCHS)


if __name__ == "__main__":
    rows = (
        [size, *(100 * core_share(size, stamped=stamped) for stamped in (False, True))]
        for size in (256, 32, 12)
    )
    print_table([["samples in a packet", "% of a core", "with time stamps"], *rows])
