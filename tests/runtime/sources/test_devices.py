import re
import shlex
import zipfile
from datetime import timezone

import numpy as np
import pytest
from scipy.signal import resample_poly

from device_files import (
    MUSE_SITES,
    START,
    arrivals_s,
    brainflow,
    emotibit,
    emotibit_card,
    mind_monitor,
    noise,
    openbci,
    wall_clock,
)
from sleeprt import InputError
from sleeprt.sources.files.opening import open_recording
from sleeprt.staging.model_choice import Chooser
from support import replayed, run

START_UTC = START.replace(tzinfo=timezone.utc)
MUSE = noise(1536, 4)
MUSE_TIMES_S = arrivals_s(1536, 256)


@pytest.fixture
def opened(tmp_path):
    def write_and_open(text, **options):
        (tmp_path / "night.csv").write_text(text)
        return open_recording(tmp_path / "night.csv", **options)

    return write_and_open


def assert_holds(source, samples, rate_hz, unit="uV"):
    """Every sample as it was written, none moved and none added."""
    n_channels = samples.shape[1]
    assert {(channel.rate_hz, channel.unit) for channel in source.channels[:n_channels]} == {
        (rate_hz, unit)
    }
    np.testing.assert_array_equal(np.transpose(source.signals[:n_channels]), samples)
    assert source.stamps is None


def leads(source, model="auto"):
    return {
        role: lead.label for role, lead in Chooser(model, {}).choose_for(source).montage.items()
    }


@pytest.mark.parametrize(
    ("more", "rate_hz", "n_events_first"),
    [
        ((), 220, 0),
        (("AUX_RIGHT",), 256, 1),
        (("AUX_RIGHT", "AUX_LEFT", "Gyro_X", "Heart_Rate"), 256, 500),
    ],
)
def test_mind_monitor_gives_its_raw_columns_and_no_event_row(opened, more, rate_hz, n_events_first):
    source = opened(
        mind_monitor(MUSE, arrivals_s(1536, rate_hz), more, n_events_first=n_events_first)
    )
    assert_holds(source, MUSE, rate_hz)
    assert [channel.label for channel in source.channels[:4]] == [
        f"RAW_{site}" for site in MUSE_SITES
    ]
    assert leads(source) == {"eeg": "RAW_AF7", "eeg2": "RAW_AF8"}
    assert source.start == START


def test_mind_monitors_pulse_wave_goes_to_a_ppg_model(opened):
    source = opened(
        mind_monitor(MUSE, MUSE_TIMES_S, ("PPG_Ambient", "PPG_IR", "PPG_Red", "Heart_Rate"))
    )
    assert leads(source, "ppg_crnn") == {"ppg": "PPG_IR"}


def test_mind_monitors_zip_opens(tmp_path):
    with zipfile.ZipFile(tmp_path / "shared.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mindMonitor.csv", mind_monitor(MUSE, MUSE_TIMES_S))
        archive.writestr("__MACOSX/._mindMonitor.csv", b"\0")
    assert_holds(open_recording(tmp_path / "shared.zip"), MUSE, 256)


@pytest.mark.parametrize("interval_s", [0.5, 1.007, 60])
@pytest.mark.parametrize("rate_hz", [None, 256])
def test_mind_monitor_at_an_interval_says_how_to_record_raw_eeg(opened, interval_s, rate_hz):
    with pytest.raises(InputError, match="set Recording Interval to Constant"):
        opened(mind_monitor(MUSE[:300], np.arange(300) * interval_s), rate_hz=rate_hz)


def test_mind_monitor_without_raw_columns_says_the_same(opened):
    with pytest.raises(InputError, match=r"band powers.*Constant"):
        opened(mind_monitor(MUSE, MUSE_TIMES_S).replace("RAW_", "Other_"))


def test_times_that_a_spreadsheet_cut_down_give_the_rate_or_ask_for_it(opened):
    long, times_s = noise(7680, 4), arrivals_s(7680, 256)
    assert_holds(
        opened(mind_monitor(long, times_s, clock=lambda t: wall_clock(t)[14:21])), long, 256
    )
    to_the_minute = mind_monitor(MUSE, MUSE_TIMES_S, clock=lambda t: wall_clock(t)[:16])
    with pytest.raises(InputError, match="--rate"):
        opened(to_the_minute)
    assert_holds(opened(to_the_minute, rate_hz=256), MUSE, 256)


