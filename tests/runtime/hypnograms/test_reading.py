import contextlib
import json
from datetime import datetime, time

import edfio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sleeprt import InputError
from sleeprt.hypnograms.cohort import find_pairs
from sleeprt.hypnograms.read import read_hypnogram
from sleeprt.hypnograms.stage_names import parse_coding

EXPECTED = [0, 0, 1, 2, 3, 3, -1, 4]
NAMES = ["W", "W", "N1", "N2", "N3", "N3", "?", "REM"]
RK = [0, 0, 1, 2, 3, 4, 9, 5]
CONCEPTS = [
    "Wake",
    "Wake",
    "Stage 1 sleep",
    "Stage 2 sleep",
    "Stage 3 sleep",
    "Stage 4 sleep",
    "Unscored",
    "REM sleep",
]


def rows(layout, values=NAMES):
    return "".join(
        layout.format(at=at, n=at + 1, s=30 * at, m=at // 2, half=at % 2 * 30, v=v)
        for at, v in enumerate(values)
    )


FORMS = {
    "names": rows("{v}\n"),
    "any case": "wake\nWAKE\nn1\nStage 2\nS3\nsleep stage 4\nMovement time\nr\n",
    "titled": "Night of 5 January\n\nstage\n" + rows("{v}\n"),
    "legend": "# 0: Wake, 1: S1, 2: S2, 3: S3, 4: S4, 5: REM\n" + rows("{v}\n", RK),
    "epoch numbers": "Epoch;Stage\n;\n" + rows("{n};{v}\n"),
    "a missing row": "epoch,stage\n" + rows("{at},{v}\n").replace("6,?\n", ""),
    "decimal commas": "onset;duration;stage\n" + rows("{s},0;30,0;{v}\n"),
    "onsets only": "+0\tSleep stage W\n+60\tSleep stage 1\n+90\tSleep stage 2\n"
    "+120\tSleep stage 3\n+180\tSleep stage ?\n+210\tSleep stage R\n",
    "bids": "onset\tduration\ttrial_type\n3\tn/a\tarousal\n" + rows("{s}\t30\t{v}\n"),
    "clock": "Time,Stage\n" + rows("23:0{m}:{half:02d},{v}\n"),
    "hmc": "Date, Time, Recording onset, Duration, Annotation, Linked channel\n"
    + rows("01.01.01, 23.0{m}.{half:02d}, {s}, 30, Sleep stage {v}, \n")
    + "01.01.01, 23.00.33, 33.4, 0, Lights off, EEG F4-A1\n",
    "hours": "Time (h),Stage\n" + "".join(f"{at / 120},{name}\n" for at, name in enumerate(NAMES)),
    "ends": "Start (secs),End (secs),stage\n0,60,W\n60,90,N1\n90,120,N2\n120,180,N3\n210,240,REM\n",
    "durations": (
        "Stage,Duration\nW,0:01:00\nN1,0:00:30\nN2,0:00:30\nN3,0:01:00\n?,0:00:30\nR,0:00:30\n"
    ),
    "twelve hours": (
        "Time,Stage\n12:59:00,W\n1:00:00,N1\n1:00:30,N2\n1:01:00,N3\n1:02:00,?\n1:02:30,R\n"
    ),
    "newest first": "Time,Stage\n"
    + "".join(rows("23:0{m}:{half:02d},{v}\n").splitlines(True)[::-1]),
    "a rate that is not the rows": "Sampling rate: 256 Hz\n" + rows("{v}\n").replace("?", '""'),
    "pandas": ",0\n" + rows("{at},{v}\n"),
    "wsc": "Epoch\tUser-Defined Stage\tCAST-Defined Stage\n" + rows("{n}\t{v}\t0\n", RK),
    "profusion": "<CMPStudyConfig><EpochLength>30</EpochLength><SleepStages>"
    + rows("<SleepStage>{v}</SleepStage>", RK)
    + "</SleepStages></CMPStudyConfig>",
    "nsrr": '<?xml version="1.0" encoding="UTF-8"?><PSGAnnotation><ScoredEvents>'
    + rows(
        "<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{v}|0</EventConcept><Start>{s}</Start><Duration>30</Duration></ScoredEvent>",
        CONCEPTS,
    )
    + "</ScoredEvents></PSGAnnotation>",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_stages(tmp_path, form, encoding):
    (tmp_path / "scoring").write_text(FORMS[form], encoding)
    assert read_hypnogram(tmp_path / "scoring").on_epochs().tolist() == EXPECTED


@pytest.mark.parametrize(
    ("name", "coding", "column", "counts"),
    [
        ("SC4001EC-Hypnogram.edf", None, None, [230, 1997, 58, 250, 220, 125]),
        ("ST7011JP-Hypnogram_annotations.txt", None, None, [0, 163, 101, 529, 136, 122]),
        ("yasa_integers.txt", None, None, [0, 43, 22, 318, 182, 155]),
        ("ucddb018_stage.txt", "ucddb", None, [0, 328, 58, 280, 137, 19]),
    ],
)
def test_real_hypnograms_are_read(data, name, coding, column, counts):
    stages = read_hypnogram(data / "formats" / name, parse_coding(coding), column).on_epochs()
    assert np.bincount(stages + 1).tolist() == counts


def test_real_hypnograms_that_are_ambiguous_ask_and_are_then_read(data):
    for name, flag in [
        ("ucddb018_stage.txt", "--coding"),
        ("visbrain.hyp", "--coding"),
        ("bids_events.tsv", "--stage-column"),
    ]:
        with pytest.raises(InputError, match=flag):
            read_hypnogram(data / "formats" / name)
    codes = np.loadtxt(data / "formats/bids_events.tsv", skiprows=1)[:, 5]
    found = read_hypnogram(
        data / "formats/bids_events.tsv", parse_coding("aasm"), "stage_hum"
    ).on_epochs()
    assert found.tolist() == np.where(codes > 4, -1, codes).tolist()
    each_second = np.loadtxt(data / "formats/visbrain.hyp", skiprows=4)
    found = read_hypnogram(data / "formats/visbrain.hyp", parse_coding("rk")).on_epochs()
    assert found.tolist() == np.minimum(each_second[15::30], 4).tolist()


def test_a_bids_sidecar_is_a_legend(tmp_path):
    (tmp_path / "a_events.tsv").write_text("onset\tduration\tstage\n0\t30\t1\n30\t30\t0\n")
    (tmp_path / "a_events.json").write_text(
        json.dumps({"stage": {"Levels": {"0": "REM", "1": "Wake"}}})
    )
    assert read_hypnogram(tmp_path / "a_events.tsv").on_epochs().tolist() == [0, 4]


def test_a_hypnogram_that_starts_later_than_its_signal_is_aligned_across_midnight(tmp_path):
    notes = [edfio.EdfAnnotation(0, 60, "Sleep stage 2"), edfio.EdfAnnotation(5, 3, "Arousal")]
    edfio.Edf([], annotations=notes, starttime=time(0, 0, 30)).write(tmp_path / "scoring.edf")
    stages = read_hypnogram(tmp_path / "scoring.edf").on_epochs(datetime(2026, 1, 5, 23, 59))
    assert stages.tolist() == [-1, -1, -1, 2, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("W\nN1\nN7\nN2\n", "line 3"),
        ("onset,duration,stage\n0,30,W\n30,30,Rme\n60,30,W\n", "line 3"),
        ("epoch,stage\n#VALUE!,W\n2,N1\n3,N2\n", "line 2"),
        ("time,stage\n46027.9583,W\n46027.9587,W\n46027.9590,N1\n", "seconds"),
        ("L\nL\nW\nN1\nN2\n", "line 1"),
        ("when,stage\n0,W\n600,N1\n700,N2\n900,N3\n", "may hold times"),
        ("0\n1\n5\n", "code 5"),
        ("onset,duration,stage\n0,1e12,W\n", "31 days"),
        ('<!DOCTYPE x [<!ENTITY a "aaaa">]><x>&a;</x>', "entities"),
        ("<x><SleepStages>", "damaged"),
        ("Dear colleague,\n", "no sleep stages"),
    ],
)
def test_bad_hypnograms_are_refused_with_their_cause(tmp_path, text, message):
    (tmp_path / "scoring").write_text(text)
    with pytest.raises(InputError, match=message):
        read_hypnogram(tmp_path / "scoring", parse_coding("aasm"))


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from(
            [
                *',;\t\n\n\n"#< ',
                "onset",
                "duration",
                "epoch",
                "W",
                "N2",
                "0",
                "30",
                "-5",
                "99:00:00",
            ]
        ),
        max_size=30,
    )
)
def test_any_text_gives_stages_or_a_refusal(tmp_path, parts):
    (tmp_path / "fuzz").write_text("".join(parts))
    with contextlib.suppress(InputError):
        assert set(
            read_hypnogram(tmp_path / "fuzz", parse_coding("aasm")).on_epochs().tolist()
        ) <= set(range(-1, 5))


