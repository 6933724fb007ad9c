"""From an ONNX graph to the library's layers."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import onnx
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleeprt.base import Ints
from sleeprt_export.c.program import Constant, Program, Value, Weights

_RESHAPES = ("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Identity")
_MAPS = (
    "Add",
    "Sub",
    "Mul",
    "Div",
    "Max",
    "Min",
    "Greater",
    "Abs",
    "Sqrt",
    "Exp",
    "Log",
    "Sigmoid",
    "Tanh",
)
_REDUCTIONS = {"ReduceSum": "ADD", "ReduceMean": "ADD", "ReduceMax": "MAX", "ReduceMin": "MIN"}
_TIME_AXES = {"Conv": -1, "MaxPool": -1, "MatMul": -2}
_STRIP_FLOATS = 2048  # smaller strips need less memory, but recompute their overlaps more often
_LOWEST = -3e38


class UnknownLayerError(Exception):
    pass


class Lowering:
    """A large tensor is never held whole, if the layers around it can run on strips of time."""

    def __init__(
        self, graph: onnx.GraphProto, example: Mapping[str, NDArray[Any]], program: Program
    ) -> None:
        """`example` has every tensor of one run."""
        self._graph, self._example, self._program = graph, example, program
        self._readers: dict[str, list[onnx.NodeProto]] = defaultdict(list)
        for node in graph.node:
            for name in set(node.input):
                self._readers[name].append(node)
        self._deferred: dict[str, onnx.NodeProto] = {}
        self._values: dict[str, Value] = {
            each.name: Constant(example[each.name]) for each in graph.initializer
        }

    def run(self, inputs: Mapping[str, Value]) -> dict[str, Value]:
        values = self._values
        values |= inputs
        for node in self._graph.node:
            if node.op_type == "Shape" or all(
                isinstance(values.get(name), Constant) for name in node.input if name
            ):
                values |= {name: Constant(self._example[name]) for name in node.output if name}
            elif self._can_defer(node):
                self._deferred[node.output[0]] = node
            elif node.input[0] in self._deferred:
                values[node.output[0]] = self._in_strips(node)
            else:
                values |= zip(
                    node.output,
                    self._lower(node, [values.get(name) for name in node.input]),
                    strict=False,
                )
        return values

    def _time_axis(self, node: onnx.NodeProto) -> int | None:
        if any(
            name != node.input[0] and not isinstance(self._values.get(name), Constant)
            for name in node.input
        ):
            return None
        if node.op_type == "Relu" or _is_square(node):
            return (
                self._time_axis(self._deferred[node.input[0]])
                if node.input[0] in self._deferred
                else None
            )
        return _TIME_AXES.get(node.op_type)

    def _can_defer(self, node: onnx.NodeProto) -> bool:
        name = node.output[0]
        if (
            self._example[name].size <= _STRIP_FLOATS
            or len(self._readers[name]) != 1
            or not self._time_axis(node)
        ):
            return False
        self._deferred[name] = node
        goes_on = self._time_axis(self._readers[name][0]) == self._time_axis(node)
        del self._deferred[name]
        return goes_on

    def _in_strips(self, node: onnx.NodeProto) -> Ints:
        axis, largest, name = self._time_axis(node) or 0, 0, node.input[0]
        while name in self._deferred:
            largest, name = max(largest, self._example[name].size), self._deferred[name].input[0]
        length = self._example[node.output[0]].shape[axis]
        edges = [*range(0, length, max(1, length * _STRIP_FLOATS // largest)), length]
        return np.concatenate(
            [self._strip(node, axis, first, end) for first, end in pairwise(edges)], axis
        )

    def _strip(self, node: onnx.NodeProto, axis: int, first: int, end: int) -> Ints:
        (kernel, stride, (padding, _)), source = _window_of(node), node.input[0]
        low, high = first * stride - padding, (end - 1) * stride - padding + kernel
        first, end = max(low, 0), min(high, self._example[source].shape[axis])
        if source in self._deferred:
            part = self._strip(self._deferred[source], axis, first, end)
        else:
            part = self._program.placed(self._values[source]).take(range(first, end), axis)
        inputs = [part if name == source else self._values[name] for name in node.input]
        return self._lower(node, inputs, (first - low, high - end))[0]

    def _lower(
        self, node: onnx.NodeProto, inputs: Sequence[Any], pads: tuple[int, int] | None = None
    ) -> list[Ints]:
        program, kind, attributes = self._program, node.op_type, _attributes(node)
        shapes = [self._example[name].shape for name in node.output if name]
        tensor, numbers = (
            inputs[0],
            [each.values if isinstance(each, Constant) else None for each in inputs[1:]],
        )
        numbers += [None] * 4
        if kind in _RESHAPES or (kind == "Cast" and attributes["to"] == onnx.TensorProto.FLOAT):
            return [tensor.reshape(shapes[0])]
        if kind in _MAPS:
            return [program.map(kind.upper(), *inputs)]
        if kind in _REDUCTIONS:
            axes = attributes.get("axes", range(tensor.ndim) if numbers[0] is None else numbers[0])
            out = program.reduce(_REDUCTIONS[kind], tensor, list(axes)).reshape(shapes[0])
            return [
                program.map("MUL", out, out.size / tensor.size, out)
                if kind == "ReduceMean"
                else out
            ]
        if kind == "Split":
            axis = attributes.get("axis", 0)
            return np.split(tensor, np.cumsum([shape[axis] for shape in shapes[:-1]]), axis)
        if kind == "GRU":
            return _gru(program, inputs, attributes)
        is_squared = any(map(_is_square, self._readers[node.output[0]]))
        others: dict[str, Callable[[], Ints]] = {
            "Transpose": lambda: tensor.transpose(attributes.get("perm")),
            "Expand": lambda: np.broadcast_to(tensor, shapes[0]),
            "Concat": lambda: np.concatenate(
                [program.placed(each) for each in inputs], attributes["axis"]
            ),
            "Gather": lambda: tensor.take(numbers[0], attributes.get("axis", 0)),
            "Slice": lambda: _sliced(tensor, *numbers[:4]),
            "Neg": lambda: program.map("MUL", tensor, -1.0),
            "Less": lambda: program.map("GREATER", inputs[1], tensor),
            "Relu": lambda: program.map("MAX", tensor, 0.0),
            "Clip": lambda: reduce(
                lambda held, limit: (
                    held if limit[1] is None else program.map(limit[0], held, limit[1])
                ),
                zip(("MAX", "MIN"), inputs[1:], strict=False),
                tensor,
            ),
            "Softmax": lambda: _softmax(program, tensor, attributes.get("axis", -1)),
            "BatchNormalization": lambda: _normalised(
                program, tensor, numbers, attributes.get("epsilon", 1e-5)
            ),
            "MatMul": lambda: _product(program, tensor, inputs[1], is_exact=is_squared),
            "Gemm": lambda: _gemm(program, inputs, attributes),
            "Conv": lambda: _convolved(program, node, tensor, numbers, pads),
            "MaxPool": lambda: program.reduce(
                "MAX", _windows(node, _padded(program, node, tensor, pads, _LOWEST)), [-1]
            ),
        }
        is_fixed = kind not in ("Gather", "Slice", "Conv") or all(
            not isinstance(x, np.ndarray) for x in inputs[1:]
        )
        if kind not in others or not is_fixed:
            raise UnknownLayerError(kind)
        return [np.asarray(others[kind]())]


def _attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {
        attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute
    }


def _is_square(node: onnx.NodeProto) -> bool:
    return bool(node.op_type == "Mul" and node.input[0] == node.input[1])


def _sliced(tensor: Ints, starts: Any, ends: Any, axes: Any, steps: Any) -> Ints:
    ranges = [slice(None)] * tensor.ndim
    for at, axis in enumerate(range(len(starts)) if axes is None else axes):
        ranges[axis] = slice(int(starts[at]), int(ends[at]), 1 if steps is None else int(steps[at]))
    return tensor[tuple(ranges)]


def _softmax(program: Program, tensor: Ints, axis: int) -> Ints:
    out = program.map("SUB", tensor, np.expand_dims(program.reduce("MAX", tensor, [axis]), axis))
    program.map("EXP", out, out=out)
    return program.map("DIV", out, np.expand_dims(program.reduce("ADD", out, [axis]), axis), out)


def _normalised(program: Program, tensor: Ints, numbers: Sequence[Any], epsilon: float) -> Ints:
    gain, bias, mean, variance = (
        each.reshape(-1, *[1] * (tensor.ndim - 2)) for each in numbers[:4]
    )
    factor = gain / np.sqrt(variance + epsilon)
    out = program.map("MUL", tensor, Constant(factor))
    return program.map("ADD", out, Constant(bias - mean * factor), out)


def _product(program: Program, left: Value, right: Value, *, is_exact: bool) -> Ints:
    if isinstance(right, Constant) and len(right.shape) == 2:
        return program.product(
            program.placed(left), Weights((right.values.T,), np.zeros(right.shape[1]), is_exact)
        )
    if min(len(left.shape), len(right.shape)) < 2:
        raise UnknownLayerError("MatMul with a vector")
    products = program.map(
        "MUL", program.placed(left)[..., None], program.placed(right)[..., None, :, :]
    )
    return program.reduce("ADD", products, [-2])


def _gemm(program: Program, inputs: Sequence[Any], attributes: Mapping[str, Any]) -> Ints:
    tensor, matrix, *biases = inputs
    is_plain = attributes.get("alpha", 1) == attributes.get("beta", 1) == 1 and not attributes.get(
        "transA"
    )
    if not is_plain or not all(isinstance(each, Constant) for each in inputs[1:]):
        raise UnknownLayerError("Gemm that is not a plain linear layer")
    rows = matrix.values if attributes.get("transB") else matrix.values.T
    return program.product(
        tensor, Weights((rows,), np.zeros(len(rows)) + (biases[0].values if biases else 0))
    )


def _window_of(node: onnx.NodeProto) -> tuple[int, int, tuple[int, int]]:
    """The kernel's length, stride and padding along time."""
    attributes = _attributes(node)
    *others, kernel = attributes.get("kernel_shape", [1])
    pads = np.reshape(attributes.get("pads", [0, 0]), (2, -1))
    unusual = (
        *others,
        *attributes.get("dilations", ()),
        attributes.get("group", 1),
        1 + attributes.get("ceil_mode", 0),
    )
    if set(unusual) != {1} or pads[:, :-1].any():
        raise UnknownLayerError(f"{node.op_type} with dilation, groups, ceil_mode or a 2-D window")
    return kernel, attributes.get("strides", [1])[-1], (int(pads[0, -1]), int(pads[1, -1]))


