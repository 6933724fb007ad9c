"""A file, a live stream and a `Stager` make the same of the same faulty samples."""

import numpy as np
import pytest

from support import lines_of, replayed, staged, started, unique_name, wait_until
from support_lsl import outlet, write_xdf

RATE_HZ = 128
N_EPOCHS = 8


def faulty_rows(seed):
    """Which samples are sent, in order: some are lost, some come again, and there is an outage."""
    rng = np.random.default_rng(seed)
    rows = np.arange((30 * N_EPOCHS + 5) * RATE_HZ)
    packets = rows.reshape(-1, 16)
    rows = packets[np.r_[True, rng.random(len(packets) - 1) > 0.01]].ravel()
    outage = rng.integers(40, 80) * RATE_HZ
    rows = rows[(rows < outage) | (rows > outage + rng.integers(2, 20) * RATE_HZ)]
    again = rng.integers(140, 190) * RATE_HZ
    return np.r_[rows[:again], rows[again - rng.integers(1, 41) * RATE_HZ :]]


@pytest.mark.parametrize("seed", range(3))
def test_the_same_faults_give_the_same_epochs(eeg, tmp_path, seed):
    rows = faulty_rows(seed)
    samples, times_s = eeg[rows].astype(np.float32).astype(float), rows / RATE_HZ
    pushed = [epoch.to_dict() for epoch in staged(samples, timestamps=1000 + times_s)]

    path = write_xdf(tmp_path / "night.xdf", [("bed", "1", RATE_HZ, times_s, samples[:, None])])
    from_file = [epoch.to_dict() for epoch in replayed(path, channels="eeg=ch1")]

    sender = outlet(name := unique_name())
    with started(
        "stream", "--source", f"lsl:{name}", "--format", "jsonl", "--epochs", N_EPOCHS, "--wait", 60
    ) as process:
        wait_until(sender.have_consumers)
        sender.push_chunk(samples[:, None].tolist(), (1000 + times_s).tolist())
        live = lines_of(process.communicate(timeout=60)[0])

    assert len(pushed) == N_EPOCHS
    for lines in (from_file, live):
        assert [(line["epoch"], line["quality"]) for line in lines] == [
            (e["epoch"], e["quality"]) for e in pushed
        ]
        for line, expected in zip(lines, pushed, strict=True):
            assert line["probabilities"] == pytest.approx(expected["probabilities"], abs=1e-4)
