"""A command in its own process, forked from one with the libraries loaded.

Loading takes longer than most tests.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from subprocess import CompletedProcess

from sleeprt.cli import main

STREAMS = {1: "stdout", 2: "stderr"}
PRELOADED = [
    "torch._dynamo",
    "torch.onnx",
    "torch.utils.tensorboard",
    "scipy.signal",
]  # one that is missing is skipped
PRELOADED += [
    "onnxruntime",
    "matplotlib.figure",
    "edfio",
    "rich.console",
    "sleeprt.cli",
    "sleeprt.session",
]


def _command(arguments, environment, folder):
    for descriptor, name in STREAMS.items():
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT), descriptor)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments
    main()


def run_forked(arguments, timeout_s):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    with tempfile.TemporaryDirectory() as folder:
        process = context.Process(target=_command, args=(arguments, dict(os.environ), Path(folder)))
        process.start()
        process.join(timeout_s)
        process.kill()
        return CompletedProcess(
            arguments, process.exitcode, *(Path(folder, n).read_text() for n in STREAMS.values())
        )
