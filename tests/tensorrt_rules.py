"""What TensorRT 10.3's ONNX parser takes, from its list of supported operators and its rules for
Q/DQ.
"""

import numpy as np
import onnx

OPERATORS = {
    *[
        "Abs",
        "Add",
        "AveragePool",
        "BatchNormalization",
        "Cast",
        "Clip",
        "Concat",
        "ConstantOfShape",
        "Conv",
        "DequantizeLinear",
        "Div",
        "Equal",
        "Exp",
    ],
    *[
        "Expand",
        "Flatten",
        "GRU",
        "Gather",
        "Gemm",
        "GlobalAveragePool",
        "Identity",
        "Log",
        "MatMul",
        "MaxPool",
        "Mul",
        "Neg",
        "Pad",
        "QuantizeLinear",
    ],
    *[
        "ReduceMax",
        "ReduceMean",
        "ReduceSum",
        "Relu",
        "Reshape",
        "Shape",
        "Slice",
        "Softmax",
        "Split",
        "Sqrt",
        "Squeeze",
        "Sub",
        "Tanh",
        "Transpose",
        "Unsqueeze",
    ],
}


def objections(model):
    graph = model.graph
    stored = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    makers = {name: node for node in graph.node for name in node.output}
    found = [
        f"opset {o.domain}:{o.version}"
        for o in model.opset_import
        if o.domain or not 9 <= o.version <= 20
    ]
    found += [f"{name} is double" for name, values in stored.items() if values.dtype == np.float64]
    for tensor in (*graph.input, *graph.output):
        if not all(size.dim_value for size in tensor.type.tensor_type.shape.dim[1:]):
            found.append(f"{tensor.name} is not static")
    for node in graph.node:
        if node.op_type not in OPERATORS:
            found.append(f"operator {node.op_type}")
        if node.op_type == "GRU" and any(
            stored.get(name, np.zeros(1, int)).dtype.kind != "f" for name in node.input[1:3]
        ):
            found.append("a GRU without constant float weights")
        if node.op_type == "QuantizeLinear" and {
            n.op_type for n in graph.node if node.output[0] in n.input
        } != {"DequantizeLinear"}:
            found.append("an int8 tensor that is not dequantised at once")
        if node.op_type in ("QuantizeLinear", "DequantizeLinear"):
            scale, zero_point = stored[node.input[1]], stored[node.input[2]]
            if zero_point.dtype != np.int8 or zero_point.any() or not (scale > 0).all():
                found.append("Q/DQ that is not symmetric int8")
            if scale.size > 1 and (
                node.input[0] in makers or [a.i for a in node.attribute if a.name == "axis"] != [0]
            ):
                found.append("per-channel Q/DQ on anything but a weight's outputs")
    return found
