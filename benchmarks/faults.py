"""The real night, extended to eight hours, through each fault, against its clean replay.

The first table gives the seconds until a trigger is off. The second feeds the device's packets
straight to the pipeline, with each sample's true time in another channel, so that boundary errors
can be read off. The third sends them through real LSL on loopback.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import SLEEPRT, real_night, sleeprt_command
from fail_safe import FAULTS, seconds_until_off

from sleeprt.cli.tables import print_table
from sleeprt.sleep.results import Epoch, epoch_from_dict
from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.live.liblsl import confine_to_loopback
from sleeprt.sources.source import ArraySource, Block, Channel
from sleeprt.staging.events import Signal, of_type
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.request import Settings
from sleeprt_sim.body.night import SimulatedNight
from sleeprt_sim.device.faults import Faults, parse_faults
from sleeprt_sim.device.profiles import PROFILES
from sleeprt_sim.device.radio import transmit
from sleeprt_sim.device.sensor import Sensor

N_EPOCHS = 960
OUTAGES = "outage=3610+120,outage=12005+120,outage=20020+120"
TOGETHER = f"loss=0.02,drift=200,jitter=100,{OUTAGES}"
DIRECT = (
    "loss=0.02", "loss=0.1", "drift=200", "drift=-30000", "jitter=100", "burst=0.5", OUTAGES,
    "stall=7010+1.5", "stall=7010+20", "leadoff=9000+300", "stepback=9010+3600", TOGETHER,
)  # fmt: skip
OVER_LSL = (
    ("plain", TOGETHER), ("plain", "disconnect=9010+120"), ("plain", "reboot=9010+4"),
    ("muse", ""), ("openbci", ""), ("liveamp", ""),
)  # fmt: skip


def eight_hours() -> ArraySource:
    eeg = np.concatenate([block.samples for block in open_recording(real_night()).events([(0,)])])[
        :, 0
    ]
    return ArraySource("night", [Channel("EEG", 128)], [np.resize(eeg, (N_EPOCHS + 1) * 3840)])


def direct(source: ArraySource, text: str) -> tuple[list[Epoch], float]:
    faults, rng = replace(Faults(), **parse_faults(text)), np.random.default_rng(0)
    sensor = Sensor(source, PROFILES["plain"], faults, rng)
    packets = list(transmit(sensor.pieces(), 12, faults, rng))
    samples, true_s, stamps = (
        np.concatenate([getattr(p, name) for p in packets])
        for name in ("samples", "true_s", "stamps")
    )
    channels = [*source.channels, Channel("clock", 128)]
    choice = Chooser("eeg_crnn", {}).choose(channels)
    pipeline = Pipeline(choice, channels, Settings(), extra_columns=[1])
    events = [
        event
        for step in pipeline.feed(Block((0, 1), np.c_[samples, true_s], stamps))
        for event in step.events
    ]
    results = of_type(Epoch, events)[:N_EPOCHS]
    firsts_s = [
        signal.raw.windows[0].samples[0, 1] for signal in of_type(Signal, events)[:N_EPOCHS]
    ]
    errors_s = np.subtract(firsts_s, [epoch.onset_s for epoch in results])
    return results, float(np.nanmax(np.abs(errors_s)))


def over_lsl(path: Path, device: str, text: str) -> list[Epoch]:
    name = f"faults-{os.getpid()}"
    # Any faster, eight channels stamped in bursts can outrun the stager, and LSL's buffer then
    # drops them.
    speed = "400" if device == "openbci" else "1500"
    play = [
        *SLEEPRT,
        "play",
        str(path),
        "--name",
        name,
        "--speed",
        speed,
        "--device",
        device,
        "--faults",
        text,
    ]
    with subprocess.Popen(play, stderr=subprocess.DEVNULL) as sender:
        try:
            lines = sleeprt_command(
                "stream",
                "--source",
                f"lsl:{name}",
                "--epochs",
                N_EPOCHS,
                "--format",
                "jsonl",
                "--wait",
                30,
            )
        finally:
            sender.kill()
    return [epoch_from_dict(json.loads(line)) for line in lines.splitlines()]


def tally(text: str, results: Sequence[Epoch], clean: Sequence[Epoch]) -> list[object]:
    spells = [
        spell
        for kind in ("outage", "disconnect", "reboot")
        for spell in parse_faults(text).get(kind, ())
    ]
    hit = {
        epoch
        for start_s, length_s in spells
        for epoch in range(int(start_s // 30), int((start_s + length_s) // 30) + 1)
    }
    gaps = {epoch.index for epoch in results if epoch.quality == "gap"}
    kept = [a.stage == b.stage for a, b in zip(results, clean, strict=True) if a.stage]
    return [
        len(results),
        f"{len(hit & gaps)} of {len(hit)}",
        len(results) - len(kept),
        float(np.mean(kept)),
    ]


def main() -> None:
    confine_to_loopback()
    source = eight_hours()
    eeg = source.signals[0][300 * 3840 :]
    print_table(
        [
            ["fault", "seconds until off"],
            *([fault, seconds_until_off(fault, eeg)] for fault in FAULTS),
        ]
    )
    clean, _ = direct(source, "")
    titles = ["epochs", "outage epochs shown as gap", "null", "others keep their stage"]

    def short(text: str) -> str:
        return text.replace(OUTAGES, "3 outages of 120 s")

    rows = [
        [short(text), *tally(text, results, clean), error_s]
        for text in DIRECT
        for results, error_s in [direct(source, text)]
    ]
    print_table([["direct", *titles, "worst boundary, s"], *rows])
    with tempfile.TemporaryDirectory() as folder:
        SimulatedNight(source, np.zeros(0, int)).write(path := Path(folder) / "night.edf")
        rows = [
            [f"{device} {short(text)}", *tally(text, over_lsl(path, device, text), clean)]
            for device, text in OVER_LSL
        ]
    print_table([["over LSL", *titles], *rows])


if __name__ == "__main__":
    main()
