"""Every fetch here names a mirror on 127.0.0.1."""

import csv
import logging
import shutil
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from cohort_mirror import STAGES, files_in, mirror
from sleeprt import InputError
from sleeprt.analysis import scored_nights
from sleeprt.hypnograms import find_pairs
from sleeprt.sources import open_recording
from sleeprt_train.fetch import download
from sleeprt_train.fetch.command import fetch
from support import started, wait_until

UCDDB = files_in("ucddb/1.0.0")


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "PAUSES_S", (0, 0, 0))
    with mirror() as server:
        yield server


@pytest.fixture
def fetched(server, tmp_path, caplog):
    caplog.set_level(logging.INFO)

    def fetched(name, *flags, code=0):
        arguments = [name, "--to", str(tmp_path / "to"), "--mirror", server.url, *map(str, flags)]
        result = CliRunner().invoke(fetch, arguments, standalone_mode=False, catch_exceptions=False)
        assert result.return_value == code, caplog.text
        return result.output

    return fetched


def column(folder, title, manifest="manifest.csv"):
    with (folder / "to" / manifest).open(encoding="utf-8") as file:
        return [row[title] for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    ("name", "licence", "subjects", "last_channels"),
    [
        (
            "sleep-edf",
            "ODC-By",
            "sc400 sc400 sc401 sc420 st701",
            "eeg=EEG Fpz-Cz,eeg2=EEG Pz-Oz,eog=EOG horizontal,emg=EMG submental",
        ),
        (
            "hmc",
            "CC BY",
            "sn001 sn002 sn004",
            "eeg=EEG C4-M1,eeg2=EEG O2-M1,eog=EOG E1-M2,eog2=EOG E2-M2,emg=EMG chin,ecg=ECG",
        ),
        ("cap", "ODC-By", "cap-n1 cap-n12 cap-nfle2", "eeg=C4-A1,ecg=ECG1-ECG2,ppg=PLETH"),
        (
            "ucddb",
            "PhysioNet",
            "ucddb002 ucddb003 ucddb005",
            "eeg=C4A1,eog=Lefteye,eog2=RightEye,emg=EMG",
        ),
        (
            "boas",
            "CC0",
            "boas-89 boas-7 boas-89 boas-12",
            "eeg=PSG_C4,eeg2=PSG_O2,eog=PSG_EOG,emg=PSG_EMG",
        ),
    ],
)
def test_a_manifest_gives_the_people_the_channels_and_the_scorers_stages(
    name, licence, subjects, last_channels, fetched, tmp_path
):
    said = fetched(name)
    assert all(words in said for words in (" GB", f"Licence: {licence}", "Cite: "))
    assert (column(tmp_path, "subject"), column(tmp_path, "channels")[-1]) == (
        subjects.split(),
        last_channels,
    )
    for night in scored_nights(find_pairs(tmp_path / "to")):
        stages = night.scoring().on_epochs(open_recording(night.recording).start)
        assert stages[-len(STAGES) :].tolist() == STAGES.tolist()
    if name == "sleep-edf":
        assert "emg" not in column(tmp_path, "channels")[0]


def test_boas_headband_and_ppg_go_with_the_human_stages(fetched, tmp_path):
    fetched("boas")
    assert column(tmp_path, "channels", "headband.csv") == ["eeg=HB_1,eeg2=HB_2"] * 4
    assert column(tmp_path, "subject", "ppg.csv") == ["boas-89", "boas-89", "boas-12"]
    for night in scored_nights(find_pairs(tmp_path / "to" / "ppg.csv")):
        assert (night.channels, "headband" in night.recording.name) == ("ppg=HB_PULSE", True)
        assert night.scoring().on_epochs().tolist() == STAGES.tolist()


def test_a_limit_counts_people_and_a_lower_one_later_loses_none(fetched, server, tmp_path, caplog):
    fetched("boas", "--limit", 1)
    assert "taking 2 night(s)" in caplog.text
    assert column(tmp_path, "subject") == ["boas-89"] * 2
    fetched("boas", "--limit", 2)
    server.requests.clear()
    assert "removes nothing" not in caplog.text
    fetched("boas", "--limit", 1)
    assert "--limit 1 removes nothing: the folder already holds 1 more" in caplog.text
    assert (len(column(tmp_path, "subject")), server.requests) == (3, [("participants.tsv", 0)])


@pytest.mark.parametrize(
    "faults",
    [
        ["cut"] * 6,
        ["stall"],
        ["cut", "no ranges"],
        [503, 429, 500],
        ["wrong"],
        ["cut", "wrong"],
        ["cut", 416],
    ],
    ids=str,
)
def test_cuts_stalls_and_wrong_bytes_end_in_the_right_file(
    faults, fetched, server, tmp_path, monkeypatch
):
    monkeypatch.setattr(download, "STALL_S", 2 if "stall" in faults else 30)
    server.faults["ucddb003.rec"] = list(faults)
    fetched("ucddb")
    assert (tmp_path / "to" / "ucddb003.rec").read_bytes() == UCDDB["ucddb003.rec"]
    starts = [first for name, first in server.requests if name == "ucddb003.rec"]
    assert starts[1] == (
        len(UCDDB["ucddb003.rec"]) // 8 - 1 if faults[0] in ("cut", "stall") else 0
    )
    assert not list(tmp_path.rglob("*.part"))


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        (["wrong"] * 2, "checksum"),
        ([404], "404"),
        ([503] * 4, "4 tries"),
        (["page"], "web page"),
        (["huge"], "far more"),
    ],
)
def test_a_bad_night_is_named_and_the_next_run_gets_it(
    faults, message, fetched, server, tmp_path, caplog
):
    server.faults["ucddb003.rec"] = faults
    fetched("ucddb", code=2)
    assert any(line.startswith("ucddb003.rec: ") and message in line for line in caplog.messages)
    assert column(tmp_path, "subject") == ["ucddb002", "ucddb005"]
    (tmp_path / "to" / "ucddb005.rec").write_bytes(b"spoilt on the disk")
    fetched("ucddb")
    assert [
        (tmp_path / "to" / name).read_bytes() == UCDDB[name]
        for name in column(tmp_path, "recording")
    ] == [True] * 3


