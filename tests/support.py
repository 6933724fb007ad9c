"""What several test files share."""

import json
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import edfio
import numpy as np
import pytest

import sleeprt
from sleeprt.models.loading import BUNDLED
from sleeprt.nights.replays import stage_recording
from sleeprt.staging.request import Request
from support_forked import run_forked

ROOT = Path(__file__).parent.parent
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
COMMAND = [sys.executable, "-m", "sleeprt"]
FORKED = ("train", "tune", "export", "stream", "score", "evaluate", "report", "simulate")


def slow(*values):
    """A case that `make test` leaves to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def run(*arguments, code=0, **options):
    if arguments[0] in FORKED and not options:
        done = run_forked(list(map(str, arguments)), timeout_s=400)
    else:
        done = subprocess.run(
            [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
        )
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def refusal(*arguments, **options):
    done = run(*arguments, code=2, **options)
    assert done.stdout == ""
    assert done.stderr.lower().count("error:") == 1, done.stderr
    return done.stderr


@contextmanager
def started(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def lines_of(text):
    return [json.loads(line) for line in text.splitlines()]


def stream(source, *flags):
    return lines_of(run("stream", "--source", source, "--format", "jsonl", *flags).stdout)


def replayed(path, **request):
    return stage_recording(str(path), Request(**request)).results


def staged(samples, rate_hz=128, channels=("C4-M1",), model="auto", timestamps=None, **options):
    stager = sleeprt.Stager(model, channels=channels, rate_hz=rate_hz, **options)
    return stager.push(samples, timestamps) + stager.flush()


def stages(results):
    return [result["stage"] if isinstance(result, dict) else result.stage for result in results]


def answers(results):
    """Everything but the latency."""
    return [
        (e.index, e.onset_s, e.stage, e.probabilities, e.final, e.quality, e.interim)
        for e in results
    ]


def agreement(first, second):
    return np.mean([a == b for a, b in zip(stages(first), stages(second), strict=True)])


def write_edf(path, signals, **options):
    """`signals` holds (label, samples, rate_hz), and maybe a unit."""
    made = [
        edfio.EdfSignal(
            np.asarray(samples, float), rate_hz, label=label, physical_dimension="".join(unit)
        )
        for label, samples, rate_hz, *unit in signals
    ]
    edfio.Edf(made, **options).write(path)
    return path


def unique_name():
    return f"test-{uuid.uuid4().hex[:10]}"


def wait_until(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "waited too long"
        time.sleep(0.02)
    return value


def c_library(folder, name, rate_hz, weight_bits=8):
    from sleeprt_export.c.folder import library_files, write_library

    write_library(
        library_files((BUNDLED / f"{name}.onnx").read_bytes(), name, rate_hz, weight_bits), folder
    )
    return folder
