"""`--record`: no later signal, crash or full disk changes a sample that has been written."""

import resource

import numpy as np
import pyedflib
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sleeprt import Epoch
from sleeprt.outputs.recorder import Recorder
from sleeprt.sources import ArraySource, Block, Channel, open_recording
from sleeprt.staging.events import of_type
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.request import Settings
from sleeprt_sim.device.faults import Faults
from sleeprt_sim.device.radio import transmit
from support import (
    agreement,
    refusal,
    replayed,
    run,
    stages,
    started,
    stream,
    unique_name,
    wait_until,
    write_edf,
)
from support_lsl import listening, outlet, send

EPOCH = 3840
CHOOSER = Chooser("eeg_crnn", {})


def record(folder, samples, stamps=None, unit="uV", every=150, after_tick=lambda: None):
    """Stage and record as a live night does, and give the live results."""
    samples = samples.reshape(len(samples), -1)
    channels = [Channel(label, 128, unit) for label in ("C4-M1", "EXG7")[: samples.shape[1]]]
    pipeline = Pipeline(
        CHOOSER.choose(channels), channels, Settings(), extra_columns=range(len(channels))
    )
    recorder, results = (
        Recorder(folder / "signal.edf", ArraySource("bed", channels, samples.T), pipeline.setup),
        [],
    )
    for rows in (slice(first, first + every) for first in range(0, len(samples), every)):
        for step in pipeline.feed(
            Block(pipeline.setup.groups[0], samples[rows], None if stamps is None else stamps[rows])
        ):
            recorder.write(step.events)
            results += of_type(Epoch, step.events)
        recorder.write([pipeline.tick()])
        after_tick()
    recorder.close()
    return results


def read_back(folder):
    source = open_recording(folder)
    events = source.events([tuple(range(len(source.channels)))])
    return np.concatenate([event.samples for event in events if isinstance(event, Block)])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("signal*")}


EVENT = st.tuples(
    st.sampled_from(["step", "rail", "drift", "burst"]),
    st.integers(0, 1),
    st.floats(0, 9),
    st.integers(1, 600),
)


@settings(max_examples=40)
@example(events=[("rail", 1, 7.0, 1)], seed=0, unit="uV")
@given(st.lists(EVENT, min_size=1, max_size=4), st.integers(0, 2**32), st.sampled_from(["uV", ""]))
def test_no_event_of_any_size_changes_a_sample_from_before_it_even_after_a_kill(
    eeg, tmp_path_factory, events, seed, unit
):
    rng, folder, killed = (
        np.random.default_rng(seed),
        tmp_path_factory.mktemp("run"),
        tmp_path_factory.mktemp("killed"),
    )
    samples = eeg[rng.integers(50) * EPOCH :][: 4 * EPOCH].reshape(2, -1).T + rng.choice(
        [0, -30_000]
    )
    exact, samples = np.ones(samples.shape, bool), samples.copy()
    for place, (kind, column, decades, length) in enumerate(events):
        at, size_uv = 300 + 1700 * place + rng.integers(700), rng.choice([-1, 1]) * 10**decades
        if kind in ("step", "drift"):
            samples[at:, column] += size_uv * (
                1 if kind == "step" else np.linspace(0, 1, len(samples) - at)
            )
        else:
            samples[at : at + length, column] = size_uv * (
                1 if kind == "rail" else rng.normal(size=length)
            )
        if (
            abs(size_uv) > 3e5
        ):  # larger than any amplifier gives: the event itself is kept in coarser steps
            exact[at : None if kind in ("step", "drift") else at + length + 16, column] = False
    states = []
    record(folder, samples, unit=unit, after_tick=lambda: states.append(contents(folder)))
    errors_uv = np.abs(read_back(folder) - samples)
    assert errors_uv[exact].max() <= 0.5
    assert (errors_uv <= 0.5 + 1e-5 * np.abs(samples).max()).all()

    for earlier, later in zip(
        states, states[1:], strict=False
    ):  # only the count of records ever changes
        assert all(later[name][244:].startswith(content[244:]) for name, content in earlier.items())
    moment = rng.integers(3, len(states) - 1)
    for name, content in states[moment].items():  # killed in the middle of the next write
        appended = states[moment + 1][name][len(content) :]
        (killed / name).write_bytes(content + appended[: rng.integers(len(appended) + 1)])
    kept = read_back(killed)
    n_safe = (moment + 1) * 150 - 3 * 128
    assert len(kept) >= n_safe
    assert np.array_equal(kept[:n_safe], read_back(folder)[:n_safe])


