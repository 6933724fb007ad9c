"""Static int8 in the Q/DQ form that TensorRT accepts: symmetric, zero point 0, per channel for
weights only.

Convolutions, and the sums and pools between them, are quantised. GRUs and dense layers stay in
floating point. ONNX Runtime's own quantiser leaves pre-activation batch norms and symmetric ReLUs
in float, and the conversions around them cost most of the gain. Here such a batch norm becomes a
depthwise convolution.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from sleeprt.base import Floats, InputError
from sleeprt.models import RELU_ZERO_POINT, ZERO_POINT
from sleeprt_export.equalise import equalise_streams
from sleeprt_export.graph import constants, copy_of, observe, replace_nodes
from sleeprt_export.half import is_front_end
from sleeprt_export.refit import output_logits, refit_output

Feed = Mapping[str, Floats]
_HEADROOMS = (0.6, 0.75, 0.9, 1.1, 1.35)  # times the range that is best for each tensor alone
_SAMPLES_KEPT = 3000  # of each tensor in each epoch


def to_int8(traced: onnx.ModelProto, feeds: Sequence[Feed]) -> onnx.ModelProto:
    if not any(node.op_type == "Conv" for node in traced.graph.node):
        raise InputError(
            "This model has no convolutions, so int8 would change nothing. Export it in fp16."
        )
    model = copy_of(traced)
    _norms_to_convolutions(model.graph)
    equalise_streams(model, feeds[:: len(feeds) // 40 + 1])
    layers, tensors, after_relu = _plan(model.graph)
    ranges = _calibrate(model, tensors, feeds)
    wanted, exact_logits = _probabilities(traced, feeds), output_logits(traced, feeds)

    def quantised(headroom: float) -> onnx.ModelProto:
        scales = {
            name: min(headroom * best, largest) / 127 for name, (best, largest) in ranges.items()
        }
        for node in (
            model.graph.node
        ):  # a max pool outputs some of its input's values, so it keeps their scale
            if node.op_type == "MaxPool" and node.output[0] in layers:
                scales[node.output[0]] = scales[node.input[0]]
        candidate = copy_of(model)
        _insert_qdq(candidate.graph, layers, scales, after_relu)
        refit_output(candidate, exact_logits, feeds)
        return candidate

    # Some models suffer more from clipping, others from rounding, so keep the headroom with the
    # least error.
    return min(
        map(quantised, _HEADROOMS),
        key=lambda each: float(np.abs(_probabilities(each, feeds) - wanted).mean()),
    )


def _probabilities(model: onnx.ModelProto, feeds: Sequence[Feed]) -> Floats:
    run = observe(model, [])
    return np.array([run(feed)["probabilities"] for feed in feeds])


def _add(graph: onnx.GraphProto, name: str, values: NDArray[Any]) -> str:
    graph.initializer.append(numpy_helper.from_array(values, name))
    return name


def _norms_to_convolutions(graph: onnx.GraphProto) -> None:
    stored = constants(graph)
    makers = {node.output[0]: node.op_type for node in graph.node}
    for node in graph.node:
        in_image = makers.get(node.input[0]) in ("Add", "MaxPool") and "/body/" in node.name
        if node.op_type == "BatchNormalization" and in_image:
            gain, offset, mean, variance = (stored[name] for name in node.input[1:])
            epsilon = next(
                attribute.f for attribute in node.attribute if attribute.name == "epsilon"
            )
            gain = gain / np.sqrt(variance + epsilon)
            weights = _add(graph, f"{node.name}.gain", gain.reshape(-1, 1, 1, 1).astype(np.float32))
            bias = _add(graph, f"{node.name}.offset", (offset - mean * gain).astype(np.float32))
            node.CopyFrom(
                helper.make_node(
                    "Conv",
                    [node.input[0], weights, bias],
                    node.output,
                    node.name,
                    group=len(gain),
                    kernel_shape=[1, 1],
                )
            )


def _plan(graph: onnx.GraphProto) -> tuple[set[str], list[str], set[str]]:
    """The layers to quantise (by their outputs), the tensors to quantise, and which of those follow
    a ReLU.
    """
    readers = defaultdict(list)
    for node in graph.node:
        for name in node.input:
            readers[name].append(node)
    layers: set[str] = set()
    tensors: dict[str, None] = {}
    after_relu = set()
    for node in graph.node:
        is_conv = node.op_type == "Conv" and not is_front_end(node)
        operands = node.input[:1] if is_conv else node.input
        follows = node.op_type in ("Add", "MaxPool", "AveragePool", "GlobalAveragePool") and set(
            operands
        ) <= set(tensors)
        if is_conv or follows:
            result = node.output[0]
            layers.add(result)
            if is_conv and [reader.op_type for reader in readers[result]] == ["Relu"]:
                result = readers[result][0].output[0]
                after_relu.add(result)
            elif node.op_type == "MaxPool" and operands[0] in after_relu:
                after_relu.add(result)
            tensors |= dict.fromkeys(
                (*operands, *([] if node.op_type == "GlobalAveragePool" else [result]))
            )
    return layers, list(tensors), after_relu


def _calibrate(
    model: onnx.ModelProto, tensors: Sequence[str], feeds: Iterable[Feed]
) -> dict[str, tuple[float, float]]:
    """For each tensor, the range with the least squared error, which clips rare peaks, and the
    largest value.
    """
    run, rng = (
        observe(model, [name for name in tensors if name != "signal"]),
        np.random.default_rng(0),
    )
    seen = defaultdict(list)
    for feed in feeds:
        found = run(feed)
        for name in tensors:
            seen[name].append(
                np.abs(found[name].ravel()[rng.integers(found[name].size, size=_SAMPLES_KEPT)])
            )
    ranges = {}
    for name, pieces in seen.items():
        counts, edges = np.histogram(np.concatenate(pieces), 2048)
        limits = max(edges[-1], 1e-6) * np.geomspace(0.05, 1, 60)[:, None]
        errors = ((limits / 127) ** 2 / 12 + np.maximum(edges[1:] - limits, 0) ** 2) @ counts
        ranges[name] = float(limits[errors.argmin(), 0]), float(limits[-1, 0])
    return ranges


def _insert_qdq(
    graph: onnx.GraphProto, layers: set[str], scales: Mapping[str, float], after_relu: set[str]
) -> None:
    stored = constants(graph)
    nodes: list[onnx.NodeProto] = []
    rounded = {name: f"{name}.rounded" for name in scales}
    for name in (ZERO_POINT, RELU_ZERO_POINT):
        _add(graph, name, np.zeros((), np.int8))

    def quantise(name: str) -> None:
        if name in scales:
            scale = _add(graph, f"{rounded[name]}.s", np.array(scales[name], np.float32))
            zero_point = RELU_ZERO_POINT if name in after_relu else ZERO_POINT
            nodes.append(
                helper.make_node(
                    "QuantizeLinear", [name, scale, zero_point], [f"{rounded[name]}.q"]
                )
            )
            nodes.append(
                helper.make_node(
                    "DequantizeLinear", [f"{rounded[name]}.q", scale, zero_point], [rounded[name]]
                )
            )

    def int8_weights(weights: NDArray[Any], name: str, after_a_relu: bool) -> str:
        # Without VNNI, x86 adds pairs of products in 16 bits. Inputs shifted up by 128 would
        # overflow that.
        top = 127 if weights.shape[1] == 1 or after_a_relu else 64
        steps = np.maximum(np.abs(weights).reshape(len(weights), -1).max(axis=1), 1e-12) / top
        whole = np.rint(weights / steps.reshape(-1, *[1] * (weights.ndim - 1))).astype(np.int8)
        parts = {"q": whole, "s": steps.astype(np.float32), "z": np.zeros(len(steps), np.int8)}
        nodes.append(
            helper.make_node(
                "DequantizeLinear",
                [_add(graph, f"{name}.{k}", v) for k, v in parts.items()],
                [name],
                axis=0,
            )
        )
        return name

    for tensor in graph.input:
        quantise(tensor.name)
    for at, node in enumerate(graph.node):
        if node.op_type == "Conv" and node.output[0] in layers:
            node.input[1] = int8_weights(
                stored[node.input[1]], f"w{at}", node.input[0] in after_relu
            )
        node.input[:] = [rounded.get(name, name) for name in node.input]
        nodes.append(node)
        quantise(node.output[0])
    replace_nodes(graph, nodes)
