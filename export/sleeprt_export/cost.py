"""The multiply-adds and memory that one epoch needs, counted from the graph."""

import math
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from sleeprt_export.graph import constants, observe


def count_cost(model: onnx.ModelProto, traced: onnx.ModelProto) -> dict[str, int]:
    """`traced` is the float graph that `model` was made from.

    The peak is of the tensors alive at once when the nodes run in order. A tensor that is only
    dequantised for a layer, or waits to be quantised, counts as int8, as it does once a runtime has
    fused the two.
    """
    return {
        "multiply_adds": _multiply_adds(traced),
        "weight_bytes": sum(array.nbytes for array in constants(model.graph).values()),
        "peak_activation_bytes": _peak_bytes(model),
    }


def _tensors(model: onnx.ModelProto) -> dict[str, NDArray[Any]]:
    feed = {
        tensor.name: np.ones(
            [size.dim_value or 1 for size in tensor.type.tensor_type.shape.dim], np.float32
        )
        for tensor in model.graph.input
    }
    return observe(model, [name for node in model.graph.node for name in node.output if name])(feed)


def _multiply_adds(model: onnx.ModelProto) -> int:
    tensors = _tensors(model) | constants(model.graph)
    total = 0
    for node in model.graph.node:
        if node.op_type in ("Conv", "MatMul", "Gemm", "GRU"):
            given, weights, result = (
                tensors[node.input[0]],
                tensors[node.input[1]],
                tensors[node.output[0]],
            )
            if node.op_type == "GRU":
                total += len(given) * (weights.size + tensors[node.input[2]].size)
            else:
                total += result.size * (
                    math.prod(weights.shape[1:]) if node.op_type == "Conv" else given.shape[-1]
                )
    return total


def _peak_bytes(model: onnx.ModelProto) -> int:
    nodes, stored = list(model.graph.node), set(constants(model.graph))
    sizes = {name: array.nbytes for name, array in _tensors(model).items()}
    for node in reversed(nodes):
        if node.op_type == "DequantizeLinear":
            sizes[node.output[0]] = 0 if node.input[0] in stored else sizes[node.input[0]]
        elif node.op_type == "QuantizeLinear" or (
            node.op_type == "Relu" and not sizes[node.output[0]]
        ):
            sizes[node.input[0]] = 0
    last_read = {name: at for at, node in enumerate(nodes) for name in node.input}
    last_read |= {output.name: len(nodes) for output in model.graph.output}
    alive, peak = {tensor.name for tensor in model.graph.input}, 0
    for at, node in enumerate(nodes):
        alive |= set(filter(None, node.output))
        peak = max(peak, sum(sizes[name] for name in alive))
        alive = {name for name in alive if last_read.get(name, 0) > at}
    return peak
