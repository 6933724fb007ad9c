"""Beats, heart rate and motion in tables, in Polar's and Empatica's files, and in EDF."""

import logging
import zipfile
from datetime import datetime, timedelta

import edfio
import numpy as np
import pytest

from sleeprt import InputError
from sleeprt.hypnograms import find_pairs
from sleeprt.sources import open_recording
from sleeprt.staging.model_choice import Chooser
from support import answers, lines_of, refusal, replayed, run, stream

RNG = np.random.default_rng(0)
START = datetime(2026, 1, 5, 23, 58, 10)
BPM = RNG.integers(55, 70, 1200)
RR_MS = np.round(900 + 30 * np.sin(np.arange(400) * 1.4) + RNG.normal(0, 15, 400))
BEATS_S = np.cumsum(RR_MS) / 1000


def write(path, title, *columns, separator=","):
    rows = (
        separator.join("" if cell != cell else str(cell) for cell in row)
        for row in zip(*columns, strict=True)
    )
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([title, *rows]).lstrip("\n") + "\n")
    return path


def moments(times_s, layout="%Y-%m-%dT%H:%M:%S.%f"):
    return [(START + timedelta(seconds=float(at_s))).strftime(layout) for at_s in times_s]


def traces(path, **options):
    source = open_recording(path, **options)
    return {
        channel.label: np.concatenate([block.samples[:, 0] for block in source.events([(at,)])])
        for at, channel in enumerate(source.channels)
    }


def leads(path, model="auto"):
    choice = Chooser(model, {}).choose_for(open_recording(path))
    return choice.model.name, {
        role: (lead.label, lead.kind) for role, lead in choice.montage.items()
    }


def rates_bpm(path, **request):
    return [epoch.to_dict()["heart_rate_bpm"] for epoch in replayed(path, **request) if epoch.final]


def ecg(rate_hz, duration_s):
    """75 beats a minute."""
    times_s = np.arange(rate_hz * duration_s) / rate_hz
    phases_s = (times_s + 0.04 * np.sin(2 * np.pi * times_s / 3.75)) % 0.8
    return np.round(
        1000 * np.exp(-(((phases_s - 0.3) / 0.012) ** 2)) + RNG.normal(0, 8, len(phases_s))
    )


