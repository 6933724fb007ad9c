"""Half precision for the learned layers.

Inputs, outputs and the spectrogram stay in float32, and so do GRUs, whose state accumulates
rounding errors all night.
"""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from sleeprt_export.graph import constants, copy_of, replace_nodes

_WEIGHTED = ("Conv", "Gemm", "MatMul", "BatchNormalization")
_FOLLOWING = ("Relu", "MaxPool", "AveragePool", "Add", "Tanh")


def is_front_end(node: onnx.NodeProto) -> bool:
    """Band powers span more decades than half precision or int8 can hold."""
    return "/spectrogram" in node.name


def to_half(traced: onnx.ModelProto) -> onnx.ModelProto:
    model = copy_of(traced)
    graph, stored = model.graph, constants(model.graph)
    nodes: list[onnx.NodeProto] = []
    halves: dict[str, str] = {}  # a tensor's half-precision twin
    only_half: set[str] = set()

    def half(name: str) -> str:
        if name not in halves:
            halves[name] = f"{name}.half"
            if name in stored:
                graph.initializer.append(
                    numpy_helper.from_array(stored[name].astype(np.float16), halves[name])
                )
            else:
                nodes.append(
                    helper.make_node("Cast", [name], [halves[name]], to=TensorProto.FLOAT16)
                )
        return halves[name]

    def restore(name: str) -> None:
        if name in only_half:
            only_half.remove(name)
            nodes.append(helper.make_node("Cast", [halves[name]], [name], to=TensorProto.FLOAT))

    for node in graph.node:
        follows = node.op_type in _FOLLOWING and any(name in only_half for name in node.input)
        if (node.op_type in _WEIGHTED and not is_front_end(node)) or follows:
            node.input[:] = [name and half(name) for name in node.input]
            halves |= {name: f"{name}.half" for name in node.output}
            only_half.update(node.output)
            node.output[:] = [name and halves[name] for name in node.output]
        else:
            for name in node.input:
                restore(name)
        nodes.append(node)
    for output in graph.output:
        restore(output.name)
    replace_nodes(graph, nodes)
    return model
