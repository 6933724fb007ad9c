"""Arousals, and cues as they are decided."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sleeprt import InputError, Stager
from sleeprt_sim.body.sleeper import simulate_signals
from support import lines_of, refusal, run, stream, write_edf

EPOCH = 3840
ANY = "any=W+NREM+REM"
CLICK = "click=any,every=2.5,phase=0,lead=100"


@pytest.fixture(scope="module")
def deep():
    return simulate_signals(np.random.default_rng(0), np.full(8, 3), ["central"], 128)[0].astype(
        float
    )


def with_burst(samples, at_s, size=15.0, rate_hz=128):
    samples = samples.copy()
    samples[at_s * rate_hz : (at_s + 5) * rate_hz] += np.random.default_rng(0).normal(
        0, size, 5 * rate_hz
    )
    return samples


def logged(folder, name):
    return lines_of((folder / f"{name}.jsonl").read_text())


def cues_of(samples, cuts=(), stamps=None, triggers=ANY, cues=CLICK):
    stager, found = Stager(channels=["EEG"], rate_hz=128, triggers=triggers, cues=cues), []
    for rows in np.split(np.arange(len(samples)), sorted(cuts)):
        stager.push(samples[rows], None if stamps is None else stamps[rows])
        found += stager.take_cues()
    return found


@pytest.mark.parametrize("where", ["EEG", "Chin", "ACC_X"])
def test_an_arousal_in_any_lead_stops_a_trigger_and_its_hold_does_not_begin_anew(
    deep, tmp_path, where
):
    rng = np.random.default_rng(1)
    signals = {
        "EEG": (deep, 128),
        "Chin": (rng.normal(size=240 * 200), 200),
        "ACC_X": (1000 + rng.normal(size=240 * 25), 25),
    }
    signals[where] = with_burst(signals[where][0], 125, 30, signals[where][1]), signals[where][1]
    path = write_edf(
        tmp_path / "night.edf", [(label, *signal) for label, signal in signals.items()]
    )
    stream(
        path,
        "--trigger",
        f"{ANY},hold=90,arousal=15",
        "--trigger",
        "plain=W+NREM+REM",
        "--out",
        tmp_path / "run",
    )
    changes = [
        (c["trigger"], c["on"], c["at_s"], c["cause"]) for c in logged(tmp_path / "run", "triggers")
    ]
    assert [change[1:] for change in changes if change[0] == "any" and 120 < change[2] < 160] == [
        (False, pytest.approx(126, abs=0.6), "arousal"),
        (True, pytest.approx(145.5, abs=1.1), ""),
    ]
    assert [change[2] for change in changes if change[0] == "plain"] == [30, 240]
    assert pytest.approx(126, abs=0.6) in [
        line["at_s"] for line in logged(tmp_path / "run", "arousals")
    ]


def test_a_lead_that_goes_to_the_rail_is_not_counted_as_an_arousal(deep, tmp_path):
    samples = with_burst(deep, 65)
    samples[125 * 128 + 20 :] = 3000
    stream(
        write_edf(tmp_path / "a.edf", [("EEG", samples, 128)]),
        "--trigger",
        f"{ANY},arousal=15",
        "--out",
        tmp_path / "run",
    )
    onsets_s = [line["at_s"] for line in logged(tmp_path / "run", "arousals")]
    assert pytest.approx(66, abs=0.6) in onsets_s
    assert max(onsets_s) < 125


def test_the_real_sleepers_splices_of_wake_stop_the_trigger_and_cues_fall_on_the_peak(data):
    import panel
    from cues import arousal_figures, phase_figures

    for name in panel.SLEEPING:
        (night,) = panel.recordings(name)
        found, phases = arousal_figures(night), phase_figures(night)
        assert found["off within 3 s"] >= 0.75
        assert found["N2 and N3 covered"] >= 0.65
        assert phases["sleeprt"]["a minute"] >= 8
        assert (
            phases["sleeprt"]["within 45 degrees"]
            >= 0.8
            > phases["fixed delay"]["within 45 degrees"]
        )


@pytest.mark.parametrize(("phase_deg", "lead_ms"), [(0, 100), (180, 100), (-90, 300), (90, 0)])
@pytest.mark.parametrize("rate_hz", [128, 500])
def test_cues_fall_at_the_phase_that_was_asked_for_through_offset_and_hum(
    phase_deg, lead_ms, rate_hz
):
    eeg = simulate_signals(np.random.default_rng(0), np.full(8, 2), ["central"], rate_hz)[0]
    times_s = np.arange(len(eeg)) / rate_hz
    phases = 2 * np.pi * 0.9 * times_s + np.cumsum(
        np.random.default_rng(0).normal(0, 0.6 / rate_hz**0.5, len(eeg))
    )
    wave = 35 * np.cos(phases) * (1 + 0.5 * np.sin(0.7 * times_s))
    stager = Stager(
        channels=["EEG"],
        rate_hz=rate_hz,
        triggers=ANY,
        cues=f"click=any,phase={phase_deg},lead={lead_ms}",
    )
    stager.push(eeg + wave + 20_000 + 3 * times_s + 60 * np.sin(2 * np.pi * 50 * times_s))
    errors = np.interp([cue.at_s for cue in stager.take_cues()], times_s, phases) - np.radians(
        phase_deg
    )
    mean = np.exp(1j * errors).mean()
    assert (len(errors) > 8, abs(np.angle(mean, deg=True)) < 25, abs(mean) > 0.7) == (
        True,
        True,
        True,
    )


@settings(max_examples=10)
@given(st.lists(st.integers(0, 5 * EPOCH), max_size=40), st.booleans())
def test_chunk_size_changes_no_cue(deep, cuts, stamped):
    samples = with_burst(deep, 70)[: 5 * EPOCH]
    stamps = (
        1e4 + np.arange(len(samples)) / 128 + 5 * (np.arange(len(samples)) > 12_000)
        if stamped
        else None
    )
    rules = {
        "triggers": f"{ANY},arousal=5",
        "cues": [CLICK, "tone=any,every=3.3"],
        "stamps": stamps,
    }
    whole = cues_of(samples, **rules)
    assert {cue.cue for cue in whole} == {"click", "tone"}
    assert (
        cues_of(samples, cuts, **rules)
        == whole
        == cues_of(samples, range(0, len(samples), 7 + len(cuts)), **rules)
    )


def test_a_cue_comes_with_the_sample_that_decides_it_and_no_later_sample_moves_it(deep):
    whole = cues_of(deep[: 3 * EPOCH])
    assert len(whole) > 5
    for at, cue in enumerate(whole):
        n_used = round((cue.at_s - 0.1) * 128) + 1
        assert cues_of(deep[:n_used]) == whole[: at + 1]
        assert (
            cues_of(np.r_[deep[:n_used], -3 * deep[n_used : 3 * EPOCH]])[: at + 1]
            == whole[: at + 1]
        )


def test_a_replay_logs_a_playlist_in_turn_up_to_its_limit_and_drops_a_cue_whose_trigger_went_off(
    deep, tmp_path
):
    (sounds := tmp_path / "sounds").mkdir()
    for name in ("b.wav", "a.wav", "c.WAV", "notes.txt"):
        (sounds / name).touch()
    path = write_edf(tmp_path / "night.edf", [("EEG", with_burst(deep, 66), 128)])
    flags = (
        "--trigger",
        f"{ANY},arousal=15",
        "--cue",
        f"word=any,every=5,lead=2000,sound={sounds},max=10",
        "--cue",
        "blank=any,every=60,sham",
    )
    for more in (("--epochs", 2), ()):
        notes = run(
            "stream", "--source", path, *flags, "--out", tmp_path / "run", "--resume", *more
        ).stderr
    cues, dropped = logged(tmp_path / "run", "cues"), logged(tmp_path / "run", "cues_dropped")
    words = [cue for cue in cues if cue["cue"] == "word"]
    assert [cue["sound"] for cue in words] == (["a.wav", "b.wav", "c.WAV"] * 4)[:10]
    assert [cue["at_s"] for cue in words[:7]] == list(np.arange(32.5, 63, 5))
    assert words[7]["at_s"] > 85
    assert {(cue["cue"], cue["sham"], cue["played"]) for cue in cues} == {
        ("word", False, False),
        ("blank", True, False),
    }
    assert (dropped[0]["at_s"], dropped[0]["cause"]) == (67.5, "arousal")
    assert "cue word: 10 given, 1 dropped (arousal)" in notes


@pytest.mark.parametrize(
    "rule",
    [
        "click",
        "click=other",
        "click=any,every=0",
        "click=any,phase=up",
        "click=any,max=2.5",
        "click=any,sham=no",
        "click=any,volume=3",
        "click=any,phase=0,lead=5000",
    ],
)
def test_a_wrong_cue_is_refused_with_an_example(rule):
    with pytest.raises(InputError, match="Write it like"):
        Stager(channels=["EEG"], rate_hz=128, triggers=ANY, cues=rule)


def test_a_missing_sound_or_a_phase_without_eeg_is_refused_before_the_night(eeg_edf, tmp_path):
    flags = ("--trigger", ANY, "--cue", "click=any,sound=nothing.wav", "--out", tmp_path / "run")
    assert "nothing.wav, does not exist" in refusal("stream", "--source", eeg_edf, *flags)
    assert not (tmp_path / "run").exists()
    with pytest.raises(InputError, match="has no EEG"):
        Stager(channels=["PPG"], rate_hz=64, triggers=ANY, cues=CLICK)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"channels": ["Resp", "x"]}, 'roles={"eeg": "LABEL"} or roles={"ppg": "LABEL"}'),
        ({"channels": ["C4"], "roles": {"eeg": "F9"}}, "as in roles="),
        (
            {"channels": ["ch.1"], "roles": {"heart": "ch.1"}},
            '{"ppg": "ch.1"} or roles={"heart_rate": "ch.1"}.',
        ),
    ],
)
def test_a_stagers_advice_names_its_arguments_and_no_flag(arguments, advice):
    with pytest.raises(InputError) as refused:
        Stager(rate_hz=128, **arguments)
    assert advice in str(refused.value)
    assert "--" not in str(refused.value)


def test_a_resumed_replay_keeps_its_pause(deep, tmp_path):
    path = write_edf(tmp_path / "night.edf", [("EEG", deep, 128)])
    flags = ("--trigger", ANY, "--cue", "tone=any", "--out", tmp_path / "run", "--resume")
    stream(path, *flags, "--epochs", 3)
    before = logged(tmp_path / "run", "cues")
    (tmp_path / "run" / "marks.jsonl").write_text(
        '{"kind": "pause", "at_s": 89, "text": "", "by": "page"}\n'
    )
    stream(path, *flags)
    assert logged(tmp_path / "run", "cues") == before != []
