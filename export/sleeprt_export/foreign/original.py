"""The third-party model, unmodified, checked against its spec by running it."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from sleeprt.base import Floats, InputError
from sleeprt.models import open_session
from sleeprt.sleep import METADATA_KEY
from sleeprt_export.foreign.spec import Spec

LEAST_OPSET = 11
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.FLOAT16, onnx.TensorProto.DOUBLE)
_SUM_TOLERANCE = 2e-3  # as half precision needs


@dataclass(frozen=True)
class Original:
    path: Path
    model: onnx.ModelProto
    spec: Spec
    session: Any
    input: onnx.ValueInfoProto
    output_name: str

    def run(self, window: Floats) -> Floats:
        """Run the model on (epochs, channels, samples), and squeeze its output."""
        spec, dtype = (
            self.spec,
            onnx.helper.tensor_dtype_to_np_dtype(self.input.type.tensor_type.elem_type),
        )
        arranged = window.transpose(axis_order(spec)).reshape(spec.input_shape).astype(dtype)
        try:
            (output,) = self.session.run([self.output_name], {self.input.name: arranged})
            return np.asarray(output, float).squeeze()
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise InputError(
                f"{self.path} cannot run on the spec's input of {spec.input_shape}. Check its "
                "layout, rate_hz, window_epochs and roles. ONNX Runtime says: "
                f"{' '.join(str(error).split())[:300]}"
            ) from error

    @cached_property
    def filler(self) -> Floats:
        """(channels, samples) for absent signal: zeros, or faint noise if the model would divide by
        them.
        """
        shape = len(self.spec.roles), self.spec.epoch_samples
        takes_zeros = np.isfinite(self.run(np.zeros((self.spec.window_epochs, *shape)))).all()
        return (
            np.random.default_rng(0)
            .normal(0, 0 if takes_zeros else 1e-3 * self.spec.gain, shape)
            .astype(np.float32)
        )

    def classes_come_first(self, output: Floats) -> bool:
        spec, n_classes = self.spec, len(self.spec.classes)
        shapes = {
            ("epochs", "classes"): (spec.window_epochs, n_classes),
            ("classes", "epochs"): (n_classes, spec.window_epochs),
        }
        fitting = [layout for layout, shape in shapes.items() if shape == output.shape]
        if output.shape == (n_classes,):
            return False
        if not fitting or (spec.output_layout and spec.output_layout not in fitting):
            raise InputError(
                f"{self.path} gives {self.output_name!r} as {list(output.shape)}, and the spec "
                f"has {n_classes} classes for {spec.window_epochs} epoch(s). Check its classes, "
                "window_epochs and output_name."
            )
        if len(fitting) > 1 and not spec.output_layout:
            return self._are_columns_epochs
        return (spec.output_layout or fitting[0])[0] == "classes"

    @cached_property
    def _are_columns_epochs(self) -> bool:
        """For as many epochs as classes.

        Changing one epoch's signal moves that epoch's answers most.
        """
        spec = self.spec
        rng = np.random.default_rng(0)
        window = rng.normal(0, spec.gain, (spec.window_epochs, len(spec.roles), spec.epoch_samples))
        before = self.run(window)
        in_rows = in_columns = 0.0
        for epoch in range(spec.window_epochs):
            changed = window.copy()
            changed[epoch] = (
                3 * spec.gain * np.sin(np.arange(spec.epoch_samples) / 7) + changed[epoch] / 3
            )
            moves = np.abs(self.run(changed) - before)
            in_rows += moves[epoch].sum()
            in_columns += moves[:, epoch].sum()
        if not max(in_rows, in_columns) > 1.5 * min(in_rows, in_columns):
            raise InputError(
                f"{self.path} gives as many epochs as classes, and their order cannot be told. "
                'Write output_layout = ["epochs", "classes"] in the spec, or the reverse.'
            )
        return bool(in_columns > in_rows)

    def probabilities(self, window: Floats) -> Floats:
        """(epochs, classes), oldest first."""
        output = self.run(window)
        rows = np.atleast_2d(output.T if self.classes_come_first(output) else output)
        if not np.isfinite(rows).all():
            raise InputError(
                f"{self.path} gives values that are not finite. Check the spec's scale and gain."
            )
        are_probabilities = rows.min() >= 0 and np.abs(rows.sum(axis=1) - 1).max() <= _SUM_TOLERANCE
        if self.spec.output == "probabilities" and not are_probabilities:
            raise InputError(
                f"{self.path} gives no probabilities: its values go from {rows.min():.3g} to "
                f"{rows.max():.3g}, and sum "
                f"to {rows.sum(axis=1)[-1]:.3g}. If they come before a softmax, write output = "
                f'"logits" in the spec.'
            )
        if self.spec.output == "logits" and are_probabilities:
            raise InputError(
                f'{self.path} gives probabilities already. Write output = "probabilities" in the '
                f"spec."
            )
        odds = rows if are_probabilities else np.exp(rows - rows.max(axis=1, keepdims=True))
        probabilities: Floats = odds / odds.sum(axis=1, keepdims=True)
        return probabilities


def axis_order(spec: Spec) -> list[int]:
    """The transposition of (epochs, channels, samples) after which a reshape gives the spec's
    layout.
    """
    axes = [axis for axis in spec.layout if axis in ("epochs", "channels", "samples")]
    if "epochs" not in axes:
        axes.insert(axes.index("samples"), "epochs")
    return [
        ("epochs", "channels", "samples").index(axis) for axis in dict.fromkeys([*axes, "channels"])
    ]


def open_original(path: Path, spec: Spec) -> Original:
    model = _loaded(path)
    if any(entry.key == METADATA_KEY for entry in model.metadata_props):
        raise InputError(f"{path} is a sleeprt model already. Give it to --model as it is.")
    stored = {tensor.name for tensor in model.graph.initializer}
    inputs = [each for each in model.graph.input if each.name not in stored]
    _unzip_maps(model.graph, spec, path)
    # scikit-learn's first output is the likeliest class.
    floats_first = sorted(model.graph.output, key=lambda each: not _holds_floats(each))
    outputs = [each.name for each in floats_first]
    if len(inputs) != 1 or not _holds_floats(inputs[0]):
        names = ", ".join(repr(each.name) for each in inputs)
        raise InputError(
            f"{path} takes {names or 'nothing'}. "
            "Export it with one floating-point input, for the signal."
        )
    if (output_name := spec.output_name or outputs[0]) not in outputs:
        raise InputError(
            f"{path} has no output {output_name!r}. Set output_name to one of {', '.join(outputs)}."
        )
    sizes = [
        size.dim_value if size.dim_value > 0 else "any"
        for size in inputs[0].type.tensor_type.shape.dim
    ]
    wanted = spec.input_shape
    if sizes and (
        len(sizes) != len(wanted)
        or any(size not in ("any", n) for size, n in zip(sizes, wanted, strict=True))
    ):
        told = ", ".join(f"{size} {axis}" for axis, size in zip(spec.layout, wanted, strict=True))
        raise InputError(
            f"{path} takes [{', '.join(map(str, sizes))}], and the spec makes [{told}]. "
            "Check its layout, rate_hz, window_epochs and roles; a fixed batch must be 1."
        )
    try:
        session = open_session(model.SerializeToString(), str(path))
    except InputError as error:
        cause = " ".join(str(error.__cause__).split())[:300]
        raise InputError(
            f"ONNX Runtime cannot load {path}: {cause}. Export it again, at opset 17."
        ) from error
    return Original(path, model, spec, session, inputs[0], output_name)


def _holds_floats(value: onnx.ValueInfoProto) -> bool:
    return value.type.tensor_type.elem_type in _FLOATS


def _unzip_maps(graph: onnx.GraphProto, spec: Spec, path: Path) -> None:
    """scikit-learn, LightGBM and XGBoost end by pairing each probability with its class's label."""
    for node in (node for node in graph.node if node.op_type == "ZipMap"):
        labels = [
            text.decode(errors="replace").upper()
            for each in node.attribute
            for text in each.strings
        ]
        if sorted(labels) == sorted(spec.classes) and labels != list(spec.classes):
            raise InputError(f"{path} gives its classes as {labels}. Write them so in the spec.")
        node.CopyFrom(onnx.helper.make_node("Identity", node.input, node.output))
        for output in (each for each in graph.output if each.name == node.output[0]):
            output.CopyFrom(
                onnx.helper.make_tensor_value_info(output.name, onnx.TensorProto.FLOAT, None)
            )


def _loaded(path: Path) -> onnx.ModelProto:
    if not path.is_file():
        raise InputError(f"No file {path}. Give the model as ONNX.")
    try:
        model = onnx.load(path, format="protobuf")
        opset = next(each.version for each in model.opset_import if each.domain in ("", "ai.onnx"))
        model = (
            model
            if opset >= LEAST_OPSET
            else onnx.version_converter.convert_version(model, LEAST_OPSET)
        )
        if not model.graph.output:
            raise ValueError("it has no output")
    except (
        Exception
    ) as error:  # protobuf's, the checker's and the converter's share no narrower base
        raise InputError(
            f"{path} cannot be read as an ONNX model ({str(error)[:200] or 'it is empty'}). "
            "From PyTorch, make one with torch.onnx.export."
        ) from error
    return model
