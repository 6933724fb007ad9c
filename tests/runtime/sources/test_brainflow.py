"""The real library, on its synthetic and playback boards."""

import json
import time
from contextlib import closing

import numpy as np
import pytest
from brainflow.board_shim import BoardIds

from sleeprt.sources.files.devices.brainflow import BOARDS
from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.intake.muse_stamps import unspread
from sleeprt.sources.live.board import BoardSource
from sleeprt.sources.source import Block, Silence
from sleeprt.staging.model_choice import Chooser
from support import refusal, replayed, staged, started

CYTON_HZ = 250


def cyton_file(path, samples, times_s):
    rows = np.zeros((len(samples), 24))
    rows[:, 0], rows[:, 1:9], rows[:, 22] = (
        np.arange(len(samples)) % 256,
        samples[:, None],
        1.8e9 + times_s,
    )
    np.savetxt(path, rows, "%.6f", "\t")
    return f"playback_file,file={path},master_board=cyton"


def test_labels_units_and_the_rate_come_from_the_board():
    with closing(BoardSource("synthetic", None, 5)) as source:
        assert [(c.label, c.rate_hz, c.unit) for c in source.channels[:2]] == [
            ("Fz", 250, "uV"),
            ("C3", 250, "uV"),
        ]
        block = next(event for event in source.events([(0, 1)]) if isinstance(event, Block))
    assert block.samples.shape == (len(block.stamps), 2)
    assert abs(block.stamps[-1] - time.time()) < 5


def test_a_board_that_goes_silent_is_reported_and_opened_again(eeg, tmp_path):
    seen = []
    with closing(
        BoardSource(
            cyton_file(tmp_path / "short.csv", eeg[:250], np.arange(250) / CYTON_HZ), None, 5
        )
    ) as source:
        for event in source.events([(0,)]):
            seen += [event] if event else []
            if isinstance(event, Block) and any(isinstance(each, Silence) for each in seen):
                break
    before = [event for event in seen[:-1] if isinstance(event, Block)]
    assert np.concatenate([block.samples for block in before])[:, 0] == pytest.approx(
        eeg[:250], abs=1e-5
    )
    assert 4 < seen[-1].stamps[0] - before[-1].stamps[-1] < 15


def test_a_board_is_staged_and_recorded_with_no_second_program(eeg, tmp_path):
    samples = np.interp(np.arange(40 * CYTON_HZ) / CYTON_HZ, np.arange(len(eeg)) / 128, eeg)
    source = "brainflow:" + cyton_file(
        tmp_path / "night.csv", samples, np.arange(len(samples)) / CYTON_HZ
    )
    flags = ("--format", "jsonl", "--epochs", 1, "--out", tmp_path / "run", "--record")
    with started("stream", "--source", source, *flags) as process:
        printed, notes = process.communicate(timeout=120)
    assert "eeg='C4' (250 Hz)" in notes
    assert json.loads(printed)["stage"]
    assert (tmp_path / "run" / "signal.edf").exists()


@pytest.mark.parametrize(
    ("spec", "advice"),
    [
        ("cytn", "cyton"),
        ("cyton", "serial_port="),
        ("synthetic,baud=9", "no option"),
        ("playback_file", "master_board"),
    ],
)
def test_a_wrong_board_or_option_says_what_to_give(spec, advice):
    assert advice in refusal("stream", "--source", f"brainflow:{spec}", "--wait", 0.1)


