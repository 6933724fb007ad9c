"""Time one model in this process.

`sleeprt bench` starts a fresh one for each, so that memory and start-up are true.
"""

import json
import sys
import time
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import TRACE_HZ
from sleeprt.models.loading import Model, backend_of, card_of, load_model
from sleeprt.sleep.kinds import ACTIVITY, BEATS, KINDS, kind_of
from sleeprt.sources.source import Block, Channel
from sleeprt.staging.events import Signal, of_type
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import STEP_NAMES, Pipeline
from sleeprt.staging.request import Settings

NIGHT_EPOCHS = 960
_SLOW_KINDS = {"heart": BEATS.name, "motion": ACTIVITY.name}


def probe_pipeline(model: Model, n_roles: int | None = None) -> tuple[Pipeline, list[Block]]:
    """A pipeline on the model's first roles, and a few epochs of made-up signal, which is nobody's
    sleep.
    """
    roles = card_of(model).conditioning.roles[:n_roles]
    is_pulse = KINDS[kind_of(roles[0])].check == "pulse"
    is_of_heart = card_of(model).is_of_heart
    rate_hz = int(TRACE_HZ) if is_of_heart else 64 if is_pulse else 256
    kinds = [_SLOW_KINDS.get(role, "") for role in roles]
    channels = [Channel(role, rate_hz, kind=kind) for role, kind in zip(roles, kinds, strict=True)]
    choice = Chooser(
        model, {kind or role: role for role, kind in zip(roles, kinds, strict=True)}
    ).choose(channels)
    rng = np.random.default_rng(0)

    def epoch() -> Floats:
        n_samples = 30 * rate_hz
        noise = rng.normal(size=(n_samples, len(roles)))
        # A heart must vary, and an EEG wax and wane, or each is rightly refused as a test signal.
        if is_pulse:
            rhythm = np.exp(np.sin(np.cumsum(rng.normal(0.11, 0.02, n_samples))))
        else:
            rhythm = np.sin(np.cumsum(rng.normal(0.25, 0.1, n_samples))) * rng.uniform(
                0, 1, 30
            ).repeat(rate_hz)
        signal: Floats = 30 * rhythm[:, None] + noise.cumsum(axis=0) + noise
        for column, kind in zip(signal.T, kinds, strict=True):
            if kind == BEATS.name:
                column[:] = rng.normal(1000, 30, 30).repeat(rate_hz)
            elif kind:
                column[:] = rng.choice((0, 0, 2)) / rate_hz
        return signal

    blocks = [Block(tuple(range(len(roles))), epoch()) for _ in range(8)]
    return Pipeline(choice, channels, Settings()), blocks


def peak_memory_mib() -> float | None:
    try:
        with open("/proc/self/status") as status:  # noqa: PTH123
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except OSError:
        return None


def measure(name: str, backend: str, n_epochs: int, launched_s: float) -> dict[str, Any]:
    model = load_model(name, backend=backend)
    if card_of(model).conditioning.needs_future:
        raise InputError(
            f"{name} needs the whole night, so it has no latency to measure. Leave it out."
        )
    pipeline, blocks = probe_pipeline(model)
    start_up_s = time.time() - launched_s
    times_s = []
    began_cpu_s = time.process_time()
    for index in range(n_epochs):
        block = blocks[index % len(blocks)]
        list(pipeline.feed(Block(block.columns, block.samples[:-1])))
        began_s = time.perf_counter()
        (step,) = pipeline.feed(Block(block.columns, block.samples[-1:]))
        times_s.append((time.perf_counter() - began_s, *of_type(Signal, step.events)[0].spent_s))
    cpu_s = (time.process_time() - began_cpu_s) * NIGHT_EPOCHS / n_epochs
    spread = 1000 * np.percentile(times_s, [50, 99, 100], axis=0).T
    return {
        "model": model.name,
        "precision": card_of(model).precision,
        "backend": backend_of(model).name,
        "epochs": n_epochs,
        "latency_ms": {
            step: dict(zip(("p50", "p99", "max"), row.tolist(), strict=True))
            for step, row in zip(("total", *STEP_NAMES), spread, strict=True)
        },
        "cpu_s_per_night": cpu_s,
        "peak_memory_mib": peak_memory_mib(),
        "start_up_s": start_up_s,
    }


if __name__ == "__main__":
    try:
        print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]), float(sys.argv[4]))))
    except InputError as error:
        print(json.dumps({"error": str(error)}))
