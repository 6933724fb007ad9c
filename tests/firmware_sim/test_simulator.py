from dataclasses import replace

import numpy as np
import pyedflib
import pytest
from scipy.signal import butter, sosfiltfilt, welch

from sleeprt import InputError
from sleeprt.hypnograms.read import read_hypnogram
from sleeprt.sources.source import ArraySource, Channel
from sleeprt_sim.body.hypnogram import draw_hypnogram
from sleeprt_sim.body.night import simulate_night
from sleeprt_sim.body.sleeper import simulate_signals
from sleeprt_sim.device.faults import Faults, parse_faults
from sleeprt_sim.device.profiles import PROFILES
from sleeprt_sim.device.radio import transmit
from sleeprt_sim.device.sensor import Sensor
from support import refusal, run

RNG = np.random.default_rng


def test_a_seed_fixes_the_night():
    first, again, other = (simulate_night(seed, 4).source.signals[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_nights_have_a_human_structure():
    nights = np.array([draw_hypnogram(RNG(seed), 960) for seed in range(40)])
    assert np.bincount(nights.ravel()) / nights.size == pytest.approx(
        [0.1, 0.07, 0.5, 0.15, 0.18], abs=0.07
    )
    assert (nights[:, :480] == 3).mean() > 2 * (nights[:, 480:] == 3).mean()
    assert (nights[:, :480] == 4).mean() < (nights[:, 480:] == 4).mean()


def test_each_stage_has_its_signature():
    places = ["central", "occipital", "left_eye", "chin"]
    nights = [
        simulate_signals(RNG(seed), np.repeat(np.arange(5), 6), places, 100) for seed in range(12)
    ]
    hz, power = welch(np.reshape(nights, (12, 4, 5, 6, -1))[:, :, :, 1:-1], 100, nperseg=200)

    def band(place, low_hz, high_hz):
        return np.median(
            power[:, places.index(place)][..., (hz >= low_hz) & (hz <= high_hz)].sum(-1),
            axis=(0, 2),
        )

    assert band("occipital", 8, 11).argmax() == 0
    assert band("central", 12, 14.5)[2] > band("central", 12, 14.5)[4]
    assert band("central", 0.5, 2).argmax() == 3
    assert band("chin", 25, 45).argmin() == 4
    assert band("left_eye", 0.5, 2)[4] > 2 * band("central", 0.5, 2)[4]


def test_n3_begins_about_where_slow_waves_of_75_uv_fill_a_fifth_of_an_epoch():
    slow_band, shares, stages = butter(2, (0.3, 2.5), "band", fs=80, output="sos"), [], []
    for seed in range(16):
        stages.append(draw_hypnogram(RNG(seed), 150))
        slow = sosfiltfilt(slow_band, simulate_signals(RNG(seed), stages[-1], ["frontal"], 80)[0])
        starts = np.flatnonzero((slow[:-1] > 0) & (slow[1:] <= 0))
        heights_uv, lengths_s = (
            (np.maximum.reduceat(slow, starts) - np.minimum.reduceat(slow, starts))[:-1],
            np.diff(starts) / 80,
        )
        counted = (heights_uv > 75) & (lengths_s >= 0.5) & (lengths_s <= 2)
        shares.append(np.bincount(starts[:-1] // 2400, lengths_s * counted, 150) / 30)
    deep, stages = np.array(shares) >= 0.2, np.array(stages)
    assert deep[stages == 3].mean() > 0.7
    assert deep[stages == 2].mean() < 0.2


def test_simulate_writes_edf_plus_and_its_hypnogram_and_overwrites_nothing(tmp_path):
    run("simulate", tmp_path / "a.edf", "--hours", 0.1)
    with pyedflib.EdfReader(str(tmp_path / "a.edf")) as reader:
        assert (reader.filetype, reader.signals_in_file, reader.file_duration) == (
            pyedflib.FILETYPE_EDFPLUS,
            7,
            360,
        )
    assert len(read_hypnogram(tmp_path / "a.hypnogram.txt").on_epochs()) == 12
    assert "exists" in refusal("simulate", tmp_path / "a.edf")


def packets(device="plain", amplitude=100, **faults):
    tone = amplitude * np.sin(2 * np.pi * 5 * np.arange(100 * 128) / 128)
    faults = replace(Faults(), **faults)
    sensor = Sensor(
        ArraySource("tone", [Channel("EEG", 128, "uV")], [tone]), PROFILES[device], faults, RNG(0)
    )
    return list(transmit(sensor.pieces(), sensor.packet_samples, faults, RNG(0)))


def joined(sent, field):
    return np.concatenate([getattr(packet, field) for packet in sent])


def test_a_drifting_clock_takes_more_samples_of_the_same_sleeper():
    sent = packets(drift=5000)
    true_s = joined(sent, "true_s")
    assert len(true_s) == 12_864
    assert joined(sent, "samples")[20:-20, 0] == pytest.approx(
        100 * np.sin(10 * np.pi * true_s[20:-20]), abs=0.5
    )


def test_the_adc_rounds_and_clips():
    samples = joined(packets("muse", amplitude=3000), "samples")[:, 1]
    assert (samples.min(), samples.max()) == (-1000, 1000)
    assert np.allclose(samples * 2.048, np.rint(samples * 2.048))


def test_a_stall_delivers_what_the_queue_held_and_loses_the_rest():
    sent = packets(stall=((20, 10),), queue=2)
    held = joined([packet for packet in sent if packet.sent_s == 30], "true_s")
    assert (held[0], held[-1]) == pytest.approx((28, 30), abs=0.1)
    assert len(joined(sent, "true_s")) == pytest.approx(92 * 128, abs=10)


def test_loss_and_jitter_have_their_stated_sizes():
    sent = packets(loss=0.1, jitter=100)
    assert len(sent) == pytest.approx(0.9 * 1600, rel=0.03)
    assert np.ptp(joined(sent, "stamps") - joined(sent, "true_s")) == pytest.approx(0.1, abs=0.005)


def test_a_reboot_restarts_the_clock():
    back = next(packet for packet in packets(reboot=((40, 5),)) if packet.boots)
    assert (back.true_s[0], back.stamps[0], back.links) == pytest.approx((45, 0, 1), abs=0.1)


@pytest.mark.parametrize("text", ["smoke=1", "loss=2", "outage=5", "jitter=nan"])
def test_a_wrong_fault_is_refused(text):
    with pytest.raises(InputError, match=text.partition("=")[0]):
        parse_faults(text)
