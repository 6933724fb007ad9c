import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

import sleeprt
from sleeprt import InputError, Stager
from support import agreement, answers, staged, stages

EPOCH = 30 * 128


def test_an_epoch_is_answered_by_its_last_sample_and_not_before(eeg):
    stager = Stager("eeg_crnn", channels=["C4-M1"], rate_hz=128, start=datetime(2026, 1, 5, 23))
    assert stager.push(eeg[: 2 * EPOCH - 1])[-1].index == 0
    (epoch,) = stager.push(eeg[2 * EPOCH - 1 : 2 * EPOCH])
    assert (epoch.index, epoch.onset_s, epoch.time) == (1, 30.0, datetime(2026, 1, 5, 23, 0, 30))
    assert (epoch.final, epoch.quality) == (True, "ok")
    assert sum(epoch.probabilities.values()) == pytest.approx(1, abs=1e-5)
    assert epoch.stage == max(epoch.probabilities, key=epoch.probabilities.get)


@settings(max_examples=15)
@given(
    st.lists(st.integers(0, 8 * EPOCH), max_size=30), st.sampled_from([128, 127.3]), st.booleans()
)
def test_chunk_size_changes_nothing(eeg, cuts, rate_hz, stamped):
    samples = eeg[: 8 * EPOCH]
    stamps = 1.7e9 + np.arange(len(samples)) / rate_hz + 40 * (np.arange(len(samples)) > 10_000)
    stager = Stager(channels=["C4-M1"], rate_hz=rate_hz, lookahead=2, hop_s=7)
    results = []
    for rows in np.split(np.arange(len(samples)), sorted(cuts)):
        results += stager.push(samples[rows], stamps[rows] if stamped else None)
    whole = staged(samples, rate_hz, lookahead=2, hop_s=7, timestamps=stamps if stamped else None)
    assert answers(results + stager.flush()) == answers(whole)


@pytest.mark.parametrize("model", ["eeg_crnn", "psg_multi", "psg_resnet"])
def test_cutting_a_recording_short_changes_no_earlier_first_answer(eeg, model):
    def first_answers(samples):
        return answers(
            epoch for epoch in staged(samples, model=model, lookahead=3) if not epoch.final
        )

    assert first_answers(eeg[: 11 * EPOCH + 100]) == first_answers(eeg[: 20 * EPOCH])[:11]


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (1000, 0), (1, 50_000)])
def test_gain_and_offset_leave_the_real_nights_stages_alone(real_eeg, gain, offset):
    assert stages(staged(real_eeg * gain + offset)) == stages(staged(real_eeg))


@pytest.mark.parametrize(("sign", "rate_hz"), [(-1, 128), (1, 100), (1, 200), (1, 256)])
def test_polarity_and_rate_hardly_matter_on_the_real_night(real_eeg, sign, rate_hz):
    changed = sign * resample_poly(real_eeg, rate_hz, 128, padtype="line")
    assert agreement(staged(changed, rate_hz), staged(real_eeg)) >= 0.95


@pytest.mark.parametrize(("up", "down"), [(25, 64), (401, 256), (16, 1)])
def test_any_rate_from_50_to_2048_hz_whole_or_fractional_is_staged(eeg, up, down):
    results = staged(resample_poly(eeg, up, down), 128 * up / down)
    # At 50 Hz the top of the model's band is missing, which costs some agreement.
    assert agreement(results, staged(eeg)) >= (0.75 if up < down else 0.95)


@pytest.mark.parametrize(
    ("value", "reason"), [(7.0, "flat"), (np.nan, "not finite"), (np.inf, "not finite")]
)
def test_a_dead_stretch_gives_null_stages_and_staging_recovers(eeg, value, reason):
    broken = eeg.copy()
    broken[20 * EPOCH : 25 * EPOCH] = value
    results = staged(broken)
    assert {(e.stage, e.probabilities, e.quality, e.reason) for e in results[20:25]} == {
        (None, None, "unusable", f"C4-M1: {reason}")
    }
    assert None not in stages(results[25:])
    assert agreement(results[28:], staged(eeg)[28:]) >= 0.9


def test_staging_follows_a_change_of_gain_in_the_night(eeg):
    changed = eeg * np.where(np.arange(len(eeg)) < 30 * EPOCH, 1, 1000)
    assert agreement(staged(changed)[36:], staged(eeg)[36:]) >= 0.8


