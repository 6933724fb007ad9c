"""Scorings that could be misread without a word: each is read right, or refused with advice that
works.
"""

import json
import re
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from hypnogram_files import (
    CODES,
    FILES,
    NAMES,
    RUNS,
    START,
    clock,
    epochs,
    runs,
    worded,
    write_annotations,
)
from sleeprt import InputError
from sleeprt.hypnograms import find_pairs, parse_coding, read_hypnogram
from support import run

RK = worded("0,1,2,3,5")
LATE = [None] * 4 + NAMES[4:]


@pytest.fixture
def read(tmp_path):
    def read(text, coding=None, column=None, row_s=None, name="scoring.txt"):
        (tmp_path / name).write_text(text, "utf-8")
        return read_hypnogram(tmp_path / name, parse_coding(coding), column, row_s)

    return read


def table(titles, row, first=0):
    """`row` gets each epoch's number from 0, its onset and its stage."""
    return "\n".join(
        [*filter(None, [titles]), *(row(at, 30 * at, NAMES[at]) for at in range(first, 20)), ""]
    )


def bouts(titles, row):
    return "\n".join(
        [*filter(None, [titles]), *(row(NAMES[s // 30], s, end) for _, s, end in RUNS), ""]
    )


def serial(onset_s):
    return (START + timedelta(seconds=onset_s) - datetime(1899, 12, 30)) / timedelta(days=1)


@pytest.mark.parametrize(
    "title", ["epoch_start_s", "epoch_start", "EpochStartTime", "Epoch onset (sec)", "Epoch"]
)
def test_seconds_under_a_title_with_epoch_in_it_are_seconds(read, title):
    assert (
        read(table(f"{title},stage", lambda at, s, stage: f"{s},{stage}", first=4)).epoch_names()
        == LATE
    )


@pytest.mark.parametrize("title", ["epoch_start", "Start Epoch", "Epoch"])
def test_epoch_numbers_under_such_a_title_are_epochs(read, title):
    assert (
        read(
            table(f"{title},stage", lambda at, s, stage: f"{at + 1},{stage}", first=4)
        ).epoch_names()
        == LATE
    )


@pytest.mark.parametrize("other", ["BPos", "Side", "Flag"])
def test_a_column_titled_stage_beats_one_whose_cells_look_like_stages(read, other):
    text = table(
        f"Epoch,Stage,{other}", lambda at, s, stage: f"{at + 1},{RK[at]},{'RW'[at % 7 > 4]}"
    )
    assert read(text, "rk").epoch_names() == NAMES


def test_a_column_that_repeats_the_stages_is_no_second_scoring_but_another_scorers_is(read):
    assert (
        read(table("stage_code,stage", lambda at, s, stage: f"{RK[at]},{stage}")).epoch_names()
        == NAMES
    )
    two = table("stage,auto stage", lambda at, s, stage: f"{RK[at]},{NAMES[at - 1]}")
    with pytest.raises(InputError, match="any of 'stage', 'auto stage'"):
        read(two, "rk")
    assert read(two, "rk", "stage").epoch_names() == NAMES


def test_untitled_columns_are_offered_by_names_that_the_flag_takes(read):
    text = table("", lambda at, s, stage: f"{RK[at]}\t{int(at % 5 == 3)}")
    with pytest.raises(InputError, match="--stage-column") as refusal:
        read(text, "rk")
    assert read(text, "rk", re.search("'(.*?)'", str(refusal.value))[1]).epoch_names() == NAMES


@pytest.mark.parametrize("more", ["0.93", "0", "96"])
def test_an_untitled_measurement_beside_the_stages_is_no_time(read, more):
    assert (
        read(table("", lambda at, s, stage: f"{stage},{more}{at % 2 or ''}")).epoch_names() == NAMES
    )


@pytest.mark.parametrize(
    "name", ["spanish.csv", "names.txt", "names.json", "nsrr.xml", "alice.rml", "wonambi.xml"]
)
def test_a_column_that_is_not_there_is_refused_in_every_format(read, name):
    with pytest.raises(
        InputError, match=r"no 'stage_hum' for --stage-column\. (Give one of '|It holds one)"
    ):
        read(FILES[name], column="stage_hum")


def test_the_coding_flag_beats_a_legend_and_says_so(read, caplog):
    assert read("# 0: Wake, 1: N1, 2: N2\n0\n1\n2\n", "ucddb").epoch_names() == ["W", "REM", "N1"]
    assert "going by --coding" in caplog.text
    assert read("# 0: Wake, 1: N1\n0\n1\n7\n", "7=REM").epoch_names() == ["W", "N1", "REM"]


def test_row_seconds_is_refused_where_the_file_has_times_that_differ(read):
    text = table("onset,stage", lambda at, s, stage: f"{s},{stage}")
    with pytest.raises(InputError, match="own times"):
        read(text, row_s=20)
    assert read(text, row_s=30).epoch_names() == NAMES


@pytest.mark.parametrize(
    "text",
    [
        bouts("class\tstart\tstop", lambda stage, s, end: f"{stage}\t{clock(s)}\t+{end - s}"),
        bouts("class\tstart\tstop", lambda stage, s, end: f"{stage}\t{s}\t+{end - s}"),
        bouts("", lambda stage, s, end: f"{stage}\te:{s // 30 + 1}\te:{end // 30}"),
        bouts("", lambda stage, s, end: f"{stage} e:{s // 30 + 1} e:{end // 30}"),
        bouts("", lambda stage, s, end: f"{stage}\t.\t.\t{s}\t{end}\t."),
        bouts("", lambda stage, s, end: f"{stage}\t{clock(s)}\t{clock(end)}"),
        bouts("", lambda stage, s, end: f"{clock(s)},{end - s},{stage}"),
        bouts("", lambda stage, s, end: f"{end - s},{stage}"),
        bouts(
            "start,end,stage", lambda stage, s, end: f"{serial(s):.6f},{serial(end):.6f},{stage}"
        ),
        table("time,stage", lambda at, s, stage: f"{serial(s) % 1:.8f},{stage}"),
        table(
            "stage,comment",
            lambda at, s, stage: f'{stage},"woke,\n\nand ""turned"""' if at == 3 else f"{stage},ok",
        ),
        table(
            "stage,comment", lambda at, s, stage: f'{stage},a 5" lead' if at == 3 else f"{stage},ok"
        ),
        "TIMESTAMP,BVP,Sleep_Stage\n"
        + "".join(f"{at / 8},{at % 50},{NAMES[at // 240]}\n" for at in range(4800)),
    ],
    ids=range(13),
)
def test_other_tools_times_give_the_whole_night_with_no_warning(read, text, caplog):
    assert read(text).epoch_names(START) == NAMES
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    "text",
    [
        bouts("class\tstart\tstop", lambda stage, s, end: f"{stage}\tT{s}S\tT{end}S"),
        bouts("class\tstart\tstop", lambda stage, s, end: f"{stage}\t{s}\t{end} s"),
        bouts("", lambda stage, s, end: f"{stage}\tx{s}"),
    ],
)
def test_times_that_are_not_understood_are_never_passed_over(read, text):
    with pytest.raises(InputError, match="may hold times"):
        read(text)


def test_minutes_with_no_unit_are_refused_and_the_advice_reads_them(read):
    text = table("time,stage", lambda at, s, stage: f"{s / 60},{stage}")
    with pytest.raises(InputError, match=r"onset \(min\)"):
        read(text)
    assert read(text.replace("time", "onset (min)")).epoch_names() == NAMES


def test_the_words_of_a_log_refuse_no_night(read):
    log = runs("{s}\tSTAGE - {v}\n") + "600\tSTAGE - NO STAGE\n600\tSuspended\n630\tPAUSED\n"
    assert read(log).epoch_names()[:20] == NAMES


def wall(at_s, month, zoned):
    """From 01:00 on the night that Central Europe's clocks change."""
    moment = datetime(
        2026, month, 29 if month == 3 else 25, 1, tzinfo=timezone(timedelta(hours=1 + (month > 3)))
    )
    moment += timedelta(seconds=at_s)
    if moment.astimezone(timezone.utc).hour in range(1, 12):
        moment = moment.astimezone(timezone(timedelta(hours=2 - (month > 3))))
    return moment.isoformat() if zoned else f"{moment:%d.%m.%Y %H:%M:%S}"


@pytest.mark.parametrize("month", [3, 10])
@pytest.mark.parametrize("zoned", [False, True])
@pytest.mark.parametrize(
    ("titles", "layout", "row_s"),
    [
        ("start,stage", "{0},{2}", 30),
        ("start,end,stage", "{0},{1},{2}", 30),
        ("start,duration,stage", "{0},{3},{2}", 630),
    ],
)
def test_a_change_of_summer_time_neither_adds_nor_takes_an_hour(
    read, caplog, month, zoned, titles, layout, row_s
):
    onsets_s = range(0, 12_600, row_s)
    rows = [
        layout.format(wall(s, month, zoned), wall(s + row_s, month, zoned), NAMES[s // 630], row_s)
        for s in onsets_s
    ]
    assert read("\n".join([titles, *rows])).epoch_names() == np.repeat(NAMES, 21).tolist()
    assert ("summer time" in caplog.text) != zoned


def test_an_hours_pause_at_another_time_stays_one(read):
    rows = [
        f"{datetime(2026, 1, 1, 1, 55) + timedelta(seconds=s):%H:%M:%S},N2"
        for s in range(0, 6000, 30)
    ]
    assert read("\n".join(rows[:20] + rows[140:])).epoch_names().count(None) == 120


def test_zones_place_a_scoring_on_its_recording(read):
    text = table(
        "start,stage",
        lambda at, s, stage: f"{clock(s, '%Y-%m-%dT%H:%M:%S')}+05:30,{stage}",
        first=4,
    )
    in_utc = START.replace(tzinfo=timezone(timedelta(hours=5.5))).astimezone(timezone.utc)
    assert read(text).epoch_names(in_utc) == read(text).epoch_names(START) == LATE
    assert "UTC+0530" in read(text).doubt_about_length(20, START)


def test_a_last_stage_with_no_end_is_said(read, caplog):
    assert read(runs("{s},{v}\n")).epoch_names() == NAMES[:18]
    assert "last stage counts for one epoch" in caplog.text


def test_a_first_row_that_lost_its_number_is_no_title(read):
    with pytest.raises(InputError, match=r"time is missing.*line 2"):
        read(
            table("Epoch,Stage,BPos", lambda at, s, stage: f"{at + 1 if at else ''},{RK[at]},R"),
            "rk",
        )


@pytest.mark.parametrize("start", [None, datetime(1985, 1, 1)])
def test_a_clock_that_cannot_be_placed_is_said(read, start):
    assert "recording has no clock" in read(FILES["cap.txt"]).doubt_about_length(20, start)


def test_one_line_says_how_a_scoring_was_read(read, caplog):
    caplog.set_level("INFO")
    read(table("Time,Stage", lambda at, s, stage: f"{clock(s)},{stage}"))
    assert caplog.messages[0].endswith(
        "stages in 'Stage', times in 'Time'; starts at 23:56:00; lasts 10 min, 10 of them scored"
    )


def test_a_night_that_no_one_could_have_slept_earns_a_warning_whose_advice_works(read, caplog):
    each_second = "".join(f"{stage}\n" * 1200 for stage in NAMES)
    assert len(read(each_second, row_s=1).epoch_names()) == 800
    assert not caplog.text
    read(each_second)
    assert re.search("200 hours.*--row-seconds", caplog.text)
    read(
        table(
            "onset,duration,stage",
            lambda at, s, stage: f"{s},{2_592_000 if at == 19 else 30},{stage}",
        )
    )
    assert "line 21: no one sleeps 720 hours" in caplog.text


def test_lights_in_text_set_the_time_in_bed_as_in_edf(tmp_path):
    rows = epochs("W,N1,N2,N3,R", (60, 0, "Lights off@@EEG F4-A1"), (540, 0, "Lights on"))
    (tmp_path / "a.csv").write_text(
        "onset,duration,annotation\n" + "".join(f"{s},{n},{text}\n" for s, n, text in rows)
    )
    for scoring in tmp_path / "a.csv", write_annotations(tmp_path / "a.edf", rows):
        run("report", scoring, "--out", tmp_path / "a.json")
        summary = json.loads((tmp_path / "a.json").read_text())
        assert (summary["recording_min"], summary["sleep_latency_min"]) == (8, 1)


def test_lights_may_stand_in_a_column_beside_the_stages(read):
    text = table(
        "Epoch,Stage,Events",
        lambda at, s, stage: f"{at + 1},{stage},{ {2: 'LOff', 18: 'LOn'}.get(at, '-') }",
    )
    assert read(text).lights == (60, 540)


def test_a_wonambi_file_with_two_raters_asks_which(read):
    rater = re.search("<rater.*</rater>", FILES["wonambi.xml"], re.DOTALL)[0]
    both = FILES["wonambi.xml"].replace(
        rater, rater.replace('"A"', '"B"').replace("Wake", "REM") + rater
    )
    with pytest.raises(InputError, match="Name one of 'B', 'A'"):
        read(both)
    assert read(both, column="A").epoch_names() == NAMES


def test_a_spreadsheet_is_read_with_its_dates(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [
        ("Time", "Stage", "Note"),
        *((START + timedelta(seconds=s), v, "a\nb") for s, _, v in epochs("W,N1,N2,N3,R")),
    ]:
        book.active.append(row)
    book.save(tmp_path / "scoring")
    assert (
        read_hypnogram(tmp_path / "scoring").epoch_names(START - timedelta(minutes=1))
        == [None] * 2 + NAMES
    )
    (tmp_path / "cut").write_bytes((tmp_path / "scoring").read_bytes()[:900])
    with pytest.raises(InputError, match=r"not a readable \.xlsx"):
        read_hypnogram(tmp_path / "cut")


@pytest.mark.parametrize(
    "words",
    ["W,1,2 H,4,R LA", "SLEEP-S0 30 W,SLEEP-S1 30 S1,SLEEP-S2 30,SLEEP-S3 30,SLEEP-REM 30 R"],
)
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb's own use of pandas
def test_wfdb_annotations_are_read(tmp_path, words):
    wfdb = pytest.importorskip("wfdb")
    samples = np.maximum(1, 7500 * np.arange(20))
    wfdb.wrann(
        "night", "st", samples, ['"'] * 20, aux_note=worded(words), fs=250, write_dir=str(tmp_path)
    )
    assert read_hypnogram(tmp_path / "night.st", parse_coding("rk")).epoch_names() == NAMES


def test_apple_healths_export_is_named_and_the_advice_reads_it(read):
    words = "Awake,AsleepCore,AsleepCore,AsleepDeep,AsleepREM"
    rows = [(0, 600, "InBed"), *((s, end, words.split(",")[code]) for code, s, end in RUNS)]
    text = "type,sourceName,startDate,endDate,value\n" + "".join(
        f"SleepAnalysis,Watch,{clock(s, '%F %T')} +0100,{clock(end, '%F %T')} "
        f"+0100,HKCategoryValueSleepAnalysis{v}\n"
        for s, end, v in rows
    )
    with pytest.raises(InputError, match="Apple Health") as refusal:
        read(text)
    mended = text.replace(re.search(r"delete (\w+)", str(refusal.value))[1], "")
    assert read(mended).epoch_names(START) == worded("W,LIGHT,LIGHT,DEEP,REM")


def test_fitbits_log_is_named_and_the_advice_reads_it(read):
    levels = ("wake", "light", "light", "deep", "rem")
    data = [
        {"dateTime": clock(s, "%FT%T.000"), "level": levels[c], "seconds": end - s}
        for c, s, end in RUNS
    ]
    with pytest.raises(InputError, match=r"Fitbit.*under levels and data"):
        read(json.dumps([{"logId": 1, "dateOfSleep": "2026-02-01", "levels": {"data": data}}]))
    assert read(json.dumps(data)).epoch_names(START) == worded("W,LIGHT,LIGHT,DEEP,REM")


def test_a_vis_file_is_named_and_the_advice_reads_it(read):
    with pytest.raises(InputError, match=r"Zurich.*line of its own.*--row-seconds"):
        read("0\n1 0\n5 1\n7 2\n13 3\n18 r\n21 e\n", "rk", name="night.vis")
    assert read("\n".join(worded("0,1,2,3,r")), "rk", row_s=30).epoch_names() == NAMES


def test_boas_and_cap_read_as_their_manifests_ask(read):
    titles = "onset\tduration\tbegsample\tendsample\toffset\tstage_hum\tstage_ai"
    codes = [8, -2, *CODES[2:]]
    boas = table(
        titles, lambda at, s, stage: f"{s}\t30\t{256 * s + 1}\t{256 * (s + 30)}\t0\t{codes[at]}\t2"
    )
    assert read(boas, "aasm", "stage_hum").epoch_names() == [None, None, *NAMES[2:]]
    assert read(FILES["cap.txt"].replace("\nS4\t", "\n1S3\t", 1)).epoch_names() == NAMES


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("night.edf night.eannot", [("night.edf", "night.eannot", "")]),
        ("s1.edf s1.annot", [("s1.edf", "s1.annot", "s1")]),
        ("s1.edf s1.xlsx", [("s1.edf", "s1.xlsx", "s1")]),
        ("anna_raw.fif anna-annot.txt", [("anna_raw.fif", "anna-annot.txt", "anna")]),
        ("slp01.hea slp01.dat slp01.st", [("slp01.hea", "slp01.st", "slp01")]),
        ("n1.edf n1.hea n1.edf.st n1.txt", [("n1.edf", "n1.txt", "n1")]),
        ("p1.edf p1_Sleep~profile.txt", [("p1.edf", "p1_Sleep profile.txt", "p1")]),
        (
            "a/p1.edf a/out/Sleep~profile.txt b/p2.edf",
            [("a/p1.edf", "a/out/Sleep profile.txt", "p1")],
        ),
        ("I/7/7.rec I/7/7_1.txt I/7/7_2.txt I/7/7_1.xlsx", [("I/7/7.rec", "I/7/7_1.txt", "i/7")]),
        ("II/7/2/2.rec II/7/2/2_1.txt II/8/2/2.rec", [("II/7/2/2.rec", "II/7/2/2_1.txt", "ii/7")]),
        ("s.edf s_1.edf s_1.txt", [("s_1.edf", "s_1.txt", "s_1")]),
        (
            "p1/EEG~L.edf p1/EEG~R.edf p1/dX.edf p1/hypnogram.txt",
            [("p1", "p1/hypnogram.txt", "p1")],
        ),
    ],
)
def test_other_tools_names_pair_up(tmp_path, files, expected):
    for name in (name.replace("~", " ") for name in files.split()):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    found = [(pair.recording, pair.hypnogram, pair.subject) for pair in find_pairs(tmp_path)]
    assert found == [
        (tmp_path / a, tmp_path / b, who or tmp_path.name.lower()) for a, b, who in expected
    ]
