import numpy as np
import pytest

from sleeprt.hypnograms.summary import sleep_summary
from sleeprt.sleep.stages import STAGES


def test_the_summary_of_a_small_night():
    summary = sleep_summary(["W", "W", "N1", "N2", "W", None, "REM", "W"], STAGES)
    assert [summary[key] for key in list(summary)[:7]] == [4, 1.5, 37.5, 1, 2, 1, 0.5]
    assert sleep_summary(["W"], STAGES)["sleep_latency_min"] is None


@pytest.mark.filterwarnings("ignore")
def test_sleep_statistics_agree_with_yasa_on_real_hypnograms(data):
    import yasa

    with np.load(data / "hypnograms" / "nights.npz") as stored:
        nights = [night for night in stored.values() if night.min() >= 0 and (night == 4).any()][
            ::8
        ]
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
