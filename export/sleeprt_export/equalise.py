"""Give the channels of a residual stream the same RMS, without changing what the network computes.

An activation has one int8 step for all its channels. The batch norms that read a residual stream
magnify its quiet channels, and their rounding with them. So each channel is scaled where it is
written, and back where it is read.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import onnx

from sleeprt.base import Floats
from sleeprt_export.graph import constants, observe

_PASSING = ("Add", "MaxPool")


def _streams(graph: onnx.GraphProto) -> list[set[str]]:
    """The sets of tensors that sums and max pools join."""
    streams: list[set[str]] = []
    for node in graph.node:
        if node.op_type in _PASSING:
            joined = {*node.input, *node.output}
            joined = joined.union(*(stream for stream in streams if stream & joined))
            streams = [*(stream for stream in streams if not stream & joined), joined]
    return streams


def equalise_streams(model: onnx.ModelProto, feeds: Sequence[Mapping[str, Floats]]) -> None:
    graph, stored = model.graph, constants(model.graph)
    others = [node for node in graph.node if node.op_type not in _PASSING]
    for stream in _streams(graph):
        writers = [node for node in others if node.output[0] in stream]
        readers = [node for node in others if set(node.input) & stream]
        convolutions_only = writers and all(node.op_type == "Conv" for node in writers + readers)
        if (
            not convolutions_only
            or stream & set(stored)
            or any(stored[n.input[1]].shape[1] > 1 for n in readers)
        ):
            continue
        read = sorted({node.input[0] for node in readers})
        run = observe(model, read)
        squares = [
            [np.mean(found[name] ** 2, axis=(0, 2, 3)) for name in read]
            for found in map(run, feeds)
        ]
        rms = np.sqrt(np.mean(squares, axis=0).max(axis=0) + 1e-12, dtype=np.float32)
        for name in (name for node in writers for name in node.input[1:]):
            stored[name] = (stored[name].T / rms).T
        for node in readers:
            stored[node.input[1]] = (stored[node.input[1]].T * rms).T
    for tensor in graph.initializer:
        tensor.CopyFrom(onnx.numpy_helper.from_array(stored[tensor.name], tensor.name))
