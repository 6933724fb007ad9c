"""Beats, heart rate and a second stream of motion, over real liblsl on loopback and from XDF."""

import json
from contextlib import closing

import numpy as np
import pylsl
import pytest

from sleeprt.base import InputError
from sleeprt.sources.intake.uneven import slow_kind
from sleeprt.sources.live.lsl import LslSource
from sleeprt.sources.source import ArraySource, Block, Channel
from sleeprt.sources.streams import Identity, candidate_of, pick_stream
from sleeprt.staging import electrodes
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.request import Settings
from sleeprt_sim.body.night import simulate_night
from support import (
    agreement,
    lines_of,
    replayed,
    run,
    stages,
    started,
    stream,
    unique_name,
    wait_until,
)
from support_lsl import listening, outlet, send, take, write_xdf

BEATS_S, RR_MS = simulate_night(1, 24, "beats").series["rr_ms"]
AXES = ("X", "Y", "Z")


def strap(name, device=None):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "RR", 1, 0, "float32", device or name))


def accelerometer(name, device):
    return outlet(name, AXES, 10, device, "Accelerometer")


def send_beats(sender, from_s, to_s):
    """As a strap does: each second's beats under one stamp."""
    wait_until(sender.have_consumers)
    due = (from_s < BEATS_S) & (to_s >= BEATS_S)
    sender.push_chunk(RR_MS[due, None].astype(np.float32), (1000 + np.ceil(BEATS_S[due])).tolist())


def lie_still(sender, from_s, to_s):
    send(sender, np.tile([0.0, 0, 1], (10 * (to_s - from_s), 1)), from_s, 10)


def first_answers(lines):
    return [line for line in lines if not line["final"]]


def candidate(name, kind, n_channels=1, rate_hz=0, source_id="", labels=(), host="pc", **options):
    described = [{"label": label} for label in labels]
    return candidate_of(
        Identity(name, kind, source_id, host), n_channels, rate_hz, described, **options
    )


@pytest.mark.parametrize(
    ("found", "kinds"),
    [
        (candidate("RRinterval", "ExciteOMeter"), ["beats"]),
        (candidate("HeartRate", "ExciteOMeter"), ["heart_rate"]),
        (candidate("RawACC", "ExciteOMeter", 3), ["motion"] * 3),
        (candidate("PolarOH1_HR", "HR", rate_hz=1), ["heart_rate"]),
        (candidate("PolarH10_HR", "HEART_RATE", 2), ["heart_rate", ""]),
        (candidate("PolarH10_HR", "HEART_RATE", 2, named={"beats": "ch2"}), ["", "beats"]),
        (candidate("Ring", "PPG", 2, labels=["HR", "IBI"]), ["heart_rate", "beats"]),
        (candidate("Belt_RR", "Respiration"), [""]),
        (candidate("HR", "PPG", rate_hz=64), [""]),
        (candidate("HR monitor", "Data", rate_hz=100, labels=["Pleth"]), [""]),
        (candidate("Polar", "Accelerometer", 3, 200, labels=AXES), ["motion"] * 3),
        (candidate("Three", "Misc"), [""]),
    ],
)
def test_a_streams_kind_is_told_by_its_labels_its_type_or_its_name(found, kinds):
    assert [slow_kind(channel) for channel in found.channels] == kinds


@pytest.mark.parametrize(
    ("kind", "labels"), [("PPG", ["hr"]), ("Data", ["C4", "AccX", "AccY", "AccZ"])]
)
def test_a_wave_of_no_stated_rate_is_still_staged_at_the_rate_that_the_user_gives(kind, labels):
    found = candidate_of(
        Identity("Mine", kind, "", "pc"), len(labels), 0, [{"label": each} for each in labels], 100
    )
    assert Chooser("auto", {}).choose(found.channels).model.name == (
        "ppg_crnn" if kind == "PPG" else "eeg_crnn"
    )


@pytest.mark.parametrize(
    ("heart", "motion", "is_same"),
    [
        (("RRinterval", "A1B2"), ("RawACC", "A1B2"), True),
        (("RRinterval", "PolarH10_RR_A0_9E"), ("Polar_ACC", "PolarH10_ACC_A0_9E"), True),
        (("RRinterval", "PolarH10_RR_A0_9E"), ("Polar_ACC", "PolarH10_ACC_A0_9F"), False),
        (("Bed1_RR", ""), ("Bed1_ACC", ""), True),
        (("Bed1_RR", "myuid2424"), ("Bed2_ACC", "myuid2424"), False),
        (("Muse", "Muse00:55"), ("Muse", "Muse00:56"), False),
        (("RR", ""), ("ACC", ""), False),
    ],
)
def test_streams_are_one_devices_only_where_they_say_so(heart, motion, is_same):
    first = Identity(heart[0], "", heart[1], "pc")
    assert first.is_same_device(Identity(motion[0], "", motion[1], "pc")) == is_same
    assert not first.is_same_device(Identity(motion[0], "", motion[1], "laptop"))