@pytest.mark.parametrize(
    ("file", "n_left"), [("headband_eeg.edf", [4, 3]), ("psg_events.tsv", [3, 3])]
)
def test_with_no_checksum_an_unreadable_file_is_named_and_fetched_again(
    file, n_left, fetched, server, tmp_path, caplog
):
    server.instead[f"sub-2_task-Sleep_acq-{file}"] = b"0       and no more"
    fetched("boas", code=2)
    assert f"sub-2_task-Sleep_acq-{file}" in caplog.text
    assert [
        len(column(tmp_path, "subject", name)) for name in ("manifest.csv", "headband.csv")
    ] == n_left
    server.instead.clear()
    fetched("boas")
    assert len(column(tmp_path, "subject", "headband.csv")) == 4


def test_a_second_fetch_keeps_what_the_user_added_and_corrected(fetched, tmp_path, caplog):
    fetched("ucddb", "--limit", 2)
    manifest, scoring = tmp_path / "to" / "manifest.csv", tmp_path / "to" / "ucddb002_stage.txt"
    titles, *rows = manifest.read_text().splitlines()
    edited = f"{titles},ahi\n# checked\n{rows[0]},mild\n{rows[1]},severe\nown.edf,own.txt,anna\n"
    manifest.write_text(edited)
    scoring.write_bytes(corrected := b"1" + scoring.read_bytes()[1:])
    fetched("ucddb")
    assert manifest.read_text().removeprefix(edited).startswith("ucddb005.rec,")
    assert (scoring.read_bytes(), "differs from the host's, and is kept" in caplog.text) == (
        corrected,
        True,
    )
    fetched("ucddb", "--force")
    assert scoring.read_bytes() == UCDDB[scoring.name]
    assert scoring.with_suffix(".txt.old-1").read_bytes() == corrected


def test_a_host_that_falls_silent_ends_the_run_early(fetched, server, tmp_path, caplog):
    server.faults |= {
        path.rpartition("/")[2]: [503] * 4 for path in files_in("sleep-edfx/1.0.0") if "Hyp" in path
    }
    server.faults["SC4001EC-Hypnogram.edf"] = []
    fetched("sleep-edf", code=2)
    assert (column(tmp_path, "subject"), "4 of 5 nights" in caplog.text) == (["sc400"], True)
    assert not any(name.startswith("ST") for name, _ in server.requests)


def test_a_killed_fetch_resumes_inside_a_file(fetched, server, tmp_path):
    server.faults["ucddb003.rec"] = ["stall"]
    with started("fetch", "ucddb", "--to", tmp_path / "to", "--mirror", server.url):
        wait_until(lambda: download.size_on_disk(tmp_path / "to" / "ucddb003.rec.part"))
    server.requests.clear()
    fetched("ucddb")
    assert [(name, first > 0) for name, first in server.requests if name.endswith(".rec")] == [
        ("ucddb003.rec", True),
        ("ucddb005.rec", False),
    ]


def test_nothing_is_written_outside_the_folder_whatever_a_listing_says(
    fetched, server, tmp_path, caplog
):
    paths = [
        "../ucddb007.rec",
        f"{tmp_path}/ucddb007.rec",
        "a/../../ucddb007.rec",
        "..\\ucddb007.rec",
        "ucddb009.rec",
    ]
    server.instead["SHA256SUMS.txt"] = (
        UCDDB["SHA256SUMS.txt"] + "".join(f"{'0' * 64} {p}\n" for p in paths).encode()
    )
    fetched("ucddb", code=2)
    assert "ucddb009.rec: the host lists no scoring" in caplog.text
    assert ([path.name for path in tmp_path.iterdir()], len(column(tmp_path, "subject"))) == (
        ["to"],
        3,
    )
    assert not any("ucddb007" in name for name, _ in server.requests)


def test_a_link_is_not_followed_out_of_the_folder(fetched, tmp_path):
    for name in ("to", "elsewhere"):
        (tmp_path / name).mkdir()
    (tmp_path / "to" / "recordings").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="leads out of"):
        fetched("hmc")
    assert not list((tmp_path / "elsewhere").iterdir())


def test_too_little_room_is_told_before_any_night_is_fetched(fetched, server, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=300_000_000))
    with pytest.raises(InputError, match=r"about 0.3 GB more, and .* has 0.3 GB free.*--limit"):
        fetched("hmc")
    assert server.requests == [("SHA256SUMS.txt", 0)]
    fetched("hmc", "--limit", 1)


def test_another_manifest_or_a_wrong_listing_is_refused(fetched, server, tmp_path):
    server.instead["participants.tsv"] = b"participant_id\tage\nsub-1\t40\n"
    with pytest.raises(InputError, match="lists no night"):
        fetched("boas")
    server.faults["SHA256SUMS.txt"] = [403]
    with pytest.raises(InputError, match=r"Cannot get http://127.0.0.1.*403"):
        fetched("hmc")
    fetched("ucddb")
    with pytest.raises(InputError, match="lists other nights"):
        fetched("hmc")
    assert len(column(tmp_path, "subject")) == 3
