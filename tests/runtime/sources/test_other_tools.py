"""Recordings as other tools' users have them."""

from datetime import datetime, time, timedelta, timezone

import edfio
import numpy as np
import pytest

from sleeprt import InputError
from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.source import Block, Channel, group_by_rate
from sleeprt.staging.model_choice import Chooser

VALUES = np.round(500 + 80 * np.sin(np.arange(3000) / 7), 2)


def opened(tmp_path, titles, cell, **options):
    rows = "".join(f"{cell(at / 50)},{value}\n" for at, value in enumerate(VALUES))
    (tmp_path / "night.csv").write_text(f"{titles}\n{rows}")
    return open_recording(tmp_path / "night.csv", **options)


def traces(source):
    groups = group_by_rate(source.channels, range(len(source.channels)))
    blocks = [event for event in source.events(groups) if isinstance(event, Block)]
    return [
        trace
        for group in groups
        for trace in np.concatenate([b.samples for b in blocks if b.columns == group]).T
    ]


def leads(channels, model="auto"):
    return {role: lead.label for role, lead in Chooser(model, {}).choose(channels).montage.items()}


@pytest.mark.parametrize(
    ("start", "hours"),
    [(datetime(2026, 10, 25, 2, 59, 30), -1), (datetime(2026, 3, 29, 1, 59, 30), 1)],
)
def test_a_change_of_summer_time_moves_neither_the_start_nor_a_sample(tmp_path, start, hours):
    source = opened(
        tmp_path,
        "time,C4",
        lambda t: (start + timedelta(hours=hours * (t >= 30), seconds=t)).isoformat(
            " ", "milliseconds"
        ),
    )
    assert (source.start, source.channels[0].rate_hz, source.stamps) == (start, 50, None)


def test_a_clock_that_is_set_back_leaves_the_start(tmp_path):
    start = datetime(2026, 1, 5, 23)
    assert (
        opened(
            tmp_path,
            "time,C4",
            lambda t: f"{start + timedelta(seconds=t - 600 * (t > 9)):%F %T.%f}",
        ).start
        == start
    )


@pytest.mark.parametrize(("zone", "hours"), [("Z", 0), ("+05:30", 5.5), (" -0800", -8)])
def test_a_stated_zone_is_kept(tmp_path, zone, hours):
    start = datetime(2026, 1, 5, 23, tzinfo=timezone(timedelta(hours=hours)))
    found = opened(
        tmp_path, "time,C4", lambda t: f"{start + timedelta(seconds=t):%FT%T.%f}{zone}"
    ).start
    assert (found, found.utcoffset()) == (start, start.utcoffset())


def test_a_time_of_day_is_a_start_unless_it_counts_from_zero(tmp_path):
    assert opened(tmp_path, "time,C4", lambda t: f"23:10:{t:05.2f}").start.time() == time(23, 10)
    assert opened(tmp_path, "time,C4", lambda t: f"00:00:{t:05.2f}").start is None


def test_a_spreadsheets_serial_dates_give_the_rate_and_the_start(tmp_path):
    source = opened(tmp_path, "time,C4", lambda t: f"{46027.75 + t / 86_400:.10f}")
    assert (source.channels[0].rate_hz, source.start) == (50, datetime(2026, 1, 5, 18))


def test_a_line_break_in_a_quoted_comment_is_no_row(tmp_path):
    source = opened(
        tmp_path,
        "time,note,C4",
        lambda t: f'{t:.2f},"{"off,~3,4" if t == 20 else "ok"}"'.replace("~", "\n"),
    )
    assert source.signals[0].tolist() == VALUES.tolist()


def test_a_row_of_units_gives_units_and_no_titles(tmp_path):
    titles = '"sep=,"\nS_Timestamp_Unix_CAL,S_Accel_X_CAL,S_PPG_A13_CAL,\nms,m/(s^2),mV,'
    source = opened(
        tmp_path, titles, lambda t: f"{1_767_654_000_000 + 1000 * t:.2f},{np.sin(t):.2f}"
    )
    assert source.channels == [
        Channel("S_Accel_X_CAL", 50, "m/(s^2)"),
        Channel("S_PPG_A13_CAL", 50, "mV"),
    ]
    assert leads(source.channels)["ppg"] == "S_PPG_A13_CAL"