def test_eeg_or_ppg_comes_before_any_heart_and_of_one_heart_ecg_before_beats_before_rate():
    def picked(*found, model="auto"):
        return found[pick_stream(found, Chooser(model, {}).rank, "lsl:")]

    rate, beats = (
        candidate(f"H10_{kind}", kind, source_id=f"H10_{kind}_A1") for kind in ("HR", "RR")
    )
    ecg, other = (
        candidate("H10_ECG", "ECG", 1, 130, "H10_ECG_A1"),
        candidate("RR", "RR", source_id="B2"),
    )
    for wave in (candidate("Muse", "EEG", 1, 256, "m"), candidate("Ring", "PPG", 1, 64, "r")):
        assert picked(rate, beats, ecg, other, wave) is wave
    assert (picked(rate, beats, ecg), picked(rate, beats)) == (ecg, beats)
    for two_devices, model in (((beats, other), "auto"), ((beats, wave), "heart_gru")):
        with pytest.raises(InputError, match="Several streams fit"):
            picked(*two_devices, model=model)


def test_a_strap_that_is_in_sight_first_does_not_take_the_night_of_an_eeg(monkeypatch):
    senders, search, name = [strap(unique_name())], LslSource._visible, unique_name()

    def ours_then_an_eeg(source):
        found = [
            info for info in search(source) if info.name() in (senders[0].get_info().name(), name)
        ]
        senders.extend([outlet(name)] if found and len(senders) == 1 else [])
        return found

    monkeypatch.setattr(LslSource, "_visible", ours_then_an_eeg)
    with closing(LslSource("", None, Chooser("auto", {}).rank, 60)) as source:
        assert source.identity.name == name


@pytest.mark.parametrize(
    ("kind", "value", "every_s", "limit_s"),
    [("RR", 1000, 1, 2.6), ("HR", 60, 5, 7.3), ("HR", 60, 30, 32.3)],
)
def test_a_slow_device_is_waited_for_as_long_as_its_usual_gap(
    kind, value, every_s, limit_s, monkeypatch
):
    sender, now_s, stamps = outlet(name := unique_name(), [kind], 0, name, kind), 0.0, []
    monkeypatch.setattr(LslSource, "_now_s", lambda _: now_s)
    with closing(LslSource(name, None, lambda _: (0, 0), 60)) as source:
        events = source.events([(0,)])

        def is_trusted_at(at_s, row=None):
            nonlocal now_s
            now_s, is_trusted = at_s, True
            if row is not None:
                sender.push_sample([row], 1000 + at_s)
            for turn in range(600):
                event = next(events)
                stamps.extend(event.stamps - 1000 if isinstance(event, Block) else ())
                is_trusted &= not source.interruptions()
                if (
                    source.clock.last_arrival_s == at_s if row is not None else turn == 5
                ):  # what the last row left comes first
                    return is_trusted
            raise AssertionError("the row never came")

        wait_until(lambda: next(events) or sender.have_consumers())
        assert all(is_trusted_at(n * every_s + 0.01, value) for n in range(4))
        last_s = 3 * every_s + 0.01
        assert is_trusted_at(last_s + limit_s - 0.1)
        assert stamps[-1] == pytest.approx(
            last_s - 0.25 + every_s * (kind == "HR")
        )  # a rate is carried, and no beat
        assert not is_trusted_at(last_s + limit_s + 0.1)
        is_trusted_at(last_s := last_s + limit_s + 0.2, value)
        assert is_trusted_at(last_s + every_s, 0)
        assert not is_trusted_at(last_s + limit_s + 0.1, 0)  # zeros are no heart
    assert np.diff(stamps).min() == pytest.approx(0.25)


@pytest.mark.parametrize(("montage", "motion"), [("beats", "X+Y+Z"), ("watch", "activity_counts")])
def test_a_played_wearable_stages_as_its_file_and_its_recording_as_itself(
    montage, motion, tmp_path
):
    run("simulate", path := tmp_path / "night.csv", "--montage", montage, "--hours", 0.55)
    with started(
        "play", path, "--name", name := unique_name(), "--speed", 600, "--faults", "outage=610+120"
    ):
        live = stream(
            f"lsl:{name}", "--epochs", 64, "--wait", 60, "--out", tmp_path / "run", "--record"
        )
    assert json.loads((tmp_path / "run" / "run.json").read_text())["channels"]["motion"] == motion
    assert (
        {21, 22, 23}
        <= {line["epoch"] for line in live if line["quality"] == "gap"}
        <= {20, 21, 22, 23, 24}
    )
    before, from_file = (
        first_answers(live)[:20],
        [epoch for epoch in replayed(path) if not epoch.final][:20],
    )
    assert agreement(before, from_file) >= 0.85
    assert [line["heart_rate_bpm"] for line in before] == pytest.approx(
        [e.heart_rate_bpm for e in from_file], abs=2
    )
    assert stages(replayed(tmp_path / "run")) == stages(live)
    assert [file.name for file in (tmp_path / "run").glob("signal*")] == ["signal.edf"]


