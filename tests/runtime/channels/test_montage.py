import pytest

from sleeprt import InputError
from sleeprt.channels.named import parse_roles
from sleeprt.sources.source import Channel, distinct
from sleeprt.staging.model_choice import Chooser


def chosen(*channels, model="auto", roles=None):
    described = distinct(c if isinstance(c, Channel) else Channel(c, 256) for c in channels)
    return {
        role: lead.label
        for role, lead in Chooser(model, parse_roles(roles)).choose(described).montage.items()
    }


@pytest.mark.parametrize(
    "label",
    [
        "EEG C4-M1",
        "C4:A1",
        "EEG Fpz-Cz",
        "AF7",
        "EEG",
        "eeg c3-a2",
        "C3A2",
        "EEG(sec)",
        "EEG O2-REF",
        "C4_M1",
        "FpzCz",
    ],
)
def test_eeg_labels_are_known(label):
    assert chosen("SpO2", label, "Resp") == {"eeg": label}


@pytest.mark.parametrize(
    ("label", "role"),
    [
        ("LOC", "eog"),
        ("E1-M2", "eog"),
        ("EOG horizontal", "eog"),
        ("EEG ROC-A1", "eog"),
        ("eog(l)", "eog"),
        ("Chin", "emg"),
        ("Chin1-Chin2", "emg"),
        ("EMG submental", "emg"),
    ],
)
def test_eog_and_emg_labels_are_known(label, role):
    assert chosen(label, "C4-M1", "EMG LAT", "Leg EMG", "ECG") == {"eeg": "C4-M1", role: label}


@pytest.mark.parametrize(
    ("labels", "best"),
    [
        (["Pulse", "Pleth"], "Pleth"),
        (["Pulse Rate", "Pulse Waveform"], "Pulse Waveform"),
        (["ACC_X", "bvp"], "bvp"),
        (["PPG ambient", "PPG red", "PPG green"], "PPG green"),
        (["PPG_RED", "PPG_IR"], "PPG_IR"),
        (["PPG1", "PPG2", "PPG3"], "PPG2"),
    ],
)
def test_the_best_pulse_wave_is_taken(labels, best):
    assert chosen(*labels) == {"ppg": best}


@pytest.mark.parametrize(
    "channel",
    [
        Channel("Resp", 256, "bpm"),
        Channel("PPG ambient", 64),
        Channel("C4", 256, "kOhm"),
        Channel("EEG", 1),
    ],
)
def test_what_is_no_waveform_is_never_taken_and_the_failure_lists_it(channel):
    with pytest.raises(InputError, match=f"'{channel.label}'.*--channels"):
        chosen(channel)


def test_a_clinical_montage_gives_referenced_leads_and_no_impedances():
    electrodes = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2", "E1", "E2", "M1", "M2"]
    montage = [
        *(Channel(name, 256, "Ohm") for name in electrodes),
        *(f"{name} Impedance" for name in electrodes),
        *electrodes,
        *(f"Sensor {n}" for n in range(47)),
        *["F4-M1", "C3-M2", "C4-M1", "O2-M1", "E1-M2", "E2-M1", "1-2 Chin"],
    ]
    assert len(montage) == 90
    assert chosen(*montage) == {"eeg": "C4-M1", "eeg2": "F4-M1", "eog": "E1-M2", "emg": "1-2 Chin"}
    assert chosen(*montage, model="psg_resnet")["eeg2"] == "O2-M1"
    assert chosen(*montage, model="psg_multi")["eeg2"] == "C3-M2"
    assert chosen(*montage, roles="eeg=C3-M1") == {"eeg": "C3#2 minus M1#2"}


def test_bare_electrodes_are_referred_to_the_opposite_mastoid():
    assert chosen("C3", "A1", "A2") == {"eeg": "C3 minus A2"}
    assert chosen("EEG C4-CLE", "EEG A1-CLE") == {"eeg": "EEG C4-CLE minus EEG A1-CLE"}
    assert chosen("C4-AVG", "M1") == {"eeg": "C4-AVG"}


