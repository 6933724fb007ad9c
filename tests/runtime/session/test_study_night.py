"""A cueing night in real time over real LSL: markers, sound, marks, a crash, the study file and the
electrode check.
"""

import json
import os
import signal
import time
import wave

import numpy as np
import pylsl
import pytest
from fail_safe import Device, night_with_trigger_on

from support import lines_of, refusal, run, started, unique_name, wait_until, write_edf
from support_audio import needs_audio
from support_lsl import listening, outlet, send

ANY = "any=W+NREM+REM"
EPOCH = 3840


def logged(folder, name):
    path = folder / f"{name}.jsonl"
    return lines_of(path.read_text().rpartition("\n")[0]) if path.exists() else []


def write_tone(path, seconds):
    with wave.open(str(path), "wb") as sound:
        sound.setparams((1, 2, 16_000, 0, "NONE", ""))
        sound.writeframes(
            (8000 * np.cos(np.arange(round(16_000 * seconds)) / 5)).astype("<i2").tobytes()
        )
    return path


def next_real_time_marker(inlet):
    """Skip the markers of the signal that was sent in one burst, whose timestamps are long past."""
    while (marker := inlet.pull_sample(30))[1] < pylsl.local_clock() - 0.5:
        pass
    return marker


def test_markers_leave_at_their_moment_and_marks_pause_the_cues(eeg):
    marks = pylsl.StreamOutlet(
        pylsl.StreamInfo(name := unique_name(), "Markers", 1, 0, "string", name)
    )
    with night_with_trigger_on(
        eeg, 30.5, "--cue", "tone=any,every=1", "--markers", f"lsl:{name}"
    ) as night:
        inlet, late_s = night.inlet("sleeprt-cue"), []
        for _ in range(5):
            text, stamp_s = next_real_time_marker(inlet)
            late_s.append(pylsl.local_clock() - stamp_s)
        # Each was decided a second before. How closely it keeps its moment is for
        # benchmarks/cues.py.
        assert (text, np.median(late_s)) == (["tone real"], pytest.approx(0, abs=0.25))
        wait_until(marks.have_consumers)
        for text in ("Lights off", "=1+1 <b>\x1b[2J", "PAUSE cues"):
            marks.push_sample([text])
        wait_until(lambda: len(logged(night.folder, "marks")) == 3)
        inlet.pull_chunk(0.3)
        assert inlet.pull_sample(2.5)[0] is None
        marks.push_sample(["resume"])
        assert inlet.pull_sample(10)[0] == ["tone real"]
        kept = [(mark["kind"], mark["text"], mark["by"]) for mark in logged(night.folder, "marks")]
    assert kept == [
        ("lights_off", "", "marker"),
        ("note", "=1+1 <b>\x1b[2J", "marker"),
        ("pause", "", "marker"),
        ("resume", "", "marker"),
    ]


def test_a_cue_whose_moment_has_passed_is_dropped_and_counted(eeg):
    with night_with_trigger_on(eeg, 30.5, "--cue", "tone=any,every=0.7,lead=0") as night:
        dropped = wait_until(lambda: logged(night.folder, "cues_dropped")[1:])
        assert {cue["cause"] for cue in dropped} == {"too late"}
        assert not {cue["at_s"] for cue in dropped} & {
            cue["at_s"] for cue in logged(night.folder, "cues")
        }


@needs_audio
def test_a_sound_comes_at_its_moment_and_stops_with_its_trigger(eeg, tmp_path, speaker):
    cue = f"tone=any,every=60,lead=2000,sound={write_tone(tmp_path / 'long.wav', 30)}"
    with night_with_trigger_on(eeg, 26, "--cue", cue) as night:
        text, stamp_s = night.inlet("sleeprt-cue").pull_sample(30)
        time.sleep(1)
        night.device.fault = "a silent device"
        off_s = night.markers.pull_sample(20)[1]
        time.sleep(1)
        assert [(cue["sound"], cue["played"]) for cue in logged(night.folder, "cues")] == [
            ("long.wav", True)
        ]
    assert text == ["tone real long.wav"]
    assert speaker.sounds_s() == [
        pytest.approx((stamp_s, off_s), abs=0.25)
    ]  # the pipe has a delay of its own