def _padded(
    program: Program, node: onnx.NodeProto, tensor: Ints, pads: tuple[int, int] | None, value: float
) -> Ints:
    widths = [*[(0, 0)] * (tensor.ndim - 1), pads or _window_of(node)[2]]
    return np.pad(tensor, widths, constant_values=program.placed(value).item())


def _windows(node: onnx.NodeProto, padded: Ints) -> Ints:
    kernel, stride, _ = _window_of(node)
    return sliding_window_view(padded, kernel, -1)[..., ::stride, :]


def _convolved(
    program: Program,
    node: onnx.NodeProto,
    tensor: Ints,
    numbers: Sequence[Any],
    pads: tuple[int, int] | None,
) -> Ints:
    """In channels-last order each window is one contiguous row, so a convolution is a matrix
    product.
    """
    kernels, biases = numbers[:2]
    if tensor.size != tensor.shape[1] * tensor.shape[-1]:
        raise UnknownLayerError("Conv of several signals at once")
    channels_last = _padded(program, node, tensor.reshape(tensor.shape[1], -1), pads, 0.0).T
    if (np.diff(channels_last.ravel()) != 1).any():
        channels_last = program.map("COPY", channels_last)
    windows = _windows(node, channels_last.T).transpose(1, 2, 0)
    matrix = kernels.reshape(*kernels.shape[:2], -1).swapaxes(1, 2).reshape(len(kernels), -1)
    weights = Weights((matrix,), np.zeros(len(matrix)) if biases is None else biases)
    out = program.product(windows.reshape(len(windows), -1), weights)
    return out.T.reshape(1, len(matrix), *[1] * (tensor.ndim - 3), -1)


def _gru(program: Program, inputs: Sequence[Any], attributes: Mapping[str, Any]) -> list[Ints]:
    steps, on_inputs, on_state = inputs[:3]
    biases, lengths, starts = [*inputs, None, None, None][3:6]
    if (
        not attributes.get("linear_before_reset")
        or steps.shape[1] != 1
        or lengths is not None
        or biases is None
    ):
        raise UnknownLayerError("GRU that is not PyTorch's, on one sequence")
    n_directions, _, n_units = on_state.shape
    rows, out = (
        program.rows(program.placed(steps)),
        program.new(steps.shape[0], n_directions, 1, n_units),
    )
    starts = program.placed(Constant(np.zeros(out.shape[1:])) if starts is None else starts)
    orders = {b"forward": [1], b"reverse": [-1], b"bidirectional": [1, -1]}[
        attributes.get("direction", b"forward")
    ]
    for way, order in enumerate(orders):
        weights = Weights((on_inputs.values[way], on_state.values[way]), biases.values[way])
        program.gru(rows[::order], starts[way], weights, out[::order, way, 0])
    return [out, np.stack([out[::order][-1, way] for way, order in enumerate(orders)])]
