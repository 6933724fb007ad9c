"""A strict imitation of TensorRT and the CUDA runtime. ONNX Runtime does the arithmetic.

Work on a stream happens only when the stream is synchronised, and new memory holds NaN, so a wrong
order of calls gives wrong answers. Wrong addresses, sizes and directions raise.
"""

import ctypes
import enum
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import onnx

from sleeprt.models.ort import open_session
from tensorrt_rules import objections


class Gpu:
    def __init__(self, version, name):
        self.version, self.name = version, name
        self.memory, self.streams = {}, {}
        self.builds = self.allocations = 0
        self.copied = []
        self.fail_next_run = False

    def allocate(self, place, n_bytes):
        backing = np.full(n_bytes + 256, 0xFF, np.uint8)
        skip = -backing.ctypes.data % 256
        self.memory[backing.ctypes.data + skip] = place, backing[skip : skip + n_bytes]
        self.allocations += 1
        return backing.ctypes.data + skip

    def view(self, address, place, n_bytes):
        found_place, content = self.memory[address]
        assert (found_place, len(content)) == (place, n_bytes)
        return content

    def free(self, address, place):
        assert self.memory.pop(address)[0] == place


def cuda_runtime(gpu):
    status = enum.Enum("cudaError_t", "cudaSuccess")
    kinds = enum.Enum("cudaMemcpyKind", "cudaMemcpyHostToDevice cudaMemcpyDeviceToHost")

    def create_stream():
        gpu.streams[handle := len(gpu.streams) + 1] = []
        return handle

    def copy(target, origin, n_bytes, kind, stream):
        places = (
            ("device", "pinned") if kind is kinds.cudaMemcpyHostToDevice else ("pinned", "device")
        )
        gpu.view(target, places[0], n_bytes), gpu.view(origin, places[1], n_bytes)
        gpu.copied.append(n_bytes)
        gpu.streams[stream].append(lambda: ctypes.memmove(target, origin, n_bytes))

    def synchronise(stream):
        while gpu.streams[stream]:
            gpu.streams[stream].pop(0)()

    functions = {
        "cudaGetDevice": lambda: 0,
        "cudaGetDeviceProperties": lambda device: SimpleNamespace(
            name=gpu.name.encode(), major=8, minor=7
        ),
        "cudaStreamCreate": create_stream,
        "cudaStreamDestroy": lambda stream: gpu.streams[stream].clear(),
        "cudaStreamSynchronize": synchronise,
        "cudaMalloc": lambda n_bytes: gpu.allocate("device", n_bytes),
        "cudaMallocHost": lambda n_bytes: gpu.allocate("pinned", n_bytes),
        "cudaFree": lambda address: gpu.free(address, "device"),
        "cudaFreeHost": lambda address: gpu.free(address, "pinned"),
        "cudaMemcpyAsync": copy,
    }

    def with_status(function):
        return lambda *arguments: (
            status.cudaSuccess,
            *[r for r in [function(*arguments)] if r is not None],
        )

    return SimpleNamespace(
        cudaError_t=status,
        cudaMemcpyKind=kinds,
        **{n: with_status(f) for n, f in functions.items()},
    )


def shapes_of(tensors):
    return {
        t.name: tuple(size.dim_value or -1 for size in t.type.tensor_type.shape.dim)
        for t in tensors
    }


