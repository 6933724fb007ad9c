"""A restored stager is the one that was saved."""

import io
import os
import shutil
import tracemalloc
import zipfile
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sleeprt import InputError, Stager, load_model
from sleeprt.base.state import read_state, write_state
from sleeprt.models.loading import BUNDLED, BUNDLED_NAMES, card_of
from sleeprt_sim.body import beat_intervals, draw_beats, draw_course
from sleeprt_sim.body.night import simulate_night
from sleeprt_sim.device.faults import Faults
from sleeprt_sim.device.muse_lsl import restamped
from sleeprt_sim.device.radio import transmit
from support import answers, staged

EPOCH = 3840
ANY = "any=W+NREM+REM"
MONTAGE_OF = {"eeg": "psg", "ppg": "ppg", "heart": "psg"}  # by a model's main role
BEFORE_SUMMER_TIME = datetime(2026, 3, 29, 1, 58, tzinfo=ZoneInfo("Europe/Berlin"))


def told(stager, results, *, with_cues=True):
    lines = [replace(epoch, latency_ms=0).to_dict() for epoch in results]
    return lines, stager.triggers_on, stager.roles, stager.take_cues() if with_cues else []


def assert_never_stopped(rng, pushes, path, model, n_cuts, **arguments):
    """One stager runs through, and the other is saved and restored between random pushes.

    Gives what they told.
    """
    steady, restarted, story = Stager(model, **arguments), Stager(model, **arguments), []
    cuts = {0, 1, 2, *rng.choice(len(pushes), n_cuts).tolist()}
    for at, push in enumerate(pushes):
        if at in cuts:
            restarted.save(path)
            restarted = Stager.restore(path, model=model if at else None)
        story.append(told(steady, steady.push(*push), with_cues=at % 50 == 0))
        assert told(restarted, restarted.push(*push), with_cues=at % 50 == 0) == story[-1]
    story.append(told(steady, steady.flush()))
    assert told(restarted, restarted.flush()) == story[-1]
    return [line for lines, *_ in story for line in lines], [
        cue for *_, cues in story for cue in cues
    ]


