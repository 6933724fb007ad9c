"""Us beside the peers, on the same input and one thread. Needs the train and peers extras."""

import compileall
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from itertools import count, cycle
from pathlib import Path

import mne
import numpy as np
import torch
import yasa
from common import ONE_THREAD, SLEEPRT, UCD_UV_PER_UNIT, export_float, real_night, run_measured

import sleeprt
from sleeprt.cli.tables import print_table
from sleeprt.models.loading import BUNDLED, backend_of
from sleeprt_sim.body.night import simulate_night
from sleeprt_train.checkpoint import load_checkpoint
from sleeprt_train.data.batches import Batch

VOLTS_PER_UNIT = UCD_UV_PER_UNIT * 1e-6
WHOLE_YASA = (
    "import sys, mne, yasa; raw = mne.io.read_raw_edf(sys.argv[1], "
    f"preload=True);yasa.SleepStaging(raw.apply_function(lambda x: x * {VOLTS_PER_UNIT}), "
    "eeg_name='EEG').predict()"
)


def medians_ms(
    ours: Callable[[], object], peer: Callable[[], object], ours_per_turn: int
) -> tuple[float, float]:
    """The two take turns, so that a busy machine slows both."""
    times_s: tuple[list[float], list[float]] = ([], [])
    for _ in range(15):
        for work, repeats, kept in ((ours, ours_per_turn, times_s[0]), (peer, 3, times_s[1])):
            for _ in range(repeats):
                began_s = time.perf_counter()
                work()
                kept.append(time.perf_counter() - began_s)
    return 1000 * float(np.median(times_s[0])), 1000 * float(np.median(times_s[1]))


def eeg_epoch() -> tuple[float, float]:
    eeg = mne.io.read_raw_edf(real_night()).get_data()[0] * VOLTS_PER_UNIT
    stager, epochs = (
        sleeprt.Stager("eeg_crnn", channels=["EEG"], rate_hz=128),
        cycle(eeg.reshape(-1, 3840)),
    )
    last_20_min = mne.io.RawArray(
        eeg[None, 300 * 3840 : 340 * 3840], mne.create_info(["EEG"], 128, "eeg")
    )
    counts = count(0, 3840)

    def in_stamped_packets() -> None:
        stamps_s = (next(counts) + np.arange(3840)) / 128
        for packet in zip(next(epochs).reshape(-1, 12), stamps_s.reshape(-1, 12), strict=True):
            stager.push(*packet)

    return medians_ms(
        in_stamped_packets, lambda: yasa.SleepStaging(last_20_min, "EEG").predict(), 55
    )


def ppg_epoch() -> list[tuple[float, float]]:
    windows = simulate_night(0, 100, "ppg").source.signals[0].reshape(100, -1)
    stager, epochs = sleeprt.Stager("ppg_crnn", channels=["PPG"], rate_hz=64), cycle(windows)
    network, ones = load_checkpoint("ppg_crnn").network(), torch.ones(1, 100, 1)
    signal = torch.tensor(windows)[None, :, None]
    batch = Batch(
        signal, ones, ones[..., 0].long(), torch.ones(1, 5) > 0, torch.arange(100.0)[None]
    )
    runner, present = (
        backend_of(sleeprt.load_model("ppg_crnn")).new_runner(lookahead=10),
        np.ones(1, np.float32),
    )
    return [
        medians_ms(lambda: stager.push(next(epochs)), lambda: network(batch), 40),
        medians_ms(lambda: runner.step(windows[:1], present), lambda: network(batch), 40),
    ]


def resnet_epoch(float_path: str) -> list[tuple[float, float]]:
    signal, present = (
        np.random.default_rng(0).normal(size=(5, 6000)).astype(np.float32),
        np.ones(5, np.float32),
    )
    int8, fp32 = (
        backend_of(sleeprt.load_model(name)).new_runner() for name in ("psg_resnet", float_path)
    )
    network = load_checkpoint("psg_resnet").network()
    peers = (
        lambda: network.step(torch.tensor(signal)[None], torch.ones(1, 5), torch.zeros(1, 1)),
        lambda: fp32.step(signal, present),
    )
    return [medians_ms(lambda: int8.step(signal, present), peer, 5) for peer in peers]


@torch.no_grad()
def main() -> None:
    warnings.simplefilter("ignore")
    mne.set_log_level("ERROR")
    compileall.compile_dir(
        Path(sleeprt.__file__).parent, quiet=1
    )  # as pip has for the peer, but not for a clone
    commands = (
        [*SLEEPRT, "stream", "--format", "jsonl", "--source"],
        [sys.executable, "-c", WHOLE_YASA],
    )
    whole = np.median(
        [[run_measured([*command, str(real_night())]) for command in commands] for _ in range(5)],
        axis=0,
    )
    with tempfile.TemporaryDirectory() as folder:
        float_path = export_float("psg_resnet", folder)
        sizes = [
            path.stat().st_size / 1000 for path in (BUNDLED / "psg_resnet.onnx", Path(float_path))
        ]
        resnet, ppg = resnet_epoch(float_path), ppg_epoch()
    rows = {
        "eeg_crnn, one more epoch in stamped packets of 12 / YASA on 20 min (ms)": eeg_epoch(),
        "the real night, whole process / YASA (s)": whole[:, 0],
        "the real night, peak memory / YASA (MiB)": whole[:, 1],
        "psg_resnet int8 / eager PyTorch (ms)": resnet[0],
        "psg_resnet int8 / its fp32 on ONNX Runtime (ms)": resnet[1],
        "psg_resnet int8 / its fp32 (kB)": sizes,
        "ppg_crnn, one more epoch, whole path / eager PyTorch on 100 windows (ms)": ppg[0],
        "ppg_crnn, one more epoch, model alone / the same (ms)": ppg[1],
    }
    print_table(
        [
            ["", "ours", "peer", "ratio"],
            *([name, ours, peer, f"{peer / ours:.1f}"] for name, (ours, peer) in rows.items()),
        ]
    )


if __name__ == "__main__":
    if not ONE_THREAD.items() <= os.environ.items():  # the libraries read these as they load
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | ONE_THREAD)
    main()
