"""ONNX Runtime: one thread, and no spinning between epochs."""

from functools import cache
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.models.backend import Answers, Runner
from sleeprt.models.onnx_file import LEAN_KEY, card_in, carried_model, damaged

ZERO_POINT = "sleeprt.zero_point"
RELU_ZERO_POINT = "sleeprt.relu_zero_point"
_UINT8, _INT8 = 2, 3


def _scalar(name: str, data_type: int, value: int) -> bytes:
    """A one-byte tensor as an ONNX file holds it."""
    return bytes([0x10, data_type, 0x42, len(name), *name.encode(), 0x4A, 1, value])


def _for_cpu(graph: bytes) -> bytes:
    """Int8 graphs are signed with zero point 0, as TensorRT demands, but ONNX Runtime stays in
    integers only for unsigned activations. Two shared zero points switch the graph to the same
    steps, unsigned."""
    for name, unsigned in ((ZERO_POINT, 128), (RELU_ZERO_POINT, 0)):
        graph = graph.replace(_scalar(name, _INT8, 0), _scalar(name, _UINT8, unsigned))
    return graph


def open_session(graph: bytes, origin: str, *, cuda: bool = False) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.log_severity_level = 4
    providers = ["CUDAExecutionProvider"] * cuda + ["CPUExecutionProvider"]
    no_cuda = InputError(
        "ONNX Runtime cannot use CUDA here. Use the backend cpu, or install only its GPU build: "
        "pip uninstall onnxruntime onnxruntime-gpu, then pip install onnxruntime-gpu."
    )
    if providers[0] not in onnxruntime.get_available_providers():
        raise no_cuda
    try:
        session = onnxruntime.InferenceSession(
            graph if cuda else _for_cpu(graph), options, providers
        )
    except Exception as error:  # its errors share no narrower base
        raise damaged(origin) from error
    if providers[0] not in session.get_providers():
        raise no_cuda
    return session


class OrtBackend:
    def __init__(self, graph: bytes, origin: str, *, cuda: bool = False) -> None:
        self.name = "cuda" if cuda else "cpu"
        self.card = card_in(graph, origin)

        try:
            lean = carried_model(graph, LEAN_KEY)
        except ValueError as error:
            raise damaged(origin) from error
        self._open_whole = cache(lambda: open_session(graph, origin, cuda=cuda))
        self._lean = lean and open_session(lean, origin, cuda=cuda)
        if not self._lean:
            self._open_whole()  # so that a damaged file is refused now

    def new_runner(self, *, main_role_only: bool = False, lookahead: int | None = None) -> Runner:
        n_answers = min((lookahead or 0) + 1, self.card.answers)
        alone = main_role_only or len(self.card.conditioning.roles) == 1
        if (
            self._lean
            and alone
            and lookahead is not None
            and self._lean.get_outputs()[0].shape[1] >= n_answers
        ):
            return _OrtRunner(self._lean, self.card.state_size, n_roles=1)
        return _OrtRunner(self._open_whole(), self.card.state_size)


class _OrtRunner:
    def __init__(self, session: Any, state_size: int, n_roles: int | None = None) -> None:
        self._session, self._roles = session, (None, slice(n_roles))
        self._outputs = [tensor.name for tensor in session.get_outputs()]
        self._state: Floats = np.zeros((1, state_size), np.float32)

    def step(self, signal: Floats, present: Floats) -> Answers:
        feed = {
            "signal": signal[self._roles],
            "present": present[self._roles],
            "state": self._state,
        }
        probabilities, self._state, *votes = self._session.run(self._outputs, feed)
        return Answers(probabilities[0], votes[0][0] if votes else None)

    def read_state(self) -> Floats:
        state: Floats = self._state[0].copy()
        return state

    def write_state(self, state: Floats) -> None:
        self._state = state.astype(np.float32)[None]