def test_a_dc_coupled_night_takes_two_files_that_other_tools_read_and_replays_as_it_was(
    eeg, tmp_path
):
    samples = eeg + np.linspace(0, 40_000, len(eeg))
    for epoch in range(10, 50, 4):
        samples[epoch * EPOCH + 500 :][:2500] = 187_500 * (-1) ** (epoch // 4)
    live = record(tmp_path, samples)
    assert sorted(contents(tmp_path)) == ["signal-002.bdf", "signal.edf"]
    assert [(e.stage, e.quality) for e in replayed(tmp_path)] == [
        (e.stage, e.quality) for e in live
    ]
    assert stages(replayed(tmp_path / "signal.edf")) == stages(live)
    with (
        pyedflib.EdfReader(str(tmp_path / "signal.edf")) as first,
        pyedflib.EdfReader(str(tmp_path / "signal-002.bdf")) as second,
    ):
        assert (
            second.getStartdatetime() - first.getStartdatetime()
        ).total_seconds() == first.file_duration
        assert np.abs(np.r_[first.readSignal(0), second.readSignal(0)] - samples).max() < 0.2


def test_a_missing_file_of_a_recording_is_named(eeg, tmp_path):
    record(tmp_path, eeg[: 2 * EPOCH] + 1e7 * (np.arange(2 * EPOCH) // 2000))
    (tmp_path / "signal-002.bdf").unlink()
    assert "signal-002.bdf is missing" in refusal("stream", "--source", tmp_path)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1e-6, 0), (1, -2e5)])
def test_the_recording_keeps_the_signal_in_any_unit(eeg, tmp_path, gain, offset):
    live = record(tmp_path, eeg * gain + offset, unit="microvolts", every=EPOCH)
    with pyedflib.EdfReader(str(tmp_path / "signal.edf")) as reader:
        assert (reader.getLabel(0), reader.getPhysicalDimension(0)) == ("C4-M1", "uV")
        assert np.abs((reader.readSignal(0) - offset) / gain - eeg).max() < 0.2
    assert stages(replayed(tmp_path)) == stages(live)


@pytest.mark.parametrize("gain", [1, 1e-6])
@pytest.mark.parametrize("opening", [0.0, 3000.0])
def test_a_flat_or_wild_opening_does_not_spoil_the_rest_of_the_recording(
    eeg, tmp_path, opening, gain
):
    samples = eeg[: 6 * EPOCH] * gain
    samples[:7680] *= opening
    record(tmp_path, samples, unit="")
    assert np.abs(read_back(tmp_path)[7680:, 0] - samples[7680:]).max() < 0.5 * gain


@pytest.mark.parametrize("faults", [Faults(burst=0.48), Faults(jitter=30)])
def test_stamps_that_jitter_move_no_sample(eeg, tmp_path, faults):
    samples = eeg[: 10 * EPOCH]
    packets = transmit(
        [(samples, np.arange(len(samples)) / 128)], 5, faults, np.random.default_rng(0)
    )
    record(tmp_path, samples, np.concatenate([packet.stamps for packet in packets]))
    kept = read_back(tmp_path)[:, 0]
    n_padded = len(kept) - len(
        samples
    )  # an epoch that its stamps cut short is stretched, until there is slack
    assert 0 <= n_padded < 10
    assert np.abs(kept[-4 * EPOCH :] - samples[-4 * EPOCH :]).max() < 0.2


