import re

import numpy as np
import pytest

from sleeprt import InputError, load_model
from sleeprt.conditioning import condition_source, identify_channels
from sleeprt.models.loading import card_of
from sleeprt.sources import ArraySource, Channel, open_recording
from sleeprt.staging.model_choice import Chooser
from support import refusal, run, write_edf

N_SAMPLES = 4 * 1920
ROWS = np.arange(N_SAMPLES)
HEARTBEATS = np.exp(-((ROWS % 60 - 30.0) ** 2)) + 0.01 * np.sin(ROWS**2)
DERIVED = {
    "counter": ROWS % 256,
    "marker": ROWS % 500 == 0,
    "held": np.repeat(np.random.default_rng(0).random(N_SAMPLES // 64), 64),
    "constant": np.ones(N_SAMPLES),
}


def table(rate_hz=64, **columns):
    signals = [np.asarray(values[:N_SAMPLES], float) for values in columns.values()]
    source = ArraySource("night.csv", [Channel(label, rate_hz) for label in columns], signals)
    source.ask_when_tied = True
    return source


def leads(source, model="auto", **roles):
    return {
        role: lead.label for role, lead in Chooser(model, roles).choose_for(source).montage.items()
    }


def test_the_only_column_is_ppg_if_it_has_a_pulse_and_eeg_if_not(eeg, ppg, caplog):
    assert leads(table(value=ppg)) == {"ppg": "value"}
    assert "'value' has a pulse, so taking it for PPG" in caplog.text
    assert leads(table(128, value=eeg)) == {"eeg": "value"}
    assert "'value' has no pulse, so taking it for EEG" in caplog.text


def test_the_only_column_goes_to_the_model_named(eeg, ppg, caplog):
    assert leads(table(128, value=eeg), "psg_multi") == {"eeg": "value"}
    assert leads(table(value=ppg), "ppg_crnn") == {"ppg": "value"}
    assert leads(table(value=ppg), "eeg_crnn") == {"eeg": "value"}
    assert "although it has a pulse" in caplog.text


def test_training_reads_an_unlabelled_column_as_staging_does(ppg):
    assert (
        len(list(condition_source(table(value=ppg), card_of(load_model("ppg_crnn")).conditioning)))
        == 4
    )


def test_a_signal_without_a_pulse_is_ppg_only_for_a_user_who_insists(eeg, tmp_path):
    np.savetxt(tmp_path / "bare.txt", eeg[:N_SAMPLES])
    command = ("stream", "--source", tmp_path / "bare.txt", "--rate", 128, "--model", "ppg_crnn")
    advice = re.search(r"no pulse.*(--channels \S+)\.", refusal(*command))[1]
    assert "ppg='ch1'" in run(*command, *advice.split()).stderr


@pytest.mark.parametrize("samples", [HEARTBEATS, np.sin(ROWS / 41)], ids=["ECG", "breathing"])
def test_what_is_neither_is_not_guessed(samples):
    with pytest.raises(InputError, match="neither EEG nor PPG"):
        leads(table(value=samples))


def test_a_heart_rate_column_is_taken_only_if_it_is_really_a_pulse_wave(eeg, ppg):
    assert leads(table(hr=ppg)) == {"ppg": "hr"}
    with pytest.raises(InputError, match="'hr'"):
        leads(table(128, hr=eeg))


def test_derived_columns_are_told_by_their_values(eeg):
    columns = {f"ch{at}": values for at, values in enumerate(DERIVED.values())}
    assert leads(table(128, **columns, last=eeg)) == {"eeg": "last"}
    with pytest.raises(InputError, match="No usable"):
        leads(table(**columns))


@pytest.mark.parametrize(
    "labels", [["x", "y", "z"], ["AccX"], ["gz"], ["Alpha"], ["signal_quality"], ["Marker"]]
)
def test_derived_columns_are_told_by_their_titles_even_if_they_beat(ppg, labels):
    with pytest.raises(InputError, match="No usable"):
        leads(table(**dict.fromkeys(labels, ppg)))


def test_among_several_columns_only_a_pulse_decides(eeg, ppg):
    assert leads(table(a=eeg, b=ppg)) == {"ppg": "b"}
    with pytest.raises(InputError, match=r"Any of 'a', 'b'.*--channels eeg=LABEL"):
        leads(table(a=eeg, b=eeg[99:]))
    assert leads(table(a=eeg, b=eeg[99:]), eeg="b") == {"eeg": "b"}


def test_a_label_comes_before_any_guess(eeg, ppg):
    assert leads(table(other=ppg, C4=eeg)) == {"eeg": "C4"}


def test_an_unknown_sensor_in_a_clinical_recording_is_not_guessed(eeg, ppg, tmp_path):
    assert leads(open_recording(write_edf(tmp_path / "one.edf", [("Signal", eeg, 128)]))) == {
        "eeg": "Signal"
    }
    several = write_edf(tmp_path / "two.edf", [("Signal", eeg, 128), ("Pleth", ppg, 64)])
    with pytest.raises(InputError, match="No usable EEG"):
        leads(open_recording(several), "eeg_crnn")


def test_no_stretch_of_a_real_night_passes_for_a_pulse_and_every_real_pulse_does(data, real_eeg):
    def kind(samples, rate_hz):
        return identify_channels(
            ArraySource("", [Channel("", rate_hz)], [samples.astype(float)]), None, {}
        )[0].kind

    assert {kind(part, 128) for part in np.array_split(real_eeg, 40)} == {"eeg"}
    with np.load(data / "real_ppg" / "bidmc_finger.npz") as fingers:
        assert {kind(wave, 125) for wave in fingers["ppg"]} == {"ppg"}
    with np.load(data / "real_ppg" / "e4_wrist_awake.npz") as wrists:
        assert {kind(wrists[key], 64) for key in wrists if key.startswith("S")} == {"ppg"}
