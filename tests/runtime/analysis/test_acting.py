import numpy as np
import pytest

from sleeprt import Epoch
from sleeprt.acting.triggers import parse_triggers
from sleeprt.analysis.acting import Acted, awakening_figures, trigger_figures
from sleeprt.analysis.night_figures import limits_of_agreement
from sleeprt.sleep.results import TriggerChange

CUE = "cue=N2+N3,confidence=0.8,hold=90"


def line(onset_s, stage="N2", interim=False):
    return Epoch(
        int(onset_s // 30), onset_s, None, stage, None, not interim, "ok", 0, None, interim
    )


def test_a_trigger_is_judged_by_the_time_that_follows_each_answer():
    truth = np.array([0, 0, 2, 2, 2, 2, 3, 3, 0, 0, -1, 2])
    changes = [
        TriggerChange("cue", at % 2 == 0, at_s) for at, at_s in enumerate((150, 270, 300, 330))
    ]
    figures = trigger_figures(parse_triggers(CUE)[0], [Acted(truth, [], changes)], 5)
    assert figures["on_by_stage"] == {"W": 0.25, "N1": 0, "N2": 0.25, "N3": 0.5, "REM": 0}
    assert (figures["on_min"], figures["target_covered"]) == pytest.approx((2, 3 / 7))
    assert (figures["bouts"], figures["bouts_reached"], figures["median_delay_s"]) == pytest.approx(
        (1, 1, 90)
    )


def test_interim_answers_see_an_awakening_sooner_and_may_see_false_ones():
    truth = np.array([2] * 10 + [0] * 2 + [2] * 2)
    results = [line(30.0 * at, "W" if truth[at] == 0 else "N2") for at in range(14)]
    night = Acted(truth, [*results, line(70.0, "W", interim=True), line(280.0, "W", interim=True)])
    plain, hopping = (awakening_figures([night], interim=interim) for interim in (False, True))
    assert plain == pytest.approx(
        {"awakenings": 1, "seen": 1, "median_delay_s": 30, "false_per_hour": 0}
    )
    assert hopping == pytest.approx(
        {"awakenings": 1, "seen": 1, "median_delay_s": 10, "false_per_hour": 10}
    )


def test_limits_of_agreement_are_bland_and_altmans():
    limits = limits_of_agreement([(10, 11), (20, 23), (30, 35)])
    assert limits == pytest.approx({"nights": 3, "bias": 3, "lower": 3 - 3.92, "upper": 3 + 3.92})
