"""A card says which roles give a stage, and is checked against its graph."""

import json
import zipfile

import numpy as np
import onnx
import pytest

from sleeprt import InputError, load_model
from sleeprt.models.loading import BUNDLED
from sleeprt.sleep import METADATA_KEY, Band, Card, Conditioning
from support import answers, staged

EPOCH = 3840


def model_of(path, roles, last="Softmax<axis=-1>", **card):
    n = len(roles)
    model = onnx.parser.parse_model(f"""<ir_version: 8, opset_import: ["" : 17]>
        g (float[1,{n},240] signal, float[1,{n}] present, float[1,1] state)
            => (float[1,1,5] probabilities, float[1,1] next_state) {{
            start = Constant<value = int64[2] {{0, 0}}>()
            end = Constant<value = int64[2] {{1, 5}}>()
            axes = Constant<value = int64[2] {{1, 2}}>()
            logits = Slice(signal, start, end, axes)
            probabilities = {last}(logits)
            next_state = Identity(state)
        }}""")
    conditioning = Conditioning(tuple(Band(role) for role in roles), 240)
    onnx.helper.set_model_props(
        model, {METADATA_KEY: Card("mine", conditioning, 1, 1, **card).to_json()}
    )
    onnx.save(model, path)
    return path


def with_card(path, change):
    model = onnx.load(BUNDLED / "eeg_crnn.onnx")
    entry = next(entry for entry in model.metadata_props if entry.key == METADATA_KEY)
    change(card := json.loads(entry.value))
    entry.value = json.dumps(card)
    onnx.save(model, path)
    return path


@pytest.mark.parametrize(("role", "label"), [("ecg", "ECG"), ("emg", "Chin")])
def test_any_kind_can_be_the_main_role(eeg, tmp_path, role, label):
    samples, stamps_s = eeg[: 5 * EPOCH].copy(), np.arange(5 * EPOCH) / 128
    samples[EPOCH : 2 * EPOCH] = 0
    kept = stamps_s // 30 != 3
    results = staged(
        samples[kept], 128, [label], model_of(tmp_path / "m.onnx", [role]), stamps_s[kept]
    )
    assert [epoch.quality for epoch in results] == ["ok", "unusable", "ok", "gap", "ok"]


@pytest.mark.parametrize(
    ("staging_roles", "quality"), [((), "unusable"), (("eeg", "emg"), "degraded")]
)
def test_the_card_says_which_roles_give_a_stage(eeg, tmp_path, staging_roles, quality):
    model = model_of(tmp_path / "m.onnx", ["eeg", "emg"], staging_roles=staging_roles)
    assert (
        staged(np.c_[np.zeros(EPOCH), eeg[:EPOCH]], 128, ["EEG", "Chin"], model)[0].quality
        == quality
    )


def test_a_card_without_its_window_changes_no_answer(eeg, tmp_path):
    samples = np.where(np.arange(12 * EPOCH) // EPOCH % 4 == 2, 0, eeg[: 12 * EPOCH])
    model = with_card(tmp_path / "m.onnx", lambda card: card.pop("window_epochs"))
    assert answers(staged(samples, model=model)) == answers(staged(samples))


@pytest.mark.parametrize(
    "change",
    [
        lambda card: card.update(state_size=3),
        lambda card: card.update(answers=2),
        lambda card: card["conditioning"].update(epoch_samples=3000),
        lambda card: card["conditioning"]["bands"].pop(),
        lambda card: card["conditioning"]["bands"].append({"role": "ppg"}),
    ],
)
def test_a_card_that_does_not_fit_its_graph_is_refused_on_loading(tmp_path, change):
    with pytest.raises(InputError, match="its card says"):
        load_model(with_card(tmp_path / "m.onnx", change))


@pytest.mark.parametrize("last", ["Identity", "LogSoftmax<axis=-1>", "Sigmoid"])
def test_outputs_that_are_not_probabilities_are_refused_on_loading(tmp_path, last):
    with pytest.raises(InputError, match="not probabilities"):
        load_model(model_of(tmp_path / "m.onnx", ["eeg"], last))


@pytest.mark.parametrize("given", ["run", "run/model.pt", "run/model.onnx"])
def test_a_run_that_is_not_exported_yet_names_the_command(tmp_path, given):
    (tmp_path / "run").mkdir()
    zipfile.ZipFile(tmp_path / "run" / "model.pt", "w").close()
    with pytest.raises(InputError, match=r"from: sleeprt export .*run$"):
        load_model(tmp_path / given)