def test_look_alikes_are_not_taken():
    assert chosen("Sp O2", "Resp T1", "O2 Flow", Channel("Pleth (counts)", 64, "%")) == {
        "ppg": "Pleth (counts)"
    }
    assert chosen("C4A1", "EMG LAT1", "EMG L", "EMG1-EMG2") == {"eeg": "C4A1", "emg": "EMG1-EMG2"}
    assert chosen("C4A1", roles="eeg=C4-M1") == {"eeg": "C4A1"}


def test_naming_the_main_role_switches_the_automatic_choice_off():
    assert chosen("C4-M1", "x", "LOC", roles="eeg=X") == {"eeg": "x"}
    assert chosen("C4-M1", "x", "LOC", roles="emg=x") == {"eeg": "C4-M1", "eog": "LOC", "emg": "x"}
    assert chosen("C4-M1", "x", roles="ppg=x") == {"ppg": "x"}


def test_repeated_labels_can_be_told_apart():
    assert chosen("EEG", "EEG", roles="eeg=EEG#2") == {"eeg": "EEG#2"}


@pytest.mark.parametrize(
    ("roles", "message"),
    [("eeg=C9", "'C4-M1'"), ("brain=C4-M1", "eeg, eeg2"), ("C4-M1", "ROLE=LABEL")],
)
def test_a_wrong_override_says_what_there_is(roles, message):
    with pytest.raises(InputError, match=message):
        chosen("C4-M1", roles=roles)


@pytest.mark.parametrize(
    "label",
    [
        "Delta_AF7",
        "POW.AF3.Theta",
        "HSI_TP9",
        "CQ.C4",
        "EQ.C4",
        "EEG.Counter",
        "EEG.Interpolated",
        "EEG.Battery",
        "EEG Snore",
        "PPG_Peaks",
        "PPG Quality",
        "PI",
    ],
)
def test_what_a_device_works_out_is_never_taken(label):
    assert chosen(label, "O2") == {"eeg": "O2"}
    with pytest.raises(InputError, match="No usable"):
        chosen(label)


def test_a_refusal_offers_only_what_would_work():
    with pytest.raises(InputError, match=r"Name one with --channels ppg=LABEL\.$"):
        chosen(Channel("Resp", 25))
    with pytest.raises(InputError, match="None can be named"):
        chosen(Channel("Resp", 0.01))


STUDIES = {
    "CAP": (
        "Fp2-F4,F4-C4,C4-P4,P4-O2,C4-A1,ROC-LOC,EMG1-EMG2,ECG1-ECG2,DX1-DX2,PLETH",
        ["C4-A1", "F4-C4", "ROC-LOC", "EMG1-EMG2"],
    ),
    "CAP, later": (
        "F3-C3,C3-P3,C3A2,C4A1,EOG dx,EOG sin,milo,tib dx",
        ["C4A1", "C3A2", "EOG sin", "milo"],
    ),
    "MESA": (
        "EKG,EOG-L,EOG-R,EMG,EEG1,EEG2,EEG3,Leg,Pleth,EEG3_Off",
        ["EEG3", "EEG2", "EOG-L", "EMG"],
    ),
    "SHHS 1": (
        "SaO2,H.R.,EEG(sec),ECG,EMG,EOG(L),EOG(R),EEG,THOR RES",
        ["EEG", "EEG(sec)", "EOG(L)", "EMG"],
    ),
    "SHHS 2": ("PR,EEG 2,ECG,EMG,EOG(L),EOG(R),EEG", ["EEG", "EEG 2", "EOG(L)", "EMG"]),
    "MrOS": (
        "Leg L,C3,C4,A1,A2,ROC,LOC,ECG L,L Chin,R Chin",
        ["C4 minus A1", "C3 minus A2", "LOC minus A2", "L Chin minus R Chin"],
    ),
    "CFS": (
        "C3,C4,M1,M2,LOC,ROC,EMG1,EMG2,EMG3,PlethWV",
        ["C4 minus M1", "C3 minus M2", "LOC minus M2", "EMG1 minus EMG2"],
    ),
    "HomePAP": (
        "E-1,E-2,F4,C4,M1,M2,Lchin,Cchin",
        ["C4 minus M1", "F4 minus M1", "E-1 minus M2", "Lchin minus Cchin"],
    ),
    "WSC": ("E1,E2,C3_M2,O1_M2,cchin_l,lleg_r", ["C3_M2", "O1_M2", "E1", "cchin_l"]),
    "NCH": (
        "EEG Spare,EEG LOC-M2,EEG Chin1-Chin2,EEG C4-M1,EEG F4-M1,EEG 23",
        ["EEG C4-M1", "EEG F4-M1", "EEG LOC-M2", "EEG Chin1-Chin2"],
    ),
}


