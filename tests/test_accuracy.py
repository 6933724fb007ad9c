"""The floors that the bundled models must keep on real data."""

import json

import accuracy
import nights
import numpy as np
import panel
import parts
import ppg as ppg_benchmark
import pytest

from sleeprt import Stager, load_model
from sleeprt.models.loading import card_of
from sleeprt_sim.body.night import simulate_night
from support import ROOT, run, slow, staged, stages

# A little under what each bundled file scores. In the order of `accuracy.SETS`, with W and N3 for
# the last.
FLOORS = {
    "eeg_crnn": (0.83, 0.83, 0.64, 0.98, 0.92, 0.98, 0.85, 0.72),
    "psg_multi": (0.81, 0.73, 0.63, 0.86, 0.96, 0.98, 0.87, 0.71),
    "psg_resnet": (0.76, 0.53, 0.62, 0.93, 0.94, 0.98, 0.9, 0.77),
    "psg_ensemble": (0.75, 0.65, 0.63, 0.9, 0.92, 0.98, 0.92, 0.76),
}
# Behind a low-pass, one epoch of quiet wake looks like N1. Only context tells them apart, and these
# two have none.
MOST_MISLED = {"psg_resnet": 0.2, "psg_ensemble": 0.24}
CARD_TOLERANCES = {"psg_resnet": 0.04}  # int8 rounds otherwise on each processor
WAVEFORM_MODELS = ("psg_resnet", "psg_ensemble")


@pytest.mark.parametrize(
    "name", [slow(name) if name in WAVEFORM_MODELS else name for name in FLOORS]
)
def test_each_model_holds_its_floors_on_the_panel_and_its_card_says_what_it_scores(data, name):
    figures = accuracy.panel(name, changes=())
    assert [
        title
        for title, floor in zip(figures, FLOORS[name], strict=False)
        if not figures[title] >= floor
    ] == []
    assert card_of(load_model(name)).scores == pytest.approx(
        figures, abs=CARD_TOLERANCES.get(name, 0.01)
    )


@pytest.mark.parametrize("name", WAVEFORM_MODELS)
def test_a_waveform_models_card_is_above_the_floors_and_true_on_the_small_sets(data, name):
    scores = card_of(load_model(name)).scores
    floors = dict(zip(scores, FLOORS[name], strict=False))
    assert [title for title, floor in floors.items() if not scores[title] >= floor] == []
    for set_name in ("dynamo", "eyes_closed", "headband_awake"):
        for title, figure in accuracy.headline(
            set_name, *accuracy.answers(name, set_name)[:2]
        ).items():
            assert (
                floors[title]
                <= figure
                == pytest.approx(scores[title], abs=CARD_TOLERANCES.get(name, 0.01))
            )


@pytest.mark.parametrize(("cutoff_hz", "order", "floor"), [(20, 4, 0.97), (15, 2, 0.9)])
def test_the_default_model_knows_wake_and_sleep_behind_a_low_pass(data, cutoff_hz, order, floor):
    figures = accuracy.behind_low_pass("eeg_crnn", cutoff_hz, order)
    assert figures["daytime, called W"] >= floor
    assert min(figures[f"{name}, kappa"] for name in panel.SLEEPING) >= 0.79


@pytest.mark.parametrize(
    "name", [slow(name) if name in WAVEFORM_MODELS else name for name in FLOORS]
)
def test_a_gentle_low_pass_misleads_on_few_epochs(data, name):
    figures = accuracy.behind_low_pass(name, 15, 2, ("daytime", "dynamo"))
    assert max(figures["daytime, misled"], figures["dynamo, misled"]) <= MOST_MISLED.get(name, 0.1)


@pytest.mark.parametrize(
    ("name", "tone_hz", "size"),
    [
        ("eeg_crnn", 8, 0.5),
        ("eeg_crnn", 16.7, 0.5),
        ("eeg_crnn", 10.02, 2),
        ("psg_multi", 13, 0.5),
        ("psg_resnet", 40, 2),
    ],
)
def test_a_steady_tone_costs_almost_nothing(data, name, tone_hz, size):
    figures = accuracy.under_tone(name, tone_hz, size, ("dynamo",))
    assert figures["dynamo, misled"] <= 0.03
    assert figures["dynamo, kappa"] >= FLOORS[name][1] - 0.03


@pytest.mark.parametrize("path", ["user1.npz", "user2.npz", "user18.npz"])
def test_after_a_whole_day_of_wear_sleep_is_found_near_the_diarys_onset(data, path):
    assert abs(nights.onset_error_min(load_model("heart_gru"), data / "whole_days" / path)) <= 45


