"""Sets of labels that mean something else together than each would alone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sleeprt.channels.labels import electrode_of, read_label, words_of
from sleeprt.sources.source import Channel

_NO_SITE, _NO_SIGNAL = "EEG", "AUX"  # stand-in labels: EEG of unknown site, and a channel to ignore

# The electrodes of the standard caps and nets, by their number, that lie nearest to the sites that
# we want.
_BIOSEMI_CAPS = {
    32: {"A23": "C4", "A8": "C3"},
    64: {"B18": "C4", "A13": "C3"},
    128: {"B22": "C4", "D19": "C3"},
    160: {"C7": "C4", "E4": "C3"},
    256: {"C23": "C4", "G16": "C3"},
}
_EGI_NETS = {
    32: {"E6": "C4", "E5": "C3"},
    64: {"E50": "C4", "E20": "C3", "E29": "M1", "E47": "M2"},
    128: {"E104": "C4", "E36": "C3", "E57": "M1", "E100": "M2"},
    256: {"E183": "C4", "E59": "C3", "E94": "M1", "E190": "M2"},
}
_BANK_SIZE = 32
_ATHENA_OPTICS = {
    6: "PPG IR",
    7: "PPG",
    2: "PPG red",
    3: "PPG red",
}  # all are infrared: these labels rank them


@dataclass(frozen=True)
class Convention:
    meanings: dict[int, str]  # for each column, the equivalent standard label
    premise: str = ""  # the assumption behind these meanings, if any


def find_convention(channels: Sequence[Channel]) -> Convention:
    for find in (_biosemi_banks, _egi_net, _by_names):
        if convention := find(channels):
            return convention
    return Convention({})


def in_plain_labels(channels: Sequence[Channel]) -> list[Channel]:
    meanings = find_convention(channels).meanings
    return [
        replace(channel, label=meanings[at]) if at in meanings else channel
        for at, channel in enumerate(channels)
    ]


def _by_names(channels: Sequence[Channel]) -> Convention | None:
    names = ["".join(words_of(channel.label)) for channel in channels]
    written = {channel.label.upper().replace(" ", "") for channel in channels}
    meanings: dict[str, str] = {}
    premise = ""
    if {"EEG1", "EEG2", "EEG3", "EOG-L", "EOG-R"} <= written and "EEG4" not in names:
        meanings, premise = (
            {"EEG1": "Fz-Cz", "EEG2": "Cz-Oz", "EEG3": "C4-M1"},
            "these are the MESA study's labels",
        )
    elif {"EEG", "EOG(L)", "EOG(R)"} <= written:
        meanings, premise = (
            {"EEG": "C4-A1", "EEGSEC": "C3-A2", "EEG2": "C3-A2"},
            "these are the SHHS study's labels",
        )
    if {"HB1", "HB2"} <= set(names):  # Bitbrain's headband
        meanings |= {"HB1": "EEG AF7", "HB2": "EEG AF8", "HBPULSE": "PPG"}
    if {"EEGL", "EEGR"} <= set(names):
        meanings, premise = (
            meanings | {"EEGL": "F7-Fpz", "EEGR": "F8-Fpz"},
            "this is a ZMax headband",
        )
    if {"PPG1", "PPG2", "PPG3"} <= set(names):  # a Muse
        meanings |= {"PPG1": "PPG ambient", "PPG2": "PPG IR", "PPG3": "PPG red"}
    # A Muse S Athena's 16 sensors, which muse-lsl counts from 0. The inner pair at 850 nm is the
    # nearest to a PPG.
    for word, first in (("OPTICS", 1), ("OPT", 0)):
        if {f"{word}{first + at}" for at in range(4)} <= set(names):
            meanings |= {
                f"{word}{first + at}": _ATHENA_OPTICS.get(at, _NO_SIGNAL) for at in range(16)
            }
    if {"X", "Y", "Z"} <= set(names):  # an accelerometer
        meanings |= {axis: f"ACC {axis}" for axis in "XYZ"}
    return Convention(
        {at: meanings[name] for at, name in enumerate(names) if name in meanings}, premise
    )


def _numbered(channels: Sequence[Channel], letters: str) -> dict[int, tuple[str, int]]:
    """The labels that are a letter and a number.

    Chained amplifiers put their own number in front.
    """
    found = (
        re.fullmatch(rf"(?:EEG.|\d-)?([{letters}])0*(\d{{1,3}})(?:-REF|#\d+)?", c.label.upper())
        for c in channels
    )
    return {at: (match[1], int(match[2])) for at, match in enumerate(found) if match}


def _has_site(channel: Channel) -> bool:
    return bool((reading := read_label(channel)) and reading.site)


def _biosemi_banks(channels: Sequence[Channel]) -> Convention | None:
    """On a BioSemi, A1 to H32 are sockets, although A1, C4, E1 and F3 look like sites."""
    sockets = {
        at: socket
        for at, socket in _numbered(channels, "A-H").items()
        if 1 <= socket[1] <= _BANK_SIZE
    }
    if (
        len({(bank, n) for bank, n in sockets.values() if bank in "BD" or (bank == "A" and n > 2)})
        < 2
    ):
        return None
    if sum(_has_site(channel) for at, channel in enumerate(channels) if at not in sockets) > 8:
        # A cap with named sites, and spare banks beside it. Only sockets A1 and A2 could pass for
        # mastoids.
        has_first_bank = ("A", 3) in sockets.values()
        return Convention(
            {at: _NO_SIGNAL for at, (bank, _) in sockets.items() if bank == "A" and has_first_bank}
        )
    highest = max(_BANK_SIZE * (ord(bank) - ord("A")) + number for bank, number in sockets.values())
    size = min(size for size in _BIOSEMI_CAPS if size >= highest)
    meanings = {
        at: _BIOSEMI_CAPS[size].get(f"{bank}{number}", _NO_SITE)
        for at, (bank, number) in sockets.items()
    }
    return Convention(
        meanings, f"these labels are the sockets of a BioSemi cap of {size}, not 10-20 sites"
    )


def _egi_net(channels: Sequence[Channel]) -> Convention | None:
    """E1 and E2 are usually EOG, but beside higher numbers they are electrodes of an EGI net."""
    numbers = {at: number for at, (_, number) in _numbered(channels, "E").items()}
    has_sites = any(_has_site(channel) for at, channel in enumerate(channels) if at not in numbers)
    highest = max(numbers.values(), default=0)
    if highest < (5 if has_sites else 3):
        return None
    size = min((size for size in _EGI_NETS if size + 1 >= highest), default=max(_EGI_NETS))
    meanings = {at: _EGI_NETS[size].get(f"E{number}", _NO_SITE) for at, number in numbers.items()}
    # The vertex is the net's reference, and is stored as a channel of zeros.
    meanings |= {
        at: _NO_SIGNAL for at, channel in enumerate(channels) if electrode_of(channel.label) == "CZ"
    }
    return Convention(meanings, f"these labels are the electrodes of an EGI net of {size}")
