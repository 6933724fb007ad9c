"""Whatever is done to a valid file, each of our parsers gives samples or an InputError, soon and in
little memory.
"""

import contextlib
import io
import time
import tracemalloc
import zipfile

import edfio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_files import (
    arrivals_s,
    brainflow,
    emotibit,
    emotibit_card,
    joined,
    mind_monitor,
    noise,
    openbci,
    wall_clock,
)
from sleeprt import InputError
from sleeprt.channels.leads import is_readable
from sleeprt.sources import Block, group_by_rate, open_recording

N_ROWS = 40
TIMES_S = arrivals_s(N_ROWS, 250, 2)
WAVE = noise(N_ROWS, 1)[:, 0]
SPLICES = [
    *(bytes([byte]) for byte in b'09-+.,;:\t\n\r "#%e\0\x14\x15\xff'),
    *(
        b"",
        b"nan",
        b"inf",
        b"1e308",
        b"-1e308",
        b"1e-320",
        b"99999999",
        b"9" * 400,
        b"9" * 30_000 + b"x",
        b"EDF+D",
        b"\xff\xfe",
        "²٣".encode(),
    ),
    *(
        b"PI",
        b"0001-01-01 00:00:00",
        b"9999-12-31 23:59:59",
        b"99:99:99",
        b"00:00.0",
        b"1767657598",
    ),
]


def as_bytes(recording):
    recording.write(buffer := io.BytesIO())
    return buffer.getvalue()


def edf(**options):
    signals = [edfio.EdfSignal(noise(150, 1)[:, 0], 50, label=label) for label in ("C4", "M1")]
    return as_bytes(edfio.Edf(signals, **options))


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("BVP.csv"), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def timed(title, cell):
    return title + "".join(joined(cell(at / 64), value) for at, value in enumerate(WAVE))


EMPATICA = joined(1767657598.0, 64.0, *WAVE, separator="\n")
VALID = {
    "EDF": edf(),
    "EDF+D": edf(annotations=[edfio.EdfAnnotation(1, None, "x")]).replace(b"EDF+C", b"EDF+D"),
    "our own EDF": edf(recording=edfio.Recording(equipment_code="sleeprt"), annotations=[]),
    "BDF": as_bytes(edfio.Bdf([edfio.BdfSignal(noise(150, 1)[:, 0], 50, label="C4")])),
    "seconds": timed("time,ppg\n", str),
    "date-times": timed("when,ppg\n", wall_clock),
    "zoned": timed("when,ppg\n", lambda t: f"05/13/2026 {wall_clock(t)[11:]}+01:00"),
    "Empatica": EMPATICA,
    "zip": zipped(EMPATICA),
    "Mind Monitor": mind_monitor(noise(N_ROWS, 4), TIMES_S),
    "OpenBCI 4": openbci(noise(N_ROWS, 4), TIMES_S, 250, 4),
    "OpenBCI 6": openbci(noise(N_ROWS, 4), TIMES_S, 250, 6),
    "BrainFlow": brainflow(noise(N_ROWS, 4), TIMES_S, 6),
    "EmotiBit": emotibit(WAVE),
    "EmotiBit's card": emotibit_card(noise(N_ROWS, 3)),
}
# Half of the changes fall in the first lines, where the headers are.
CHANGES = st.lists(
    st.tuples(
        st.integers(0, 800) | st.integers(0, 8000),
        st.sampled_from([None, 0, 1, 8, 60, 9999]),
        st.sampled_from(SPLICES),
    ),
    min_size=1,
    max_size=4,
)


def mutated(content, changes):
    for at, n_removed, splice in changes:
        at %= len(content) + 1
        content = (
            content[:at]
            + splice
            + content[at + (len(splice) if n_removed is None else n_removed) :]
        )
    return content


def count_samples(path):
    source = open_recording(path)
    groups = group_by_rate(
        source.channels, (at for at, c in enumerate(source.channels) if is_readable(c, "ppg"))
    )
    return sum(
        event.samples.size
        for event in (source.events(groups) if groups else ())
        if isinstance(event, Block)
    )


def content_of(kind):
    return VALID[kind] if isinstance(VALID[kind], bytes) else VALID[kind].encode()


@pytest.mark.parametrize("kind", VALID)
def test_the_files_are_valid_to_begin_with(tmp_path, kind):
    (tmp_path / "night").write_bytes(content_of(kind))
    assert count_samples(tmp_path / "night") >= N_ROWS


@pytest.mark.parametrize("kind", VALID)
@settings(max_examples=60)
@given(changes=CHANGES)
def test_a_mutated_file_is_read_or_refused_quickly_and_in_bounded_memory(tmp_path, kind, changes):
    content = mutated(content_of(kind), changes)
    (tmp_path / "night").write_bytes(content)
    began_s = time.process_time()
    tracemalloc.start()
    try:
        with contextlib.suppress(InputError):
            assert count_samples(tmp_path / "night") <= len(content)
        assert tracemalloc.get_traced_memory()[1] < 16 << 20
    finally:
        tracemalloc.stop()
    assert time.process_time() - began_s < 3