CLOCKS = {
    "time": lambda t: t,
    "t": lambda t: t * 1000,
    "time_ms": lambda t: t * 1000,
    "timestamp": lambda t: t + 1_767_657_490,
    "unix": lambda t: (t + 1_767_657_490) * 1000,
    "date": lambda t: 46027.99 + t / 86400,
    "datetime": moments,
    "clock": lambda t: moments(t, "%H:%M:%S"),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("step_s", [1, 5, 30, 60])
def test_each_row_lasts_its_step_on_any_clock_and_in_either_order(tmp_path, clock, step_s):
    times, other = CLOCKS[clock](np.arange(len(BPM)) * step_s), RNG.normal(95, 1, len(BPM))
    for order in (1, -1):
        path = write(tmp_path / "a.csv", f"{clock},hr,oxygen", times[::order], BPM[::order], other)
        assert open_recording(path).duration_s == len(BPM) * step_s
        assert traces(path)["hr"][1::4].tolist() == np.repeat(BPM, step_s).tolist()


@pytest.mark.parametrize(
    ("first_s", "first_row", "n_empty"), [(10, 0, 40), (-600, 20, 0), (4000, 0, 0)]
)
def test_relative_times_near_or_through_zero_keep_their_zero(tmp_path, first_s, first_row, n_empty):
    found = traces(
        write(tmp_path / "a.csv", "time_s,heart_rate_bpm", first_s + 30 * np.arange(50), BPM[:50])
    )
    np.testing.assert_equal(
        found["heart_rate_bpm"], np.r_[[np.nan] * n_empty, np.repeat(BPM[first_row:50], 120)]
    )


def test_counts_last_until_the_next_row_and_rows_of_30_s_are_epochs(tmp_path):
    counts = RNG.integers(0, 200, 12)
    path = write(
        tmp_path / "a.csv", "epoch,heart_rate_bpm,activity_counts", range(12), BPM[:12], counts
    )
    assert (
        traces(path)["activity_counts"].tolist() == np.repeat(2 * counts, 120).tolist()
    )  # a minute's
    assert rates_bpm(path) == BPM[:12].tolist()


@pytest.mark.parametrize(
    "title", ["time,x,y,z,HR", "time,acc_x,acc_y,acc_z,heart_rate_bpm", "time,ax,ay,C4,HR"]
)
def test_a_mostly_empty_heart_column_at_50_hz_is_held(tmp_path, title):
    rows = np.arange(6000)
    heart = np.where((rows % 250 == 0) & (rows > 400), 60 + rows // 1500, np.nan)
    path = write(
        tmp_path / "a.csv",
        title,
        rows * 20,
        0 * rows,
        0 * rows,
        RNG.normal(1, 0.01, 6000).round(3),
        heart,
    )
    assert rates_bpm(path, model="heart_gru") == [60, 61, 62, 63]
    name, found = leads(path)
    assert (name, "motion" in found) == (
        ("eeg_crnn", False) if "C4" in title else ("heart_gru", True)
    )


@pytest.mark.parametrize(
    ("title", "columns", "warning"),
    [
        ("rr_ms", [RR_MS], ""),
        ("IBI", [RR_MS / 1000], ""),
        ("beat,R-R interval (ms)", [range(400), RR_MS], ""),
        ("time,rr_ms", [BEATS_S, RR_MS], ""),
        ("rr_ms", [RR_MS / 1000], "in seconds by its values"),
        ("rr_s", [RR_MS], "in milliseconds by its values"),
        ("", [RR_MS], "for beat intervals"),
        ("", [BEATS_S, RR_MS / 1000], "for beat intervals"),
    ],
)
def test_intervals_are_their_own_clock_and_tell_their_unit(
    tmp_path, caplog, title, columns, warning
):
    (found,) = traces(write(tmp_path / "a.txt", title, *columns)).values()
    expected = np.r_[np.nan, RR_MS][np.searchsorted(BEATS_S, np.arange(1400) / 4 + 1e-5)]
    np.testing.assert_allclose(found[:1400], expected)
    assert warning in caplog.text
    assert bool(warning) == any(record.levelno >= logging.WARNING for record in caplog.records)


def test_real_untitled_beats_are_told_from_real_pulse_waves(data, tmp_path):
    for file in sorted((data / "slpdb_beats").iterdir())[::6]:
        path = write(tmp_path / "a.txt", "", np.diff(np.load(file)["beat_s"]).round(3))
        assert open_recording(path).channels[0].kind == "beats"
    for name in ("pulse_sensor_ms.csv", "pulse_sensor_datetime.csv"):
        for step in (1, 4):
            path = write(
                tmp_path / "a.txt",
                "",
                open_recording(data / "formats" / name).signals[0][::step].round(),
            )
            with pytest.raises(InputError, match="State the rate"):
                open_recording(path)


def test_a_raw_wave_titled_hr_stays_one_even_in_the_range_of_a_rate(ppg, tmp_path):
    wave = np.round(120 + 15 * ppg[:3840] / ppg[:3840].std())
    path = write(tmp_path / "a.csv", "timer,hr", np.arange(3840) * 1000 / 64, wave)
    assert leads(path)[0] == "ppg_crnn"
    assert leads(path, "heart_gru")[1] == {"heart": ("hr", "ppg")}


@pytest.mark.parametrize(
    ("title", "columns", "message"),
    [
        ("rr_ms", [BPM], "title it heart_rate_bpm"),
        ("rr", [BEATS_S], "times of beats"),
        ("time,rr_ms", [BEATS_S / 60, RR_MS], "times what its clock says"),
        ("rr", [RR_MS * 1000], "microseconds"),
        ("time,rr", [BEATS_S, np.round(RR_MS * 1.024)], "1/1024"),
        ("time,heart_rate", [BEATS_S, RR_MS], "title it rr_ms"),
        ("time,rr_ms", [np.arange(400) * 30, RR_MS], "only every 30 s"),
        ("time,heart_rate", [np.arange(1200) * 300, BPM], "only every 300 s"),
        ("time_s,heart_rate", [[0, 1, 2, 3, 1e15], BPM[:5]], "limit is 31"),
        ("time_s,heart_rate", [range(9), [np.nan] * 9], "no values"),
        ("heart_rate", [BPM], "--rate"),
        ("time,activity_counts", [np.arange(1200) * 30, BPM], "needs heart data beside it"),
        ("", [BPM % 5], "hypnogram"),
    ],
)
def test_what_cannot_be_known_is_refused_with_its_fix(tmp_path, title, columns, message):
    with pytest.raises(InputError, match=message):
        open_recording(write(tmp_path / "a.csv", title, *columns))


def test_a_late_first_row_and_a_rate_for_beats_are_pointed_out(tmp_path, caplog):
    open_recording(
        write(tmp_path / "a.csv", "time_s,heart_rate_bpm", 601 + 5 * np.arange(len(BPM)), BPM)
    )
    assert "its first row, at 601 s, is taken as the start" in caplog.text
    open_recording(write(tmp_path / "b.csv", "rr_ms", RR_MS), rate_hz=1)
    assert "If each is a beat, leave that out" in caplog.text


def test_a_thousands_mark_among_whole_counts_is_no_decimal_comma(tmp_path):
    path = write(
        tmp_path / "a.csv",
        "time;hr;activity",
        [0, 30, 60, 90],
        BPM[:4],
        [0, 35, "1,500", 0],
        separator=";",
    )
    assert traces(path)["activity"][::120].tolist() == [0, 70, 3000, 0]


def test_a_rate_of_breathing_titled_rr_is_left_out(tmp_path, caplog):
    path = write(tmp_path / "a.csv", "time,RR,HR", range(1200), BPM // 4, BPM)
    assert leads(path)[1] == {"heart": ("HR", "heart_rate")}
    assert "Going on without it" in caplog.text


def test_columns_of_unknown_titles_can_be_named(tmp_path):
    zeros, times = np.zeros(400), np.round(BEATS_S, 3)
    known = write(tmp_path / "a.csv", "time,rr_ms,ax,ay,az", times, RR_MS, zeros, zeros, zeros + 1)
    path = write(tmp_path / "b.csv", "time,p,u,v,w", times, RR_MS, zeros, zeros, zeros + 1)
    assert answers(replayed(path, channels="beats=p,motion=u+v+w")) == answers(replayed(known))
    path = write(tmp_path / "c.csv", "p,q", BPM[:4], [0, 5, 0, 9])
    lines = stream(path, "--channels", "heart_rate=p,activity=q", "--rate", 0.033, "--lookahead", 0)
    assert [line["heart_rate_bpm"] for line in lines] == BPM[:4].tolist()
    assert "--channels beats=LABEL" in refusal("stream", "--source", path)


def polar(folder, signal, title, *columns, at="235810"):
    return write(
        folder / f"Polar_H10_1A2B_20260105_{at}_{signal}.txt", title, *columns, separator=";"
    )


def polar_motion(folder):
    """It begins 20 s late, is still but for the 70th second, and lasts 80 s."""
    times_s = 20 + np.arange(2000) / 25
    title, z = (
        "Phone timestamp;sensor timestamp [ns];X [mg];Y [mg];Z [mg]",
        np.where(times_s // 1 == 70, 1500, 1000),
    )
    sensor = 6 * 10**17 + np.arange(2000) * 40_000_000
    return polar(folder, "ACC", title, moments(times_s), sensor, 0 * z, 0 * z, z, at="235830")


@pytest.mark.parametrize("signal", ["RR", "PPI", "HR", "ECG"])
def test_polars_files_are_joined_with_their_accelerometer(tmp_path, caplog, signal):
    beats, rows = moments(np.arange(151) * 0.8), np.arange(130 * 120)
    layouts = {
        "RR": ("Phone timestamp;RR-interval [ms]", beats, np.resize([770, 800, 830], 151)),
        "PPI": (
            "Phone Data RX timestamp;PP-interval [ms];error estimate "
            "[ms];blocker;contact;contact;hr [bpm]",
            moments(np.arange(151) // 6 * 4.8),
            [
                f"{770 + at % 3 * 30};10;0;1;1;0" if at % 20 else "700;30;1;1;1;0"
                for at in range(151)
            ],
        ),
        "HR": (
            "Phone timestamp;HR [bpm];HRV [ms];Breathing interval [rpm];",
            moments(range(120)),
            ["75"] * 9 + ["75;12,1"] * 111,
        ),
        "ECG": (
            "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]",
            *(moments(rows / 130), 6 * 10**17 + rows * 10**9 // 130, rows / 0.13, ecg(130, 120)),
        ),
    }
    path = polar(tmp_path, signal, *layouts[signal])
    assert rates_bpm(path) == pytest.approx([75] * 4, abs=0.5)
    motion = polar_motion(tmp_path)
    z = traces(path)["ACC Z"]
    assert (np.flatnonzero(z == 1500) / 4).tolist() == [70, 70.25, 70.5, 70.75]
    assert np.isnan(np.r_[z[:80], z[420:]]).all()
    assert f"joining the motion in {motion.name}" in caplog.text
    assert leads(path)[1]["motion"] == ("ACC X+ACC Y+ACC Z", "motion")
    assert rates_bpm(path) == pytest.approx([75] * 4, abs=0.5)
    with pytest.raises(InputError, match="needs heart data"):
        open_recording(motion)
    motion.write_bytes(b"\0\1\2" * 50)
    assert sum(epoch.final and epoch.stage is not None for epoch in replayed(path)) == 4
    assert "going on without motion" in caplog.text


def test_a_real_empatica_session_gives_each_model_what_it_needs(data, tmp_path):
    session = data / "formats" / "empatica_e4.zip"
    assert leads(session) == ("ppg_crnn", {"ppg": ("BVP", "")})
    assert leads(session, "heart_gru")[1] == {
        "heart": ("BVP", "ppg"),
        "motion": ("ACC X+ACC Y+ACC Z", "motion"),
    }
    with zipfile.ZipFile(session) as archive, zipfile.ZipFile(tmp_path / "less.zip", "w") as less:
        for name in ("IBI.csv", "HR.csv", "ACC.csv"):
            less.write(archive.extract(name, tmp_path / "e4"), f"night/{name}")
    z = np.loadtxt(tmp_path / "e4/ACC.csv", delimiter=",", skiprows=2)[::8, 2]
    for path in (tmp_path / "e4", tmp_path / "less.zip"):
        found = traces(path)
        np.testing.assert_allclose(
            found["IBI"][208:210], [np.nan, 640.654]
        )  # its first beat is at 52.19 s
        assert found["ACC Z"][:4000].tolist() == z[:4000].tolist()
    assert open_recording(tmp_path / "e4").start.isoformat() == "2019-04-19T12:49:03+00:00"
    (tmp_path / "e4/IBI.csv").write_text("")
    found = traces(tmp_path / "e4")
    assert found["HR"][:8].tolist() == [51] * 4 + [67] * 4
    assert found["ACC Z"][:4000].tolist() == z[40:4040].tolist()  # HR.csv starts 10 s later


@pytest.mark.parametrize(
    ("label", "rate_hz"), [("ECG", 250), ("HR", 1), ("Pulse", 0.2), ("PR", 1), ("H.R.", 1 / 30)]
)
def test_an_edfs_ecg_or_rate_is_staged_with_its_accelerometer(tmp_path, label, rate_hz):
    heart = ecg(250, 120) if label == "ECG" else np.full(round(120 * rate_hz), 75.0)
    signals = [edfio.EdfSignal(heart, rate_hz, label=label, physical_range=(-2048, 2047))]
    for axis, value in zip("XYZ", (0, 0, 1), strict=True):
        signals.append(
            edfio.EdfSignal(np.full(1200, value, float), 10, label=axis, physical_range=(-2, 2))
        )
    edfio.Edf(signals, data_record_duration=30).write(tmp_path / "a.edf")
    assert leads(tmp_path / "a.edf")[1]["motion"] == ("X+Y+Z", "motion")
    assert rates_bpm(tmp_path / "a.edf") == pytest.approx([75] * 4, abs=0.5)
    edfio.Edf(signals[1:]).write(tmp_path / "a.edf")
    with pytest.raises(InputError, match="needs heart data"):
        leads(tmp_path / "a.edf")


def test_a_wearables_tables_are_paired_and_are_never_hypnograms(tmp_path):
    def scoring(name):
        return write(tmp_path / name, "stage,hr", ["W", "N2"] * 6, BPM[:12])

    def table(name):
        return write(tmp_path / name, "time,heart_rate_bpm", 30 * np.arange(12), BPM[:12])

    expected = {
        table("a.csv"): scoring("a.txt"),
        table("hr.csv"): scoring("hr.hyp"),
        write(tmp_path / "b.txt", "", RR_MS): scoring("b.hypnogram.csv"),
        write(tmp_path / "c_RR.txt", "rr_ms", RR_MS): scoring("c.csv"),
        write(tmp_path / "d/HR.csv", "1555678153\n1", BPM).parent: scoring("d/hypnogram.txt"),
        write(tmp_path / "e/psg.edf", ""): scoring("e/hypnogram.txt"),
    }
    for unpaired in ("c_HR.txt", "e/watch.csv", "e/psg.csv", "f.csv"):
        table(unpaired)
    assert {pair.recording: pair.hypnogram for pair in find_pairs(tmp_path)} == expected
    assert [pair.hypnogram.name for pair in find_pairs(tmp_path / "a.csv")] == ["a.txt"]


def test_every_command_takes_a_table_with_no_flag(tmp_path):
    path = write(
        tmp_path / "in/a.csv",
        "time,heart_rate_bpm,activity_counts",
        30 * np.arange(40),
        BPM[:40],
        BPM[:40] % 3,
    )
    write(tmp_path / "in/a.hypnogram.txt", "", ["W", "N2"] * 20)
    assert "Stage it first" in refusal("report", path)
    lines = lines_of(
        run("stream", "--source", path, "--format", "jsonl", "--out", tmp_path / "run").stdout
    )
    assert sum(line["final"] for line in lines) == 40
    run("report", tmp_path / "run", "--out", tmp_path / "night.html")
    run("score", path, "--out", tmp_path / "scored")
    assert "40" in run("evaluate", path.parent).stdout
