"""TensorRT 10.3 to 11. Checked against its type stubs and a stand-in; it has not run on a GPU."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import tensorrt
from tensorrt import (
    __version__ as tensorrt_version,  # an ImportError where only its type stubs are installed
)

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.files import replacing
from sleeprt.base.text import parse_json
from sleeprt.models.backend import INPUTS, Answers, Runner
from sleeprt.models.cuda import Buffer, CudaError, Stream, gpu_name
from sleeprt.sleep.card import Card, check_format

ENGINE_FORMAT = 1
OLDEST_VERSION = (10, 3)


@cache
def _logger() -> tensorrt.Logger:
    return tensorrt.Logger(tensorrt.Logger.Severity.ERROR)


def platform() -> dict[str, str]:
    """What an engine is tied to. Raises CudaError where TensorRT cannot be used."""
    version = str(tensorrt_version)
    if tuple(int(part) for part in version.split(".")[:2]) < OLDEST_VERSION:
        raise CudaError(f"TensorRT {version} is older than 10.3")
    return {"tensorrt": version, "gpu": gpu_name()}


def card_path(engine_path: Path) -> Path:
    return engine_path.with_name(f"{engine_path.name}.json")


def build_engine(graph: bytes, card: Card, engine_path: Path) -> None:
    """Precision comes from the graph: version 11 has no flags for it."""
    builder = tensorrt.Builder(_logger())
    network = builder.create_network(
        1 << int(tensorrt.NetworkDefinitionCreationFlag.STRONGLY_TYPED)
    )
    parser = tensorrt.OnnxParser(network, _logger())
    if not parser.parse(graph):
        reasons = "; ".join(parser.get_error(at).desc() for at in range(parser.num_errors))
        raise InputError(f"TensorRT cannot read {card.name}: {reasons}. Use the backend cpu.")
    config = builder.create_builder_config()
    config.clear_flag(tensorrt.BuilderFlag.TF32)  # so that fp32 gives ONNX Runtime's answers
    profile = builder.create_optimization_profile()
    for at in range(network.num_inputs):
        tensor = network.get_input(at)
        shape = tensorrt.Dims([1, *_sizes(tensor.shape)[1:]])
        profile.set_shape(tensor.name, shape, shape, shape)
    config.add_optimization_profile(profile)
    plan = builder.build_serialized_network(network, config)
    if not plan:
        raise InputError(
            f"TensorRT could not build {card.name}; its log above says why. Use the backend cpu."
        )
    engine_path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(card_path(engine_path)) as file:
        file.write(
            json.dumps(
                {"format": ENGINE_FORMAT, **platform(), "card": json.loads(card.to_json())}
            ).encode()
        )
    with replacing(engine_path) as file:
        file.write(bytes(plan))


def _sizes(dims: tensorrt.Dims) -> tuple[int, ...]:
    return tuple(dims[at] for at in range(len(dims)))


class TrtBackend:
    name = "tensorrt"

    def __init__(self, engine_path: Path) -> None:
        rebuild = (
            "Delete it and run again with its .onnx file beside it, to rebuild it on this device."
        )
        try:
            built = parse_json(card_path(engine_path).read_text(encoding="utf-8"))
            stored_format, card, built_for = (
                built["format"],
                built["card"],
                {key: built[key] for key in platform()},
            )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{engine_path} has no readable {card_path(engine_path).name}. {rebuild}"
            ) from error
        check_format(stored_format, ENGINE_FORMAT, str(engine_path))
        if built_for != platform():
            then, now = (
                f"TensorRT {side['tensorrt']} on {side['gpu']}" for side in (built_for, platform())
            )
            raise InputError(f"{engine_path} was built for {then}, and this is {now}. {rebuild}")
        self.card = Card.from_json(json.dumps(card), str(engine_path))
        self._runtime = tensorrt.Runtime(_logger())  # must outlive the engine
        self.engine = self._runtime.deserialize_cuda_engine(engine_path.read_bytes())
        if not self.engine:
            raise InputError(f"TensorRT cannot load {engine_path}. {rebuild}")

    def new_runner(self, *, main_role_only: bool = False, lookahead: int | None = None) -> Runner:
        return _TrtRunner(self)


class _TrtRunner:
    """The state stays on the device: its input and output buffers swap after each epoch."""

    def __init__(self, backend: TrtBackend) -> None:
        engine = backend.engine
        self._context = engine.create_execution_context()
        if not self._context:
            raise CudaError(
                "TensorRT could not make an execution context; the GPU may be out of memory"
            )
        self._backend = backend  # keeps the engine alive
        self._stream = Stream()
        names = [engine.get_tensor_name(at) for at in range(engine.num_io_tensors)]
        self._buffers = {
            name: Buffer((1, *_sizes(engine.get_tensor_shape(name))[1:])) for name in names
        }
        for name in INPUTS:
            if not self._context.set_input_shape(name, self._buffers[name].host.shape):
                raise CudaError(f"TensorRT refused the shape of {name}")
        self._results = [name for name in ("probabilities", "votes") if name in names]
        self._bind(*names)
        self.write_state(np.zeros(backend.card.state_size, np.float32))

    def _bind(self, *names: str) -> None:
        for name in names:
            if not self._context.set_tensor_address(name, self._buffers[name].address):
                raise CudaError(f"TensorRT refused the address of {name}")

    def step(self, signal: Floats, present: Floats) -> Answers:
        buffers = self._buffers
        buffers["signal"].upload(signal, self._stream)
        buffers["present"].upload(present, self._stream)
        if not self._context.execute_async_v3(int(self._stream.handle)):
            raise CudaError("TensorRT could not run the engine")
        for name in self._results:
            buffers[name].download(self._stream)
        self._stream.wait()
        buffers["state"], buffers["next_state"] = buffers["next_state"], buffers["state"]
        self._bind("state", "next_state")
        return Answers(*(buffers[name].host[0].copy() for name in self._results))

    def read_state(self) -> Floats:
        self._buffers["state"].download(self._stream)
        self._stream.wait()
        state: Floats = self._buffers["state"].host[0].copy()
        return state

    def write_state(self, state: Floats) -> None:
        self._buffers["state"].upload(state, self._stream)
        self._stream.wait()
