import numpy as np
import pytest

from sleeprt.models.backend import Answers
from sleeprt.sleep.results import Epoch
from sleeprt.staging.revision import Reviser


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("off", "2222222222R22R22"), ("bridge", "2222222222RRRR22"), ("literal", "22RRRRRRRRRRRR22")],
)
def test_the_rem_rule_in_its_three_modes(rule, expected):
    reviser, results = Reviser(8, 5, rule), []
    for index, letter in enumerate("2222222222R22R22"):
        epoch = Epoch(index, 30.0 * index, None, None, None, False, "ok")
        results += reviser.add(epoch, Answers(np.eye(5)[[4 if letter == "R" else 2]]))
    assert (
        "".join(
            epoch.stage[-1].replace("M", "R") for epoch in results + reviser.flush() if epoch.final
        )
        == expected
    )


@pytest.mark.parametrize(("votes", "stage"), [([3, 2, 0, 0, 0], "W"), ([2, 2, 1, 0, 0], "N1")])
def test_the_majority_decides_and_the_mean_breaks_ties(votes, stage):
    answers = Answers(np.array([[0.3, 0.6, 0.1, 0, 0]]), np.array([votes], float))
    assert (
        Reviser(0, 5, "off").add(Epoch(0, 0.0, None, None, None, False, "ok"), answers)[0].stage
        == stage
    )