@needs_audio
def test_a_sham_is_silent_and_audio_that_fails_is_not_logged_as_played(eeg, tmp_path, speaker):
    sound = write_tone(tmp_path / "click.wav", 0.05)
    rules = (
        "--cue",
        f"blank=any,every=1,sham,max=2,sound={sound}",
        "--cue",
        f"click=any,every=1,lead=6000,sound={sound}",
    )
    with night_with_trigger_on(eeg, 28, *rules) as night:
        wait_until(lambda: len(logged(night.folder, "cues")) == 2)
        assert not speaker.sounds_s()
        wait_until(lambda: any(cue["played"] for cue in logged(night.folder, "cues")))
        speaker.is_draining = False
        n_before = len(logged(night.folder, "cues"))
        later = wait_until(lambda: logged(night.folder, "cues")[n_before + 3 :])
        assert [cue["played"] for cue in (*logged(night.folder, "cues")[:2], later[-1])] == [
            False
        ] * 3
        night.stager.send_signal(signal.SIGTERM)
        assert night.stager.wait(30) == 0


@needs_audio
@pytest.mark.parametrize(
    ("has_device", "message"), [(False, "No audio device"), (True, "cannot be read as a sound")]
)
def test_a_missing_device_or_a_damaged_sound_is_refused_before_the_night(
    eeg_edf, tmp_path, speaker, has_device, message
):
    (tmp_path / "click.wav").write_text("no sound")
    if not has_device:
        (tmp_path / "alsa.conf").write_text("pcm.!default { type hw; card 99 }\n")
    flags = (
        "--speed",
        1,
        "--trigger",
        ANY,
        "--cue",
        f"click=any,sound={tmp_path / 'click.wav'}",
        "--out",
        tmp_path / "run",
    )
    assert message in run("stream", "--source", eeg_edf, *flags, code=2, env=os.environ).stderr
    assert not (tmp_path / "run").exists()


def test_a_kill_and_a_resume_lose_no_cue_or_mark_and_keep_the_limit(eeg, tmp_path):
    marks = pylsl.StreamOutlet(
        pylsl.StreamInfo(marker_name := unique_name(), "Markers", 1, 0, "string", marker_name)
    )
    sender = outlet(name := unique_name())
    flags = (
        "--out",
        tmp_path,
        "--resume",
        "--trigger",
        ANY,
        "--cue",
        "tone=any,every=4,max=30",
        "--markers",
        f"lsl:{marker_name}",
    )
    with listening(name, *flags):
        send(sender, eeg[: 3 * EPOCH + 200], 0)
        wait_until(marks.have_consumers)
        marks.push_sample(["awake?"])
        wait_until(lambda: logged(tmp_path, "marks") and len(logged(tmp_path, "cues")) >= 15)
    before = logged(tmp_path, "cues")
    with (tmp_path / "cues_planned.jsonl").open(
        "a"
    ) as planned:  # as if it had been killed while one sounded
        planned.write(
            json.dumps({"cue": "tone", "at_s": 95.5, "sham": False, "sound": None}) + "\n"
        )
    wait_until(lambda: not sender.have_consumers() or sender.push_sample([0.0], 1000.0))
    with listening(name, *flags, "--epochs", 14) as process:
        send(sender, eeg[4 * EPOCH : 14 * EPOCH], 120)
        assert process.wait(60) == 0
    cues = logged(tmp_path, "cues")
    assert (cues[: len(before)], len(cues)) == (before, 30)
    assert {"cue": "tone", "at_s": 95.5, "sham": False, "sound": None, "played": None} in cues
    assert [mark["text"] for mark in logged(tmp_path, "marks")] == ["awake?"]


@pytest.fixture
def study(eeg_edf, tmp_path):
    write_tone(tmp_path / "click.wav", 0.05)
    (tmp_path / "allocation.csv").write_text(
        "\ufeffParticipant;Condition\r\nP01;Sham\r\nP02;real\r\nP03;maybe\r\n"
    )
    (tmp_path / "study.toml").write_text(
        f'source = "{eeg_edf}"\nepochs = 3\nrecord = true\nout = "nights"\n'
        'allocation = "allocation.csv"\nrem_rule = "off"\n'
        f'trigger = "{ANY}"\ncue = ["click=any,sound=click.wav"]\n'
    )
    return tmp_path / "study.toml"


