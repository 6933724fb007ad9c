"""A command in a process of its own, forked from one that has PyTorch loaded. Loading takes longer than most tests."""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from subprocess import CompletedProcess

from sleeprt.cli import main

STREAMS = {1: "stdout", 2: "stderr"}


def _command(arguments, environment, folder):
    for descriptor, name in STREAMS.items():
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT), descriptor)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments
    main()


def run_forked(arguments, timeout_s):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", "torch.onnx", "torch.utils.tensorboard", "scipy.signal"])
    with tempfile.TemporaryDirectory() as folder:
        process = context.Process(target=_command, args=(arguments, dict(os.environ), Path(folder)))
        process.start()
        process.join(timeout_s)
        process.kill()
        return CompletedProcess(arguments, process.exitcode, *(Path(folder, n).read_text() for n in STREAMS.values()))
