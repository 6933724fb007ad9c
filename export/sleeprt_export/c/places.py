"""Tensors as arrays of addresses.

Reshaping, slicing or joining them then costs nothing on the device.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sleeprt.base import Ints

_OFFSET_BITS = 32


@dataclass(frozen=True)
class View:
    """Addresses with constant strides in one buffer."""

    buffer: int
    offset: int
    steps: tuple[int, ...]


def addresses(buffer: int, shape: Sequence[int]) -> Ints:
    return (buffer << _OFFSET_BITS) + np.arange(np.prod(shape, dtype=int), dtype=np.int64).reshape(
        shape
    )


def buffers_of(tensor: Ints) -> set[int]:
    return set(np.unique(tensor >> _OFFSET_BITS).tolist())


def offsets_in(buffer: int, tensor: Ints) -> Ints:
    offsets: Ints = tensor[tensor >> _OFFSET_BITS == buffer] - (buffer << _OFFSET_BITS)
    return offsets


def view_of(tensor: Ints) -> View | None:
    first = int(tensor.flat[0])
    steps = [
        int(tensor.take(1, axis).flat[0]) - first if n > 1 else 0
        for axis, n in enumerate(tensor.shape)
    ]
    even = first + np.tensordot(np.array(steps, np.int64), np.indices(tensor.shape), 1)
    if tensor.min() >> _OFFSET_BITS != tensor.max() >> _OFFSET_BITS or not np.array_equal(
        tensor, even
    ):
        return None
    return View(*divmod(first, 1 << _OFFSET_BITS), tuple(steps))


def even_parts(tensors: Sequence[Ints]) -> Iterator[list[Ints]]:
    """Split tensors of equal shape at the same places, until each part is a 3-axis view, longest
    axis last.
    """
    waiting = [np.stack(tensors)]
    while waiting:
        stack = waiting.pop()
        if not all(map(view_of, stack)):
            axis, at = _first_break(stack)
            waiting += np.split(stack, [at], axis)
        elif (stack := _merged(stack)).ndim > 4:
            waiting += list(stack.swapaxes(0, 1))
        else:
            yield list(stack.reshape(len(stack), *[1] * (4 - stack.ndim), *stack.shape[1:]))


def _first_break(stack: Ints) -> tuple[int, int]:
    axes = [axis for axis in range(1, stack.ndim) if stack.shape[axis] > 1]
    for axis in axes:
        steps = np.diff(stack.swapaxes(0, axis), axis=0).reshape(stack.shape[axis] - 1, -1)
        if (
            breaks := ((steps != steps[0]) | (np.abs(steps) >> (_OFFSET_BITS - 1) > 0)).any(axis=1)
        ).any():
            return axis, int(breaks.argmax()) + 1
    return min(axes, key=stack.shape.__getitem__), 1


def _merged(stack: Ints) -> Ints:
    """With as few axes as keep each tensor a view, the shortest first."""
    stack = stack.reshape(len(stack), *(n for n in stack.shape[1:] if n > 1))
    for axis in range(stack.ndim - 2, 0, -1):
        joined = stack.reshape(*stack.shape[:axis], -1, *stack.shape[axis + 2 :])
        stack = joined if all(map(view_of, joined)) else stack
    return stack.transpose(0, *sorted(range(1, stack.ndim), key=stack.shape.__getitem__))


def place_buffers(sizes: Mapping[int, int], steps: Sequence[Sequence[int]]) -> dict[int, int]:
    """Where each buffer starts, such that two overlap only if one's last step is before the other's
    first.

    The first buffer of `sizes` is at 0. Then the largest go first, each to the lowest place that is
    free.
    """
    used_at = {key: [at for at, names in enumerate(steps) if key in names] or [0] for key in sizes}
    first, *others = sizes
    starts: dict[int, int] = {}
    for key in (first, *sorted(others, key=lambda key: -sizes[key])):
        start, mine = 0, used_at[key]
        for other in sorted(starts, key=starts.__getitem__):
            at_once = used_at[other][0] <= mine[-1] and mine[0] <= used_at[other][-1]
            if at_once and starts[other] < start + sizes[key]:
                start = max(start, starts[other] + sizes[other])
        starts[key] = start
    return starts
