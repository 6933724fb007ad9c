import os
import platform
import subprocess
import sys
from importlib import metadata

import click
import numpy as np

import sleeprt
from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError, printable
from sleeprt.models.loading import BUNDLED_NAMES, Model, load_model, tensorrt_obstacle
from sleeprt.sleep.results import Epoch
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.staging.events import of_type
from sleeprt.staging.timing import probe_pipeline

_PACKAGES = (
    "numpy",
    "pylsl",
    "edfio",
    "pyxdf",
    "torch",
    "onnx",
    "matplotlib",
    "uvicorn",
    "mne",
    "brainflow",
    "cuda-bindings",
)
_PROBE = """
import sys
sys.path[:] = sys.argv[1:]  # -c would look in the current folder first
import onnxruntime
print(f"{onnxruntime.__version__}; providers: {', '.join(onnxruntime.get_available_providers())}")
"""
LARGEST_DIFFERENCE = 0.05  # in any probability; int8 kernels round differently


@click.command()
def doctor() -> int:
    """Check this installation: versions, liblsl, providers and models.

    On a GPU it also builds each bundled model's engine and compares it with ONNX Runtime. It sends
    nothing on the network. The exit code is 1 if anything is wrong.

    \b
    Example:
      sleeprt doctor
    """

    def say(title: str, text: str) -> None:
        click.echo(f"{title:15}{printable(text)}")

    say("sleeprt", sleeprt.__version__)
    say("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in _PACKAGES:
        say(
            package,
            next(
                (found.version for found in metadata.distributions(name=package)), "not installed"
            ),
        )
    has_ort, finding = _probe_onnx_runtime()
    say("onnxruntime", finding)
    healthy = has_ort
    try:
        version = "{}.{}".format(*divmod(load_pylsl().library_version(), 100))
        say(
            "liblsl",
            f"{version}; LSLAPICFG is "
            f"{os.environ.get('LSLAPICFG') or 'unset, so discovery reaches the whole site'}",
        )
    except InputError as error:
        healthy = False
        say("liblsl", f"FAILED: {error}")
    obstacle = tensorrt_obstacle()
    if not obstacle:
        from sleeprt.models import trt
    say("tensorrt", obstacle or "{tensorrt} on {gpu}".format(**trt.platform()))
    for name in BUNDLED_NAMES if has_ort or not obstacle else ():
        try:
            if not has_ort:
                _answers(load_model(name, backend="tensorrt"))
                say(name, "runs on TensorRT, with nothing to compare it with")
                continue
            expected, finding = _answers(load_model(name, backend="cpu")), "runs on the CPU"
            if not obstacle:
                difference = float(
                    np.abs(expected - _answers(load_model(name, backend="tensorrt"))).max()
                )
                finding = f"TensorRT differs from ONNX Runtime by at most {difference:.5f}"
                if not difference <= LARGEST_DIFFERENCE:
                    raise RuntimeError(f"{finding}. Use --backend cpu.")
        except (InputError, RuntimeError) as error:
            healthy, finding = False, f"FAILED: {error}"
        say(name, finding)
    return 0 if healthy else 1


def _probe_onnx_runtime() -> tuple[bool, str]:
    """In a process of its own: on a CPU that it cannot identify, importing it can abort the
    process.
    """
    for_cpu, for_gpu = (
        {str(found.locate_file("")) for found in metadata.distributions(name=name)}
        for name in ("onnxruntime", "onnxruntime-gpu")
    )
    if for_cpu & for_gpu:  # one in the system and one in an environment do no harm
        return (
            False,
            "FAILED: onnxruntime and onnxruntime-gpu share a folder. "
            "Uninstall both, then install one.",
        )
    command = [sys.executable, "-c", _PROBE, *sys.path]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        cause = "".join(done.stderr.strip().splitlines()[-1:]) or f"exit code {done.returncode}"
        return (
            False,
            f"FAILED on import ({cause}). Install another version of it, or use a .trt model.",
        )
    return True, done.stdout.strip()


def _answers(model: Model) -> Floats:
    pipeline, blocks = probe_pipeline(model)
    results = [
        epoch
        for block in blocks * 3
        for step in pipeline.feed(block)
        for epoch in of_type(Epoch, step.events)
    ]
    if not all(epoch.probabilities for epoch in results):
        raise RuntimeError(f"it gave no stage ({results[-1].reason})")
    return np.array([list((epoch.probabilities or {}).values()) for epoch in results])
