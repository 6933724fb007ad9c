import numpy as np
import pytest

from sleeprt import Stager
from sleeprt.analysis.report.findings import quality_rows
from sleeprt.nights.reading import read_night
from sleeprt_sim.body.sleeper import simulate_signals
from support import lines_of, staged, stream, unique_name, wait_until, write_edf
from support_lsl import listening, outlet, send

EPOCH = 3840
LABELS = ["C4-M1", "F4-M1", "C3-M2", "O2-M1"]


@pytest.fixture
def leads():
    places = ["central", "frontal", "central", "occipital"]
    return np.stack(
        simulate_signals(np.random.default_rng(1), np.full(20, 0), places, 128), axis=1
    ).astype(float)


def test_staging_goes_on_from_spares_and_says_so(leads):
    leads[5 * EPOCH : 12 * EPOCH, :2] = 0
    stager = Stager(channels=LABELS, rate_hz=128)
    results = stager.push(leads)
    assert [epoch.index for epoch in results if not epoch.stage] == [5]
    assert {epoch.reason for epoch in results[6:]} == {
        "C4-M1: replaced by C3-M2; F4-M1: replaced by O2-M1"
    }
    assert stager.roles == {"eeg": "C3-M2", "eeg2": "O2-M1"}


def test_one_bad_epoch_or_a_spell_that_all_leads_share_moves_nothing(leads):
    leads[3 * EPOCH : 4 * EPOCH, 0] = leads[8 * EPOCH : 12 * EPOCH] = 0
    assert {epoch.quality for epoch in staged(leads, channels=LABELS)[12:]} == {"ok"}


def test_a_spare_that_is_only_noise_is_passed_over_and_a_failed_spare_is_replaced(leads):
    leads[:, 2] = np.random.default_rng(0).normal(size=len(leads)).cumsum()
    leads[3 * EPOCH : 8 * EPOCH, 0] = leads[10 * EPOCH :, 3] = 0
    results = staged(leads, channels=LABELS)
    assert results[4].reason == "C4-M1: replaced by O2-M1"
    assert {epoch.quality for epoch in results[11:]} == {"ok"}


def test_a_named_lead_is_not_swapped(leads):
    leads[5 * EPOCH :, 0] = 0
    assert {
        epoch.stage for epoch in staged(leads, channels=LABELS, roles={"eeg": "C4-M1"})[5:]
    } == {None}


def test_the_stager_a_replay_its_recording_and_a_resumed_live_night_agree(leads, tmp_path):
    leads[5 * EPOCH : 12 * EPOCH, :2] = 0
    expected = [(epoch.stage, epoch.reason) for epoch in staged(leads, channels=LABELS)]
    path = write_edf(
        tmp_path / "night.edf",
        [(label, lead, 128) for label, lead in zip(LABELS, leads.T, strict=True)],
    )
    replay = stream(path, "--out", tmp_path / "replay", "--record")

    sender, folder = outlet(name := unique_name(), LABELS), tmp_path / "live"
    for first, last in (
        (0, 6),
        (6, 14),
        (14, 20),
    ):  # stopped just before the switch, and after the lead's return
        wait_until(lambda: not sender.have_consumers() or sender.push_sample([0.0] * 4, 1000.0))
        with listening(name, "--out", folder, "--record", "--resume", "--epochs", last) as process:
            send(sender, leads[first * EPOCH : last * EPOCH], 30 * first)
            assert process.wait(60) == 0
    live = lines_of((folder / "epochs.jsonl").read_text())
    for lines in (replay, stream(tmp_path / "replay"), live, stream(folder)):
        assert [(line["stage"], line["reason"]) for line in lines] == expected


def test_a_spare_is_scaled_by_its_own_size(leads):
    leads[5 * EPOCH :, :2] = 0
    louder = staged(leads * [1, 1, 4, 4], channels=LABELS)[-1]
    assert louder.probabilities == pytest.approx(
        staged(leads, channels=LABELS)[-1].probabilities, abs=1e-4
    )


def test_a_lead_that_is_only_noise_from_the_start_is_replaced_within_three_minutes(leads):
    leads[:, 0] = np.random.default_rng(0).normal(size=len(leads)).cumsum()
    assert staged(leads, channels=LABELS)[5].reason == "C4-M1: replaced by C3-M2"


def test_a_spare_is_given_back_after_five_sound_minutes_and_each_lead_has_its_own_record(tmp_path):
    places = ["central", "frontal", "occipital"]
    leads = np.array(simulate_signals(np.random.default_rng(1), np.full(30, 2), places, 128), float)
    leads[0, 5 * EPOCH : 7 * EPOCH] = leads[0, 10 * EPOCH : 11 * EPOCH] = 0
    path = write_edf(
        tmp_path / "night.edf", zip(("C4-M1", "F4-M1", "O2-M1"), leads, [128] * 3, strict=True)
    )
    lines = stream(path, "--out", tmp_path / "run")
    assert [line["epoch"] for line in lines if "replaced" in (line["reason"] or "")] == list(
        range(6, 21)
    )
    rows = {label: clean for label, clean, _ in quality_rows(read_night(tmp_path / "run"))}
    assert (rows["C4-M1"][:4], rows["O2-M1"][:5]) == ("90 %", "100 %")