def in_pieces(rng, n_samples, usual):
    sizes = rng.choice([1, usual, usual, 3 * usual, 12 * usual], n_samples // usual)
    return [rows for rows in np.split(np.arange(n_samples), sizes.cumsum()) if len(rows)]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", BUNDLED_NAMES)
def test_a_restored_stager_is_one_that_never_stopped(name, seed, tmp_path):
    rng, model, is_stamped = np.random.default_rng(seed), load_model(name), seed % 2
    main = card_of(model).conditioning.roles[0]
    source = simulate_night(seed, 12, MONTAGE_OF[main], 128).source
    table, labels = (
        np.column_stack(source.signals).astype(float),
        [channel.label for channel in source.channels],
    )
    table[75 * 128 : 79 * 128] += rng.normal(0, 3, (4 * 128, 1)) * table.std(axis=0)  # an arousal
    table[145 * 128 : 220 * 128, 0] = 0  # the first lead comes off
    stamps = 1.8e9 + np.arange(len(table)) / 128 + rng.uniform(0, 0.003, len(table))
    pieces = in_pieces(rng, len(table), 24)
    if is_stamped:
        stamps[290 * 128 :] += 41
        pieces = [rows for rows in pieces if len(rows) > 24 or rng.random() > 0.003]
    (tmp_path / "sounds").mkdir()
    for sound in "abc":
        (tmp_path / "sounds" / f"{sound}.wav").touch()
    lines, cues = assert_never_stopped(
        rng,
        [(table[rows], stamps[rows] if is_stamped else None) for rows in pieces],
        tmp_path / "night.npz",
        model,
        n_cuts=12,
        channels=labels,
        rate_hz=128,
        lookahead=[None, 2][seed % 2],
        classes=[5, 4][seed % 2],
        rem_rule=["bridge", None][seed % 2],
        hop_s=[None, 13.0][seed % 2],
        start=BEFORE_SUMMER_TIME,
        triggers=[f"{ANY},hold=40,pause=5,arousal=15", "asleep=NREM+REM"],
        cues=[
            f"word=any,every=5..9,volume=0.2..0.6,max=9,sound={tmp_path / 'sounds'}",
            *["click=any,phase=0,sham"] * (main == "eeg"),
        ],
    )
    assert sum(line["final"] and bool(line["stage"]) for line in lines) >= 6
    assert {line["time"][-6:] for line in lines} == {"+01:00", "+02:00"}
    assert [cue.sound for cue in cues if cue.cue == "word"] == ["a.wav", "b.wav", "c.wav"] * 3
    if main == "eeg":
        assert any(cue.cue == "click" for cue in cues)
        assert any("replaced by" in (line["reason"] or "") for line in lines)


@pytest.mark.parametrize("is_stamped", [False, True])
def test_a_restored_stager_goes_on_with_beats_and_their_motion(is_stamped, tmp_path):
    rng = np.random.default_rng(5)
    times_s, lengths_ms = beat_intervals(draw_beats(rng, draw_course(rng, np.repeat([0, 2], 7))))
    steady, restarted = (
        Stager(channels=["rr_ms"], motion="acceleration", triggers=ANY) for _ in range(2)
    )
    lines = []
    for at_s, length_ms in zip(times_s, lengths_ms, strict=True):
        if rng.random() < 0.05:
            restarted.save(tmp_path / "night.npz")
            restarted = Stager.restore(tmp_path / "night.npz")
        axes = rng.normal([0, 0, 1], 0.1 * (at_s % 70 < 9), (8, 3))
        for stager in (steady, restarted):
            stager.push_motion(axes, at_s - np.arange(8, 0, -1) / 10)
            lines.append(told(stager, stager.push([length_ms], at_s if is_stamped else None)))
    assert lines[::2] == lines[1::2]
    assert sum(bool(line["stage"]) for results, *_ in lines[::2] for line in results) >= 13


def faulty_stamps(fault, n_samples):
    """The rows that are sent, and their stamps."""
    rows, stamps = np.arange(n_samples), 500 + np.arange(n_samples) / 256
    if fault == "sent again":
        rows = np.r_[0:9000, 4000:14_000, 11_000:n_samples]
    elif fault == "standing still":
        stamps[8000:14_000] = stamps[8000]
    elif fault == "hardly advancing":
        stamps = 500 + (stamps - 500) / 1000
    elif fault == "to and fro":
        stamps += np.where(rows // 700 % 2, -5000, 0)
    elif fault == "muse-lsl":
        sent = transmit(
            [(rows[:, None], stamps - 500)],
            12,
            Faults(loss=0.03, jitter=40),
            np.random.default_rng(0),
        )
        packets = list(restamped(sent, 256, 256))
        return np.concatenate([p.samples[:, 0] for p in packets]), np.concatenate(
            [p.stamps for p in packets]
        )
    return rows, stamps[rows]


@pytest.mark.parametrize(
    "fault",
    ["sent again", "standing still", "hardly advancing", "to and fro", "muse-lsl", "one a packet"],
)
def test_it_is_so_in_the_midst_of_a_drivers_faults(eeg, fault, tmp_path):
    rng, (rows, stamps) = (
        np.random.default_rng(1),
        faulty_stamps(fault, (160 if "hardly" in fault else 100) * 256),
    )
    given = slice(-1 if fault == "one a packet" else 0, None)
    pushes = [
        (eeg[rows[piece].astype(int)], stamps[piece][given])
        for piece in in_pieces(rng, len(rows), 20)
    ]
    arguments = {"channels": ["EEG"], "rate_hz": 256, "triggers": ANY, "lookahead": 0}
    lines, _ = assert_never_stopped(
        rng, pushes, tmp_path / "night", load_model("eeg_crnn"), 20, **arguments
    )
    assert len(lines) >= 3


@pytest.fixture
def saved(eeg, tmp_path):
    """In the fourth epoch, with a trigger on."""
    stager = Stager(
        "eeg_crnn",
        channels=["C4-M1"],
        rate_hz=128,
        lookahead=2,
        triggers=f"{ANY},hold=60",
        cues="c=any",
    )
    stager.push(eeg[: 100 * 128], 1000 + np.arange(100 * 128) / 128)
    stager.take_cues()
    stager.save(tmp_path / "night.npz")
    return tmp_path / "night.npz"


def rest_of(stager, eeg, from_s=100, to_s=300):
    rows = np.arange(from_s * 128, to_s * 128)
    return stager.push(eeg[rows], 1000 + rows / 128)


def edit(path, change):
    with path.open("rb") as file:
        state, _ = read_state(file)
    change(state)
    write_state(path, state)


def test_an_outage_while_it_was_down_gives_gaps_and_turns_triggers_off(saved, eeg):
    stager = Stager.restore(saved)
    first = [epoch for epoch in rest_of(stager, eeg, 200, 202) if not epoch.final]
    assert [(epoch.index, epoch.stage, epoch.triggers) for epoch in first] == [
        (3, None, []),
        (4, None, []),
        (5, None, []),
    ]
    assert [epoch.quality for epoch in first[1:]] == ["gap", "gap"]
    assert (stager.triggers_on, stager.take_cues()) == ([], [])
    later = [epoch for epoch in rest_of(stager, eeg, 202) if not epoch.final]
    assert [(epoch.index, epoch.triggers) for epoch in later] == [
        (6, []),
        (7, []),
        (8, ["any"]),
        (9, ["any"]),
    ]


def test_after_an_upgrade_the_open_answers_stand_and_the_model_begins_afresh(saved, eeg, caplog):
    edit(saved, lambda state: state["model"].update(sha256="0" * 64))
    Stager.restore(saved).save(saved)
    assert caplog.text.count("earlier eeg_crnn") == 1
    stager = Stager.restore(saved)
    finals = [epoch for epoch in rest_of(stager, eeg) + stager.flush() if epoch.final]
    before = [epoch for epoch in staged(eeg[: 3 * EPOCH], lookahead=2) if epoch.final]
    afresh = [epoch for epoch in staged(eeg[3 * EPOCH : 10 * EPOCH], lookahead=2) if epoch.final]
    assert [epoch.index for epoch in finals] == list(range(1, 10))
    assert [epoch.probabilities for epoch in finals] == [
        epoch.probabilities for epoch in (*before[1:], *afresh)
    ]
    assert caplog.text.count("earlier eeg_crnn") == 1


def test_a_release_that_chooses_other_leads_loses_only_the_open_epoch(saved, eeg, caplog):
    edit(saved, lambda state: state["arguments"].update(channels=["Fp1-M2", "C4-M1"]))
    edit(saved, lambda state: state.update(leads={"eeg": "Fp1-M2"}))
    stager, rows = Stager.restore(saved), np.arange(100 * 128, 200 * 128)
    results = stager.push(np.c_[eeg[rows][::-1], eeg[rows]], 1000 + rows / 128)
    assert "began on other leads" in caplog.text
    first = [epoch for epoch in results if not epoch.final]
    assert [(epoch.index, epoch.quality == "ok") for epoch in first] == [
        (3, False),
        (4, True),
        (5, True),
    ]


def test_a_model_file_is_found_from_any_folder_and_can_be_named_once_it_has_moved(
    eeg, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(BUNDLED / "eeg_crnn.onnx", "mine.onnx")
    Path("word.wav").touch()
    stager = Stager(
        "mine.onnx", channels=["C4-M1"], rate_hz=128, triggers=ANY, cues="word=any,sound=word.wav"
    )
    rest_of(stager, eeg, 0, 100)
    stager.save("night")
    expected = answers(rest_of(stager, eeg)), stager.take_cues()
    monkeypatch.chdir(tmp_path.parent)
    restored = Stager.restore(tmp_path / "night")
    assert (answers(rest_of(restored, eeg)), restored.take_cues()) == expected
    moved = (tmp_path / "mine.onnx").rename(tmp_path / "moved.onnx")
    with pytest.raises(InputError, match=r"mine\.onnx, which is gone\. Give it as model="):
        Stager.restore(tmp_path / "night")
    assert answers(rest_of(Stager.restore(tmp_path / "night", model=moved), eeg)) == expected[0]
    shutil.copy(BUNDLED / "psg_multi.onnx", tmp_path / "mine.onnx")
    for other in (None, "psg_multi"):
        with pytest.raises(InputError, match="psg_multi is another"):
            Stager.restore(tmp_path / "night", model=other)


def test_a_failed_save_leaves_the_earlier_one(saved, eeg, monkeypatch):
    before, stager = saved.read_bytes(), Stager.restore(saved)
    rest_of(stager, eeg)
    for nowhere in (saved.parent / "no" / "night", saved.parent, ""):
        with pytest.raises(InputError, match="Cannot save to"):
            stager.save(nowhere)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        stager.save(saved)
    assert (list(saved.parent.iterdir()), saved.read_bytes()) == ([saved], before)


def test_a_missing_newer_or_foreign_file_is_refused(saved, tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        Stager.restore(tmp_path / "none")
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    np.savez(tmp_path / "pickled.npz", facts=np.array([{}], object))
    write_state(tmp_path / "of_a_run.npz", {"format": 1, "next_epoch": 3})
    for path in (
        BUNDLED / "eeg_crnn.onnx",
        *(each for each in tmp_path.glob("*.npz") if each != saved),
    ):
        with pytest.raises(InputError, match=r"not a file that Stager\.save wrote"):
            Stager.restore(path)
    edit(saved, lambda state: state.update(format=3))
    with pytest.raises(InputError, match=r"format 3.*Upgrade"):
        Stager.restore(saved)


def test_a_file_with_any_byte_changed_or_cut_short_is_refused_or_unharmed(saved, eeg):
    content, rng, model = saved.read_bytes(), np.random.default_rng(0), load_model("eeg_crnn")
    expected, n_refused = answers(rest_of(Stager.restore(saved, model=model), eeg, to_s=130)), 0
    for at in [
        *rng.integers(0, len(content), 30),
        *rng.integers(len(content) - 1200, len(content), 60),
    ]:
        changed = bytes([content[at] ^ 1 << rng.integers(8)])
        saved.write_bytes(content[:at] + (changed + content[at + 1 :] if at % 5 else b""))
        try:
            assert answers(rest_of(Stager.restore(saved, model=model), eeg, to_s=130)) == expected
        except InputError:
            n_refused += 1
    assert n_refused > 45


@pytest.mark.parametrize(
    "change",
    [
        lambda state: state["pipeline"]["timelines"][0]["stamps"].update(last_s=1e15),
        lambda state: state["pipeline"]["timelines"][0].update(epoch=-(10**12)),
        lambda state: state["pipeline"]["timelines"][0].update(samples=np.zeros((10**5, 1))),
        lambda state: state["pipeline"]["model"].update(memory=np.zeros(3)),
        lambda state: state["pipeline"]["conditioner"]["leads"]["eeg"].update(
            previous=np.zeros((10**12, 0))
        ),
        lambda state: state["arguments"].update(rate_hz=1e12),
        lambda state: state["arguments"].update(triggers=[f"t{n}=W" for n in range(10**5)]),
        lambda state: state["model"].update(path=os.devnull),
        lambda state: state["pushed"]["intake"].update(packets=None),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(saved, change):
    edit(saved, change)
    with pytest.raises(InputError):
        Stager.restore(saved)


@pytest.mark.parametrize(
    "trick", ["a huge header", "a bomb", "a bomb that hides its size", "deep JSON"]
)
def test_a_file_cannot_ask_for_memory(trick, tmp_path, monkeypatch):
    monkeypatch.setattr("sleeprt.base.state.MAX_STATE_BYTES", 1 << 20)
    member = io.BytesIO()
    if trick == "a huge header":
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
        )
    else:
        np.save(member, np.array("[" * 200_000) if "JSON" in trick else np.zeros(2_000_000))
    with zipfile.ZipFile(tmp_path / "night", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("facts.npy", member.getvalue())
        if "hides" in trick:
            archive.filelist[0].file_size = 1000
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="damaged"):
            Stager.restore(tmp_path / "night")
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()
