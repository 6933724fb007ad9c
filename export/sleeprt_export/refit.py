"""Refit the dense output layers, to compensate for the quantisation error of the layers before
them.

Clipped peaks, and noise that passes a ReLU, shift the features in ways that the features themselves
partly predict.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import onnx
from onnx import numpy_helper

from sleeprt.base import Floats
from sleeprt_export.graph import constants, observe

Feeds = Sequence[Mapping[str, Floats]]
_PRIOR_EPOCHS = (
    40  # the trained weights count as this many, so that a short calibration moves them little
)


def _output_layers(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    logits = {node.input[0] for node in graph.node if node.op_type == "Softmax"}
    return [node for node in graph.node if node.op_type == "Gemm" and node.output[0] in logits]


def _collected(model: onnx.ModelProto, names: Sequence[str], feeds: Feeds) -> dict[str, Floats]:
    found = list(map(observe(model, names), feeds)) if names else []
    return {name: np.concatenate([each[name] for each in found]) for name in names}


def output_logits(model: onnx.ModelProto, feeds: Feeds) -> dict[str, Floats]:
    return _collected(model, [node.output[0] for node in _output_layers(model.graph)], feeds)


def refit_output(model: onnx.ModelProto, exact_logits: Mapping[str, Floats], feeds: Feeds) -> None:
    """A ridge regression of each logit's error on the rounded features."""
    for node in _output_layers(model.graph):
        features, logits = _collected(model, [node.input[0], node.output[0]], feeds).values()
        errors, centre = (
            exact_logits[node.output[0]] - logits,
            features.mean(axis=0, dtype=np.float64),
        )
        centred = features - centre
        prior = (_PRIOR_EPOCHS * np.mean(centred**2) + 1e-6) * np.eye(len(centre))
        slopes = np.linalg.solve(centred.T @ centred + prior, centred.T @ errors)
        stored = constants(model.graph)
        changes = {node.input[1]: slopes.T, node.input[2]: errors.mean(axis=0) - centre @ slopes}
        for tensor in (tensor for tensor in model.graph.initializer if tensor.name in changes):
            changed = (stored[tensor.name] + changes[tensor.name]).astype(np.float32)
            tensor.CopyFrom(numpy_helper.from_array(changed, tensor.name))
