import json
from datetime import datetime, timedelta

import pytest

from hypnogram_files import (
    AASM,
    CODES,
    FILES,
    NAMES,
    START,
    alice,
    epochs,
    nsrr,
    remlogic,
    runs,
    write_annotations,
)
from sleeprt import InputError
from sleeprt.hypnograms import find_pairs, parse_coding, read_hypnogram
from sleeprt.hypnograms.cohort import groups_of

ENGLISH = "W,N1,N2,N3,R"


@pytest.fixture
def read(tmp_path):
    def read(content, coding="aasm", encoding="utf-8", **options):
        if isinstance(content, str):
            (tmp_path / "scoring").write_text(content, encoding)
        else:
            write_annotations(tmp_path / "scoring", content)
        return read_hypnogram(tmp_path / "scoring", parse_coding(coding), **options)

    return read


def as_table(rows):
    return "onset,duration,event\n" + "".join(
        f"{s},{length or ''},{label}\n" for s, length, label in rows
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", FILES)
def test_each_tools_file_gives_the_same_stages(read, name, encoding):
    assert (
        read(FILES[name], None if name == "profusion.xml" else "aasm", encoding).epoch_names(START)
        == NAMES
    )


@pytest.mark.parametrize(
    "name", [name for name in FILES if name.startswith(("cap", "rem", "nox", "alice", "dotted"))]
)
def test_a_scoring_with_a_clock_that_starts_after_its_recording_is_placed_by_it(read, name):
    assert read(FILES[name]).epoch_names(START - timedelta(minutes=2)) == [None] * 4 + NAMES


def test_dates_place_a_second_night_whichever_of_day_and_month_comes_first(read):
    for first, second in [("01/02/2026", "02/02/2026"), ("02/01/2026", "02/02/2026")]:
        text = f"Start,Duration,Event\n{first} 23:00:00,30,W\n{second} 22:00:00,30,N2\n"
        assert read(text).epoch_names().index("N2") == 23 * 120


def test_remlogic_that_starts_at_midnight_is_no_elapsed_time(read):
    text = (
        "RemLogic Event Export\nTime "
        "[hh:mm:ss]\tEvent\tDuration[s]\n00:00:00\tW\t30\n00:00:30\tN1\t30\n"
    )
    assert read(text).epoch_names(datetime(2026, 1, 5, 23, 59)) == [None, None, "W", "N1"]


def test_the_machines_staging_serves_only_with_a_warning(read, caplog):
    assert read(alice("", AASM)).epoch_names() == NAMES
    assert "machine" in caplog.text
    assert read(FILES["alice.rml"], column="MachineStaging").epoch_names()[0] == "REM"


def test_visbrains_description_gives_the_legend_and_the_rows_length(read, tmp_path):
    (tmp_path / "scoring_description.txt").write_text(
        "time 1.0\nWake 0\nN1 1\nN2 2\nN3 3\nREM 4\nArt -1\n"
    )
    assert read("".join(f"{code}\n" * 30 for code in CODES), coding=None).epoch_names() == NAMES


@pytest.mark.parametrize(
    "words",
    [
        "WK,Stage 1,Non-REM 2,NREM stage 3,Paradoxical sleep",
        "Wake,Light sleep (N1),N2 (light sleep),Deep sleep,REM sleep",
        "Éveil,Stade 1,Stade 2,Sommeil lent profond,Sommeil paradoxal",
        "VEILLE,Stade I,Stade II,Stade 3/4,SP",
        "Wach,Stadium 1,Schlafstadium 2,Tiefschlaf,REM-Schlaf",
        "Vigilia,Fase 1,Etapa 2,Estadio 3,Sueño MOR",
        "Veglia,Stadio 1,Fase 2,Stadio 4,Sonno REM",
        "Vigília,Estágio 1,Estágio N2,Fase 3,Sono paradoxal",
        "Wakker,Stadium 1,Slaapstadium 2,Slaapfase 3,Remslaap",
    ],
)
def test_stages_are_known_in_seven_languages(read, words):
    assert (
        read(epochs(words)).epoch_names()
        == read(runs("{s};{v}\n", words) + "570;R\n").epoch_names()
        == NAMES
    )


@pytest.mark.parametrize(
    ("light", "deep"),
    [
        ("Light", "Deep"),
        ("Sleep stage LIGHT", "Sleep stage DEEP"),
        ("N1/N2", "SWS"),
        ("Sommeil léger", "Sommeil profond"),
        ("Leichtschlaf", "Tiefer Schlaf"),
        ("Sueño ligero", "Sueño profundo"),
        ("Sonno leggero", "Sonno profondo"),
        ("Sono leve", "Sono profundo"),
        ("Lichte slaap", "Diepe slaap"),
    ],
)
def test_light_and_deep_make_four_classes_as_names_and_in_a_legend(read, light, deep):
    numbered = f"# 0: Wake, 1: {light}, 2: {deep}, 3: REM\n" + "".join(
        f"{(0, 1, 1, 2, 3)[code]}\n" for code in CODES
    )
    for hypnogram in read(epochs(f"Wake,{light},{light},{deep},REM")), read(numbered, coding=None):
        assert hypnogram.n_classes == 4
        assert hypnogram.epoch_names() == ["W"] * 4 + ["LIGHT"] * 8 + ["DEEP"] * 5 + ["REM"] * 3


@pytest.mark.parametrize(
    "word", ["NREM", "Non-REM", "Sleep stage N", "Sommeil lent", "No REM", "NMOR", "Não REM"]
)
def test_nrem_makes_three_classes(read, word):
    hypnogram = read(f"W\n{word}\n?\nN3\nREM\n")
    assert (hypnogram.n_classes, hypnogram.epoch_names()) == (3, ["W", "NREM", None, "NREM", "REM"])


@pytest.mark.parametrize("form", [list, as_table], ids=["edf", "table"])
@pytest.mark.parametrize("with_durations", [True, False])
def test_ordinary_events_change_no_stage_and_are_counted(read, form, with_durations, caplog):
    caplog.set_level("INFO")
    events = [
        (0, 0, "Lights off"),
        (130, 20, "Movement"),
        (150, 30, "Arousal"),
        (600, 30, "Obstructive apnea"),
    ]
    stages = (
        epochs(ENGLISH) if with_durations else [(s, 0, label) for s, _, label in epochs(ENGLISH)]
    )
    assert read(form([*stages, *events, (333, 0, "Cat on bed")])).epoch_names() == NAMES
    assert "3 rows, the first 'Movement'" in caplog.text, "the lights are used, and so not left out"
    assert "not understood as a stage: 1 row, 'Cat on bed'" in caplog.text


def test_marks_over_the_stages_neither_replace_nor_coarsen_them(read):
    hypnogram = read(
        epochs(ENGLISH, (120, 390, "NREM"), (224, 2, "REM"), (7, 0, "Light"), (60, 0, "2"))
    )
    assert hypnogram.epoch_names() == NAMES


@pytest.mark.parametrize("form", [list, as_table, nsrr], ids=["edf", "table", "xml"])
@pytest.mark.parametrize("word", ["Sleep stage X", "Vaken", "Quiet rest"])
def test_unknown_stages_are_refused_and_the_advice_then_reads_them(read, form, word):
    content = form(epochs(f"{word},N1,N2,N3,R"))
    with pytest.raises(InputError, match=f"4 rows, the first '{word}'.*--coding '{word}="):
        read(content)
    assert read(content, coding=f"{word}=W").epoch_names() == NAMES


def test_an_unknown_stage_among_bare_onsets_is_refused_and_an_unscored_one_ends_the_stage_before(
    read,
):
    with pytest.raises(InputError, match="'Dyp'"):
        read([(0, 0, "W"), (90, 0, "Dyp"), (150, 0, "R")])
    assert read([(0, 0, "W"), (60, 0, "Unscored"), (120, 0, "R")]).epoch_names() == [
        "W",
        "W",
        None,
        None,
        "REM",
    ]


def test_numbers_among_named_annotations_need_a_coding(read):
    with pytest.raises(InputError, match="--coding"):
        read(epochs("W,1,2,3,R"), coding=None)
    assert read(epochs("W,1,2,3,R")).epoch_names() == NAMES


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0\n7\n7\n2\n", "taken as unscored: 2 rows, the first '7' (line 2)"),
        ("Vaken\nN1\nN2\n", "taking 'Vaken' (line 1) for a title"),
        ("onset,duration,stage\n0,90,W\n30,60,N2\n", "overlap"),
    ],
)
def test_what_is_guessed_is_said(read, text, said, caplog):
    read(text)
    assert said in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILES["alice.rml"].replace("NonREM2", "QuietSleep"), r"'QuietSleep' \(stage 3\)"),
        (FILES["alice.rml"].replace('Start="180"', 'Start="soon"'), "time is missing"),
        (alice(""), "Stage the study"),
        (FILES["cap.txt"].replace("23:58:30", "23h58"), "time is missing.*line 26"),
        (
            remlogic("Sleep Stage\tTime\tEvent\tDuration", "{stage}\t{time}\tAPNEA\t12"),
            "with the stages included",
        ),
        ("Time,Stage\n23:00,W\n23:00,W\n23:01,N1\n23:01,N2\n", "lack seconds"),
        ("23:00:00,Vaken\n23:00:30,N1\n23:01:00,N2\n", "'Vaken'"),
        ("Wake\nSleep\nSleep\nWake\n", "2 rows, the first 'Sleep'"),
        ("Vaken\nN1\nVaken\nN2\n", "2 rows, the first 'Vaken'"),
        ("Epok,Stadium\n1,Vaken\n2,Dyp\n", "'Vaken'"),
        ("Stage X\nN1\nStage X\nN2\n", "2 rows, the first 'Stage X'"),
        ("Vaken,23:00:00\nN1,23:00:30\nN2,23:01:00\n", "'Vaken'"),
        ("Epoch,Stage\n,W\n2,N1\n3,N2\n4,N2\n", "time is missing.*line 2"),
        ("Stage,Duration\nW\nN1,60\nN2,30\nN3,90\n", "time is missing.*line 2"),
        ("000; W,23:00:00\n000; N1,23:00:30\n", "mixes separators"),
        ("23:00:00,W\n23:00:30,N1\n1767654000,N1\n23:01:30,N2\n", "time is missing.*line 3"),
        ("[0, 1, 2", "damaged JSON"),
        ("[" * 100_000, "damaged JSON"),
        ("[0, true, 2]", r"'True' \(item 2\)"),
        ('{"stage": {"Levels": {"0": "Wake"}}}', "give the table"),
    ],
    ids=lambda value: value[:30],
)
def test_a_refusal_names_its_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "note",
    [
        "# epoch length: 20 s",
        "Epoch duration (s),20",
        "# 20-second epochs",
        "Durée d'époque : 20 s",
        "EpochLength=20000ms",
    ],
)
def test_a_stated_length_of_rows_is_honoured_unless_the_flag_gives_another(read, note):
    rows = "".join(f"{at + 1},{NAMES[(20 * at + 10) // 30]}\n" for at in range(30))
    assert read(f"{note}\nEpoch,Stage\n{rows}").epoch_names() == NAMES
    assert len(read(f"{note}\nEpoch,Stage\n{rows}", row_s=5).epoch_names()) == 5


