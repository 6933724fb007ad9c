"""Checks of ppg_crnn on real PPG. With --folds DIR, its cross-validation by subject (train extra).

Each fold trains the bundled recipe on one encoder, which has seen no stage and no real heart
timing. Its test subjects' heartbeats are rendered as pulses, with movement that says nothing of the
stage, and staged through the exported model. So is their real arterial pressure wave, where there
is one.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
from common import data_folder, sleeprt_command

import sleeprt
from sleeprt.analysis.evaluation import compare, pooled_metrics
from sleeprt.cli.tables import print_table
from sleeprt.conditioning import condition_source
from sleeprt.conditioning.ecg import ECG_BAND, find_beats
from sleeprt.conditioning.filters import causal_filter
from sleeprt.sources import ArraySource, Channel
from sleeprt_train.checkpoint import load_checkpoint
from sleeprt_train.corpus.ppg_nights import real_ppg, render_record
from sleeprt_train.data.beats import INTERVAL_GAIN, N_SUMMARIES, TYPICAL_INTERVAL_S, beat_targets

LOOKAHEADS = (0, 10)
COHORTS = {
    "slpdb_beats": "pulses rendered on MIT-BIH heartbeats",
    "watch_heart_rate": "pulses rendered on watch heart rate",
    "slpdb_pressure": "real arterial pressure (not PPG) of MIT-BIH",
}
N_FOLDS = 5


def staged(
    model: sleeprt.Model, samples: np.ndarray, rate_hz: int, **options: int
) -> list[sleeprt.Epoch]:
    stager = sleeprt.Stager(model, channels=["PPG"], rate_hz=rate_hz, **options)
    return stager.push(samples) + stager.flush()


def on_real_ppg(name: str = "ppg_crnn") -> dict[str, float]:
    """The wrists are those of the people whose movement training did not use."""
    (finger, wrist), (more_finger, _) = real_ppg(held_out=True), real_ppg(held_out=False)
    model = sleeprt.load_model(name)
    in_bed = [
        epoch for ppg, _ in finger + more_finger for epoch in staged(model, ppg, 125) if epoch.final
    ]
    awake = [epoch for ppg in wrist for epoch in staged(model, ppg, 64, classes=4)]
    first, final = (
        [epoch.stage for epoch in awake if epoch.final == wanted] for wanted in (False, True)
    )
    return {
        f"BIDMC: share of {len(in_bed)} epochs staged": float(
            np.mean([epoch.stage is not None for epoch in in_bed])
        ),
        f"waking wrist: share of {len(first)} first answers that are W": first.count("W")
        / len(first),
        "waking wrist: share of final answers that are W": final.count("W") / len(final),
        "waking wrist: share with no stage": final.count(None) / len(final),
    }


@torch.no_grad()
def encoder_against_ecg() -> dict[str, float]:
    """On the BIDMC patients whose pulse shapes training did not use."""
    checkpoint = load_checkpoint("ppg_crnn")
    encoder, found, true = checkpoint.network().encoder, [], []
    for ppg, ecg in real_ppg(held_out=True)[0]:
        source = ArraySource("finger", [Channel("PPG", len(ppg) / 480)], [ppg])
        frames = [
            frame.signal
            for frame in condition_source(source, checkpoint.recipe.resolved_conditioning())
        ]
        filtered = [causal_filter(None, epoch, ECG_BAND, 15_000) for epoch in ecg.reshape(16, -1)]
        found.append(encoder(torch.tensor(np.array(frames))).numpy()[:, :N_SUMMARIES])
        true.append(
            beat_targets(find_beats(np.concatenate(filtered), 500) / 500, 16)[:, :N_SUMMARIES]
        )
    ours, theirs = np.concatenate(found), np.concatenate(true)
    ours, theirs = (each[np.isfinite(theirs).all(axis=1)] for each in (ours, theirs))
    error_ms = (
        1000
        * TYPICAL_INTERVAL_S
        * np.abs(np.exp(ours[:, 0] / INTERVAL_GAIN) - np.exp(theirs[:, 0] / INTERVAL_GAIN))
    )
    return {
        "BIDMC: median error of the mean interval against ECG, ms": float(np.median(error_ms)),
        "BIDMC: correlation of its variability with the ECG's": float(
            np.corrcoef(ours[:, 4], theirs[:, 4])[0, 1]
        ),
    }


def fold_model(run: Path, fold: int, encoder: str, seed: int) -> sleeprt.Model:
    if not (run / "model.onnx").exists():
        flags = ("--init", encoder, "--fold", f"{fold}/{N_FOLDS}", "--seed", seed, "--out", run)
        sleeprt_command("train", "ppg_crnn_bundled", *flags)
        sleeprt_command("export", run)
    return sleeprt.load_model(run / "model.onnx")


def pulses_of(cohort: str, path: Path) -> tuple[np.ndarray, np.ndarray]:
    if cohort == "slpdb_pressure":
        with np.load(path) as stored:
            return stored["x"].ravel(), stored["stage"]
    scored = render_record(path, 0)
    return scored.source.signals[0], scored.stages


def cross_validate(folder: Path, encoder: str, seed: int) -> None:
    nights: dict[tuple[str, int], list] = {}
    for fold in range(1, N_FOLDS + 1):
        run = folder / f"fold-{fold}"
        model = fold_model(run, fold, encoder, seed)
        tested = json.loads((run / "plan.json").read_text())["nights"]["test"]
        for cohort in COHORTS:
            for path in sorted((data_folder() / cohort).glob("*.npz")):
                if f"{path.stem} 0" in tested:
                    samples, stages = pulses_of(cohort, path)
                    subject = path.stem[:5] if cohort.startswith("slpdb") else path.stem
                    for lookahead in LOOKAHEADS:
                        results = staged(model, samples, 64, lookahead=lookahead)
                        nights.setdefault((cohort, lookahead), []).append(
                            compare(path.stem, subject, stages, results)
                        )
    rows, scores = [], {}
    for (cohort, lookahead), members in nights.items():
        four = pooled_metrics(members, "final", 4)
        scores[
            f"four-class kappa, {COHORTS[cohort]}, 5 folds by subject, look-ahead {lookahead}"
        ] = four["kappa"]
        figures = [
            four["kappa"],
            *four["ci95"]["kappa"],
            four["accuracy"],
            four["stages"]["W"]["recall"],
        ]
        rows.append([cohort, lookahead, four["epochs"], *figures])
    (folder / "scores.json").write_text(json.dumps(scores))
    print_table(
        [
            [
                "",
                "look-ahead",
                "epochs",
                "kappa, 4 classes",
                "95% from",
                "to",
                "accuracy",
                "W recall",
            ],
            *rows,
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="ppg_crnn")
    parser.add_argument("--folds", type=Path, metavar="DIR")
    parser.add_argument(
        "--encoder", default="runs/ppg_encoder", help="a run of the recipe ppg_encoder"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.folds:
        cross_validate(arguments.folds, arguments.encoder, arguments.seed)
    else:
        print_table((on_real_ppg(arguments.model) | encoder_against_ecg()).items())