def tensorrt_module(gpu):
    strongly_typed = 0 if gpu.version.startswith("11") else 1  # version 11 renumbered the flags
    tag = f"{gpu.version} {gpu.name}|".encode()

    class Logger:
        Severity = enum.Enum("Severity", "ERROR WARNING")

        def __init__(self, severity):
            assert severity in self.Severity

    class Builder:
        def __init__(self, logger):
            assert isinstance(logger, Logger)

        def create_network(self, flags):
            assert flags == 1 << strongly_typed
            return SimpleNamespace()

        def create_builder_config(self):
            flags, profiles = {"TF32"}, []
            return SimpleNamespace(
                flags=flags,
                profiles=profiles,
                clear_flag=flags.remove,
                add_optimization_profile=profiles.append,
            )

        def create_optimization_profile(self):
            shapes = {}
            return SimpleNamespace(
                shapes=shapes, set_shape=lambda name, *three: shapes.update({name: three})
            )

        def build_serialized_network(self, network, config):
            assert not config.flags
            assert config.profiles[0].shapes == {
                name: ((1, *shape[1:]),) * 3 for name, shape in network.inputs.items()
            }
            gpu.builds += 1
            return memoryview(tag + network.content)

    class OnnxParser:
        def __init__(self, network, logger):
            self.network = network

        def parse(self, content):
            model, network = onnx.load_from_string(content), self.network
            network.content, network.inputs = content, shapes_of(model.graph.input)
            network.num_inputs = len(network.inputs)
            network.get_input = [
                SimpleNamespace(name=n, shape=s) for n, s in network.inputs.items()
            ].__getitem__
            errors = [SimpleNamespace(desc=lambda text=text: text) for text in objections(model)]
            self.num_errors, self.get_error = len(errors), errors.__getitem__
            return not errors

    class Runtime:
        def __init__(self, logger):
            assert isinstance(logger, Logger)

        def deserialize_cuda_engine(self, plan):
            return Engine(plan[len(tag) :]) if plan.startswith(tag) else None

    class Engine:
        def __init__(self, content):
            graph = onnx.load_from_string(content).graph
            self.session = open_session(content, "the stand-in")
            self.inputs, self.outputs = shapes_of(graph.input), shapes_of(graph.output)
            shapes = self.outputs | self.inputs  # callers must not count on an order
            self.num_io_tensors = len(shapes)
            self.get_tensor_name, self.get_tensor_shape = (
                list(shapes).__getitem__,
                shapes.__getitem__,
            )

        def create_execution_context(self):
            return Context(self)

    class Context:
        def __init__(self, engine):
            self.engine, self.shapes, self.addresses = engine, {}, {}

        def set_input_shape(self, name, shape):
            self.shapes[name] = tuple(shape)
            return tuple(shape) == (1, *self.engine.inputs[name][1:])

        def set_tensor_address(self, name, address):
            self.addresses[name] = address
            return address % 256 == 0

        def execute_async_v3(self, stream):
            engine = self.engine
            assert stream != 0
            assert set(self.shapes) == set(engine.inputs)
            assert len(set(self.addresses.values())) == engine.num_io_tensors
            tensors = {
                name: gpu.view(self.addresses[name], "device", 4 * int(np.prod(shape[1:])))
                .view(np.float32)
                .reshape(shape)
                for name, shape in (engine.inputs | engine.outputs).items()
            }

            def work():
                results = engine.session.run(
                    list(engine.outputs), {name: tensors[name] for name in engine.inputs}
                )
                for name, values in zip(engine.outputs, results, strict=True):
                    tensors[name][...] = values

            gpu.streams[stream].append(work)
            return not gpu.fail_next_run

    module = ModuleType("tensorrt")
    vars(module).update(
        Logger=Logger, Builder=Builder, OnnxParser=OnnxParser, Runtime=Runtime, Dims=tuple
    )
    vars(module).update(
        __version__=gpu.version,
        BuilderFlag=SimpleNamespace(TF32="TF32"),
        NetworkDefinitionCreationFlag=SimpleNamespace(STRONGLY_TYPED=strongly_typed),
    )
    return module


def forget_backend():
    sys.modules.pop("sleeprt.models.trt", None)
    vars(sys.modules["sleeprt.models"]).pop("trt", None)


def install(monkeypatch, version="10.3.0", name="Orin"):
    gpu = Gpu(version, name)
    bindings = SimpleNamespace(runtime=cuda_runtime(gpu))
    for module_name, module in {
        "tensorrt": tensorrt_module(gpu),
        "cuda": SimpleNamespace(),
        "cuda.bindings": bindings,
    }.items():
        monkeypatch.setitem(sys.modules, module_name, module)
    forget_backend()
    return gpu
