"""Wrap a third-party graph as a step: scale the newest epoch, add it to the window, and map classes
to stages.

The state holds the earlier epochs of the window, and for a z-score the moments of the past. The
nodes mean the same from opset 11 on, and are of the kinds that the bundled models ask of TensorRT.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from sleeprt.base import InputError
from sleeprt.models import INPUTS, OUTPUTS
from sleeprt.sleep import METADATA_KEY, STAGES, Card
from sleeprt_export.foreign.original import Original, axis_order
from sleeprt_export.foreign.spec import Spec

LEAST_VARIANCE = 1e-30
_MOST_ANSWERS = 121  # the newest epoch, and the longest look-ahead
_THEIRS = "original/"


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []

    def add(self, operator: str, *inputs: Any, out: str = "", **attributes: Any) -> str:
        """An input is a tensor's name, or the values of a constant."""
        names = [
            each if isinstance(each, str) else self._constant(np.asarray(each)) for each in inputs
        ]
        self.nodes.append(
            helper.make_node(operator, names, [out := out or f"t{len(self.nodes)}"], **attributes)
        )
        return out

    def rows(self, tensor: str, first: int, stop: int) -> str:
        return self.add("Slice", tensor, [first], [stop], [0])

    def _constant(self, values: Any) -> str:
        typed = values.astype(np.float32 if values.dtype.kind == "f" else np.int64)
        self.constants.append(onnx.numpy_helper.from_array(typed, f"c{len(self.constants)}"))
        return self.constants[-1].name


class _Memory:
    """Allocates slices of the state, and collects the slices of the next state."""

    def __init__(self, graph: _Graph) -> None:
        self._graph, self._state, self.size = graph, graph.add("Reshape", "state", [-1]), 0
        self.kept: list[str] = []

    def last(self, n_rows: int, newest: str, row_size: int) -> str:
        """(n_rows, row_size): the values of `newest` in the last steps, oldest first.

        Zeros before the start.
        """
        graph, n_held = self._graph, (n_rows - 1) * row_size
        flat = graph.add("Reshape", newest, [-1])
        if n_held:
            flat = graph.add(
                "Concat", graph.rows(self._state, self.size, self.size + n_held), flat, axis=0
            )
            self.kept.append(graph.rows(flat, row_size, row_size + n_held))
            self.size += n_held
        return graph.add("Reshape", flat, [n_rows, row_size])


def wrap(original: Original) -> tuple[bytes, Card]:
    spec, graph = original.spec, _Graph()
    n_roles, n_samples, memory = len(spec.roles), spec.epoch_samples, _Memory(graph)
    present = graph.add("Reshape", "present", [n_roles, 1])
    newest = _scaled(
        graph, memory, graph.add("Reshape", "signal", [n_roles, n_samples]), present, spec
    )
    # The state begins as zeros, so it holds each epoch's difference from the filler.
    filler = original.filler if original.filler.any() else 0.0
    newest = graph.add("Mul", graph.add("Sub", newest, filler), present)
    window = graph.add(
        "Reshape",
        memory.last(spec.window_epochs, newest, n_roles * n_samples),
        [-1, n_roles, n_samples],
    )
    window = graph.add("Transpose", graph.add("Add", window, filler), perm=axis_order(spec))
    their_type = original.input.type.tensor_type.elem_type
    graph.add(
        "Cast",
        graph.add("Reshape", window, spec.input_shape),
        to=their_type,
        out=_THEIRS + original.input.name,
    )

    theirs = onnx.compose.add_prefix(original.model, _THEIRS, rename_functions=False)
    graph.nodes += theirs.graph.node
    n_answers = _answer(graph, original)
    next_state = (
        graph.add("Concat", *memory.kept, axis=0) if memory.kept else graph.add("Mul", "state", 0.0)
    )
    graph.add("Reshape", next_state, [1, -1], out="next_state")

    card = _card(spec, max(memory.size, 1), n_answers)
    card = replace(
        card, cost={"parameters": sum(int(np.prod(each.dims)) for each in theirs.graph.initializer)}
    )
    shapes = [
        (n_roles, n_samples),
        (n_roles,),
        (card.state_size,),
        (n_answers, len(STAGES)),
        (card.state_size,),
    ]
    ends = [
        helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, *shape])
        for name, shape in zip((*INPUTS, *OUTPUTS), shapes, strict=False)
    ]
    constants, sparse = (
        [*graph.constants, *theirs.graph.initializer],
        theirs.graph.sparse_initializer,
    )
    theirs.graph.CopyFrom(
        helper.make_graph(
            graph.nodes, "imported", ends[:3], ends[3:], constants, None, None, sparse
        )
    )
    theirs.ir_version = max(theirs.ir_version, 4)  # before that, weights had to be inputs too
    helper.set_model_props(theirs, {METADATA_KEY: card.to_json()})
    return theirs.SerializeToString(), card


