"""Step 5: find, load and run a model."""

from sleeprt.models.backend import INPUTS, OUTPUTS
from sleeprt.models.onnx_file import LEAN_KEY, card_in, carried_model, graph_digest
from sleeprt.models.ort import RELU_ZERO_POINT, ZERO_POINT, OrtBackend, open_session

__all__ = [
    "INPUTS",
    "LEAN_KEY",
    "OUTPUTS",
    "RELU_ZERO_POINT",
    "ZERO_POINT",
    "OrtBackend",
    "card_in",
    "carried_model",
    "graph_digest",
    "open_session",
]
