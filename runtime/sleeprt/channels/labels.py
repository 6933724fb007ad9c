"""What a channel's label says about its signal."""

import re
from dataclasses import dataclass
from functools import lru_cache

from sleeprt.sources.intake.uneven import slow_kind
from sleeprt.sources.source import Channel

_ELECTRODE = r"(?:FP|AF|FC|FT|CP|TP|PO|F|C|T|P|O)(?:Z|10|[1-9])"
_MASTOID = r"[AM][12]"
_COMMON_REFERENCES = ("REF", "LE", "LER", "CLE")
_LEAD = re.compile(rf"({_ELECTRODE}|E[12]|[LR]OC)({_ELECTRODE}|{_MASTOID})?")
_REGIONS = (
    ("central", r"C[1-6Z]|FC.*|CP.*"),
    ("frontal", r"F[1-8Z]|FPZ"),
    ("forehead", r"FP.|AF.*"),
    ("occipital", r"O.|PO.*|P.*"),
    ("temporal", r".*"),
)
_REGION_RANK = {
    "central": 0,
    "frontal": 10,
    "": 20,
    "forehead": 30,
    "occipital": 40,
    "temporal": 50,
}
_USUAL_SITES = ("C4", "C3", "F4", "F3", "O2", "O1")
_NOT_A_SIGNAL = re.compile(
    r"IMP|OHM|Ω|\bZ\b|\bOFF\b|QUAL|\bCQ\b|STATUS|\bAUX|\bACC|GYRO|TRIG|MARK|COUNTER|AMBIENT|\bAMB\b|\bHR\b|RATE|\bBPM\b"
    r"|S[AP] ?O2|FLOW|RESP|\bTEMP(ERATURE)?\b|\bEDA\b|\bGSR\b|\bEXG\b(?! CHANNEL)|^PULSE$"
    r"|SNOR|EFFORT|POSITION|^(THO|ABD|CHEST)\w*$|\bMAG(N\w*| ?[XYZ])?\b|^[AGM] ?[XYZ]$|\bSPARE\b"
    r"|^EEG PRESS"
)
# Values that a device computes or logs beside its signals. Their labels often include an
# electrode's name.
_DERIVED = re.compile(
    r"DELTA|THETA|ALPHA|BETA|GAMMA|SIGMA|POWER|\b(POW|PSD|FFT|RMS|HSI|EQ|SQI|SNR|RSSI|IBI|RRI?|HRV)\b|RAWCQ|CONTACT"
    r"|INTERPOLATED|BATT|HEAD ?BAND ?ON|ATTENTION|MEDITATION|MELLOW|CONCENTRATION|CONFIDENCE"
    r"|RELIAB|VALID|ARTI?E?FACT"
    r"|EVENT|\bSTIM?\b|STAGE|LABEL|\bFLAG|PACKET|PACKAGE|SEQUENCE|\bSEQ\b|(^|SAMPLE ?)INDEX$"
    r"|\bPEAKS?\b|TIMESTAMP"
)
_CHIN_ELECTRODE = re.compile(r"(EMG|EEG)?([LRC]CHIN|CHIN([123LRCZ]|CTR)|EMG[123LR])(EMG)?")
_EYE = re.compile(rf"((LEFT|RIGHT|[LR]) ?EYE|EYE (LEFT|RIGHT|[LR]))( ?{_MASTOID})?")
_ECG_LEAD = re.compile(
    r"(?P<second>(ML|LEAD)(II|2)|II)|(ML|LEAD)(I|III|V?[1-6])|III|AV[RLF]|C[MCS][25]|MCL[16]"
    r"|(?P<unsure>I|V[1-6]?)"
)
_EMOTIBIT_COLOURS = {"PI": "IR", "PG": "GREEN", "PR": "RED"}
_BARE, _BIPOLAR = 4, 15  # penalties on a site's rank; a bipolar pair cancels much of the slow waves
DECLARED_RANK = 90  # for a channel whose kind the source declares but the label does not show
_LIMB = re.compile(r"LEG|TIB|ARM|BEIN|JAMB|\b[LR]AT\d?\b|PLM|MASS|\bAT\b")
_OTHER_UNIT = re.compile(r"OHM|Ω|BPM|/MIN|DEG|°")


@dataclass(frozen=True)
class Reading:
    kind: str
    rank: float = 0  # lower is better
    region: str = ""
    site: str = ""
    referenced: bool = False
    bipolar: bool = False  # against another place on the scalp, not against a mastoid


def words_of(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"#\d+$", "", label).upper())


def electrode_of(label: str) -> str:
    """`EEG C4-REF` is the electrode `C4`; a derivation keeps both its names."""
    words = [
        word for word in words_of(label) if word not in ("EEG", "EOG", "POL", *_COMMON_REFERENCES)
    ]
    return re.sub(r"A([12])$", r"M\1", "".join(words))


