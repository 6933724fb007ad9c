"""Compare an exported graph with the float network over whole nights, each carrying
its own state.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from sleeprt.base import Floats
from sleeprt.models import OrtBackend
from sleeprt_export.nights import Conditioned
from sleeprt_train.networks.base import Network

LEAST_AGREEMENT = {"fp32": 0.999, "fp16": 0.99, "int8": 0.97}
TIE = 1e-4


@dataclass(frozen=True)
class Parity:
    epochs: int
    agreement: float  # the share of answers, first and revised, with the float network's stage
    largest_difference: float  # in any probability
    epoch_ms: float
    float_epoch_ms: float


def float_steps(network: Network, night: Conditioned) -> Iterator[tuple[dict[str, Floats], Floats]]:
    """Each epoch's inputs, state included, and the network's probabilities."""
    state = torch.zeros(1, network.state_size)
    for signal, present in zip(night.signal[:, None], night.present[:, None], strict=True):
        feed = {"signal": signal, "present": present, "state": state.numpy()}
        with torch.no_grad():
            probabilities, state, *_ = network.step(
                torch.from_numpy(signal), torch.from_numpy(present), state
            )
        yield feed, probabilities[0].numpy()


def _epoch_ms(backend: OrtBackend, night: Conditioned) -> float:
    runner, times_s = backend.new_runner(), []
    for signal, present in zip(night.signal[:60], night.present, strict=False):
        began_s = time.perf_counter()
        runner.step(signal, present)
        times_s.append(time.perf_counter() - began_s)
    return 1000 * float(np.median(times_s))


def check_parity(
    network: Network, exported: OrtBackend, in_float: OrtBackend, nights: Sequence[Conditioned]
) -> Parity:
    expected, found = [], []
    for night in nights:
        whole, usable = exported.new_runner(), night.present.sum(axis=1)
        lean = (
            None
            if night.present[:, 1:].any()
            else exported.new_runner(main_role_only=True, lookahead=0)
        )
        for index, (feed, probabilities) in enumerate(float_steps(network, night)):
            ages = [age for age in range(min(index + 1, len(probabilities))) if usable[index - age]]
            expected.append(probabilities[ages])
            answers = whole.step(feed["signal"][0], feed["present"][0]).probabilities
            if lean and network.has_lean_step:
                answers[0] = lean.step(feed["signal"][0], feed["present"][0]).probabilities[0]
            found.append(answers[ages])
    wanted, given = np.concatenate(expected), np.concatenate(found)
    chosen = wanted[np.arange(len(wanted)), given.argmax(axis=1)]
    agreement = float(
        np.mean((chosen >= wanted.max(axis=1) - TIE) & np.isfinite(given).all(axis=1))
    )
    speeds_ms = _epoch_ms(exported, nights[0]), _epoch_ms(in_float, nights[0])
    return Parity(len(expected), agreement, float(np.abs(wanted - given).max()), *speeds_ms)