@pytest.mark.parametrize("name", panel.SLEEPING)
def test_the_default_model_keeps_its_stages_through_dropouts_and_glitches(data, name):
    clean, spoilt = (
        accuracy.answers("eeg_crnn", name, change)[1] for change in ("", "dropouts and glitches")
    )
    assert np.mean(clean == spoilt) >= 0.97


def test_the_default_model_is_calibrated_and_the_readme_has_its_figure(data, real_edf):
    first = json.loads(run("evaluate", real_edf.parent, "--json", "-").stdout)["pooled"]["first"]
    assert first["epochs"] > 815
    assert first["macro_f1"] >= 0.74
    scores = card_of(load_model("eeg_crnn")).scores
    assert scores["ucddb_night, calibration error"] <= 0.05
    # On these 167 epochs, exact probabilities would score 0.05 by chance, and over this limit one
    # time in twenty.
    assert scores["dynamo, calibration error"] <= 0.076
    assert f"| {first['kappa']:.2f} |" in (ROOT / "README.md").read_text()


@pytest.mark.parametrize("name", [*panel.SLEEPING, *panel.WAKING])
def test_the_documented_triggers_seldom_act_on_someone_awake(data, name):
    rules = (
        "--trigger",
        "cue=N2+N3,confidence=0.8,hold=90",
        "--trigger",
        "rem=REM,confidence=0.7,hold=90",
    )
    folder = data / name if name == "ucddb_night" else data / "validation" / name
    cue, rem = json.loads(run("evaluate", folder, *rules, "--json", "-").stdout)[
        "triggers"
    ].values()
    if name in panel.WAKING:
        assert max(cue["on_share"], rem["on_share"]) < 0.005
    else:
        assert cue["on_by_stage"]["W"] <= 0.04
        assert cue["target_covered"] >= 0.6


def test_evaluate_tells_where_cues_would_have_fallen(data, tmp_path):
    rules = (
        "--trigger",
        "deep=N3,confidence=0.7,hold=60",
        "--cue",
        "click=deep,phase=0",
        "--cue",
        "word=deep",
    )
    night, picture = data / "validation" / "dynamo", tmp_path / "cues.svg"
    click, word = json.loads(
        run("evaluate", night, *rules, "--plot", picture, "--json", "-").stdout
    )["cues"].values()
    assert click["by_stage"]["N3"] > 0.75 * click["cues"] > 100
    assert click["phase"]["within_45_deg"] > 0.75
    assert abs(click["phase"]["around_s"][np.argmax(click["phase"]["mean_eeg"])]) < 0.15
    assert (word["per_minute_on"], "phase" in word) == (pytest.approx(12, abs=0.5), False)
    assert "seconds from the cue" in picture.read_text()


@pytest.mark.parametrize("dead", ["EEG C4-M1", slow("EOG E1-M2")])
def test_psg_multi_loses_little_when_an_electrode_dies(dead):
    whole, broken = (
        parts.kappa(parts.on_simulated("psg_multi", [0], 400, label)) for label in ("", dead)
    )
    assert broken > whole - 0.05


def test_psg_multi_says_which_electrode_died():
    night = simulate_night(0, 4)
    samples = np.stack(night.source.signals, axis=1)
    samples[12_000:, 0] = 0
    results = Stager(
        "psg_multi", channels=[c.label for c in night.source.channels], rate_hz=200
    ).push(samples)
    # A simulated EOG is nearly plain noise, and is now and then named as well.
    assert (results[-1].quality, results[-1].reason.partition("; EOG")[0]) == (
        "degraded",
        "EEG C4-M1: flat",
    )
    assert None not in stages(results)


def test_the_ablation_of_noise_detection_lets_noise_through():
    noise = np.random.default_rng(0).normal(size=4 * 3840)
    assert set(stages(staged(noise))) == {None}
    with parts.without_noise_detection():
        assert None not in stages(staged(noise))


def test_ecg_removal_on_real_minutes(data):
    before, after, changed_percent = parts.ecg_removal().values()
    assert after < 0.7 * before
    assert changed_percent < 0.5


def test_real_finger_ppg_is_staged_with_its_heart_rate_and_moving_wrists_are_awake(data):
    staged, first_awake, final_awake, _ = ppg_benchmark.on_real_ppg().values()
    assert staged >= 0.9
    assert min(first_awake, final_awake) >= 0.85
    assert next(iter(ppg_benchmark.encoder_against_ecg().values())) < 25