def _scaled(graph: _Graph, memory: _Memory, signal: str, present: str, spec: Spec) -> str:
    n_roles, n_samples = len(spec.roles), spec.epoch_samples
    if spec.scale == "zscore":

        def over_the_past(of_each_role: str) -> str:
            past = memory.last(spec.scale_epochs, graph.add("Mul", of_each_role, present), n_roles)
            return graph.add(
                "Reshape", graph.add("MatMul", np.ones((1, spec.scale_epochs)), past), [n_roles, 1]
            )

        evenly, count = (
            np.full((n_samples, 1), 1 / n_samples),
            graph.add("Clip", over_the_past(present), 1.0),
        )
        mean, square = (
            graph.add("Div", over_the_past(graph.add("MatMul", values, evenly)), count)
            for values in (signal, graph.add("Mul", signal, signal))
        )
        variance = graph.add(
            "Clip", graph.add("Sub", square, graph.add("Mul", mean, mean)), LEAST_VARIANCE
        )
        per_sd = graph.add("Exp", graph.add("Mul", graph.add("Log", variance), -0.5))
        signal = graph.add("Mul", graph.add("Sub", signal, mean), per_sd)
    if spec.clip:
        signal = graph.add("Clip", signal, -float(spec.clip), float(spec.clip))
    return graph.add("Mul", signal, float(spec.gain))


def _answer(graph: _Graph, original: Original) -> int:
    """Add the nodes that give `probabilities`, and return how many epochs those cover."""
    spec, n_classes = original.spec, len(original.spec.classes)
    example = original.run(np.tile(original.filler, (spec.window_epochs, 1, 1)))
    output = graph.add("Cast", _THEIRS + original.output_name, to=TensorProto.FLOAT)
    if original.classes_come_first(example):
        output = graph.add("Transpose", graph.add("Reshape", output, [n_classes, -1]), perm=[1, 0])
    newest_first = np.arange(example.size // n_classes)[::-1][:_MOST_ANSWERS]
    rows = graph.add("Gather", graph.add("Reshape", output, [-1, n_classes]), newest_first, axis=0)
    if spec.output == "logits":
        rows = graph.add("Softmax", rows, axis=1)
    else:  # half precision sums to one only roughly
        rows = graph.add("Div", rows, graph.add("MatMul", rows, np.ones((n_classes, 1))))
    graph.add(
        "Reshape",
        graph.add("MatMul", rows, spec.to_stages),
        [1, -1, len(STAGES)],
        out="probabilities",
    )
    return len(newest_first)


def _card(spec: Spec, state_size: int, n_answers: int) -> Card:
    if spec.lookahead >= n_answers:
        raise InputError(
            f"The spec's lookahead is {spec.lookahead}; "
            f"this model can revise {n_answers - 1} epochs at most."
        )
    notices = [
        len(spec.roles) > 1
        and (
            f"{spec.name} needs {' and '.join(spec.roles)}; "
            "it gets no signal for a role with no channel."
        ),
        spec.scale == "microvolts"
        and f"{spec.name} needs true microvolts, so check the source's unit.",
    ]
    limits = [
        "Imported. It sees only the past, and filters and scales are causal, so its authors' "
        "figures may not hold.",
        spec.has_artefact
        and "Its artefact class is shared evenly among the stages, which makes them all uncertain.",
    ]
    return Card(
        spec.name,
        spec.conditioning,
        state_size,
        n_answers,
        spec.lookahead,
        window_epochs=0 if spec.window_epochs == 1 < state_size else spec.window_epochs,
        summary=spec.summary or "An imported model.",
        notice=" ".join(text for text in notices if text),
        training_data=tuple(spec.training_data),
        limits=(*(text for text in limits if text), *spec.limits),
        classes=spec.n_classes,
    )
