"""What the parts contribute: the quality checks, ablations, int8 and ECG removal.

Needs the train extra.
"""

import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import numpy as np
from accuracy import answers, headline
from common import export_float, real_night
from panel import CINC_LABELS, SETS, SLEEPING, WAKING, cinc, recordings

import sleeprt
from sleeprt.analysis.evaluation import Comparison, compare
from sleeprt.analysis.metrics import cohen_kappa, confusion_matrix
from sleeprt.base.arrays import Floats, Ints
from sleeprt.cli.tables import print_table
from sleeprt.conditioning import condition_source
from sleeprt.conditioning.ecg import ECG_BAND, find_beats
from sleeprt.conditioning.filters import causal_filter
from sleeprt.hypnograms.read import read_hypnogram
from sleeprt.models.loading import backend_of
from sleeprt.nights.replays import stage_recording
from sleeprt.sleep.card import Band, Conditioning
from sleeprt.sleep.verdicts import OK
from sleeprt.sources import ArraySource, Channel
from sleeprt.staging.request import Request, Settings
from sleeprt_sim.body.night import simulate_night


def stage(
    model: sleeprt.Model, labels: Sequence[str], samples: Floats, truth: Ints, **options: Any
) -> Comparison:
    stager = sleeprt.Stager(model, channels=labels, rate_hz=200, **options)
    return compare("", "", truth, stager.push(samples) + stager.flush())


def on_minutes(name: str, **options: Any) -> list[Comparison]:
    """Each minute is a recording of its own, two epochs long.

    It holds no wake, so each W is an error.
    """
    model = sleeprt.load_model(name)
    return [
        stage(model, CINC_LABELS, x.T, np.full(2, y), **options)
        for x, y in zip(cinc()["x"], cinc()["stage"], strict=True)
    ]


def on_night(name: str, **options: Any) -> list[Comparison]:
    truth = read_hypnogram(real_night().with_suffix(".hypnogram.txt")).on_epochs()
    return [
        compare(
            "",
            "",
            truth,
            stage_recording(str(real_night()), Request(name, settings=Settings(**options))).results,
        )
    ]


def stages_of(nights: Sequence[Comparison], answer: str = "final") -> Ints:
    return np.concatenate([night.answers[answer].stages for night in nights])


def confusion(nights: Sequence[Comparison], answer: str = "final") -> Ints:
    return confusion_matrix(
        np.concatenate([night.truth for night in nights]), stages_of(nights, answer)
    )


def kappa(nights: Sequence[Comparison], answer: str = "final") -> float:
    return cohen_kappa(confusion(nights, answer))


def on_simulated(
    name: str, seeds: Sequence[int], n_epochs: int, dead: str = "", **options: Any
) -> list[Comparison]:
    """The electrode named `dead` comes off halfway, and picks up only noise.

    No spare takes its place.
    """
    model, nights = sleeprt.load_model(name), []
    for seed in seeds:
        night = simulate_night(seed, n_epochs)
        labels, samples = (
            [channel.label for channel in night.source.channels],
            np.stack(night.source.signals, axis=1),
        )
        if dead:
            half = len(samples) // 2
            samples[half:, labels.index(dead)] = np.random.default_rng(seed).normal(
                0, 50, len(samples) - half
            )
        roles = sleeprt.Stager(model, channels=labels, rate_hz=200).roles
        nights.append(stage(model, labels, samples, night.stages, roles=roles, **options))
    return nights


