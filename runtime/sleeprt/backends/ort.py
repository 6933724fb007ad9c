"""ONNX Runtime: one thread, and no spinning between epochs."""

from typing import Any

import numpy as np

from sleeprt.arrays import Floats
from sleeprt.backends import Answers, Runner
from sleeprt.card import METADATA_KEY, Card
from sleeprt.errors import InputError

RELU_ZERO_POINT = "sleeprt.relu_zero_point"
# That tensor as it ends in the file: its name, then one byte of raw data.
_STORED_ZERO_POINT = RELU_ZERO_POINT.encode() + b"\x4a\x01"


def _for_cpu(graph: bytes) -> bytes:
    """Int8 graphs have every zero point at 0, as TensorRT demands. After a ReLU, -128 gives the same steps,
    and only then does ONNX Runtime fuse the ReLU and stay in integers."""
    return graph.replace(_STORED_ZERO_POINT + b"\x00", _STORED_ZERO_POINT + b"\x80")


def open_session(graph: bytes, origin: str, *, cuda: bool = False) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.log_severity_level = 4
    providers = ["CUDAExecutionProvider"] * cuda + ["CPUExecutionProvider"]
    no_cuda = InputError("ONNX Runtime cannot use CUDA here. Install onnxruntime-gpu, or use --backend cpu.")
    if providers[0] not in onnxruntime.get_available_providers():
        raise no_cuda
    try:
        session = onnxruntime.InferenceSession(graph if cuda else _for_cpu(graph), options, providers)
    except Exception as error:  # its errors share no narrower base
        raise InputError(
            f"{origin} is damaged or is not an ONNX model. Export it again, or reinstall."
        ) from error
    if providers[0] not in session.get_providers():
        raise no_cuda
    return session


class OrtBackend:
    def __init__(self, graph: bytes, origin: str, *, cuda: bool = False) -> None:
        self.name = "cuda" if cuda else "cpu"
        self._session = open_session(graph, origin, cuda=cuda)
        text = self._session.get_modelmeta().custom_metadata_map.get(METADATA_KEY)
        if text is None:
            raise InputError(f"{origin} has no sleeprt card. Make the model with `sleeprt export`.")
        self.card = Card.from_json(text, origin)

    def new_runner(self) -> Runner:
        return _OrtRunner(self._session, self.card.state_size)


class _OrtRunner:
    def __init__(self, session: Any, state_size: int) -> None:
        self._session = session
        self._outputs = [tensor.name for tensor in session.get_outputs()]
        self._state: Floats = np.zeros((1, state_size), np.float32)

    def step(self, signal: Floats, present: Floats, *, remember: bool = True) -> Answers:
        feed = {"signal": signal[None], "present": present[None], "state": self._state}
        probabilities, state, *votes = self._session.run(self._outputs, feed)
        if remember:
            self._state = state
        return Answers(probabilities[0], votes[0][0] if votes else None)

    def read_state(self) -> Floats:
        return self._state[0].copy()

    def write_state(self, state: Floats) -> None:
        self._state = state.astype(np.float32)[None]
