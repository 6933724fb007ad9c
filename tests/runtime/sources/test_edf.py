import contextlib

import edfio
import numpy as np
import pyedflib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from sleeprt import InputError
from sleeprt.nights.replays import stage_recording
from sleeprt.sources.files.opening import open_recording
from sleeprt.staging.request import Request
from support import agreement, answers, replayed, run, staged, stages, write_edf


def samples_of(path, column=0):
    return np.concatenate(
        [block.samples[:, 0] for block in open_recording(path).events([(column,)])]
    )


def patched(path, target, *changes):
    content = bytearray(path.read_bytes())
    for at, text in changes:
        content[at : at + len(text)] = text
    target.write_bytes(content)
    return target


@pytest.fixture
def plain(eeg, tmp_path):
    return write_edf(tmp_path / "plain.edf", [("C4-M1", eeg[: 12 * 3840], 128, "uV")])


@pytest.mark.parametrize("name", ["sleep_edf_5min.edf", "sleep_edf_5min.bdf"])
def test_real_files_read_as_pyedflib_reads_them(data, name):
    path = data / "formats" / name
    with pyedflib.EdfReader(str(path)) as reader:
        assert open_recording(path).start == reader.getStartdatetime()
        for column in range(7):
            assert samples_of(path, column) == pytest.approx(reader.readSignal(column), abs=1e-6)
    assert len(replayed(path)) == 10


@pytest.mark.parametrize(
    "changes",
    [
        [(236, b"-1      ")],
        [(236, b"99999999")],
        [(236, b"0       ")],
        [(8, b"M\xfcller"), (352, b"\xb5V")],
        [(168, b"xx.xx.xx")],
        [(244, b"1,0     ")],
    ],
    ids=["count -1", "count too high", "count zero", "Latin-1", "no date", "decimal comma"],
)
def test_header_oddities_change_no_stage(plain, tmp_path, changes):
    assert answers(replayed(patched(plain, tmp_path / "ODD.EDF", *changes))) == answers(
        replayed(plain)
    )


def test_a_truncated_file_is_read_as_far_as_it_goes_and_left_untouched(plain, caplog):
    expected = answers(replayed(plain))[:7]
    content = plain.read_bytes()[: 512 + 2 * (7 * 3840 + 777)]
    plain.write_bytes(content)
    assert answers(replayed(plain)) == expected
    assert "cut short" in caplog.text
    assert plain.read_bytes() == content


@pytest.mark.parametrize("low", [b"1       ", b"n/a     "])
def test_a_dummy_or_unparsable_channel_is_passed_over(eeg, plain, tmp_path, low):
    path = write_edf(
        tmp_path / "two.edf",
        [("C4-M1", eeg[: 12 * 3840] * 0, 128), ("O2-M1", eeg[: 12 * 3840], 128)],
    )
    path = patched(path, path, (256 + 2 * 104, low), (256 + 2 * 112, b"1       "))
    assert stages(replayed(path)) == stages(replayed(plain))


def test_electrodes_in_different_units_are_referenced(eeg, plain, tmp_path):
    shared = 300 * np.sin(np.arange(12 * 3840) / 9)
    path = write_edf(
        tmp_path / "raw.edf",
        [("C4", (eeg[: 12 * 3840] + shared) / 1000, 128, "mV"), ("M1", shared, 128, "uV")],
    )
    for found, expected in zip(replayed(path, channels="eeg=C4-M1"), replayed(plain), strict=True):
        assert found.probabilities == pytest.approx(expected.probabilities, abs=0.01)


def test_channels_at_different_rates_are_used_together(eeg, tmp_path):
    other = np.roll(eeg, 50)
    path = write_edf(
        tmp_path / "mixed.edf",
        [("C4-M1", eeg, 128), ("LOC", resample_poly(other, 401, 256), 200.5)],
        data_record_duration=2,
    )
    results = replayed(path)
    assert agreement(results, staged(np.c_[eeg, other], channels=["C4-M1", "LOC"])) >= 0.97
    assert answers(results) != answers(replayed(path, channels="eeg=C4-M1"))


def test_a_discontinuous_file_keeps_its_gap(eeg, tmp_path):
    whole = write_edf(
        tmp_path / "whole.edf",
        [("C4-M1", eeg, 128)],
        annotations=[edfio.EdfAnnotation(0, None, "x")],
    )
    content = bytearray(whole.read_bytes())
    size = (len(content) - 768) // 1800
    content[192:197], content[236:244] = b"EDF+D", b"1710    "
    del content[768 + 300 * size : 768 + 390 * size]
    (tmp_path / "broken.edf").write_bytes(content)
    results = replayed(tmp_path / "broken.edf")
    assert [epoch.index for epoch in results if epoch.quality == "gap"] == [10, 11, 12]
    assert agreement(results[15:], replayed(whole)[15:]) >= 0.95


def test_a_recording_shorter_than_an_epoch_says_so(eeg, tmp_path):
    done = run(
        "stream",
        "--source",
        write_edf(tmp_path / "short.edf", [("EEG", eeg[:1280], 128)]),
        "--format",
        "jsonl",
    )
    assert done.stdout == ""
    assert "before its first 30 s epoch" in done.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ((252, b"9999"), "9999"),
        ((472, b"99999999"), "Hz is outside"),
        ((244, b"99999999"), "days"),
        ((244, b"0       "), "records of"),
    ],
)
def test_absurd_headers_are_refused_at_once(plain, change, message):
    with pytest.raises(InputError) as refused:
        stage_recording(str(patched(plain, plain, change)), Request())
    assert message in str(refused.value)


def replayed_or_refused(path):
    source = open_recording(path)
    return sum(len(block.samples) for block in source.events([(0,)]) if hasattr(block, "samples"))


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 511),
            st.sampled_from([b"0", b"9", b"-", b" ", b".", b"e9", b"\xff", b"nan", b"EDF+D"]),
        ),
        max_size=5,
    )
)
def test_a_damaged_header_is_refused_or_read_within_the_files_size(plain, tmp_path, changes):
    with contextlib.suppress(InputError):
        assert (
            replayed_or_refused(patched(plain, tmp_path / "fuzz.edf", *changes))
            <= plain.stat().st_size
        )


def test_xdf_streams_are_read_across_a_clock_reset(data):
    results = replayed(data / "formats" / "clock_resets.xdf")
    assert len(results) == 19
    assert {epoch.quality for epoch in results[5:13]} == {"gap"}
    assert "10 Hz" in run("stream", "--source", data / "formats" / "minimal.xdf", code=2).stderr
