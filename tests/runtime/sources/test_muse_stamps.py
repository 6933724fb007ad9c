import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.intake.muse_stamps import MuseStamps, MuseState
from sleeprt.sources.source import ArraySource, Channel
from sleeprt_sim.device.faults import Faults
from sleeprt_sim.device.muse_lsl import restamped
from sleeprt_sim.device.profiles import PROFILES
from sleeprt_sim.device.radio import transmit
from sleeprt_sim.device.sender import packets_of
from sleeprt_sim.device.sensor import Sensor
from support import agreement, slow, staged

WRAP_S = 65_536 * 12 / 256
UNIX_S = 1.8e9


def sent(duration_s, faults, packet_samples=12, by_muse_lsl=True):
    """Stamps, and the true times."""
    times_s = np.arange(int(duration_s * 256)) / 256
    packets = transmit(
        [(times_s[:, None], times_s)], packet_samples, faults, np.random.default_rng(0)
    )
    packets = list(restamped(packets, 256, 256) if by_muse_lsl else packets)
    return UNIX_S + np.concatenate([p.stamps for p in packets]), np.concatenate(
        [p.true_s for p in packets]
    )


@pytest.mark.parametrize(("loss", "joined_s"), [slow(0, 500), slow(0.04, 0), (0.2, 500)])
def test_samples_keep_their_true_times_through_loss_an_outage_and_two_wraps(loss, joined_s):
    outages = ((WRAP_S - 0.1, 0.2), (2 * WRAP_S - 10, 20), *([(4000, 120)] if loss else []))
    stamps, true_s = sent(7200, Faults(loss=loss, jitter=40, outage=outages))
    stamps, true_s = stamps[true_s >= joined_s], true_s[true_s >= joined_s]
    assert np.diff(stamps).min() < -2000
    errors_s = MuseStamps(256, MuseState()).recounted(stamps) - true_s
    assert np.abs(errors_s[5000:] - errors_s[0]).max() < 0.25


@given(st.integers(1, 700))
def test_the_chunks_do_not_matter(n_samples):
    stamps, _ = sent(30, Faults(loss=0.05, jitter=40))
    mender = MuseStamps(256, state := MuseState())
    pieces = [
        mender.recounted(stamps[at : at + n_samples]) for at in range(0, len(stamps), n_samples)
    ]
    assert state.recognised
    assert np.array_equal(np.concatenate(pieces), MuseStamps(256, MuseState()).recounted(stamps))


@pytest.mark.parametrize("packet_samples", [1, 12, 18, 32, 36])
@pytest.mark.parametrize(
    "faults", [Faults(loss=0.1), Faults(loss=0.04, jitter=60), Faults(stepback=((100, 3600),))]
)
def test_a_truthful_sender_at_the_same_rate_is_left_alone(packet_samples, faults):
    stamps, _ = sent(300, faults, packet_samples, by_muse_lsl=False)
    assert np.array_equal(MuseStamps(256, MuseState()).recounted(stamps), stamps)


@pytest.mark.parametrize("loss", [0.2, 0.4])
def test_a_truthful_sender_is_left_alone_through_an_hour_of_heavy_loss(loss):
    packets_s = UNIX_S + np.arange(3600 * 256).reshape(-1, 12) / 256
    stamps = packets_s[np.random.default_rng(0).random(len(packets_s)) > loss].ravel()
    assert np.array_equal(MuseStamps(256, MuseState()).recounted(stamps), stamps)


@pytest.mark.slow
def test_a_real_night_with_loss_across_the_wrap_keeps_its_epochs_and_its_stages(real_eeg):
    source = ArraySource(
        "night", [Channel("EEG", 256)], [resample_poly(real_eeg[200 * 3840 : 440 * 3840], 2, 1)]
    )

    def through(faults):
        rng = np.random.default_rng(0)
        packets = list(
            packets_of(Sensor(source, PROFILES["muse"], faults, rng), PROFILES["muse"], faults, rng)
        )
        samples, stamps = (
            np.concatenate([getattr(p, name) for p in packets]) for name in ("samples", "stamps")
        )
        return staged(samples[:, 1], 256, ["AF7"], timestamps=UNIX_S + stamps)

    lossy = through(Faults(loss=0.04, jitter=30, outage=((WRAP_S - 0.05, 0.1),)))
    assert len(lossy) == 240
    assert agreement(lossy, through(Faults())) >= 0.96


@pytest.mark.parametrize(
    ("duration_s", "faults", "n_missed"),
    [
        (300, Faults(loss=0.02, jitter=40), 0),
        (300, Faults(loss=0.1, jitter=40, outage=((100, 60),)), 5),
        (100, Faults(), 0),
        slow(3300, Faults(loss=0.02, jitter=40, outage=((WRAP_S - 0.1, 0.2),)), 0),
    ],
)
def test_a_file_of_muselsl_record_keeps_the_muses_rate_and_its_true_times(
    tmp_path, duration_s, faults, n_missed
):
    stamps, true_s = (each[n_missed:] for each in sent(duration_s, faults))
    table, titles = (
        np.c_[stamps, np.tile(np.sin(true_s)[:, None], 5)],
        "timestamps,TP9,AF7,AF8,TP10,Right AUX",
    )
    np.savetxt(tmp_path / "muse.csv", table, "%.3f", ",", header=titles, comments="")
    source = open_recording(tmp_path / "muse.csv")
    assert (source.channels[0].rate_hz, len(source.signals[0])) == (256, len(stamps))
    found_s = np.arange(len(stamps)) / 256 if source.stamps is None else source.stamps
    # Across the wrap, the error of a period from rounded stamps counts 65,536 times.
    assert np.ptp(found_s - true_s) < (0.3 if duration_s < WRAP_S else 1)