@pytest.mark.parametrize(
    ("recording", "hypnogram", "subject"),
    [
        ("SC4012E0-PSG.edf", "SC4012EC-Hypnogram.edf", "sc401"),
        (
            "edfs/shhs2/shhs2-200001.edf",
            "annotations-events-nsrr/shhs2/shhs2-200001-nsrr.xml",
            "200001",
        ),
        (
            "edfs/mesa-sleep-0001.edf",
            "annotations-events-profusion/mesa-sleep-0001-profusion.xml",
            "mesa-sleep-0001",
        ),
        ("wsc-visit2-10119-nsrr.edf", "wsc-visit2-10119-nsrr.stg.txt", "10119"),
        ("SN001.edf", "SN001_sleepscoring.edf", "sn001"),
        (
            "sub-7/ses-2/eeg/sub-7_ses-2_task-sleep_eeg.edf",
            "sub-7/ses-2/eeg/sub-7_ses-2_task-sleep_events.tsv",
            "sub-7",
        ),
        ("ann/night1.edf", "ann/night1.hyp", "ann"),
        ("Anna night 2.EDF", "Anna night 2.hypnogram.txt", "anna"),
    ],
)
def test_the_usual_layouts_pair_up_by_themselves(tmp_path, recording, hypnogram, subject):
    for name in (recording, hypnogram, "README.txt"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (pair,) = find_pairs(tmp_path)
    assert (pair.recording, pair.hypnogram, pair.subject) == (
        tmp_path / recording,
        tmp_path / hypnogram,
        subject,
    )


def test_two_scorings_of_one_night_are_not_guessed_between(tmp_path):
    for name in ("s1.edf", "auto/s1.txt", "manual/s1.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    with pytest.raises(InputError, match="manifest"):
        find_pairs(tmp_path)


def test_a_manifest_from_a_spreadsheet_is_read(tmp_path):
    text = "Cohort 2026;;;\r\n;;;\r\nRecording;Hypnogram;Subject ID;AHI\r\n"
    text += "n\\a.edf;a.txt;M\xfcller;mild\r\nb.edf;b.txt; m\xdcller ;\r\n"
    (tmp_path / "list.csv").write_text(text, "cp1252")
    first, second = find_pairs(tmp_path / "list.csv")
    assert (first.recording, first.more["ahi"]) == (tmp_path / "n" / "a.edf", "mild")
    assert first.subject == second.subject == "m\xfcller"
