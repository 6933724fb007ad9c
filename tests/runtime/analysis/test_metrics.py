import numpy as np
import pytest
from sklearn import metrics as reference

from sleeprt.analysis.metrics import (
    all_metrics,
    confidence_intervals,
    confusion_metrics,
    over_recordings,
)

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
    published = [
        [84.3, 51.9, 88.6, 78.8, 87.2],
        [93.8, 47.6, 91.7, 33.8, 87.2],
        [88.8, 49.7, 90.2, 47.3, 87.2],
    ]
    assert np.array(ours) == pytest.approx(
        np.array(published), abs=0.06
    )  # the table rounds 90.148 up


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
    assert all_metrics(np.array([0] * 6 + [1] * 4), np.zeros(10, int), shares)[
        "calibration_error"
    ] == pytest.approx(0.3)


def test_spread_over_recordings_skips_a_night_whose_kappa_is_undefined():
    nights = [([0, 1], [0, 1]), ([0, 1], [0, 0]), ([0, 0], [0, 0])]
    each = [
        all_metrics(np.array(truth), np.array(chosen), np.eye(3)[chosen])
        for truth, chosen in nights
    ]
    assert over_recordings(each)["kappa"] == pytest.approx({"mean": 0.5, "sd": 0.5**0.5})


def test_the_bootstrap_interval_matches_the_binomial_one():
    right, wrong = np.diag([1, 0, 0]), np.eye(3, k=1, dtype=int) * [0, 1, 0]
    assert confidence_intervals([right] * 300 + [wrong] * 100)["accuracy"] == pytest.approx(
        [0.708, 0.792], abs=0.008
    )