@pytest.mark.parametrize("every", [150, EPOCH])
@pytest.mark.parametrize(("true_hz", "tolerance"), [(128, 0.004), (128.03, 0.03), (125, 0.03)])
def test_a_recorded_night_with_gaps_and_a_wrong_clock_replays_to_its_live_stages(
    eeg, tmp_path, true_hz, tolerance, every
):
    samples, stamps = eeg.copy(), np.arange(len(eeg)) / true_hz
    samples[20 * 3840 : 22 * 3840] = np.nan
    arrived = ((stamps < 100) | (stamps > 200)) & ((stamps < 400) | (stamps > 400.3))
    live = record(tmp_path, samples[arrived], stamps[arrived], every=every)
    assert {"gap", "unusable"} < {epoch.quality for epoch in live}
    # The file has steps of 0.1 uV, and fitting a wrong clock onto its grid moves samples slightly.
    for replay_epoch, live_epoch in zip(replayed(tmp_path), live, strict=False):
        assert replay_epoch.quality == live_epoch.quality
        assert replay_epoch.probabilities == pytest.approx(live_epoch.probabilities, abs=tolerance)
    assert len(replayed(tmp_path)) - len(live) in (0, 1)  # the last second is filled up
    with pyedflib.EdfReader(str(tmp_path / "signal.edf")) as reader:
        assert 150 in reader.readAnnotations()[0]


def test_a_lead_that_comes_off_an_openbci_leaves_the_night_before_it_whole(data, tmp_path):
    night, name = next((data / "validation" / "dynamo").glob("*.edf")), unique_name()
    with started(
        "play",
        night,
        "--name",
        name,
        "--speed",
        1000,
        "--device",
        "openbci",
        "--faults",
        "leadoff=2107+20",
    ):
        live = stream(f"lsl:{name}", "--epochs", 79, "--wait", 60, "--out", tmp_path, "--record")
    again = stream(tmp_path, "--channels", "eeg=ch1,eeg2=ch2")[:79]
    assert [line["quality"] for line in again[:70]].count("ok") >= 68
    assert agreement(again, live) >= 0.95
    assert "no spectrogram" not in run("report", tmp_path).stderr


def test_a_night_in_several_files_is_resumed_and_reported(eeg, tmp_path):
    samples = eeg[: 8 * EPOCH] + 20_000 * (np.arange(8 * EPOCH) > 7000)
    sender = outlet(name := unique_name())
    for first, last in ((0, 4), (4, 8)):
        wait_until(lambda: not sender.have_consumers() or sender.push_sample([0.0], 1000.0))
        with listening(
            name, "--out", tmp_path, "--record", "--resume", "--epochs", last
        ) as process:
            send(sender, samples[first * EPOCH : last * EPOCH], 30 * first)
            assert process.wait(60) == 0
    assert np.abs(read_back(tmp_path)[:, 0] - samples).max() < 0.5
    run("report", tmp_path)
    assert 'aria-label="Spectrogram"' in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("room_returns", [False, True])
def test_a_full_disk_loses_nothing_if_room_returns_and_is_never_called_well_if_not(
    eeg, tmp_path, room_returns
):
    path = write_edf(tmp_path / "night.edf", [("EEG", eeg[: 30 * EPOCH], 128)])
    flags = [
        "--format",
        "jsonl",
        "--out",
        tmp_path / "run",
        "--record",
        "--speed",
        400,
        "--trigger",
        "any=W+NREM+REM",
    ]
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, resource.RLIM_INFINITY))  # noqa: E731
    with started("stream", "--source", path, *flags, preexec_fn=limit) as process:
        for _ in range(15):
            process.stdout.readline()
        if room_returns:
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        notes = process.communicate()[1]
    assert (process.returncode, "works again" in notes) == (1 - room_returns, room_returns)
    with pyedflib.EdfReader(str(tmp_path / "run" / "signal.edf")) as reader:
        kept = reader.readSignal(0)
    assert len(kept) == 30 * EPOCH if room_returns else len(kept) >= 5 * EPOCH
    assert np.abs(kept - eeg[: len(kept)]).max() < 0.2