@pytest.mark.parametrize("lookahead", [1, 4, 20])
def test_each_epoch_gets_one_first_line_and_one_final_line_that_many_epochs_later(eeg, lookahead):
    results = staged(eeg[: 25 * EPOCH], lookahead=lookahead)
    order = [(epoch.index, epoch.final) for epoch in results]
    assert sorted(order) == [(index, final) for index in range(25) for final in (False, True)]
    assert order[order.index((lookahead + 2, False)) + 1] == (2, True)
    first = [epoch.probabilities for epoch in results if not epoch.final]
    assert first == [epoch.probabilities for epoch in staged(eeg[: 25 * EPOCH])]
    assert first != [epoch.probabilities for epoch in results if epoch.final]


@pytest.mark.parametrize(
    ("classes", "members"),
    [
        (4, {"W": ["W"], "LIGHT": ["N1", "N2"], "DEEP": ["N3"], "REM": ["REM"]}),
        (3, {"W": ["W"], "NREM": ["N1", "N2", "N3"], "REM": ["REM"]}),
    ],
)
def test_class_sets_sum_probabilities_before_choosing(eeg, classes, members):
    for merged, five in zip(staged(eeg, classes=classes), staged(eeg), strict=True):
        sums = {
            name: sum(five.probabilities[part] for part in parts) for name, parts in members.items()
        }
        assert merged.probabilities == pytest.approx(sums, abs=1e-5)
        assert merged.stage == max(sums, key=sums.get)


@pytest.mark.parametrize("model", ["eeg_crnn", "psg_multi"])
def test_interim_estimates_leave_the_epochs_unchanged(eeg, model):
    results = staged(eeg[: 10 * EPOCH], model=model, hop_s=10)
    interim = [epoch for epoch in results if epoch.interim]
    assert [(e.index, e.onset_s) for e in interim[:3]] == [(1, 10.0), (1, 20.0), (2, 40.0)]
    assert all(epoch.stage and not epoch.final for epoch in interim)
    assert answers(e for e in results if not e.interim) == answers(
        staged(eeg[: 10 * EPOCH], model=model)
    )


def test_beds_that_share_a_model_across_threads_do_not_affect_each_other(eeg):
    model = sleeprt.load_model("eeg_crnn")
    beds = [np.roll(eeg, 7 * EPOCH * bed) for bed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda samples: answers(staged(samples, model=model)), beds))
    assert together == [answers(staged(samples)) for samples in beds]


def test_pushing_leaves_the_callers_array_alone_and_keeps_no_view_of_it(eeg):
    stager, buffer, results = Stager(channels=["EEG"], rate_hz=128), np.empty(1000), []
    for piece in eeg[:12_000].reshape(-1, 1000):
        buffer[:] = piece
        results += stager.push(buffer)
        assert (buffer == piece).all()
    assert answers(results) == answers(staged(eeg[:12_000]))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: Stager(channels=["SpO2"], rate_hz=200), "'SpO2'"),
        (lambda: Stager(channels="C4-M1", rate_hz=200), "list"),
        (lambda: Stager(channels=["C4"], rate_hz=10), "10 Hz"),
        (lambda: Stager(channels=["C4"], rate_hz=float("nan")), "nan Hz"),
        (lambda: Stager("nothing", channels=["C4"], rate_hz=200), "eeg_crnn"),
        (lambda: Stager(channels=["C4"], rate_hz=200, lookahead=-1), "0 to 120"),
        (
            lambda: Stager(channels=["C4", "C3"], rate_hz=200).push(np.zeros((2, 100))),
            r"\(n_samples, 2\)",
        ),
        (lambda: Stager(channels=["C4"], rate_hz=200).push([1, 2, 3], [0.0, 1.0]), "one for each"),
        (
            lambda: Stager(channels=["C4"], rate_hz=200).push(np.ones(20), np.arange(20) * 5),
            "in seconds",
        ),
        (lambda: Stager(channels=["C4"], rate_hz=200).push(["x"]), "numbers"),
    ],
)
def test_misuse_is_refused_with_its_cause(misuse, message):
    with pytest.raises(InputError, match=message):
        misuse()


def test_importing_and_staging_load_no_heavy_library():
    code = (
        "import sys, sleeprt; sleeprt.Stager(channels=['C4'], rate_hz=100).push(range(4000));"
        "print({'torch', 'matplotlib', 'pylsl', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert (Path(sleeprt.__file__).parent / "py.typed").exists()


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"ppg": "a", "gyro": "b"}, "no role 'gyro'"),
        ({"ppg": "a", "eeg": "b"}, "ppg and eeg together"),
        ({"ppg": "c"}, "channel 'c'"),
    ],
)
def test_a_wrong_role_is_blamed_and_not_its_neighbour(roles, message):
    with pytest.raises(InputError, match=message):
        Stager(channels=["a", "b"], rate_hz=64, roles=roles)
