import struct
import subprocess
import sys
from datetime import datetime, timedelta, timezone

import mne
import numpy as np
import pytest
from scipy.io import savemat

from sleeprt import InputError
from sleeprt.hypnograms.cohort import find_pairs
from sleeprt.sources.files.opening import open_recording
from sleeprt.staging.model_choice import Chooser
from support import replayed, stages, write_edf

LABELS = ("C4-M1", "Sensor")
START = datetime(2026, 1, 5, 23, 10)


@pytest.fixture
def microvolts(eeg):
    return np.c_[eeg[:15360], eeg[15360:30720]].astype("<f4")


def write_brainvision(stem, microvolts, markers=""):
    stem.with_suffix(".eeg").write_bytes(microvolts.tobytes())
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={stem.name}.eeg\n"
    stem.with_suffix(".vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}"
        f"[Marker Infos]\nMk1=New Segment,,1,1,0,{START:%Y%m%d%H%M%S%f}\n{markers}"
    )
    stem.with_suffix(".vhdr").write_text(
        "Brain Vision Data Exchange Header File Version "
        f"1.0\n{common}MarkerFile={stem.name}.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels=2\nSamplingInterval=7812.5\n[Binary "
        "Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=C4-M1,,1,uV\nCh2=Sensor,,1,uV\n"
    )
    return stem.with_suffix(".vhdr")


def write_eeglab(stem, microvolts, apart=True, trials=1):
    if apart:
        stem.with_suffix(".fdt").write_bytes(microvolts.tobytes())
    fields = {
        "nbchan": 2,
        "pnts": len(microvolts),
        "trials": trials,
        "srate": 128.0,
        "xmin": 0.0,
        "event": [],
    }
    fields["chanlocs"] = np.array([(label,) for label in LABELS], [("labels", object)])
    savemat(
        stem.with_suffix(".set"), {**fields, "data": f"{stem.name}.fdt" if apart else microvolts.T}
    )
    return stem.with_suffix(".set")


def write_fif(stem, microvolts, labels=LABELS, bads=(), suffix=".fif"):
    raw = mne.io.RawArray(
        microvolts.T / 1e6, mne.create_info(list(labels), 128, "eeg"), verbose="error"
    )
    raw.set_meas_date(START.replace(tzinfo=timezone.utc))
    raw.info["bads"] = list(bads)
    raw.save(stem.with_suffix(suffix), verbose="error")
    return stem.with_suffix(suffix)


def write_gdf(stem, microvolts):
    """Version 1, with records of a second."""
    records = microvolts.reshape(-1, 128, 2).transpose(0, 2, 1)
    head = struct.pack(
        "<8s160s16sq44xqIII",
        b"GDF 1.25",
        b"X X",
        f"{START:%Y%m%d%H%M%S}00".encode(),
        768,
        len(records),
        1,
        1,
        2,
    )
    ranges = (-1000, -1000, 1000, 1000)
    signals = struct.pack(
        "<16s16s160x8s8s4d4q160x4i64x",
        *map(str.encode, LABELS),
        b"uV",
        b"uV",
        *ranges,
        *ranges,
        128,
        128,
        16,
        16,
    )
    stem.with_suffix(".gdf").write_bytes(
        head + signals + records.tobytes() + bytes([1, 128, 0, 0, 0, 0, 0, 0])
    )
    return stem.with_suffix(".gdf")


@pytest.mark.parametrize(
    ("write", "options", "start"),
    [
        (write_brainvision, {}, START),
        (write_eeglab, {}, None),
        (write_eeglab, {"apart": False}, None),
        (write_fif, {}, START.replace(tzinfo=timezone.utc)),
        (write_fif, {"suffix": ".fif.gz"}, START.replace(tzinfo=timezone.utc)),
        (write_gdf, {}, START),
    ],
)
def test_each_format_gives_microvolts_in_pieces_and_the_stages_of_an_edf(
    microvolts, tmp_path, capsys, write, options, start
):
    path = write(tmp_path / "night", microvolts, **options)
    source = open_recording(path)
    blocks = list(source.events([(0, 1)]))
    assert [(c.label, c.rate_hz, c.unit) for c in source.channels] == [
        (label, 128, "uV") for label in LABELS
    ]
    assert (source.start, source.duration_s, len(blocks)) == (start, 120, 4)
    np.testing.assert_allclose(
        np.concatenate([block.samples for block in blocks]), microvolts, atol=1e-3
    )
    assert list(Chooser("auto", {}).choose_for(source).montage) == ["eeg"]
    edf = write_edf(tmp_path / "night.edf", [("C4-M1", microvolts[:, 0], 128)])
    assert stages(replayed(path)) == stages(replayed(edf))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("write", "suffix"),
    [(write_brainvision, ".eeg"), (write_brainvision, ".vmrk"), (write_eeglab, ".fdt")],
)
def test_a_companion_file_opens_its_header_or_names_it(microvolts, tmp_path, write, suffix):
    header = write(tmp_path / "night", microvolts)
    assert open_recording(header.with_suffix(suffix)).name == str(header)
    header.unlink()
    with pytest.raises(InputError, match=f"Put {header.name} beside it"):
        open_recording(header.with_suffix(suffix))


