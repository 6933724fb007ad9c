"""Wearables' exports: the table's one clock, its faults, and the ways that beats are written."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest

from sleeprt import InputError
from sleeprt.hypnograms import read_hypnogram
from sleeprt.sources import Channel, open_recording
from sleeprt.staging.model_choice import Chooser
from support import refusal, replayed, run
from support_lsl import write_xdf

RNG = np.random.default_rng(0)
START = datetime(2025, 10, 7, 23, 10)
BPM = RNG.integers(55, 70, 240)
RR_MS = np.round(660 + 30 * np.sin(np.arange(900) * 1.4) + RNG.normal(0, 15, 900)).astype(int)


@pytest.fixture
def opened(tmp_path):
    def write_and_open(*lines, name="night.csv", **options):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return open_recording(tmp_path / name, **options)

    return write_and_open


def at(seconds, layout="%F %T"):
    return (START + timedelta(seconds=float(seconds))).strftime(layout)


def rate_rows(layout="%F %T", step_s=60):
    return [f"{at(step_s * row, layout)},{bpm}" for row, bpm in enumerate(BPM)]


def assert_same(source, clean):
    assert source.start == clean.start
    np.testing.assert_array_equal(source.signals[0], clean.signals[0])


@pytest.mark.parametrize(
    ("titles", "layout"),
    [
        ("time", "%F %H:%M"),
        ("time", "%d.%m.%Y %H:%M"),
        ("time", "%m/%d/%Y %I:%M %p"),
        ("Date,Time", "%F,%T"),
        ("Date,Time", "%d/%m/%Y,%H:%M"),
        ("Date,Time", "%m/%d/%y,%I:%M:%S %p"),
        ("Time,Date", "%T,%d-%b-%Y"),
        ("Date,Time", "2025-10-07,%T"),  # the evening's date, all night
    ],
)
def test_a_date_and_a_time_may_be_two_columns_with_or_without_seconds(opened, titles, layout):
    source = opened(f"{titles},HR", *rate_rows(layout))
    assert source.start == START
    np.testing.assert_array_equal(source.signals[0], np.repeat(BPM, 240))


def test_a_second_night_begins_on_its_own_date(opened):
    second = [f"{at(86_400 + 60 * row, '%F,%T')},60" for row in range(30)]
    source = opened("Date,Time,HR", *rate_rows("%F,%T"), *second)
    assert source.duration_s == 86_400 + 1800
    assert np.isnan(source.signals[0][4 * 15_000 : 4 * 86_400]).all()


def test_the_start_is_when_a_row_was_measured_and_not_when_it_was_saved(opened):
    rows = [
        f"{at(2400 + 61 * row)},{at(60 * row + 5)},{at(60 * row)},{bpm}"
        for row, bpm in enumerate(BPM)
    ]
    assert_same(opened("creationDate,endDate,startDate,HR", *rows), opened("time,HR", *rate_rows()))


@pytest.mark.parametrize(
    "repeat",
    [
        lambda rows: rows * 3,
        lambda rows: rows[:100] + rows[60:],
        lambda rows: [row for row in rows for _ in range(2)],
        lambda rows: [*rows, rows[7]],
    ],
)
def test_rows_that_come_again_are_used_once(opened, repeat):
    beats = [f"{at_ms / 1000},{rr}" for at_ms, rr in zip(RR_MS.cumsum(), RR_MS, strict=True)]
    wave = [f"{row / 50},{value:.2f}" for row, value in enumerate(RNG.normal(size=600))]
    for title, rows in (("time,HR", rate_rows()), ("time,rr_ms", beats), ("time,C4", wave)):
        assert_same(opened(title, *repeat(rows)), opened(title, *rows))


@pytest.mark.parametrize("row", [0, 100, 239])
@pytest.mark.parametrize("days", [-3, 3])
def test_one_stray_date_does_not_make_a_night_of_three_days(opened, tmp_path, row, days):
    rows = rate_rows()
    rows[row] = f"{at(60 * row + 86_400 * days)},{BPM[row]}"
    assert_same(opened("time,HR", *rows), opened("time,HR", *rate_rows()))
    scoring = [f"{at(30 * epoch + 86_400 * days * (epoch == row))},N2" for epoch in range(240)]
    (tmp_path / "scoring.csv").write_text("\n".join(["time,stage", *scoring]))
    assert read_hypnogram(tmp_path / "scoring.csv").epoch_names(START) == ["N2"] * 240


@pytest.mark.parametrize("first_s", [0, 1_759_878_600])
@pytest.mark.parametrize(("title", "step_s"), [("HR", 30), ("C4", 0.02)])
def test_one_time_of_zero_shifts_nothing(opened, first_s, title, step_s):
    rows = [f"{first_s + step_s * row:.2f},{bpm}" for row, bpm in enumerate(BPM)]
    clean = opened(f"time,{title}", *rows)
    rows[200] = f"0,{BPM[200]}"
    assert_same(opened(f"time,{title}", *rows), clean)


def test_two_people_in_one_table_are_refused(opened, tmp_path):
    mixed = [f"{person},{row}" for row in rate_rows() for person in (1503, 1644)]
    with pytest.raises(InputError, match="2 people, such as '1503' and '1644'"):
        opened("Id,time,HR", *mixed)
    other = [f"{at(60 * row)},{bpm + 9}" for row, bpm in enumerate(BPM)]
    with pytest.raises(InputError, match=r"same 239 minutes twice.*two people"):
        opened("time,HR", *rate_rows(), *other)
    (tmp_path / "scoring.csv").write_text("subject,stage\n" + "anna,W\n" * 9 + "bo,N2\n" * 9)
    with pytest.raises(InputError, match="2 people"):
        read_hypnogram(tmp_path / "scoring.csv")
    assert opened("subject,time,HR", *(f"7,{row}" for row in rate_rows())).start == START


@pytest.mark.parametrize("title", ["time,rr_ms", "when,rr_ms", ""])
def test_a_time_column_that_cannot_be_read_is_never_ignored(opened, title):
    rows = (f"{at_ms / 1000} s,{rr}" for at_ms, rr in zip(RR_MS.cumsum(), RR_MS, strict=True))
    with pytest.raises(InputError, match="may hold times"):
        opened(title, *rows)


@pytest.mark.parametrize("layout", ['"{}"', "{}", '"[{}]"'])
@pytest.mark.parametrize("between", [",", "|", " ", ";"])
def test_a_cell_may_list_a_packets_intervals(opened, layout, between):
    if between == "," and layout == "{}":
        layout = '"{}"'
    seconds = RR_MS.cumsum() // 1000 + 1
    clean = opened("time,rr_ms", *(f"{at(s)},{rr}" for s, rr in zip(seconds, RR_MS, strict=True)))
    cells = {
        s: layout.format(between.join(map(str, RR_MS[seconds == s]))) for s in np.unique(seconds)
    }
    assert_same(opened("time,rr_ms", *(f"{at(s)},{cell}" for s, cell in cells.items())), clean)


def test_an_interval_with_a_decimal_comma_is_one_interval(opened):
    exact_ms = RR_MS + RNG.integers(0, 1000, len(RR_MS)) / 1000
    texts = [f"{each:.3f}" for each in exact_ms]
    assert_same(
        opened("rr_ms", *(text.replace(".", ",") for text in texts)), opened("rr_ms", *texts)
    )


@pytest.mark.parametrize("filler", [255, -1])
def test_a_filler_for_no_heart_rate_is_as_an_empty_cell(opened, filler):
    def rows(none):
        return (f"{at(10 * row)},{none if row % 6 else BPM[row // 6]}" for row in range(1440))

    assert_same(opened("time,HR", *rows(filler)), opened("time,HR", *rows("")))


@pytest.mark.parametrize("title", ["", "time\trr"])
def test_an_interval_may_stand_beside_the_time_of_its_first_beat(opened, title):
    def rows(times_ms):
        return (f"{at_ms / 1000}\t{rr / 1000}" for at_ms, rr in zip(times_ms, RR_MS, strict=True))

    early, late = (opened(title, *rows(each)) for each in (RR_MS.cumsum() - RR_MS, RR_MS.cumsum()))
    np.testing.assert_allclose(early.signals[0], late.signals[0])


@pytest.mark.parametrize(("interval", "values", "title"), [(238, RR_MS, "rr_ms"), (5, BPM, "HR")])
def test_polars_hrm_holds_beats_or_rates(opened, interval, values, title):
    head = [
        "[Params]",
        "Date=20251007",
        "StartTime=23:10:00.0",
        f"Interval={interval}",
        "",
        "[IntTimes]",
    ]
    source = opened(
        *head, "00:20:14.6\t66\t55", "[HRData]", *(f"{each}\t0" for each in values), name="a.hrm"
    )
    clean = opened(title, *map(str, values), rate_hz=None if title == "rr_ms" else 0.2)
    assert source.start == START
    np.testing.assert_array_equal(source.signals[0], clean.signals[0])


@pytest.mark.parametrize("labels", ["MLII,V5", "V5,MLII", "I,II,III,aVR", "V2", "Lead II"])
def test_ecg_leads_are_known_by_their_usual_names(labels):
    choice = Chooser("auto", {}).choose([Channel(label, 360, "mV") for label in labels.split(",")])
    assert choice.montage["heart"].label in ("MLII", "II", "V2", "Lead II")


def test_thousands_marks_in_a_scorings_onsets_are_read(tmp_path):
    rows = (f'"{30 * epoch:,}",30,N2' for epoch in range(120))
    (tmp_path / "scoring.csv").write_text("\n".join(["onset,duration,stage", *rows]))
    assert read_hypnogram(tmp_path / "scoring.csv").epoch_names() == ["N2"] * 120


def test_one_line_says_how_a_recording_was_read(opened, tmp_path):
    opened("Date,Time,HR", *rate_rows("%F,%T"))
    said = run("stream", "--source", tmp_path / "night.csv", "--epochs", 1).stderr
    assert (
        "samples in 'HR', times in 'Time'; starts at 2025-10-07 23:10:00; lasts 240 min\n" in said
    )


@pytest.mark.parametrize(
    ("separator", "cell"),
    [
        (",", "{:.2f}".format),
        (";", lambda value: f"{value:.2f}".replace(".", ",")),
        (" ", "{:.2f}".format),
    ],
)
def test_a_long_table_reads_as_its_pieces_do_and_names_a_bad_line(
    opened, monkeypatch, separator, cell
):
    values = RNG.normal(0, 30, 6000).round(2)
    rows = [separator.join([cell(row / 50), cell(value)]) for row, value in enumerate(values)]
    rows[3000] = f"{cell(60)}{separator}NaN"
    values[3000] = np.nan
    rows[4000:4000] = ["", "# paused", f"time{separator}C4", separator]
    monkeypatch.setattr("sleeprt.tables.table.PIECE_CHARS", 5000)
    np.testing.assert_array_equal(
        opened(f"time{separator}C4", *rows, "End of export").signals[0], values
    )
    for damage, message in (("x", "which is not a number"), (f"{separator}1", "more cells")):
        with pytest.raises(InputError, match=f"line 5002, .*{message}"):
            opened(f"time{separator}C4", *rows[:5000], rows[5000] + damage, *rows[5001:])


def test_input_past_a_limit_is_refused_at_once(tmp_path):
    with zipfile.ZipFile(
        tmp_path / "e4.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("HR.csv", "1555678153\n1\n" + "60\n" * 45 * 86_400)
    assert "the limit is 31" in refusal("stream", "--source", tmp_path / "e4.zip")
    (tmp_path / "allocation.csv").write_text("participant,condition\n" + "p,sham\n" * 3_000_000)
    (tmp_path / "study.toml").write_text(
        'allocation = "allocation.csv"\ncue = ["a=b"]\ntrigger = ["b=N3"]'
    )
    flags = (
        "--study",
        tmp_path / "study.toml",
        "--participant",
        "p",
        "--source",
        tmp_path / "e4.zip",
    )
    assert "the limit" in refusal("stream", *flags)
    (tmp_path / "run.json").write_text("[" * 100_000)
    assert "no readable run.json" in refusal("report", tmp_path)


def test_an_xdf_stream_starts_when_it_joined_and_goes_on_when_its_sender_returns(tmp_path):
    beats_s = 900 + (RR_MS.cumsum() - RR_MS[0]) / 1000
    room = ("Room", "room", 1, np.arange(1500.0), np.zeros((1500, 1)))
    parts = [
        ("RR", "strap", 0, beats_s[rows], RR_MS[rows, None])
        for rows in (beats_s < 1140, beats_s > 1260)
    ]
    path = write_xdf(tmp_path / "night.xdf", [room, *parts])
    finals = [epoch for epoch in replayed(path) if epoch.final]
    assert finals[0].time.isoformat() == "2025-10-07T23:00:00+02:00"
    assert [epoch.index for epoch in finals if epoch.quality == "gap"] == [9, 10, 11]
    assert len(finals) == 19


def test_a_date_in_the_first_row_alone_and_a_date_of_birth_give_the_clean_night(opened):
    clean = opened("time,HR", *rate_rows())
    first, *others = rate_rows("%T")
    assert_same(
        opened("Date,Time,HR", f"2025-10-07,{first}", *(f",{row}" for row in others)), clean
    )
    assert_same(opened("Date of birth,Date,Time,HR", *rate_rows("1980-03-04,%F,%T")), clean)


def test_rows_that_share_a_minute_are_spread_over_it(opened):
    assert_same(
        opened("time,HR", *rate_rows("%F %H:%M", 5)), opened("time,HR", *rate_rows(step_s=5))
    )


@pytest.mark.parametrize("layout", ["%Y%m%d%H%M%S", "%H%M%S"])
def test_the_digits_of_a_clock_are_not_taken_for_seconds(opened, layout):
    with pytest.raises(InputError, match="hh:mm:ss"):
        opened("time,HR", *rate_rows(layout, 5))


@pytest.mark.parametrize("title", ["Who", "Name", "subj_id"])
def test_two_people_are_refused_under_any_usual_title(opened, tmp_path, title):
    with pytest.raises(InputError, match="2 people"):
        opened(
            f"{title},time,HR", *(f"{who},{row}" for row in rate_rows() for who in ("anna", "bob"))
        )
    (tmp_path / "stages.csv").write_text(
        f"{title},Epoch,Stage\nanna,1,W\nanna,2,N1\nbob,1,W\nbob,2,N2\n"
    )
    with pytest.raises(InputError, match="2 people"):
        read_hypnogram(tmp_path / "stages.csv")


def test_bars_between_intervals_part_no_columns(opened):
    pairs = RR_MS.reshape(-1, 2)
    rows = [
        (at(end_ms / 1000, "%F %T.%f"), *pair)
        for end_ms, pair in zip(pairs.sum(1).cumsum(), pairs, strict=True)
    ]
    quoted = opened("Time,RR", *('{},"{}|{}"'.format(*row) for row in rows))
    assert_same(opened("Time,RR", *("{},{}|{}".format(*row) for row in rows)), quoted)


@pytest.mark.parametrize(
    "lines",
    [
        ["Start,Duration,Stage", "23:40,10:00,W", "23:50,05:00,N1", "23:55,20:00,N2"],
        ["Start,Duration,Stage", "23:40,10,W", "23:50,5,N1", "23:55,20,N2"],
        ["Start,Duration,Stage", "23:40,600,W", "23:50,300,N1", "23:55,1200,N2", "Total,2100"],
    ],
)
def test_a_bouts_onsets_tell_the_unit_of_its_duration(tmp_path, lines):
    (tmp_path / "stages.csv").write_text("\n".join(lines))
    assert (
        read_hypnogram(tmp_path / "stages.csv").epoch_names()
        == ["W"] * 20 + ["N1"] * 10 + ["N2"] * 40
    )


def test_a_scorings_lights_may_be_in_a_comment_or_above_its_titles(tmp_path):
    rows = [f"{at(30 * epoch)},N2,{'Lights on' * (epoch == 110)}" for epoch in range(120)]
    (tmp_path / "stages.csv").write_text(
        "\n".join(["Lights off: 23:15:00", "Time,Stage,Comment", *rows])
    )
    assert read_hypnogram(tmp_path / "stages.csv").lights == (300, 3300)
