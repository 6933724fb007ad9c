import json

import pytest

from hypnogram_files import nsrr
from sleeprt import InputError
from sleeprt.analysis.scored_night import scored_nights
from sleeprt.hypnograms import find_pairs, read_hypnogram
from sleeprt.models.loading import card_of, load_model
from support import run

TOO_LARGE = {
    "16,777,216 bytes": lambda: "N2\n" * 7_000_000,
    "100,000 rows": lambda: "N2\n" * 100_001,
    "100,000 rows, the": lambda: json.dumps(["N2"] * 100_001),
    "100,000 rows, the limit": lambda: "<a>" + "<SleepStage>2</SleepStage>" * 100_001 + "</a>",
    "1,000,000 cells": lambda: ("N2" + ",0" * 500 + "\n") * 2100,
    "1,000,000 cells, the": lambda: json.dumps(
        [{"stage": "W", f"key{at}": 0} for at in range(1100)]
    ),
    "1,000,000 cells, the limit": lambda: "<a>" + "<b/>" * 1_000_000 + "</a>",
    "1,000,000 words": lambda: ("0 " * 500 + "\n") * 2100,
    "10,000 different labels": lambda: nsrr([(at, 1, f"note {at}") for at in range(10_001)]),
}


@pytest.mark.parametrize("limit", TOO_LARGE)
def test_a_scoring_beyond_a_limit_is_refused_by_that_limit(tmp_path, limit):
    (tmp_path / "scoring").write_text(TOO_LARGE[limit]())
    with pytest.raises(InputError, match=f"over {limit}"):
        read_hypnogram(tmp_path / "scoring")


def test_a_row_a_second_for_a_night_and_megabytes_of_xml_are_ordinary(tmp_path):
    (tmp_path / "a.csv").write_text("onset,stage\n" + "".join(f"{at},N2\n" for at in range(36_000)))
    events = [(at, 3, "SpO2 desaturation|SpO2 desaturation") for at in range(20_000)]
    (tmp_path / "a.xml").write_text(
        nsrr([*events, *((30 * at, 30, "Stage 2 sleep|2") for at in range(1200))])
    )
    assert (tmp_path / "a.xml").stat().st_size > 3e6
    assert [read_hypnogram(tmp_path / name).epoch_names() for name in ("a.csv", "a.xml")] == [
        ["N2"] * 1200
    ] * 2


@pytest.mark.parametrize("links", [["b.edf"], ["b.txt"], ["b.edf", "b.txt"], ["more"]])
def test_evaluate_names_a_link_that_leads_nowhere(eeg_edf, tmp_path, links):
    for night in "ab":
        (tmp_path / f"{night}.edf").symlink_to(eeg_edf)
        (tmp_path / f"{night}.txt").write_text("N2\n" * 60)
    for name in links:
        (tmp_path / name).unlink(missing_ok=True)
        (tmp_path / name).symlink_to("/unmounted/night")
    said = run("evaluate", tmp_path, code=0 if links == ["more"] else 2).stderr
    assert any(
        links[-1] in line and "a link to /unmounted/night" in line for line in said.splitlines()
    )


def test_train_names_such_a_link_too(tmp_path):
    recorded = pytest.importorskip("sleeprt_train.data.recorded")
    (tmp_path / "a.edf").symlink_to("gone.edf")
    (tmp_path / "a.txt").write_text("N2\n")
    (night,) = recorded.recorded_nights(
        scored_nights(find_pairs(tmp_path)), card_of(load_model("eeg_crnn")).conditioning
    )
    with pytest.raises(InputError, match=r"a link to gone\.edf"):
        night.read()


def test_a_lone_link_is_named(tmp_path):
    (tmp_path / "a.edf").symlink_to("gone.edf")
    with pytest.raises(InputError, match=r"a link to gone\.edf"):
        find_pairs(tmp_path / "a.edf")


def test_a_manifest_may_give_each_night_its_coding_and_column(tmp_path):
    (tmp_path / "m.csv").write_text(
        "recording,hypnogram,Coding,stage_column\na.edf,a.tsv,rk,stage_hum\nb.edf,b.txt\n"
    )
    found = [(pair.coding, pair.stage_column) for pair in find_pairs(tmp_path / "m.csv")]
    assert found == [("rk", "stage_hum"), ("", "")]