def is_other_quantity(channel: Channel) -> bool:
    return bool(_OTHER_UNIT.search(channel.unit.upper()))


def _text_of(channel: Channel) -> str:
    text = " ".join(words_of(channel.label))
    if channel.kind == "ppg":  # elsewhere these are an oximeter's perfusion index and pulse rate
        text = _EMOTIBIT_COLOURS.get(text, text)
    return re.sub(r"^E ([12])$", r"E\1", text)


def may_name_a_pulse(channel: Channel) -> bool:
    """`hr` and `pulse` are ambiguous: the raw PPG of a home-made sensor, or the rate from an
    oximeter.
    """
    return _text_of(channel) in ("HR", "PULSE") and not is_other_quantity(channel)


def is_no_signal(channel: Channel) -> bool:
    """Whether the label or the unit says that this is nothing to stage from."""
    text = _text_of(channel)
    if may_name_a_pulse(channel) and channel.kind == "ppg":
        return False
    return is_other_quantity(channel) or bool(_NOT_A_SIGNAL.search(text) or _DERIVED.search(text))


def says_nothing(channel: Channel) -> bool:
    """Whether only its samples can tell what a channel holds."""
    is_other_body_signal = "EMG" in _text_of(channel) or re.fullmatch(
        _MASTOID, electrode_of(channel.label)
    )
    return read_label(channel) is None and not is_no_signal(channel) and not is_other_body_signal


def is_chin_electrode(channel: Channel) -> bool:
    return bool(_CHIN_ELECTRODE.fullmatch("".join(words_of(channel.label))))


@lru_cache(maxsize=1024)  # every role of every candidate model asks about every channel
def read_label(channel: Channel) -> Reading | None:
    """The kind of signal that a channel holds, or None if no model could use it."""
    if kind := slow_kind(channel):
        return Reading(kind)
    if is_no_signal(channel):
        return None
    text = _text_of(channel)
    words = text.split()
    if re.search(r"PLETH|PPG|BVP|PULSE ?WAVE|\b(IR|INFRA ?RED|GREEN|RED)\b", text):
        colour = 0 if re.search(r"IR\b|INFRA", text) else 1 if re.search(r"GREEN|GRN", text) else 2
        return Reading("ppg", 3 if colour == 2 and "RED" in text else colour)
    if re.search(r"E[CK]G", text):
        return Reading("ecg")
    ecg_lead = _ECG_LEAD.fullmatch("".join(words))
    # R titles any table's columns V1, V2 and so on.
    if ecg_lead and (not ecg_lead["unsure"] or channel.unit.lower() == "mv"):
        return Reading("ecg", 1 if ecg_lead["second"] else 2)
    if re.search(r"CHIN|MENT(AL|ON)|SUBM|\bKINN|\bM[IY]LO", text):
        return Reading("emg", 0 if len(re.findall(r"CHIN|EMG", text)) > 1 else 1)
    if "EMG" in text:
        return (
            None
            if _LIMB.search(text)
            else Reading("emg", 2 + bool(set(re.sub(r"EMG\d?", "", text)) - set(" 123")))
        )

    lead = next((match for word in words if (match := _LEAD.fullmatch(word))), None)
    others = [word for word in words if not lead or word != lead.group()]
    known = f"{_ELECTRODE}|{_MASTOID}|E[12]|[AM]12|[AM]1[AM]2|AVG?|CAR"
    reference = (lead and lead.group(2)) or next(
        (word for word in others if re.fullmatch(known, word)), ""
    )
    referenced = bool(reference)
    site = lead.group(1) if lead else ""
    if re.fullmatch(
        _MASTOID, electrode_of(channel.label)
    ):  # whatever kind of signal it is filed under
        return None
    if "EOG" in text or site in ("E1", "E2", "LOC", "ROC") or _EYE.fullmatch(text):
        right = site in ("E2", "ROC") or re.search(
            r"\bR\b|REYE|RIGHT|REOG|EOGR|EOG ?2|\bDX\b", text
        )
        return Reading(
            "eog",
            (1 if right else 0) + (0 if referenced else 2),
            "right" if right else "left",
            site,
            referenced,
        )
    if lead:
        region = next(name for name, pattern in _REGIONS if re.fullmatch(pattern, site))
        usual = _USUAL_SITES.index(site) % 2 if site in _USUAL_SITES else 2
        bipolar = bool(re.fullmatch(_ELECTRODE, reference)) and not re.fullmatch(
            r"TP?(9|10)", reference
        )
        rank = _REGION_RANK[region] + usual + (_BIPOLAR if bipolar else 0 if referenced else _BARE)
        return Reading("eeg", rank, region, site, referenced, bipolar)
    if "EEG" in text:
        return Reading("eeg", _REGION_RANK[""] + (0 if text == "EEG" else 1))
    return Reading(channel.kind, DECLARED_RANK) if channel.kind else None