def muse_rows(samples, rate_hz, packet, lost_s=(0, 0), n_columns=8):
    """As BrainFlow writes them: each packet's stamps are spread over the time since
    the one before.
    """
    numbers = np.arange(len(samples) // packet)
    ends_s = (numbers + 1) * packet / rate_hz + np.random.default_rng(0).uniform(
        0, 0.02, len(numbers)
    )
    kept = (ends_s < lost_s[0]) | (ends_s > lost_s[1])
    rows = np.zeros((np.count_nonzero(kept) * packet, n_columns))
    rows[:, 0] = np.repeat(numbers[kept], packet)
    rows[:, 1 : 1 + samples.shape[1]] = samples[: len(numbers) * packet][np.repeat(kept, packet)]
    rows[:, -2] = 1.8e9 + np.interp(
        np.arange(len(rows)) + 1, packet * np.arange(kept.sum() + 1), [0, *ends_s[kept]]
    )
    return rows


def played(tmp_path, board, rows, option="file", rank=lambda _: (0, 0)):
    np.savetxt(tmp_path / "rows.csv", rows, "%.6f", "\t")
    spec = (
        f"playback_file,{option}={tmp_path / 'rows.csv'},master_board={board},config=old_timestamps"
    )
    return closing(BoardSource(spec, None, 5, rank))


@pytest.mark.parametrize(
    ("board", "option", "n_columns", "roles", "row"),
    [
        ("emotibit", "file_aux", 6, {}, 1),
        ("emotibit", "file_aux", 6, {"ppg": "PPG 3"}, 3),
        ("muse_s", "file_anc", 6, {}, 2),
        ("muse_s_athena", "file_anc", 20, {}, 7),
    ],
)
def test_a_pulse_model_gets_a_boards_infrared_live(tmp_path, board, option, n_columns, roles, row):
    if not hasattr(BoardIds, f"{board.upper()}_BOARD"):
        pytest.skip("this BrainFlow is older than the board")
    chooser = Chooser("ppg_crnn", roles)
    rows = muse_rows(np.tile(np.arange(1.0, n_columns - 2), (60, 1)), 64, 6, n_columns=n_columns)
    with played(tmp_path, board, rows, option, chooser.rank) as source:
        column = chooser.choose(source.channels).montage["ppg"].column
        block = next(event for event in source.events([(column,)]) if isinstance(event, Block))
    assert set(block.samples[:, 0]) == {row}


def test_a_muses_dropout_is_a_gap_in_its_stamps_live(eeg, tmp_path):
    rows, blocks = muse_rows(np.tile(eeg[:600, None], 4), 256, 12, lost_s=(0.5, 2)), []
    with played(tmp_path, "muse_2", rows) as source:
        for event in source.events([(1,)]):
            blocks += [event] if isinstance(event, Block) else []
            if sum(len(block.stamps) for block in blocks) >= len(rows) - 24:
                break
    steps_s = np.diff(np.concatenate([block.stamps for block in blocks]))
    assert steps_s.max() == pytest.approx(1.5, abs=0.1)
    assert np.concatenate([block.samples[:, 0] for block in blocks]) == pytest.approx(
        rows[: len(steps_s) + 1, 2], abs=1e-5
    )


@pytest.mark.parametrize("n_samples", [1, 7, 12, 500])
def test_a_dropout_of_four_seconds_gives_no_stage_whatever_the_chunks(eeg, n_samples):
    rows = muse_rows(np.repeat(eeg[: 91 * 128], 2)[:, None], 256, 12, lost_s=(40, 44))
    pieces, first = [], 0
    for end in range(n_samples, len(rows), n_samples):
        stamps, n_ready = unspread(
            rows[first:end, -2], 256, rows[first - 1, -2] if first else np.nan
        )
        pieces, first = [*pieces, stamps[:n_ready]] if n_ready else pieces, first + n_ready
    stamps = np.concatenate(pieces)
    assert np.array_equal(stamps, unspread(rows[:, -2], 256)[0][:first])
    results = staged(rows[:first, 1], 256, ["AF7"], timestamps=stamps, lookahead=0)
    assert [epoch.quality == "gap" for epoch in results[:2]] == [False, True]


def test_the_same_dropout_in_its_text_is_a_gap(eeg, tmp_path):
    rows = muse_rows(np.tile(np.repeat(eeg[: 91 * 128], 2)[:, None], 4), 256, 12, lost_s=(40, 44))
    np.savetxt(tmp_path / "muse.csv", rows, "%.6f", "\t")
    assert [epoch.quality == "gap" for epoch in replayed(tmp_path / "muse.csv") if epoch.final] == [
        False,
        True,
        False,
    ]


@pytest.mark.parametrize(("n_columns", "packet", "name"), [(8, 12, "a Muse,"), (11, 4, "Athena")])
def test_a_muse_that_lost_packets_is_no_board_at_250_hz(tmp_path, caplog, n_columns, packet, name):
    rows = muse_rows(
        np.random.default_rng(0).normal(size=(7680, 4)), 256, packet, n_columns=n_columns
    )
    np.savetxt(tmp_path / "muse.csv", rows[rows[:, 0] % 43 != 9], "%.6f", "\t")
    assert [channel.rate_hz for channel in open_recording(tmp_path / "muse.csv").channels] == [
        256
    ] * 4
    assert name in caplog.text


def test_an_athenas_optics_in_text_give_their_infrared(tmp_path):
    rows = muse_rows(np.random.default_rng(0).normal(size=(640, 16)), 64, 2, n_columns=20)
    np.savetxt(tmp_path / "optics.csv", rows, "%.6f", "\t")
    assert (
        Chooser("auto", {}).choose_for(open_recording(tmp_path / "optics.csv")).montage["ppg"].label
        == "Optics7"
    )


def test_the_table_of_text_layouts_is_brainflows_own():
    BoardSource("synthetic", None, 5).close()  # which helps the library to find its own files
    from brainflow.board_shim import BoardIds, BoardShim

    n_checked = 0
    for board in (board for board in BoardIds if board.value >= 0):
        about = BoardShim.get_board_descr(board)
        rows, rate_hz = about.get("eeg_channels", []), about["sampling_rate"]
        if len(rows) > 2 and rate_hz > 80:  # a narrower table could be anybody's
            fitting = [
                b
                for b in BOARDS.get(about["timestamp_channel"], ())
                if rate_hz in b.rates_hz or rate_hz > 8000
            ]
            assert any(b.first_column == rows[0] and b.n_channels >= len(rows) for b in fitting), (
                board
            )
            n_checked += 1
    assert n_checked > 40
