"""A graph in the form that the C compiler takes, and makes fast code of."""

from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from sleeprt_export.graph import constants, copy_of, observe, replace_nodes, shorten_names


def plain_graph(lean: onnx.ModelProto) -> onnx.ModelProto:
    """With constants worked out, padding done once, and every GRU running one way."""
    model = copy_of(lean)
    graph, stored, nodes = model.graph, constants(model.graph), []
    feed = {each.name: np.ones(shape_of(each), np.float32) for each in graph.input}
    example = observe(model, [node.output[0] for node in graph.node])(feed)
    for node in list(graph.node):
        if node.op_type == "Shape" or all(name in stored for name in node.input if name):
            stored[node.output[0]] = example[node.output[0]]
            graph.initializer.append(numpy_helper.from_array(stored[node.output[0]], node.output[0]))
        elif node.op_type == "GRU":
            nodes += _one_way(graph, node, stored, len(example[node.input[0]]))
        elif node.op_type == "Conv":
            nodes += _padded_first(graph, node)
        else:
            nodes.append(node)
    replace_nodes(graph, nodes)
    shorten_names(graph)
    del model.metadata_props[:]
    return model


def shape_of(tensor: onnx.ValueInfoProto) -> list[int]:
    return [dimension.dim_value for dimension in tensor.type.tensor_type.shape.dim]


def _attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def _constant(graph: onnx.GraphProto, values: NDArray[Any]) -> str:
    graph.initializer.append(numpy_helper.from_array(values, f"plain.{len(graph.initializer)}"))
    return str(graph.initializer[-1].name)


def _padded_first(graph: onnx.GraphProto, node: onnx.NodeProto) -> list[onnx.NodeProto]:
    """Otherwise every product is preceded by a test for the edge."""
    attributes = _attributes(node)
    before, after = np.reshape(attributes.pop("pads", (0, 0)), (2, -1)).tolist()
    if not any(before + after):
        return [node]
    widths, padded = _constant(graph, np.array([0, 0, *before, 0, 0, *after])), f"{node.output[0]}.padded"
    return [
        helper.make_node("Pad", [node.input[0], widths], [padded]),
        helper.make_node("Conv", [padded, *node.input[1:]], node.output, **attributes),
    ]


def _one_way(
    graph: onnx.GraphProto, node: onnx.NodeProto, stored: dict[str, NDArray[Any]], n_steps: int
) -> list[onnx.NodeProto]:
    attributes, (steps, *rest), output = _attributes(node), node.input, node.output[0]
    if attributes.pop("direction", b"") != b"bidirectional":
        return [helper.make_node("GRU", node.input, node.output, **attributes)]
    forward, backward = ([name and _constant(graph, stored[name][[way]]) for name in rest] for way in (0, 1))
    last_first = _constant(graph, np.arange(n_steps)[::-1].copy())
    return [
        helper.make_node("GRU", [steps, *forward], [f"{output}.forward"], **attributes),
        helper.make_node("Gather", [steps, last_first], [f"{output}.steps"]),
        helper.make_node("GRU", [f"{output}.steps", *backward], [f"{output}.reversed"], **attributes),
        helper.make_node("Gather", [f"{output}.reversed", last_first], [f"{output}.backward"]),
        helper.make_node("Concat", [f"{output}.forward", f"{output}.backward"], [output], axis=1),
    ]
