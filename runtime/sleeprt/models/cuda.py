"""The few CUDA runtime calls that the TensorRT backend needs."""

import ctypes
import weakref
from contextlib import suppress
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats


class CudaError(RuntimeError):
    pass


def call(function: str, *arguments: Any) -> Any:
    from cuda.bindings import runtime

    status, *results = getattr(runtime, function)(*arguments)
    if status != runtime.cudaError_t.cudaSuccess:
        raise CudaError(f"{function} failed with {status!r}")
    return results[0] if results else None


def _release(function: str, handle: Any) -> None:
    with suppress(CudaError, ImportError):  # at exit the driver may be gone already
        call(function, handle)


def gpu_name() -> str:
    properties = call("cudaGetDeviceProperties", call("cudaGetDevice"))
    name = bytes(properties.name).split(b"\0")[0].decode()
    return f"{name} (sm_{properties.major}{properties.minor})"


class Stream:
    def __init__(self) -> None:
        self.handle = call("cudaStreamCreate")
        weakref.finalize(self, _release, "cudaStreamDestroy", self.handle)

    def wait(self) -> None:
        call("cudaStreamSynchronize", self.handle)


class Buffer:
    """A float32 tensor on the device, and its mirror in pinned host memory."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        size = int(np.prod(shape))
        self._n_bytes = 4 * size
        self.address = int(
            call("cudaMalloc", self._n_bytes)
        )  # aligned to 256 bytes, as TensorRT needs
        weakref.finalize(self, _release, "cudaFree", self.address)
        self._pinned = int(call("cudaMallocHost", self._n_bytes))
        weakref.finalize(self, _release, "cudaFreeHost", self._pinned)
        self.host: Floats = np.ctypeslib.as_array(
            (ctypes.c_float * size).from_address(self._pinned)
        ).reshape(shape)

    def upload(self, values: Floats, stream: Stream) -> None:
        self.host[...] = values
        self._copy(self.address, self._pinned, "cudaMemcpyHostToDevice", stream)

    def download(self, stream: Stream) -> None:
        self._copy(self._pinned, self.address, "cudaMemcpyDeviceToHost", stream)

    def _copy(self, target: int, origin: int, direction: str, stream: Stream) -> None:
        from cuda.bindings import runtime

        kind = getattr(runtime.cudaMemcpyKind, direction)
        call("cudaMemcpyAsync", target, origin, self._n_bytes, kind, stream.handle)