def test_half_a_last_line_is_left_out_and_said(opened, caplog):
    assert_holds(opened(mind_monitor(MUSE, MUSE_TIMES_S) + "2026-01-06 00:0"), MUSE, 256)
    assert "leaving out its last line" in caplog.text


@pytest.mark.parametrize("version", [3, 4, 5, 6])
@pytest.mark.parametrize(
    ("n_channels", "rate_hz", "burst"), [(8, 250, 120), (16, 125, 2), (4, 200, 2)]
)
def test_each_openbci_board_and_version_gives_its_channels(
    opened, version, n_channels, rate_hz, burst
):
    samples = noise(3600, n_channels)
    source = opened(openbci(samples, arrivals_s(3600, rate_hz, burst), rate_hz, version))
    assert_holds(source, samples, rate_hz)
    assert [channel.label for channel in source.channels] == [
        f"EXG Channel {at}" for at in range(n_channels)
    ]
    assert source.start == {3: START.replace(1985, 1, 1), 4: START_UTC}.get(version, START)


def test_an_old_openbci_file_may_have_decimal_commas(opened):
    samples = noise(1000, 8)
    text = re.sub(
        r"(?<=\d)\.(?=\d{1,3}, [-\d]+[.:])", ",", openbci(samples, arrivals_s(1000, 250, 2), 250, 4)
    )
    assert_holds(opened(text), samples, 250)


def test_openbcis_empty_first_row_is_no_start_in_1970(opened):
    lines = openbci(noise(1000, 8), arrivals_s(1000, 250, 2), 250, 6).splitlines(keepends=True)
    lines.insert(5, "0.0, " * 15 + "1970-01-01 01:00:00.000\n")
    source = opened("".join(lines))
    assert (source.start, source.stamps) == (START, None)


def test_openbci_passes_over_dead_inputs_and_its_advice_works(eeg, tmp_path):
    samples = np.round(
        np.c_[np.full(8000, -187500.02), np.zeros(8000), eeg[:8000], eeg[8000:16000]], 2
    )
    (tmp_path / "raw.txt").write_text(openbci(samples, arrivals_s(8000, 125), 125, 5))
    said = run("stream", "--source", tmp_path / "raw.txt").stderr
    assert "are unknown, so taking 'EXG Channel 2'" in said
    (advice,) = shlex.split(re.search("--channels (.*)", said)[1])
    assert (
        "unknown"
        not in run("stream", "--source", tmp_path / "raw.txt", "--channels", advice).stderr
    )


def test_an_outage_stays_a_gap_but_a_backlog_does_not(eeg, tmp_path):
    taken_s = np.arange(150 * 125) / 125
    times_s = np.where((taken_s > 20) & (taken_s < 32), 32, arrivals_s(len(taken_s), 125))
    kept = (taken_s < 65) | (taken_s > 110)
    samples = np.round(np.tile(eeg[: len(taken_s), None], 4), 2)
    (tmp_path / "raw.txt").write_text(openbci(samples[kept], times_s[kept], 125, 4))
    assert [epoch.quality for epoch in replayed(tmp_path / "raw.txt")] == [
        "ok",
        "ok",
        "gap",
        "gap",
        "ok",
    ]


def test_lost_packets_do_not_pass_for_a_slower_board(opened, caplog):
    kept = np.arange(5000) // 10 % 5 > 0
    source = opened(brainflow(noise(5000, 8)[kept], arrivals_s(5000, 250, 10)[kept], 22))
    assert source.channels[0].rate_hz == 250
    assert source.stamps[-1] - source.stamps[0] == pytest.approx(20, abs=0.1)
    assert "20% lost" in caplog.text


