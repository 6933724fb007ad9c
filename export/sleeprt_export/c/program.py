"""The three kinds of layer that `library/layers.c` runs: element-wise ones, products with weights,
and GRUs.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleeprt.base import Floats, Ints
from sleeprt_export.c.places import addresses, even_parts, view_of

# Those from SQRT on are the slow ones.
KINDS = (
    *("PRODUCT", "GRU", "COPY", "ADD", "SUB", "MUL", "DIV", "MAX", "MIN", "GREATER", "ABS"),
    *("SQRT", "EXP", "LOG", "SIGMOID", "TANH"),
)
MEMORY, INPUT = 0, 1  # buffers


@dataclass(frozen=True)
class Constant:
    values: NDArray[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape


Value = Constant | Ints


@dataclass(frozen=True)
class Weights:
    matrices: tuple[Floats, ...]  # each (outputs, inputs)
    biases: Floats  # of all their rows
    is_exact: bool = (
        False  # needs 16 bits: small outputs matter beside large ones, as in a spectrum
    )


@dataclass(frozen=True)
class Layer:
    kind: str
    counts: tuple[int, ...]
    tensors: tuple[Ints, ...]  # the output, and two inputs
    weights: Weights | None = None


@dataclass
class Program:
    sizes: list[int]  # of the buffers
    constants: dict[int, Floats] = field(default_factory=dict)  # by buffer
    layers: list[Layer] = field(default_factory=list)

    def new(self, *shape: int) -> Ints:
        self.sizes.append(int(np.prod(shape)))
        return addresses(len(self.sizes) - 1, shape)

    def placed(self, value: Value | float) -> Ints:
        if isinstance(value, np.ndarray):
            return value
        values = np.asarray(value.values if isinstance(value, Constant) else value, np.float32)
        stored = values.ravel()[: 1 if (values == values.flat[0]).all() else None]
        tensor = self.new(len(stored))
        self.constants[len(self.sizes) - 1] = stored
        return np.resize(tensor, values.shape)

    def map(
        self, kind: str, a: Value | float, b: Value | float | None = None, out: Ints | None = None
    ) -> Ints:
        first = self.placed(a)
        inputs = np.broadcast_arrays(first, first if b is None else self.placed(b))
        out = self.new(*inputs[0].shape) if out is None else out
        self.layers += [
            Layer(kind, part[0].shape, tuple(part)) for part in even_parts([out, *inputs])
        ]
        return out

    def reduce(self, kind: str, tensor: Ints, axes: list[int]) -> Ints:
        """The result drops the reduced axes."""
        tensor = np.moveaxis(tensor, axes, range(-len(axes), 0))
        tensor = tensor.reshape(*tensor.shape[: -len(axes)], -1)
        if kind != "ADD" and tensor.shape[-1] == 2:
            return self.map(kind, tensor[..., 0], tensor[..., 1])
        out, rest = self.map("COPY", tensor[..., :1]), tensor[..., 1:]
        if rest.size:
            self.map(kind, out, rest, np.broadcast_to(out, rest.shape))
        return out[..., 0]

    def rows(self, tensor: Ints) -> Ints:
        """As a matrix with contiguous rows, copied if need be."""
        table = tensor.reshape(-1, tensor.shape[-1])
        return (
            table
            if (view := view_of(table)) and view.steps[1] in (1, table.shape[1] > 1)
            else self.map("COPY", table)
        )

    def product(self, tensor: Ints, weights: Weights) -> Ints:
        rows, (n_outputs, n_inputs) = self.rows(tensor), weights.matrices[0].shape
        out = self.new(len(rows), n_outputs)
        self.layers.append(
            Layer("PRODUCT", (len(rows), n_outputs, n_inputs), (out, rows, rows), weights)
        )
        return out.reshape(*tensor.shape[:-1], n_outputs)

    def gru(self, steps: Ints, start: Ints, weights: Weights, out: Ints) -> None:
        self.layers.append(
            Layer("GRU", (*out.shape, steps.shape[1]), (out, steps, self.rows(start)), weights)
        )
