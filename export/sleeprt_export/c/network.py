"""The network as the tables that `library/layers.c` runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from sleeprt.base import InputError, Ints
from sleeprt_export.c.lowering import Lowering, UnknownLayerError
from sleeprt_export.c.places import addresses, buffers_of, offsets_in, place_buffers, view_of
from sleeprt_export.c.program import INPUT, KINDS, MEMORY, Constant, Layer, Program, Value, Weights
from sleeprt_export.c.text import c_values
from sleeprt_export.graph import constants, observe

_FEWEST_NARROW_WEIGHTS = 2000  # in a smaller layer, 8 bits save little and each weight matters more


@dataclass(frozen=True)
class NetworkCode:
    tables: dict[str, str]
    limits: dict[str, int]
    work_floats: int
    memory_floats: int


@dataclass(frozen=True)
class _Run:
    """The layers for an epoch with signal, or for one without."""

    layers: list[Layer]
    starts: dict[int, int]  # of its buffers
    results_at: list[int]  # the next memory, and then any probabilities
    work_floats: int


def network_code(model: onnx.ModelProto, name: str, weight_bits: int) -> NetworkCode:
    if not all(np.isfinite(values).all() for values in constants(model.graph).values()):
        raise InputError(f"{name} has weights that are not finite. Train it again.")
    shapes = {
        each.name: [size.dim_value or 1 for size in each.type.tensor_type.shape.dim]
        for each in model.graph.input
    }
    run_once = observe(
        model, [output for node in model.graph.node for output in node.output if output]
    )
    feeds = [
        {key: np.full(shape, value, np.float32) for key, shape in shapes.items()}
        for value in (1, 0)
    ]
    examples = [constants(model.graph) | run_once(feed) for feed in feeds]
    try:
        program, memory, (full, blank) = _compiled(model.graph, examples)
    except UnknownLayerError as error:
        raise InputError(
            f"{name} has a layer that cannot be turned into C ({error}). Use --target onnx."
        ) from error
    limits = {
        "FIRST_BLANK_LAYER": len(full.layers),
        "NEXT_MEMORY_AT": full.results_at[0],
        "PROBABILITIES_AT": full.results_at[1],
        "BLANK_MEMORY_AT": blank.results_at[0],
    }
    tables = _tables(program, memory, (full, blank), weight_bits)
    return NetworkCode(tables, limits, max(full.work_floats, blank.work_floats), len(memory))


def _compiled(
    graph: onnx.GraphProto, examples: Sequence[Mapping[str, NDArray[Any]]]
) -> tuple[Program, range, list[_Run]]:
    signal, present, state = (examples[0][key] for key in ("signal", "present", "state"))
    program, lowered = Program([state.size, signal.size + present.size]), []
    given = addresses(INPUT, [signal.size + present.size])
    with_signal: dict[str, Value] = {
        "signal": given[: signal.size].reshape(signal.shape),
        "present": given[None, signal.size :] if present.size > 1 else Constant(present),
    }
    without: dict[str, Value] = {key: Constant(examples[1][key]) for key in with_signal}
    for example, inputs in zip(examples, (with_signal, without), strict=True):
        program.layers = []
        values = Lowering(graph, example, program).run(
            inputs | {"state": addresses(MEMORY, state.shape)}
        )
        answers = (
            [program.map("COPY", program.placed(values["probabilities"])[0, 0])]
            if inputs is with_signal
            else []
        )
        lowered.append((program.layers, program.placed(values["next_state"])[0], answers))

    memory, before = range(0), None
    while (
        memory != before
    ):  # keep only the part of the state that can affect a first answer, now or later
        needed = [
            (_needed(layers, [ahead[memory], *answers]), ahead[memory])
            for layers, ahead, answers in lowered
        ]
        read = [
            tensor
            for layers, ahead in needed
            for tensor in (ahead, *(t for x in layers for t in x.tensors))
        ]
        offsets = np.concatenate(
            [np.array(memory, int), *(offsets_in(MEMORY, tensor) for tensor in read)]
        )
        before, memory = (
            memory,
            range(offsets.min(), offsets.max() + 1) if len(offsets) else range(1),
        )
    runs = []
    for program.layers, ahead, answers in lowered:
        results = [program.map("COPY", ahead[memory]), *answers]
        runs.append(_placed(program, _needed(program.layers, results), results))
    return program, memory, runs


def _needed(layers: Sequence[Layer], results: Sequence[Ints]) -> list[Layer]:
    wanted, kept = {buffer for tensor in results for buffer in buffers_of(tensor)}, []
    for layer in reversed(layers):
        if buffers_of(layer.tensors[0]) & wanted:
            wanted.update(*map(buffers_of, layer.tensors))
            kept.append(layer)
    return kept[::-1]


def _placed(program: Program, layers: list[Layer], results: Sequence[Ints]) -> _Run:
    groups = (*(layer.tensors for layer in layers), results)
    steps = [
        [INPUT],
        *([buffer for tensor in tensors for buffer in buffers_of(tensor)] for tensors in groups),
    ]
    sizes = {
        key: program.sizes[key]
        for step in steps
        for key in step
        if key != MEMORY and key not in program.constants
    }
    starts = place_buffers(sizes, steps)
    return _Run(
        layers,
        starts,
        [starts[key] for key in steps[-1]],
        max(starts[key] + sizes[key] for key in sizes),
    )


@dataclass
class _Pool:
    """A C array made of smaller arrays. Identical ones are stored once."""

    dtype: type
    starts: dict[bytes, int] = field(default_factory=dict)
    size: int = 0

    def start_of(self, values: NDArray[Any]) -> int:
        key = values.astype(self.dtype).tobytes()
        if key not in self.starts:
            self.starts[key], self.size = self.size, self.size + values.size
        return self.starts[key]

    def __str__(self) -> str:
        return c_values(np.frombuffer(b"".join(self.starts), self.dtype).tolist() or [0])


def _quantised(weights: Weights, bits: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Whole numbers, and each row's factor and bias."""
    factors = [
        np.abs(matrix).max(axis=1, keepdims=True) / (2 ** (bits - 1) - 1) + 1e-37
        for matrix in weights.matrices
    ]
    whole = [
        np.rint(matrix / factor).ravel()
        for matrix, factor in zip(weights.matrices, factors, strict=True)
    ]
    return np.concatenate(whole), np.column_stack((np.concatenate(factors), weights.biases))


