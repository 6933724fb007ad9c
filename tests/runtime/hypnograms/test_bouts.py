import json
from datetime import datetime, time

import pytest

from sleeprt import InputError
from sleeprt.hypnograms.read import read_hypnogram

BOUTS = [("W", 0, 4), ("N1", 4, 2), ("N2", 6, 6), ("N3", 12, 5), ("REM", 17, 1)]
STAGES = [stage for stage, _, n_epochs in BOUTS for _ in range(n_epochs)]


def read(tmp_path, text, name="night.csv"):
    (tmp_path / name).write_text(text)
    return read_hypnogram(tmp_path / name)


def table(titles, row):
    return "\n".join([titles, *(row(*bout) for bout in BOUTS)])


@pytest.mark.parametrize(
    "text",
    [
        table("Start Epoch,End Epoch,Stage", lambda stage, at, n: f"{at + 1},{at + n},{stage}"),
        table("Start Epoch,End Epoch,Stage", lambda stage, at, n: f"{at},{at + n - 1},{stage}"),
        table("start_epoch,end_epoch,stage", lambda stage, at, n: f"{at},{at + n},{stage}"),
        table("Stage,Epochs", lambda stage, at, n: f"{stage},{n}"),
        table("Stage,Minutes", lambda stage, at, n: f"{stage},{n / 2}"),
        table("Stage,Seconds", lambda stage, at, n: f"{stage},{n * 30}"),
        table("Epoch,Stage", lambda stage, at, n: f"{at + 1},{stage}"),
    ],
)
def test_a_row_may_be_a_whole_bout(tmp_path, text):
    assert read(tmp_path, text).epoch_names() == STAGES


def test_seconds_beside_a_clock_are_lengths(tmp_path):
    records = [
        {"dateTime": f"2026-01-05T23:{at // 2:02}:{at % 2 * 30:02}", "level": s, "seconds": 30 * n}
        for s, at, n in BOUTS
    ]
    assert read(tmp_path, json.dumps(records), "night.json").epoch_names() == STAGES


def test_onsets_count_from_a_stated_start_or_are_unix_times(tmp_path):
    notes = "# MNE-Annotations\n# orig_time : 2026-01-05 23:01:00\n# onset, duration, description"
    stated = read(
        tmp_path, table(notes, lambda stage, at, n: f"{at * 30.0},{n * 30.0},Sleep stage {stage}")
    )
    began_s = datetime(2026, 1, 5, 23, 1).timestamp()
    unix = read(
        tmp_path,
        table(
            "timestamp,duration,stage", lambda stage, at, n: f"{began_s + 30 * at},{30 * n},{stage}"
        ),
    )
    assert [(each.start.time(), each.epoch_names()) for each in (stated, unix)] == [
        (time(23, 1), STAGES)
    ] * 2


def test_an_empty_line_among_bare_stages_is_mentioned(tmp_path, caplog):
    assert read(tmp_path, "W\nW\n\nN1\nN2\n").epoch_names() == ["W", "W", "N1", "N2"]
    assert "the first after line 2" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sample,stage\n12000,N1\n15000,N1\n18000,N2\n", "Divide that by the rate"),
        ("Time,Stage\n02:00,N1\n02:30,N1\n03:00,N2\n", "minutes and seconds"),
    ],
)
def test_times_that_cannot_be_placed_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