@pytest.mark.parametrize("layout", ["{v}\n", "{at},{v}\n"])
@pytest.mark.parametrize("row_s", [1, 5, 10, 20, 60])
def test_rows_of_another_length_show_against_the_recording(read, layout, row_s):
    text = "".join(layout.format(at=at, v="N2") for at in range(7200 // row_s - 1))
    with pytest.raises(InputError, match=f"--row-seconds {row_s},"):
        read(text).doubt_about_length(240)
    assert read(text, row_s=row_s).doubt_about_length(240) is None
    assert "--row-seconds" in read(text, row_s=30).doubt_about_length(240)


@pytest.mark.parametrize(
    ("n_rows", "is_doubted"), [(560, True), (800, False), (1100, False), (1250, True)]
)
def test_a_hypnogram_that_is_only_shorter_or_longer_is_not_refused(read, n_rows, is_doubted):
    assert bool(read("N2\n" * n_rows).doubt_about_length(960)) == is_doubted


@pytest.mark.parametrize("name", ["night.rml", "night.json", "night_hypnogram.JSON"])
def test_rml_and_json_scorings_pair_up(tmp_path, name):
    (tmp_path / "night.edf").touch()
    (tmp_path / name).write_text(FILES["dreem.json"])
    assert [pair.hypnogram.name for pair in find_pairs(tmp_path)] == [name]


@pytest.mark.parametrize(
    ("recording", "sidecar"),
    [
        ("sub-1_eeg.edf", "sub-1_eeg.json"),
        ("sub-1_eeg.edf", "sub-1_events.json"),
        ("night.edf", "night.json"),
    ],
)
def test_a_sidecar_is_no_hypnogram(tmp_path, recording, sidecar):
    (tmp_path / recording).touch()
    (tmp_path / sidecar).write_text(
        json.dumps({"SamplingFrequency": 256, "stage": {"Levels": {"0": "Wake"}}})
    )
    with pytest.raises(InputError, match="No recording with a hypnogram"):
        find_pairs(tmp_path)


def test_groups_ignore_case_and_stray_spaces(tmp_path):
    cells = ["Mild OSA", " mild  osa", "MILD\xa0OSA ", "severe"]
    rows = "".join(f'{at}.edf,{at}.txt,"{cell}"\n' for at, cell in enumerate(cells))
    (tmp_path / "list.csv").write_text(f"recording,hypnogram,AHI\n{rows}", "utf-8")
    assert groups_of(find_pairs(tmp_path / "list.csv"), "ahi") == ["Mild OSA"] * 3 + ["severe"]
