"""CPU time at real speed beside a bare inlet's, and the delay from an epoch's last sample to its
printed line.

To get many boundaries in little time, the latency run sends most of each epoch at once, and only
its last 0.7 s at real speed. Linux only.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from common import SLEEPRT

from sleeprt.cli.tables import print_table
from sleeprt.sources.live.liblsl import confine_to_loopback, load_pylsl
from sleeprt_sim.body.night import simulate_night

RATE_HZ, PACKET, EPOCH = 256, 12, 30 * 256
EEG = simulate_night(0, 100, "central", RATE_HZ).source.signals[0][:, None]
CUE = ("--trigger", "any=W+NREM+REM,arousal=15", "--cue", "click=any,phase=0")
LISTENERS = {"bare": (), "stream": (), "trigger": CUE[:2], "phase-locked cue": CUE}
BARE_INLET = """
import sys, time, numpy, pylsl
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", sys.argv[1])[0])
buffer = numpy.empty((1024, 1), "float32")
while True:
    inlet.pull_chunk(0.0, 1024, buffer)
    time.sleep(1)
"""


@contextmanager
def linked(purpose: str, *flags: str) -> Iterator[tuple[Any, subprocess.Popen[bytes]]]:
    lsl, name = load_pylsl(), f"{purpose}-{os.getpid()}"
    outlet = lsl.StreamOutlet(lsl.StreamInfo(name, "EEG", 1, RATE_HZ, "float32", name))
    command = [*SLEEPRT, "stream", "--source", f"lsl:{name}", "--format", "jsonl", *flags]
    if purpose == "bare":
        command = [sys.executable, "-c", BARE_INLET, name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            outlet.wait_for_consumers(30)
            yield outlet, process
        finally:
            process.kill()


def send(outlets: Sequence[Any], first: int, last: int, *, paced: bool) -> None:
    began_s, step = time.perf_counter(), PACKET if paced else last - first
    for at in range(first, last, step):
        if paced:
            time.sleep(max(0, began_s + (at + step - first) / RATE_HZ - time.perf_counter()))
        for outlet in outlets:
            outlet.push_chunk(
                EEG[at : at + step], (1000 + np.arange(at, at + step) / RATE_HZ).tolist()
            )


def cpu_s(process: subprocess.Popen[bytes]) -> float:
    return (
        sum(
            int(path.read_text().split()[0])
            for path in Path(f"/proc/{process.pid}/task").glob("*/schedstat")
        )
        / 1e9
    )


def main() -> None:
    confine_to_loopback()
    with ExitStack() as stack:  # all at once, so that a busy machine slows them alike
        links = [
            stack.enter_context(linked(purpose, *flags)) for purpose, flags in LISTENERS.items()
        ]
        outlets = [outlet for outlet, _ in links]
        send(outlets, 0, EPOCH + 2 * 384, paced=True)
        before_s = np.array([cpu_s(process) for _, process in links])
        send(outlets, EPOCH + 2 * 384, 4 * EPOCH + 2 * 384, paced=True)
        costs_ms = (np.array([cpu_s(process) for _, process in links]) - before_s) * 1000 / 3
    rows = (
        [purpose, cost_ms, cost_ms / costs_ms[0]]
        for purpose, cost_ms in zip(LISTENERS, costs_ms, strict=True)
    )
    print_table([["256 Hz in packets of 12", "CPU ms an epoch", "times the bare inlet"], *rows])
    delays_ms = []
    with linked("latency") as (outlet, process):
        for end in range(EPOCH, len(EEG) + 1, EPOCH):
            send([outlet], end - EPOCH, end - 15 * PACKET, paced=False)
            send([outlet], end - 15 * PACKET, end, paced=True)
            sent_s = time.perf_counter()
            assert process.stdout and process.stdout.readline()
            delays_ms.append(1000 * (time.perf_counter() - sent_s))
    delays = zip(
        ("p50 ms", "p99 ms", "max ms"), np.percentile(delays_ms, [50, 99, 100]), strict=True
    )
    print_table(delays)


if __name__ == "__main__":
    main()
