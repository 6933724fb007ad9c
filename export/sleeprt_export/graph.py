"""Trace a network's `step` into an ONNX graph whose shapes are static, except for the
batch axis.
"""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import onnx
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleeprt.base import Floats
from sleeprt.models import INPUTS, LEAN_KEY, OUTPUTS, RELU_ZERO_POINT, ZERO_POINT, open_session
from sleeprt.sleep import Conditioning
from sleeprt_train.networks.base import Network

OPSET = 17
IR_VERSION = 8


class _Step(nn.Module):
    def __init__(
        self, network: Network, step: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, ...]]
    ) -> None:
        super().__init__()
        self.network, self.step = network, step

    def forward(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        probabilities, next_state, *votes = self.step(signal, present, state)
        if (
            next_state is state
        ):  # every model has the same inputs, and the tracer drops those that go unused
            next_state = state * present[:, :1]
        return (probabilities, next_state, *votes)


def trace(network: Network, conditioning: Conditioning) -> onnx.ModelProto:
    free_axes = dict.fromkeys((*INPUTS, *OUTPUTS), "batch")
    return _traced(
        _Step(network, network.step), len(conditioning.roles), conditioning.epoch_samples, free_axes
    )


def trace_shortcuts(network: Network, conditioning: Conditioning) -> dict[str, onnx.ModelProto]:
    """Faster graphs for a batch of one with only the main role, by their metadata keys in a model
    file.
    """
    if not network.has_lean_step:
        return {}
    return {LEAN_KEY: _traced(_Step(network, network.lean_step), 1, conditioning.epoch_samples, {})}


def _traced(
    step: _Step, n_roles: int, n_samples: int, free_axes: Mapping[str, str]
) -> onnx.ModelProto:
    """`free_axes` maps each tensor whose first axis is dynamic to that axis's name."""
    example = (
        torch.randn(1, n_roles, n_samples),
        torch.ones(1, n_roles),
        torch.zeros(1, step.network.state_size),
    )
    step.eval()
    with torch.no_grad():
        shapes = dict(
            zip(
                (*INPUTS, *OUTPUTS),
                (tensor.shape for tensor in (*example, *step(*example))),
                strict=False,
            )
        )
    content = io.BytesIO()
    with warnings.catch_warnings(), torch.no_grad():
        # The TorchScript exporter is deprecated, but writes opset 17 and a GRU as one node, which
        # TensorRT 10.3 reads.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            step,
            example,
            content,  # type: ignore[arg-type]
            input_names=list(INPUTS),
            output_names=list(shapes)[len(INPUTS) :],
            dynamic_axes={name: {0: free_axes[name]} for name in shapes if name in free_axes},
            opset_version=OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(content.getvalue())
    for output in model.graph.output:
        static = onnx.helper.make_tensor_value_info(
            output.name,
            onnx.TensorProto.FLOAT,
            [free_axes.get(output.name, 1), *shapes[output.name][1:]],
        )
        output.CopyFrom(static)
    _inline_constants(model.graph)
    model.ir_version = IR_VERSION
    return model


def _inline_constants(graph: onnx.GraphProto) -> None:
    """Make every constant an initialiser of its own name, so that later passes have one case to
    handle.
    """
    stored = {tensor.name: tensor for tensor in graph.initializer}
    kept = []
    for node in graph.node:
        is_alias = node.op_type == "Identity" and node.input[0] in stored
        if node.op_type == "Constant" or is_alias:
            tensor = stored[node.output[0]] = graph.initializer.add()
            tensor.CopyFrom(stored[node.input[0]] if is_alias else node.attribute[0].t)
            tensor.name = node.output[0]
        else:
            kept.append(node)
    replace_nodes(graph, kept)


def replace_nodes(graph: onnx.GraphProto, nodes: list[onnx.NodeProto]) -> None:
    """Also drops the initialisers that are no longer read."""
    read = {name for node in nodes for name in node.input}
    needed = [tensor for tensor in graph.initializer if tensor.name in read]
    graph.CopyFrom(onnx.helper.make_graph(nodes, graph.name, graph.input, graph.output, needed))


def constants(graph: onnx.GraphProto) -> dict[str, NDArray[Any]]:
    return {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}


def copy_of(model: onnx.ModelProto) -> onnx.ModelProto:
    return onnx.load_from_string(model.SerializeToString())


def observe(
    model: onnx.ModelProto, names: Sequence[str]
) -> Callable[[Mapping[str, Floats]], dict[str, NDArray[Any]]]:
    """A function from the graph's inputs to these inner tensors, and the outputs."""
    probed = copy_of(model)
    outputs = {output.name for output in probed.graph.output}
    probed.graph.output.extend(
        onnx.ValueInfoProto(name=name) for name in names if name not in outputs
    )
    session = open_session(probed.SerializeToString(), "the traced graph")
    found = [output.name for output in probed.graph.output]
    return lambda feed: dict(feed) | dict(zip(found, session.run(found, dict(feed)), strict=True))


def shorten_names(graph: onnx.GraphProto, prefix: str = "") -> None:
    """The tracer's names can take up a tenth of an int8 file."""
    names = {name: name for name in ("", *INPUTS, *OUTPUTS, ZERO_POINT, RELU_ZERO_POINT)}
    for tensor in graph.initializer:
        tensor.name = names.setdefault(tensor.name, f"{prefix}c{len(names)}")
    for at, node in enumerate(graph.node):
        node.name = f"n{at}"
        for tensors in (node.input, node.output):
            tensors[:] = [names.setdefault(name, f"t{len(names)}") for name in tensors]
