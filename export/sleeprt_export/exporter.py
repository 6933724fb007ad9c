"""A checkpoint as one model file, with its card."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import onnx

from sleeprt.models import OrtBackend, graph_digest
from sleeprt.sleep import METADATA_KEY, Card
from sleeprt_export.cost import count_cost
from sleeprt_export.graph import copy_of, replace_nodes, shorten_names, trace, trace_shortcuts
from sleeprt_export.half import to_half
from sleeprt_export.int8 import to_int8
from sleeprt_export.nights import Conditioned
from sleeprt_export.parity import Parity, check_parity, float_steps
from sleeprt_train.checkpoint import Checkpoint

CALIBRATION_EPOCHS = 400


@dataclass(frozen=True)
class Export:
    content: bytes
    float_bytes: int
    parity: Parity


def export_model(
    checkpoint: Checkpoint,
    precision: str,
    check: Sequence[Conditioned],
    calibration: Sequence[Conditioned] = (),
) -> Export:
    recipe, network = checkpoint.recipe, checkpoint.network()
    conditioning, about = recipe.resolved_conditioning(), recipe.card
    model = traced = trace(network, conditioning)
    if precision == "fp16":
        model = to_half(traced)
    elif precision == "int8":
        stride = sum(len(night.signal) for night in calibration) // CALIBRATION_EPOCHS + 1
        thinned = [
            Conditioned(night.signal[::stride], night.present[::stride]) for night in calibration
        ]
        model = to_int8(
            traced,
            [
                feed
                for night in thinned
                for feed, _ in float_steps(network, night)
                if feed["present"].any()
            ],
        )
    card = Card(
        recipe.name,
        conditioning,
        network.state_size,
        network.answers,
        about.lookahead,
        about.rem_rule,
        network.window_epochs,
        precision,
        about.summary,
        about.notice,
        tuple(about.training_data),
        tuple(about.limits),
        checkpoint.scores,
        {
            "parameters": sum(weights.numel() for weights in network.parameters()),
            **count_cost(model, traced),
        },
        night_digests=tuple(about.night_digests),
        classes=about.classes,
    )
    in_float = _with_card(
        traced, replace(card, precision="fp32"), trace_shortcuts(network, conditioning)
    )
    content = in_float if precision == "fp32" else _with_card(model, card, {})
    parity = check_parity(
        network, OrtBackend(content, "the export"), OrtBackend(in_float, "the export"), check
    )
    return Export(content, len(in_float), parity)


def _with_card(
    model: onnx.ModelProto, card: Card, shortcuts: Mapping[str, onnx.ModelProto]
) -> bytes:
    model = copy_of(model)
    shorten_names(model.graph)
    carried = {key: _as_metadata(graph, model) for key, graph in shortcuts.items()}
    onnx.helper.set_model_props(model, {METADATA_KEY: card.to_json()} | carried)
    onnx.checker.check_model(model)
    content: bytes = model.SerializeToString()
    return content


def _as_metadata(lean: onnx.ModelProto, model: onnx.ModelProto) -> str:
    """The one-channel graph as a metadata string.

    Weights that `model` also holds are stored only by name.
    """

    def content_of(tensor: onnx.TensorProto) -> tuple[int, tuple[int, ...], bytes]:
        return tensor.data_type, tuple(tensor.dims), onnx.numpy_helper.to_array(tensor).tobytes()

    lean = copy_of(lean)
    shorten_names(lean.graph, "l")
    held = {content_of(tensor): tensor.name for tensor in model.graph.initializer}
    shared = {
        tensor.name: held[content_of(tensor)]
        for tensor in lean.graph.initializer
        if content_of(tensor) in held
    }
    for node in lean.graph.node:
        node.input[:] = [shared.get(name, name) for name in node.input]
    replace_nodes(lean.graph, list(lean.graph.node))
    return (
        f"{graph_digest(model.SerializeToString())} "
        f"{base64.b64encode(lean.SerializeToString()).decode()}"
    )