@pytest.mark.parametrize("study", STUDIES)
def test_the_public_studies_get_their_scoring_leads(study, caplog):
    labels, expected = STUDIES[study]
    assert list(chosen(*labels.split(",")).values()) == expected
    assert ("assuming" in caplog.text) == study.startswith(("MESA", "SHHS"))


def test_numbered_eeg_of_no_known_study_is_taken_with_a_warning(caplog):
    assert chosen("EEG1", "EEG2", "EEG3", "EOG")["eeg"] == "EEG1"
    assert "are unknown, so taking 'EEG1'" in caplog.text
    caplog.clear()
    chosen("EEG1", "EEG2", roles="eeg=EEG2")
    chosen("EEG")
    assert not caplog.text


def banks(n_sockets, prefix=""):
    return [f"{prefix}{'ABCDEFGH'[at // 32]}{at % 32 + 1}" for at in range(n_sockets)]


EXTERNALS = [*(f"EXG{n}" for n in range(1, 9)), "Status"]


@pytest.mark.parametrize(
    ("size", "right", "left"),
    [(32, "A23", "A8"), (64, "B18", "A13"), (128, "B22", "D19"), (256, "C23", "G16")],
)
def test_biosemi_banks_are_sockets_not_sites(size, right, left, caplog):
    assert chosen(*banks(size), *EXTERNALS) == {"eeg": right, "eeg2": left}
    assert f"BioSemi cap of {size}" in caplog.text
    assert chosen(*banks(size, "1-"))["eeg"] == f"1-{right}"


def test_a_few_sockets_are_eeg_of_unknown_site_and_can_be_named(caplog):
    labels = ["A1", "A2", "A3", "B1", "C3", "C4", "D1", "EXG1"]
    assert chosen(*labels) == {"eeg": "A1", "eeg2": "A2"}
    assert "not 10-20 sites" in caplog.text
    assert chosen(*labels, roles="eeg=C4-EXG1") == {"eeg": "C4 minus EXG1"}


def test_a_biosemi_cap_with_named_sites_is_read_by_them(caplog):
    sites = [
        "Fp1",
        "AF3",
        "F3",
        "FC1",
        "C1",
        "C3",
        "T7",
        "CP1",
        "P3",
        "O1",
        "Oz",
        "Fp2",
        "F4",
        "Fz",
        "Cz",
        "C4",
        "O2",
    ]
    assert chosen(*sites, *EXTERNALS) == {"eeg": "C4", "eeg2": "F4"}
    assert chosen(*sites, *banks(128)[64:], *EXTERNALS) == {"eeg": "C4", "eeg2": "F4"}
    assert chosen(*sites, *banks(32)) == {"eeg": "C4", "eeg2": "F4"}
    assert not caplog.text


@pytest.mark.parametrize(
    ("size", "lead"),
    [(32, "E6"), (64, "E50 minus E29"), (128, "E104 minus E57"), (256, "E183 minus E94")],
)
def test_an_egi_net_has_no_eyes_and_its_vertex_is_empty(size, lead, caplog):
    montage = chosen(*(f"E{n}" for n in range(1, size + 1)), "Cz")
    assert (list(montage), montage["eeg"]) == (["eeg", "eeg2"], lead)
    assert "Cz" not in montage.values()
    assert f"EGI net of {size}" in caplog.text


def test_net_electrodes_beside_a_real_lead_are_not_eyes():
    assert chosen("E1", "E2", "E3", "E9", "C4-M1") == {"eeg": "C4-M1", "eeg2": "E1"}
    assert chosen("E1", "E2", "C4-M1") == {"eeg": "C4-M1", "eog": "E1"}
