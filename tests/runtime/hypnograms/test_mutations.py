"""However a valid file is corrupted, its reader gives stages or a refusal, soon and in little
memory.
"""

import random
import re
import time
import tracemalloc

import pytest

from hypnogram_files import FILES, START, epochs, write_annotations
from sleeprt import InputError
from sleeprt.hypnograms import find_pairs, parse_coding, read_hypnogram

N_MUTANTS = 40
PIECES = [
    *(bytes([byte]) for byte in b'\0\x14\xff\n\t ,;"#*-.:<>[]{}'),
    *b"0 -1 1e999 1e-300 nan null 2600000 99:99:99 31/02/0000 NREM Movement Stage [s] "
    b"&amp;".split(),
    b"",
    b"9" * 5000,
    b"a " * 5000,
    b"," * 5000,
    b"[" * 5000,
]


def mutant(content, rng):
    for _ in range(rng.randint(1, 3)):
        parts = re.split(rng.choice([rb"(\n)", rb"([^\w.])"]), content)
        at, other = rng.randrange(len(parts)), rng.randrange(len(parts))
        change = rng.randrange(6)
        if change == 0:
            parts = parts[: at + 1]
        elif change == 1:
            parts[at], parts[other] = parts[other], parts[at]
        elif change == 2:
            parts[at] += rng.choice(PIECES)
        else:
            parts[at] = rng.choice(PIECES)
        content = b"".join(parts)
    return content


def read_whole(path):
    hypnogram = read_hypnogram(path, parse_coding("aasm"))
    assert set(hypnogram.epoch_names(START)) <= {
        None,
        "W",
        "N1",
        "N2",
        "N3",
        "REM",
        "LIGHT",
        "DEEP",
        "NREM",
    }
    hypnogram.doubt_about_length(20, START)


@pytest.mark.parametrize("name", [*FILES, "annotations.edf", "manifest.csv"])
def test_a_mutated_file_gives_a_result_or_a_refusal_quickly_and_in_bounded_memory(tmp_path, name):
    path, rng = tmp_path / name, random.Random(name)
    if name == "annotations.edf":
        write_annotations(path, epochs("W,N1,N2,N3,R", (200, 5, "Arousal")))
    else:
        path.write_text(
            FILES.get(name, "recording,hypnogram,rate\na.edf,a.txt,100\nb.edf,b.rml,\n"), "utf-8"
        )
    valid, read = path.read_bytes(), find_pairs if name == "manifest.csv" else read_whole
    n_refused = 0
    for _ in range(N_MUTANTS):
        path.write_bytes(mutant(valid, rng))
        began_s = time.process_time()
        tracemalloc.start()
        try:
            read(path)
        except InputError:
            n_refused += 1
        finally:
            peak_bytes = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert time.process_time() - began_s < 2
        assert peak_bytes < 100 << 20  # reading a document sets aside its limit of 64 MiB
    assert n_refused, "the mutations are too mild to test anything"
