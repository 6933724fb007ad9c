import numpy as np
import pytest
from sklearn import metrics as reference

from sleeprt.backends import Answers
from sleeprt.results import Epoch
from sleeprt.revision import Reviser
from sleeprt.scoring.metrics import all_metrics, confidence_intervals, confusion_metrics, over_recordings
from sleeprt.scoring.summary import sleep_summary
from sleeprt.stages import STAGES

OLESEN = np.array(
    [
        [37980, 1322, 852, 2, 327],
        [3922, 8784, 3545, 0, 2193],
        [1756, 5136, 99564, 1091, 991],
        [18, 1, 7932, 4063, 14],
        [1361, 1680, 465, 0, 23931],
    ]
)


def test_the_published_confusion_table_gives_the_published_figures():
    found = confusion_metrics(OLESEN)["stages"].values()
    ours = [[100 * stage[name] for stage in found] for name in ("precision", "recall", "f1")]
    published = [[84.3, 51.9, 88.6, 78.8, 87.2], [93.8, 47.6, 91.7, 33.8, 87.2], [88.8, 49.7, 90.2, 47.3, 87.2]]
    assert np.array(ours) == pytest.approx(np.array(published), abs=0.06)  # the table rounds 90.148 up


@pytest.mark.parametrize("classes", [5, 4, 3])
def test_metrics_agree_with_scikit_learn(classes):
    rng = np.random.default_rng(classes)
    truth = rng.integers(classes, size=500)
    shares = rng.dirichlet(np.ones(classes), 500) * 0.75 + np.eye(classes)[truth] * 0.25
    chosen = shares.argmax(axis=1)
    found = all_metrics(np.r_[truth, -1, 2], np.r_[chosen, 0, -1], np.r_[shares, shares[:2]])
    expected = {
        "accuracy": reference.accuracy_score(truth, chosen),
        "kappa": reference.cohen_kappa_score(truth, chosen),
        "macro_f1": reference.f1_score(truth, chosen, average="macro"),
        "weighted_f1": reference.f1_score(truth, chosen, average="weighted"),
        "weighted_precision": reference.precision_score(truth, chosen, average="weighted"),
        "top2_accuracy": reference.top_k_accuracy_score(truth, shares, k=2),
        "unstaged_epochs": 1,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["confusion"] == reference.confusion_matrix(truth, chosen).tolist()


def test_calibration_error_is_the_gap_between_confidence_and_accuracy():
    shares = np.tile([0.9, 0.05, 0.05], (10, 1))
    assert all_metrics(np.array([0] * 6 + [1] * 4), np.zeros(10, int), shares)["calibration_error"] == pytest.approx(
        0.3
    )


def test_spread_over_recordings_skips_a_night_whose_kappa_is_undefined():
    nights = [([0, 1], [0, 1]), ([0, 1], [0, 0]), ([0, 0], [0, 0])]
    each = [all_metrics(np.array(truth), np.array(chosen), np.eye(3)[chosen]) for truth, chosen in nights]
    assert over_recordings(each)["kappa"] == pytest.approx({"mean": 0.5, "sd": 0.5**0.5})


def test_the_bootstrap_interval_matches_the_binomial_one():
    right, wrong = np.diag([1, 0, 0]), np.eye(3, k=1, dtype=int) * [0, 1, 0]
    assert confidence_intervals([right] * 300 + [wrong] * 100)["accuracy"] == pytest.approx([0.708, 0.792], abs=0.008)


@pytest.mark.parametrize(
    ("rule", "expected"), [("off", "2222222222R22R22"), ("bridge", "2222222222RRRR22"), ("literal", "22RRRRRRRRRRRR22")]
)
def test_the_rem_rule_in_its_three_modes(rule, expected):
    reviser, results = Reviser(8, 5, rule), []
    for index, letter in enumerate("2222222222R22R22"):
        epoch = Epoch(index, 30.0 * index, None, None, None, False, "ok")
        results += reviser.add(epoch, Answers(np.eye(5)[[4 if letter == "R" else 2]]))
    assert "".join(epoch.stage[-1].replace("M", "R") for epoch in results + reviser.flush() if epoch.final) == expected


@pytest.mark.parametrize(("votes", "stage"), [([3, 2, 0, 0, 0], "W"), ([2, 2, 1, 0, 0], "N1")])
def test_the_majority_decides_and_the_mean_breaks_ties(votes, stage):
    answers = Answers(np.array([[0.3, 0.6, 0.1, 0, 0]]), np.array([votes], float))
    assert Reviser(0, 5, "off").add(Epoch(0, 0.0, None, None, None, False, "ok"), answers)[0].stage == stage


def test_the_summary_of_a_small_night():
    summary = sleep_summary(["W", "W", "N1", "N2", "W", None, "REM", "W"], STAGES)
    assert [summary[key] for key in list(summary)[:7]] == [4, 1.5, 37.5, 1, 2, 1, 0.5]
    assert sleep_summary(["W"], STAGES)["sleep_latency_min"] is None


@pytest.mark.filterwarnings("ignore")
def test_sleep_statistics_agree_with_yasa_on_real_hypnograms(data):
    import yasa

    with np.load(data / "hypnograms" / "nights.npz") as stored:
        nights = [night for night in stored.values() if night.min() >= 0 and (night == 4).any()][::8]
    assert len(nights) > 15
    for night in nights:
        names = [STAGES[stage] for stage in night]
        ours, theirs = sleep_summary(names, STAGES), yasa.Hypnogram(names).sleep_statistics()
        # YASA counts REM latency from the start, and leaves the last awakening out of WASO.
        last_wake_min = (night[::-1] > 0).argmax() / 2
        pairs = {
            "TIB": ours["recording_min"],
            "TST": ours["sleep_min"],
            "SE": ours["efficiency_percent"],
            "SOL": ours["sleep_latency_min"],
            "Lat_REM": ours["rem_latency_min"] + ours["sleep_latency_min"],
            "WASO": ours["waso_min"] - last_wake_min,
            **{name: ours["stage_min"][name] for name in STAGES[1:]},
            **{f"%{name}": ours["stage_percent"][name] for name in STAGES[1:]},
        }
        assert pairs == pytest.approx({name: theirs[name] for name in pairs}, abs=0.01)