def test_a_study_names_the_folder_keeps_a_copy_and_never_shows_the_condition(study):
    shown = {
        each: run("stream", "--study", study, "--participant", each) for each in ("P01", "p02")
    }
    assert (shown["P01"].stdout, shown["P01"].stderr) == (shown["p02"].stdout, shown["p02"].stderr)
    for participant, is_sham in (("P01", True), ("p02", False)):
        folder = study.parent / "nights" / participant
        assert {(cue["sham"], cue["sound"]) for cue in logged(folder, "cues")} == {
            (is_sham, "click.wav")
        }
        assert (folder / "study.toml").read_text() == study.read_text()
        assert json.loads((folder / "run.json").read_text())["participant"] == participant
        assert (folder / "signal.edf").exists()
    other = refusal(
        "stream",
        "--study",
        study,
        "--participant",
        "P02",
        "--out",
        study.parent / "nights" / "P01",
        "--resume",
    )
    assert "sham" not in other


def test_flags_override_a_study(study, tmp_path):
    run(
        "stream",
        "--study",
        study,
        "--participant",
        "P01",
        "--epochs",
        2,
        "--out",
        tmp_path / "here",
        "--cue",
        "tone=any",
    )
    assert len(logged(tmp_path / "here", "epochs")) == 2
    assert {cue["cue"] for cue in logged(tmp_path / "here", "cues")} == {"tone"}


@pytest.mark.parametrize(
    ("line", "participant", "message"),
    [
        ("triger = 1", "P01", "Did you mean trigger?"),
        ("[page]", "P01", "unknown key 'page'"),
        ('publish = "yes"', "P01", "true or false"),
        ("hop = -1", "P01", "wrong hop"),
        ("", "P03", "line 4"),
        ("", "P09", "0 rows"),
        ("", "../P01", "names a folder"),
        ("", None, "--participant ID"),
    ],
)
def test_a_wrong_study_is_refused(study, line, participant, message):
    study.write_text(f"{study.read_text()}{line}\n")
    assert message in refusal(
        "stream", "--study", study, *(["--participant", participant] if participant else [])
    )
    assert not (study.parent / "nights").exists()


def test_check_shows_every_channel_of_a_file_with_its_role_and_its_fault(eeg, tmp_path):
    eeg, hum = eeg[: 2 * EPOCH], 5000 * np.sin(2 * np.pi * 50 * np.arange(2 * EPOCH) / 128 + 1)
    signals = [
        ("C4-M1", eeg * 0, 128, "uV"),
        ("F4-M1", eeg + hum, 128, "uV"),
        ("O2-M1", eeg, 128, "uV"),
        ("SpO2", eeg[:60], 1, "%"),
    ]
    rows = [
        line.split()
        for line in run(
            "check", "--source", write_edf(tmp_path / "a.edf", signals)
        ).stdout.splitlines()
    ]
    assert [row[-2:] for row in rows[1:5]] == [
        ["unusable", "eeg"],
        ["unusable", "eeg2"],
        ["spare", "eeg"],
        ["-", "-"],
    ]
    assert (5 < float(rows[3][1]) < 100, rows[3][2], float(rows[2][3]) > 300) == (True, "uV", True)
    assert (
        "cannot be staged"
        in run("check", "--source", write_edf(tmp_path / "b.edf", signals[:2]), code=1).stdout
    )
    assert (
        "No usable"
        in run("check", "--source", write_edf(tmp_path / "c.edf", signals[3:]), code=1).stdout
    )


@pytest.mark.parametrize(
    ("fault", "code", "verdict"),
    [("", 0, "ok"), ("at the rail", 1, "flat"), ("silent", 1, "no samples came")],
)
def test_check_lists_a_stream_and_says_whether_its_night_can_be_staged(eeg, fault, code, verdict):
    device = Device(eeg, 0)
    device.fault = fault
    device.thread.start()
    try:
        with started("check") as listing:
            assert (
                verdict
                in run("check", "--source", f"lsl:{device.name}", "--wait", 60, code=code).stdout
            )
            assert device.name in listing.stdout.read()
    finally:
        device.stop.set()
        device.thread.join()