def _tables(
    program: Program, memory: range, runs: Sequence[_Run], weight_bits: int
) -> dict[str, str]:
    floats, pools = _Pool(np.float32), {8: _Pool(np.int8), 16: _Pool(np.int16)}

    def place_of(tensor: Ints, run: _Run) -> list[Any]:
        view = view_of(tensor)
        assert view
        if view.buffer in program.constants:
            place, start = "IN_CONSTANTS", floats.start_of(program.constants[view.buffer])
        else:
            place, start = (
                ("IN_MEMORY", -memory.start)
                if view.buffer == MEMORY
                else ("IN_WORK", run.starts[view.buffer])
            )
        return [place, start + view.offset, [*view.steps, 0][:3]]

    rows: list[list[Any]] = []
    for run, layer in [(each, layer) for each in runs for layer in each.layers]:
        bits, starts = 8, [0, 0]
        if weights := layer.weights:
            is_small = sum(matrix.size for matrix in weights.matrices) < _FEWEST_NARROW_WEIGHTS
            bits = 16 if weights.is_exact or is_small else weight_bits
            whole, factors = _quantised(weights, bits)
            starts = [floats.start_of(factors), pools[bits].start_of(whole)]
        places = [place_of(tensor, run) for tensor in layer.tensors]
        rows.append([layer.kind, int(bits == 16), layer.counts, *places, *starts])
    largest = max(
        floats.size, len(memory), *(run.work_floats for run in runs), *(max(row[2]) for row in rows)
    )
    return {
        "KINDS": ", ".join(KINDS),
        "INDEX": "int16_t" if largest < 2**15 else "int32_t",
        "LAYERS": c_values(rows),
        "FLOATS": str(floats),
        "NARROW_WEIGHTS": str(pools[8]),
        "WIDE_WEIGHTS": str(pools[16]),
    }