def test_losing_the_motion_only_degrades_and_a_night_resumes_without_it(tmp_path):
    heart, motion = strap(name := unique_name()), accelerometer(f"{name} ACC", name)
    flags = ("--out", tmp_path, "--record", "--resume", "--lookahead", 0)
    with listening(name, *flags) as process:
        lie_still(motion, 0, 60)
        send_beats(heart, 0, 63)
        lines = take(process, 2)
        del motion
        stranger = accelerometer(f"{name} ACC", "another")
        send_beats(heart, 63, 153)
        lines += take(process, 3)
        wait_until(lambda: (tmp_path / "epochs.jsonl").read_text().count("\n") == 5)
        process.terminate()
        process.wait(60)
    wait_until(lambda: not heart.have_consumers() or heart.push_sample([1000.0], 1153.0))
    with listening(name, *flags, "--epochs", 12) as process:
        send_beats(heart, 214, 245)
        lines += take(process, 3)
        motion = accelerometer(f"{name} ACC", name)
        lie_still(motion, 240, 365)
        send_beats(heart, 245, 365)
        assert process.wait(60) == 0
        lines += lines_of(process.stdout.read())
    assert [line["epoch"] for line in lines] == list(range(12))
    assert [lines[at]["quality"] for at in (1, 4, 6, 7, 10)] == [
        "ok",
        "degraded",
        "gap",
        "degraded",
        "ok",
    ]
    assert lines[4]["reason"] == lines[7]["reason"] == "X+Y+Z: no samples"
    assert not stranger.have_consumers()
    assert stages(replayed(tmp_path, settings=Settings(lookahead=0))) == stages(lines)


def test_motion_that_may_be_anothers_is_joined_only_by_name_and_check_shows_both(
    monkeypatch, caplog
):
    heart, motion = strap(name := unique_name()), accelerometer(other := unique_name(), other)
    chooser = Chooser("auto", {})
    with closing(LslSource(name, None, chooser.rank, 60)) as source:
        assert [channel.label for channel in source.channels] == ["RR"]
    assert f'--source "lsl:{name}+' in caplog.text
    monkeypatch.setattr(electrodes, "LISTEN_S", 1.5)
    with closing(LslSource(f"{name}+{other}", None, chooser.rank, 60)) as source:
        lie_still(motion, 0, 9)
        source._link.inlet.open_stream(20)
        send_beats(heart, 0, 8)
        found = electrodes.listen(source, chooser.choose_for(source))[0]
    assert [(each.label, each.role, each.verdict.quality) for each in found] == [
        ("RR", "heart", "ok"),
        ("X+Y+Z", "motion", "ok"),
    ]
    assert found[0].size == pytest.approx(60_000 / RR_MS[:6].mean(), abs=2)


def test_an_ecg_gains_its_devices_motion_and_a_few_seconds_of_it_can_be_checked(tmp_path):
    ecg, name = simulate_night(1, 5, "ecg", 130).source.signals[0].astype(float), unique_name()
    heart, motion = outlet(name, ["ECG"], 130, name, "ECG"), accelerometer(f"{name} ACC", name)
    with listening(name, "--out", tmp_path, "--record", "--epochs", 5) as process:
        lie_still(motion, 0, 150)
        send(heart, ecg, 0, 130)
        live = lines_of(process.communicate(timeout=60)[0])
    assert json.loads((tmp_path / "run.json").read_text())["channels"] == {
        "heart": "ECG",
        "motion": "X+Y+Z",
    }
    assert {line["quality"] for line in live} == {"ok"}
    assert stages(replayed(tmp_path)) == stages(live)
    noise = np.random.default_rng(0).normal(size=900)
    for samples, quality in (
        (ecg[:900], "ok"),
        (ecg[1000:1900], "ok"),
        (noise, "unusable"),
        (0 * noise, "unusable"),
    ):
        source = ArraySource("seven seconds", [Channel("ECG", 130)], [samples])
        choice = Chooser("auto", {}).choose(source.channels)
        (found,) = electrodes.listen(source, choice)[0]
        assert (found.role, found.verdict.quality) == ("heart", quality)


def test_an_xdf_recording_joins_its_devices_motion_as_the_live_night_does(tmp_path):
    def still(name, source_id, length_s):
        return (
            name,
            source_id,
            10,
            np.arange(10 * length_s) / 10,
            np.tile([0.0, 0, 1], (10 * length_s, 1)),
        )

    heart = "RRinterval", "A1", 0, np.ceil(BEATS_S), RR_MS[:, None]
    rate = "HeartRate", "A1", 0, BEATS_S, 60_000 / RR_MS[:, None]
    path = write_xdf(
        tmp_path / "night.xdf",
        [rate, still("Bed2 ACC", "B2", 720), heart, still("RawACC", "A1", 300)],
    )
    done = run("stream", "--source", path, "--format", "jsonl", "--lookahead", 0)
    assert "heart='RR' (4 Hz), motion='ACC X+ACC Y+ACC Z'" in done.stderr
    lines = lines_of(done.stdout)
    assert (len(lines), lines[5]["reason"], lines[15]["reason"]) == (
        23,
        None,
        "ACC X+ACC Y+ACC Z: no samples",
    )
    assert stream(f"{path}:RRinterval+Bed2 ACC", "--lookahead", 0)[15]["reason"] is None