def test_renamed_brainvision_files_get_a_fix_that_works(microvolts, tmp_path):
    write_brainvision(tmp_path / "old", microvolts)
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem("new"))
    header = tmp_path / "new.vhdr"
    with pytest.raises(
        InputError, match=r"'old\.eeg'.*write DataFile=new\.eeg and MarkerFile=new\.vmrk"
    ):
        open_recording(header)
    header.write_text(header.read_text().replace("File=old", "File=new"))
    assert open_recording(header).duration_s == 120


def test_a_header_under_another_name_is_told_by_its_content(microvolts, tmp_path):
    header = write_brainvision(tmp_path / "night", microvolts).rename(tmp_path / "night.txt")
    with pytest.raises(InputError, match=r"Rename it to end in \.vhdr"):
        open_recording(header)


def test_what_is_missing_or_cut_up_is_refused_with_its_cause(microvolts, tmp_path):
    with pytest.raises(InputError, match="cutting into trials"):
        open_recording(write_eeglab(tmp_path / "trials", microvolts, trials=4))
    header = write_eeglab(tmp_path / "night", microvolts)
    with pytest.raises(InputError, match="Leave out --rate"):
        open_recording(header, rate_hz=100)
    header.with_suffix(".fdt").write_bytes(bytes(800))
    with pytest.raises(InputError, match="Copy all its files again"):
        open_recording(header)
    header.with_suffix(".fdt").unlink()
    with pytest.raises(InputError, match=r"Put night\.fdt beside it"):
        open_recording(header)


@pytest.mark.parametrize("suffix", [".vhdr", ".set", ".fif", ".gdf"])
@pytest.mark.parametrize("content", [b"", b"something else\n" * 50])
def test_a_damaged_file_is_refused(tmp_path, suffix, content):
    (tmp_path / f"night{suffix}").write_bytes(content)
    with pytest.raises(InputError, match="not a whole, readable"):
        open_recording(tmp_path / f"night{suffix}")


def test_a_parsers_error_with_no_text_is_named_by_its_type(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise AssertionError

    monkeypatch.setattr(mne.io, "read_raw_gdf", fail)
    (tmp_path / "night.gdf").touch()
    with pytest.raises(InputError, match=r"\(AssertionError\)"):
        open_recording(tmp_path / "night.gdf")


def test_a_truncated_fif_is_never_read_without_a_word(microvolts, tmp_path, caplog):
    path = write_fif(tmp_path / "night", microvolts)
    content = path.read_bytes()
    buffer_at = content.index(struct.pack(">III", 300, 4, 1024), 70_000)
    path.write_bytes(content[:buffer_at])
    assert len(replayed(path)) == 2
    assert "cut short" in caplog.text
    path.write_bytes(content[: buffer_at + 500])
    with pytest.raises(InputError, match="Copy all its files again"):
        open_recording(path)


def test_a_pause_is_said(microvolts, tmp_path, caplog):
    source = open_recording(
        write_brainvision(
            tmp_path / "night", microvolts, "Mk2=New Segment,,7681,1,0,20260105233000000000\n"
        )
    )
    assert "paused or cut 1 time(s), first at 60 s" in caplog.text
    assert (source.time_at(30), str(source.time_at(90))) == (
        source.start + timedelta(seconds=30),
        "2026-01-05 23:30:30",
    )


def test_a_channel_marked_bad_is_used_only_by_name(microvolts, tmp_path):
    source = open_recording(write_fif(tmp_path / "night", microvolts, ("C4", "C3"), bads=["C4"]))
    assert [lead.label for lead in Chooser("auto", {}).choose_for(source).montage.values()] == [
        "C3"
    ]
    assert Chooser("auto", {"eeg": "C4"}).choose_for(source).montage["eeg"].label == "C4"


def test_a_bids_folder_pairs_each_header_once(microvolts, tmp_path):
    header = write_brainvision(tmp_path / "sub-01_task-sleep_eeg", microvolts)
    (tmp_path / "sub-01_task-sleep_events.tsv").touch()
    assert [(pair.recording, pair.subject) for pair in find_pairs(tmp_path)] == [(header, "sub-01")]


def test_without_the_extra_the_message_names_it(microvolts, tmp_path, monkeypatch):
    header = write_brainvision(tmp_path / "night", microvolts)
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(InputError, match=r'pip install "\.\[mne\]"'):
        open_recording(header)


def test_an_edf_replay_does_not_import_mne(eeg_edf):
    program = (
        "import sys, sleeprt, sleeprt.cli;sleeprt.cli.commands.main(sys.argv[1:], "
        "standalone_mode=False); sys.exit('mne' in sys.modules)"
    )
    arguments = ["stream", "--source", eeg_edf, "--epochs", "1", "--format", "jsonl"]
    assert subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, check=True
    ).stdout