def test_a_spreadsheet_of_samples_is_read(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [("time", "ppg"), *zip(np.arange(3000) / 50, VALUES, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "ppg.xlsx")
    source = open_recording(tmp_path / "ppg.xlsx")
    assert (source.channels[0].rate_hz, source.signals[0].tolist()) == (50, VALUES.tolist())


def test_a_cytons_card_is_named_and_the_advice_reads_it(tmp_path):
    counts = np.random.default_rng(0).integers(400_000, 410_000, (600, 8))
    (tmp_path / "OBCI_01.TXT").write_text(
        "".join(
            f"{at % 256:02X}{''.join(f',{c:06X}' for c in row)}\n" for at, row in enumerate(counts)
        )
    )
    with pytest.raises(InputError, match=r"Cyton's SD card.*0\.02235.*--rate 250"):
        open_recording(tmp_path / "OBCI_01.TXT")
    np.savetxt(tmp_path / "table.csv", counts * 0.02235, delimiter=",")
    assert len(open_recording(tmp_path / "table.csv", rate_hz=250).channels) == 8


def write_edf(path, label, samples, **options):
    signal = edfio.EdfSignal(
        samples, 50, label=label, physical_dimension="uV", physical_range=(-1000, 1000)
    )
    edfio.Edf([signal], starttime=time(23), **options).write(path)
    return path


@pytest.mark.parametrize("date", [b"00.00.00", b"xx.xx.xx", b"        "])
def test_an_edf_whose_date_was_wiped_keeps_its_time_of_day(tmp_path, date):
    content = write_edf(tmp_path / "a.edf", "C4", VALUES).read_bytes()
    (tmp_path / "a.edf").write_bytes(content[:168] + date + content[176:])
    assert open_recording(tmp_path / "a.edf").start == datetime(1985, 1, 1, 23)


def test_a_zmax_folder_is_one_recording_even_if_a_file_is_short(tmp_path):
    write_edf(tmp_path / "EEG L.edf", "EEG L", VALUES)
    write_edf(tmp_path / "EEG R.edf", "EEG R", -VALUES[:2000], data_record_duration=2)
    write_edf(tmp_path / "BATT.edf", "BATT", VALUES)
    source = open_recording(tmp_path)
    assert leads(source.channels) == {"eeg": "EEG L", "eeg2": "EEG R"}
    np.testing.assert_allclose(
        traces(source), [VALUES, [*-VALUES[:2000], *[np.nan] * 1000]], atol=0.02
    )


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb's own use of pandas
def test_a_wfdb_record_gives_each_signal_at_its_rate_and_says_when_its_samples_are_gone(
    tmp_path, monkeypatch
):
    wfdb = pytest.importorskip("wfdb")
    monkeypatch.setattr("sleeprt.sources.files.through_wfdb._PIECE_SAMPLES", 1000)
    start = datetime(2026, 1, 5, 23)
    wfdb.wrsamp(
        "rec", 25, ["uV", "mV"], ["EEG "
        "(C4-A1)", "Resp"], e_p_signal=[VALUES, VALUES[::2]], samps_per_frame=[2, 1],
        fmt=["16", "16"], adc_gain=[20, 20], baseline=[0, 0],
        base_datetime=start, write_dir=str(tmp_path),
    )  # fmt: skip
    source = open_recording(tmp_path / "rec.hea")
    assert (source.channels, source.start) == (
        [Channel("EEG (C4-A1)", 50, "uV"), Channel("Resp", 25, "mV")],
        start,
    )
    np.testing.assert_allclose(np.concatenate(traces(source)), [*VALUES, *VALUES[::2]], atol=0.03)
    (tmp_path / "rec.dat").unlink()
    with pytest.raises(InputError, match=r"\.hea and \.dat"):
        open_recording(tmp_path / "rec.hea")


@pytest.mark.parametrize(
    ("labels", "eog"),
    [
        ("EEG C4,EOG E1,EOG E2,EOG M2,EOG M1", "EOG E1 minus EOG M2"),
        ("C3A2,RightEye,Lefteye", "Lefteye"),
        ("C3A2,Eye blinks,RightEye", "RightEye"),
    ],
)
def test_an_eye_is_known_and_a_mastoid_is_none(labels, eog):
    assert leads([Channel(label, 128) for label in labels.split(",")])["eog"] == eog


@pytest.mark.parametrize(
    ("word", "first", "infrared"), [("Optics", 1, "Optics7"), ("OPT", 0, "OPT6")]
)
def test_an_athenas_optics_give_their_inner_infrared(word, first, infrared):
    assert leads([Channel(f"{word}{first + at}", 64) for at in range(16)])["ppg"] == infrared
