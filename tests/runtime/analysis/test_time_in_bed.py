import json
from datetime import datetime, timedelta

import pytest

from sleeprt.hypnograms.lights import is_of_lights
from sleeprt.hypnograms.time_in_bed import Switches, time_in_bed
from support import run

NIGHT = ["W"] * 40 + ["N2"] * 200 + ["REM"] * 60 + ["W"] * 10 + ["N2"] * 500 + ["W"] * 20
NAP = ["W"] * 10 + ["N2"] * 80 + ["W"] * 10
HOUR = 120


def figures_of(stages, tmp_path, *flags):
    (tmp_path / "night.txt").write_text("".join(f"{stage or '?'}\n" for stage in stages))
    run("report", tmp_path / "night.txt", "--out", tmp_path / "night.json", *flags)
    return json.loads((tmp_path / "night.json").read_text())


def test_a_day_with_a_nap_gives_the_nights_own_figures_and_lists_the_nap(tmp_path):
    alone, after_a_nap = (
        figures_of(NIGHT, tmp_path),
        figures_of([*NAP, *[None] * 8 * HOUR, *NIGHT], tmp_path),
    )
    assert after_a_nap.pop("notes") == [
        "A nap from 00:05 to 00:45, with 40 min asleep, is not in these figures."
    ]
    assert after_a_nap | {"notes": []} == alone
    assert (alone["recording_min"], alone["sleep_latency_min"], alone["rem_latency_min"]) == (
        415,
        20,
        100,
    )


def test_a_day_awake_is_left_out_and_leaves_no_latency_unless_the_lights_tell(tmp_path):
    day = ["W"] * 10 * HOUR
    figures = figures_of([*day, *NIGHT, *day], tmp_path)
    assert (figures["recording_min"], figures["waso_min"], figures["rem_latency_min"]) == (
        385,
        5,
        100,
    )
    assert (figures["sleep_latency_min"], figures["persistent_sleep_latency_min"]) == (None, None)
    assert (
        figures_of([*day, *NIGHT, *day], tmp_path, "--lights-off", 36_000)["sleep_latency_min"]
        == 20
    )


def test_a_lead_that_is_off_for_an_hour_parts_nothing(tmp_path):
    figures = figures_of([*NIGHT[:300], *[None] * HOUR, *NIGHT[300:]], tmp_path)
    assert (figures["sleep_min"], figures["unscored_min"], figures["notes"]) == (380, 60, [])


@pytest.mark.parametrize(
    ("offs", "ons", "span", "note"),
    [
        ([10], [820], (10, 820), None),
        ([10], [48], (10, 830), "Lights on at 1440 is ignored"),
        ([10, 308], [302], (10, 830), "Lights on at 9060 is ignored"),
        ([10, 308], [302, 815], (10, 815), None),
        ([308], [815], (0, 815), "Lights off at 9240 is ignored"),
    ],
)
def test_a_stray_mark_does_not_cut_the_night(offs, ons, span, note):
    switches = Switches([30 * epoch for epoch in offs], [30 * epoch for epoch in ons])
    bed = time_in_bed(NIGHT, switches, "{:g}".format)
    assert (bed.first, bed.end) == span
    assert [each.partition(",")[0] for each in bed.notes] == [note] * bool(note)


def test_a_naps_marks_are_not_the_nights():
    stages = [*NAP, *["W"] * 8 * HOUR, *NIGHT]
    bed = time_in_bed(stages, Switches([0, 30 * 1060], [30 * 95, 30 * 1880]), str)
    assert (bed.first, bed.end, bed.has_bedtime) == (1060, 1880, True)


def test_only_a_whole_annotation_is_of_the_lights():
    assert all(
        map(
            is_of_lights,
            ["Lights On", "LIGHTS OUT@@EEG F4-A1", "Lights off (22:30)", "lights_off", "LOff"],
        )
    )
    assert not any(
        map(is_of_lights, ["Lights on in the hall", "Note: Lights on", "asked for the lights off"])
    )


def test_a_report_beside_a_scorer_keeps_every_mark_the_cues_and_the_condition(eeg_edf, tmp_path):
    rules = ("--trigger", "any=W+NREM+REM", "--cue", "click=any,sham")
    run("stream", "--source", eeg_edf, "--out", tmp_path, *rules)
    notes = [*(f"note {number}" for number in range(11)), "Lights on in the hall"]
    marks = [
        {"kind": "note", "at_s": 60.0 * at, "text": text, "by": "page"}
        for at, text in enumerate(notes)
    ]
    (tmp_path / "marks.jsonl").write_text("".join(json.dumps(mark) + "\n" for mark in marks))
    run("report", tmp_path, "--out", tmp_path / "stages.edf", "--out", tmp_path / "ours.json")
    run("report", tmp_path, "--hypnogram", eeg_edf.with_suffix(".hypnogram.txt"))
    page = (tmp_path / "report.html").read_text()
    assert [text for text in (*notes, " sham", "Kappa") if text not in page] == []
    run("report", tmp_path / "stages.edf", "--out", tmp_path / "again.json")
    ours, again = (
        json.loads((tmp_path / f"{name}.json").read_text()) for name in ("ours", "again")
    )
    assert again["sleep_min"] == ours["sleep_min"] > 10


def test_a_whole_day_is_exported_and_its_lights_and_waking_are_the_nights(tmp_path):
    stages = [
        *NAP,
        *["W"] * 12 * HOUR,
        *NIGHT,
        *["W"] * 8 * HOUR,
    ]  # from 10:00; asleep from 23:10 to 05:35
    began = datetime(2026, 1, 5, 10)
    rows = (f"{began + timedelta(seconds=30 * at)},{stage}\n" for at, stage in enumerate(stages))
    (tmp_path / "day.csv").write_text("time,stage\n" + "".join(rows))

    def figures(*flags):
        run(
            "report",
            tmp_path / "day.csv",
            "--out",
            tmp_path / "day.json",
            "--out",
            tmp_path / "epochs.csv",
            *flags,
        )
        return json.loads((tmp_path / "day.json").read_text())

    assert figures()["final_waking_time"] == "05:35:00"
    assert len((tmp_path / "epochs.csv").read_text().splitlines()) == 1 + len(stages)
    assert figures("--lights-on", "10:15")["sleep_min"] == 380
    with_the_nap = figures("--lights-off", "2026-01-05T10:00")
    assert (with_the_nap["sleep_min"], with_the_nap["notes"]) == (420, [])