def ecg_removal() -> dict[str, float]:
    """Each minute starts with an empty template.

    The control pairs each EEG with another patient's ECG.
    """

    def conditioned(eeg: Floats, ecg: Floats, remove_ecg: bool) -> Floats:
        conditioning = Conditioning(
            (Band("eeg", 0.16, 0, True),), 3750, "none", remove_ecg=remove_ecg
        )
        source = ArraySource("minute", [Channel("EEG", 200), Channel("ECG", 200)], [eeg, ecg])
        return list(condition_source(source, conditioning))[1].signal[0].astype(float)

    def locked_power(samples: Floats, beats: Ints) -> float:
        """The power of the average around the beats."""
        around = samples[beats[(beats >= 12) & (beats < 3738), None] + np.arange(-12, 13)]
        around = around - around.mean(axis=1, keepdims=True)
        return float(np.mean(around.mean(axis=0) ** 2)) if len(around) > 8 else 0.0

    eegs, ecgs = cinc()["x"][:, 0].astype(float), cinc()["ecg"].astype(float)
    powers, changes = [], []
    for eeg, ecg, other in zip(eegs, ecgs, np.roll(ecgs, 200, axis=0), strict=True):
        beats, raw = (
            find_beats(causal_filter(*ecg.reshape(2, -1), ECG_BAND, 3750), 125),
            conditioned(eeg, ecg, False),
        )
        if not raw.any():  # the quality checks refused it
            continue
        powers.append([locked_power(raw, beats), locked_power(conditioned(eeg, ecg, True), beats)])
        changes.append(np.var(conditioned(eeg, other, True) - raw) / np.var(raw))
    before, after = np.mean(powers, axis=0)
    return {
        "beat-locked uV^2 before": before,
        "after": after,
        "% of power changed in the control": 100 * float(np.mean(changes)),
    }


def without_noise_detection() -> AbstractContextManager[object]:
    return mock.patch(
        "sleeprt.conditioning.quality._of_spectrum", lambda samples, *_: (OK, samples)
    )


def print_ablation() -> None:
    def row(title: str, **options: Any) -> list[object]:
        real = [kappa(on_night("psg_multi", **options)), kappa(on_minutes("psg_multi", **options))]
        return [
            title,
            *real,
            *(
                kappa(on_simulated("psg_multi", (0, 1), 720, dead, **options))
                for dead in ("", "EEG C4-M1")
            ),
        ]

    rows = [
        row("as bundled"),
        row("REM rule: bridge", rem_rule="bridge"),
        row("REM rule: literal", rem_rule="literal"),
    ]
    runner = type(backend_of(sleeprt.load_model("psg_multi")).new_runner())
    step = runner.step

    def without_memory(self: Any, signal: Floats, present: Floats) -> Any:
        self.write_state(np.zeros_like(self.read_state()))
        return step(self, signal, present)

    with mock.patch.object(runner, "step", without_memory):
        rows.append(row("30 s window", lookahead=0))
    with without_noise_detection():
        rows.append(row("no noise detection"))
    print_table(
        [
            [
                "psg_multi, final kappa",
                "real night",
                "real minutes",
                "simulated",
                "simulated, C4 off",
            ],
            *rows,
        ]
    )


def print_int8() -> None:
    with tempfile.TemporaryDirectory() as folder:
        float_path = export_float("psg_resnet", folder)
        found = {
            name: np.stack([*answers("psg_resnet", name)[:2], answers(float_path, name)[1]])
            for name in SETS
        }
    found["all"] = np.concatenate(list(found.values()), axis=1)
    rows = []
    for name, (truth, int8, fp32) in found.items():
        titles, figures = zip(
            *(next(iter(headline(name, truth, each).items())) for each in (int8, fp32)), strict=True
        )
        rows.append([titles[0], len(truth), float(np.mean(int8 == fp32)), *figures])
    print_table([["psg_resnet", "epochs", "int8 agrees with fp32", "int8", "fp32"], *rows])


def print_quality() -> None:
    rows = []
    for name in (*SLEEPING, *WAKING):
        stagers = [
            (sleeprt.Stager(channels=r.labels, rate_hz=r.rate_hz), r.samples)
            for r in recordings(name)
        ]
        counts = Counter(
            epoch.quality for stager, samples in stagers for epoch in stager.push(samples)
        )
        rows.append([name, *(counts[quality] for quality in ("ok", "degraded", "unusable"))])
    print_table([["epochs", "ok", "degraded", "unusable"], *rows])


if __name__ == "__main__":
    print_quality()
    print_ablation()
    print_int8()
    print_table(ecg_removal().items())