@pytest.mark.parametrize(
    ("n_channels", "rate_hz", "layout"),
    [
        (8, 250, {"time_at": 22}),
        (8, 250, {"time_at": 22, "separator": ",", "marker": False}),
        (16, 125, {"time_at": 30, "separator": ","}),
        (16, 250, {"time_at": 30}),
        (4, 200, {"time_at": 13}),
        (4, 256, {"time_at": 6}),
        (4, 250, {"time_at": 6}),
        (8, 256, {"time_at": 10}),
        (8, 250, {"time_at": 17, "first_column": 0}),
    ],
    ids=["Cyton", "early", "Daisy", "synthetic", "Ganglion", "Muse", "Explore", "Crown", "Unicorn"],
)
def test_brainflows_boards_are_told_by_their_columns(opened, caplog, n_channels, rate_hz, layout):
    samples = noise(2400, n_channels)
    source = opened(brainflow(samples, arrivals_s(2400, rate_hz), **layout))
    assert_holds(source, samples, rate_hz)
    assert (len(source.channels), source.start) == (n_channels, START_UTC)
    assert leads(source)["eeg"] == "ch1"
    assert "--channels eeg=ch1" in caplog.text


@pytest.mark.parametrize("index", [False, True])
def test_brainflows_table_may_have_been_through_pandas(opened, index):
    samples = noise(1200, 4)
    lines = [
        ",".join(map(str, range(15))),
        *brainflow(samples, arrivals_s(1200, 200), 13, ",").splitlines(),
    ]
    text = "".join(
        f"{f'{at - 1 if at else str()},' * index}{line}\n" for at, line in enumerate(lines)
    )
    assert_holds(opened(text), samples, 200)


@pytest.mark.parametrize(("rate_hz", "infrared"), [(64, "ch2"), (25, "ch1")])
def test_brainflows_pulse_presets_give_their_infrared(opened, ppg, rate_hz, infrared):
    wave = resample_poly(ppg[:3840], rate_hz, 64)
    assert leads(
        opened(brainflow(np.c_[wave, wave, wave], arrivals_s(len(wave), rate_hz, 3), 4))
    ) == {"ppg": infrared}


@pytest.mark.parametrize(("time_at", "rate_hz"), [(7, 52), (10, 25)])
def test_brainflows_motion_presets_are_refused(opened, time_at, rate_hz):
    with pytest.raises(InputError, match="motion sensors"):
        opened(brainflow(noise(600, 6), arrivals_s(600, rate_hz, 3), time_at))


def test_a_table_with_a_signal_after_its_unix_time_is_not_brainflows(opened):
    samples = noise(600, 1)
    lines = brainflow(noise(600, 3), np.arange(600) / 64, 4, marker=False).splitlines()
    source = opened(
        "".join(f"{line}\t{value}\n" for line, value in zip(lines, samples[:, 0], strict=True))
    )
    np.testing.assert_array_equal(source.signals[-1], samples[:, 0])


@pytest.mark.parametrize(
    ("tag", "rate_hz", "unix_title"),
    [("PI", 25, "LocalTimestamp"), ("PG", 100, "LocalTimestamp"), ("PR", 25, "EpochTimestamp")],
)
def test_each_of_emotibits_colours_is_a_pulse_wave(opened, tag, rate_hz, unix_title):
    samples = noise(600, 1)
    source = opened(emotibit(samples[:, 0], rate_hz, tag, unix_title))
    assert_holds(source, samples, rate_hz, "")
    assert (leads(source), source.start) == ({"ppg": tag}, START_UTC)


def test_emotibits_counts_may_have_thousands_marks(opened):
    counts = np.round(100 * noise(100, 1))
    assert_holds(opened(emotibit([f'"{count:,.0f}"' for count in counts[:, 0]])), counts, 25, "")


@pytest.mark.parametrize("tag", ["AX", "HR", "EA"])
def test_emotibits_other_files_point_to_the_infrared(opened, tag):
    with pytest.raises(InputError, match=rf"'{tag}'.*_PI\.csv"):
        opened(emotibit(noise(100, 1)[:, 0], tag=tag))


def test_emotibits_card_is_read_without_its_parser(opened):
    samples = noise(600, 3)
    source = opened(emotibit_card(samples))
    assert_holds(source, samples[:, [0, 2, 1]], 25, "")
    assert leads(source) == {"ppg": "PI"}
    assert abs((source.start - START).total_seconds()) < 0.1


def test_a_damaged_packet_leaves_a_hole_in_its_colour_only(opened, caplog):
    samples = noise(600, 3)
    lines = emotibit_card(samples).splitlines(keepends=True)
    lines[9] = lines[9].rpartition(",")[0] + "\n"
    source = opened("".join(lines))
    samples[5:7, 0] = np.nan
    assert_holds(source, samples[:, [0, 2, 1]], 25, "")
    assert "line 10" in caplog.text
