"""Each sample's value is its true time, which shows where every sample ends up."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleeprt.sources.live.link_clock import LinkClock
from sleeprt.timeline.grid import Timeline
from support import staged

RATE = 100
TRUE = np.arange(300 * RATE) / RATE


def cut(true_s, stamps, rate_hz=RATE, cuts=()):
    timeline, windows = Timeline(rate_hz, 1), []
    for rows in np.split(np.arange(len(true_s)), sorted(cuts)):
        windows += timeline.push(true_s[rows, None], None if stamps is None else stamps[rows])
    return windows + list(timeline.flush())


def worst_error_s(windows):
    errors = [
        w.samples[:, 0] - np.linspace(w.end_s - 30, w.end_s, len(w.samples), endpoint=False)
        for w in windows
    ]
    return np.nanmax(np.abs(np.concatenate(errors)))


def arrived(windows):
    values = np.concatenate([window.samples[:, 0] for window in windows])
    return values[~np.isnan(values)]


@given(
    st.floats(50, 700),
    st.lists(st.integers(0, 60_000), max_size=8),
    st.sampled_from([None, 0.0, 1.8e9]),
)
def test_no_sample_is_lost_or_doubled_at_any_rate(rate_hz, cuts, clock):
    true_s = np.arange(int(95 * rate_hz)) / rate_hz
    windows = cut(true_s, None if clock is None else clock + true_s, rate_hz, cuts)
    assert [window.epoch for window in windows] == [0, 1, 2]
    assert np.array_equal(arrived(windows), true_s[: len(arrived(windows))])
    assert worst_error_s(windows) < 1.5 / rate_hz


@given(
    st.lists(st.tuples(st.floats(1, 250), st.floats(0.05, 40)), max_size=4),
    st.floats(0, 0.1),
    st.integers(0, 99),
)
def test_time_never_closes_over_a_loss(losses, jitter_s, seed):
    kept = np.ones(len(TRUE), bool)
    for start_s, length_s in losses:
        kept &= (start_s > TRUE) | (start_s + length_s <= TRUE)
    late_s = np.repeat(np.random.default_rng(seed).uniform(0, jitter_s, len(TRUE) // 10), 10)
    windows = cut(TRUE[kept], (TRUE + late_s)[kept])
    assert [window.epoch for window in windows] == list(range(10))
    missing_s = [0 if window.lost is None else 30 * window.lost.mean() for window in windows]
    assert np.abs(missing_s - 30 * (~kept).reshape(10, -1).mean(axis=1)).max() < 1.1


@given(st.integers(0, 2**32), st.lists(st.integers(0, 9000), max_size=8))
def test_wild_stamps_give_ordered_epochs_that_do_not_depend_on_chunking(seed, cuts):
    rng = np.random.default_rng(seed)
    stamps = TRUE[:9000].copy()
    for at in rng.integers(0, 9000, 6):
        stamps[at : at + rng.choice([1, 12, 300, 9000])] += rng.choice(
            [-1e9, -50, -0.4, 0.4, 70, 1e9, np.nan]
        )
    whole, chunked = cut(TRUE[:9000], stamps), cut(TRUE[:9000], stamps, cuts=cuts)
    assert [window.epoch for window in whole] == list(range(len(whole)))
    assert len(whole) == len(chunked) < 30
    assert all(
        np.array_equal(a.samples, b.samples, equal_nan=True)
        for a, b in zip(whole, chunked, strict=True)
    )


@pytest.mark.parametrize(
    "stamps",
    [
        pytest.param(TRUE + np.random.default_rng(0).normal(0, 0.05, len(TRUE)), id="jitter"),
        pytest.param(np.ceil(TRUE * 4 + 1e-6) / 4, id="bursts stamped on arrival"),
        pytest.param(np.where((TRUE > 57) & (TRUE < 63), 63, TRUE), id="a stall that catches up"),
        pytest.param(TRUE - 3600 * (TRUE > 100), id="a step back"),
        pytest.param(TRUE + 3e8 * (TRUE > 100), id="a step of years"),
        pytest.param(np.where(np.arange(len(TRUE)) == 5000, 4000, TRUE), id="one wild stamp"),
        pytest.param(np.where(np.arange(len(TRUE)) % 700 == 0, np.nan, TRUE), id="missing stamps"),
        pytest.param(TRUE * 0, id="a clock that stands still"),
    ],
)
def test_bad_stamps_without_loss_make_no_gap(stamps):
    windows = cut(TRUE, stamps)
    assert len(windows) == 10
    assert all(window.lost is None or window.lost.mean() < 0.01 for window in windows)
    assert worst_error_s(windows) < 0.3


@pytest.mark.parametrize("true_hz", [50, 97.6, 125])
def test_a_true_rate_far_from_the_declared_one_is_followed_and_named(true_hz, caplog):
    true_s = np.arange(int(301 * true_hz)) / true_hz
    windows = cut(true_s, true_s)
    assert len(windows) == 10
    assert worst_error_s(windows) < 0.05
    assert caplog.text.count(f"{true_hz:.1f} Hz, not the declared 100 Hz") == 1


@pytest.mark.parametrize(("lost_s", "quality"), [(0.4, "ok"), (1.5, "gap")])
def test_a_fraction_of_a_second_is_bridged_and_more_is_a_gap(eeg, lost_s, quality):
    times_s = np.arange(len(eeg)) / 128
    kept = (times_s < 100) | (times_s >= 100 + lost_s)
    results = staged(eeg[kept], timestamps=times_s[kept])
    assert [epoch.quality for epoch in results] == ["ok"] * 3 + [quality] + ["ok"] * 56


def test_silence_closes_epochs_on_time_and_overdue_samples_do_not_leak_into_later_ones():
    timeline = Timeline(RATE, 1)
    assert not list(timeline.push(TRUE[:1000, None], TRUE[:1000] + 500))
    assert [window.epoch for window in timeline.advance(565)] == [0, 1]
    (window,) = timeline.push(TRUE[1000:9000, None], TRUE[1000:9000] + 500)
    assert (window.epoch, window.samples[0, 0], len(window.samples)) == (2, 60.0, 3000)


def test_a_sender_that_returns_after_two_days_of_gaps_is_staged_again():
    timeline = Timeline(RATE, 1)
    list(timeline.push(TRUE[:1000, None], TRUE[:1000]))
    assert sum(1 for _ in timeline.advance(172_800)) == 5760
    (window,) = timeline.push(TRUE[:3000, None], TRUE[:3000] + 172_800)
    assert (window.epoch, window.lost) == (5760, None)


def test_a_real_gap_inside_a_backlog_is_kept_but_a_clock_step_is_not():
    clock = LinkClock()
    for first_s, now_s in [*((second, second + 1) for second in range(20)), (20, 60), (59, 60)]:
        clock.arrive(first_s, first_s + 1, 1, now_s, new_link=first_s == 0)
    assert clock.offset_s == 0
    clock.arrive(3660, 3661, 1, 61, new_link=False)
    assert clock.offset_s == pytest.approx(-3600)


@pytest.mark.parametrize(
    ("stamp_s", "new_link", "placed_s"),
    [
        (1160.0, True, 1160),
        (3.0, True, 1160),
        (90_000.0, True, 1160),
        (1101.0, True, 1160),
        (1100.0, False, 1100),
    ],
    ids=["same clock", "rebooted", "another clock", "a clock that stopped", "a backlog"],
)
def test_after_a_minute_away_samples_land_where_the_time_that_passed_puts_them(
    stamp_s, new_link, placed_s
):
    clock = LinkClock()
    for second in range(100):
        clock.arrive(1000 + second, 1001 + second, 1, second + 1, new_link=second == 0)
    clock.arrive(stamp_s, stamp_s + 0.1, 0.1, 160.1, new_link=new_link)
    assert stamp_s + clock.offset_s == pytest.approx(placed_s, abs=0.2)
