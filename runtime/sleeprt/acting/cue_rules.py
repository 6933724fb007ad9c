"""Rules that give events while a trigger is on: at an interval, or at a phase of the slow wave."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from sleeprt.acting.rule_text import RuleText, refuse_same_names
from sleeprt.acting.triggers import Trigger
from sleeprt.base.errors import InputError
from sleeprt.conditioning.fast import LOOK_S

CUE_FORM = (
    "NAME=TRIGGER[,every=SECONDS[..SECONDS]][,phase=DEGREES][,lead=MS][,sound=FILE|DIR][,shuffle]"
    "[,volume=A[..B]][,block=ON/OFF][,serial=PORT][,code=N][,max=N][,sham]"
)
SOUND_SUFFIXES = (".wav", ".flac", ".ogg", ".mp3", ".aif", ".aiff")
_KEYS = re.findall(r"\[,(\w+)", CUE_FORM)
_LONGEST_PHASE_LEAD_S = 1.0
_LEAST_SPARE_S = 0.02  # of a lead, beyond the speaker's latency
_USUAL_SPARE_S = 0.08  # which also covers a packet of samples


@dataclass(frozen=True)
class CueRule:
    name: str
    trigger: str
    every_s: float
    phase_deg: float | None
    lead_s: float
    sound: str | None = None
    most: int | None = None
    sham: bool = False
    longest_every_s: float | None = None  # if each interval is drawn
    shuffle: bool = False
    block_s: tuple[float, float] | None = None  # on, and off
    volume: tuple[float, float] | None = None  # the least and the most
    serial: str | None = field(
        default=None, compare=False
    )  # a port's name may change with a restart
    code: int = 1
    is_lead_given: bool = field(default=True, compare=False)

    def __str__(self) -> str:
        """Without `sham` and `sound`, so that it can be shown in a blinded night."""
        parts = [
            f"{self.name}={self.trigger}",
            f"every={_range_text(self.every_s, self.longest_every_s)}",
        ]
        if self.phase_deg is not None:
            parts.append(f"phase={self.phase_deg:g}")
        parts.append(f"lead={1000 * self.lead_s:g}")
        if self.most:
            parts.append(f"max={self.most}")
        if self.block_s:
            parts.append("block={:g}/{:g}".format(*self.block_s))
        if self.volume:
            parts.append(f"volume={_range_text(*self.volume)}")
        if self.shuffle:
            parts.append("shuffle")
        return ",".join(parts)

    @property
    def sham_code(self) -> int:
        """The code with its highest bit turned over. A zero would move no line."""
        return self.code ^ 0x80 or 1

    def playlist(self) -> list[Path]:
        """A file, or a folder's files in the order of their names."""
        if self.sound is None:
            return []
        path = Path(self.sound)
        if path.is_file():
            return [path]
        files = sorted(each for each in path.glob("[!.]*") if each.suffix.lower() in SOUND_SUFFIXES)
        if not files:
            cause = "holds no sound file" if path.is_dir() else "does not exist"
            raise InputError(
                f"The sound of the cue {self.name!r}, {path}, {cause}. "
                "Give a WAV file, or a folder of them."
            )
        return files

    def covering(self, latency_s: float) -> "CueRule":
        """With a lead that gives the speaker time to play."""
        if not self.sound:
            return self
        usual_s = math.ceil(100 * (latency_s + _USUAL_SPARE_S)) / 100
        is_reachable = self.phase_deg is None or usual_s <= _LONGEST_PHASE_LEAD_S
        if not self.is_lead_given and is_reachable:
            return replace(self, lead_s=max(self.lead_s, usual_s))
        if self.lead_s >= latency_s + _LEAST_SPARE_S:
            return self
        fix = f"Give lead={1000 * usual_s:.0f}, or choose" if is_reachable else "Choose"
        raise InputError(
            f"The cue {self.name!r} has a lead of {1000 * self.lead_s:g} ms, and the audio device "
            f"takes {1000 * latency_s:.0f} ms to play. {fix} a quicker default output."
        )


def _range_text(least: float, most: float | None) -> str:
    return f"{least:g}" if most in (None, least) else f"{least:g}..{most:g}"


def parse_cues(texts: str | Sequence[str], triggers: Sequence[Trigger]) -> tuple[CueRule, ...]:
    names = [trigger.name for trigger in triggers]
    rules = tuple(_parse(text, names) for text in ([texts] if isinstance(texts, str) else texts))
    refuse_same_names("triggers or cues", [*names, *(rule.name for rule in rules)])
    return rules


def without_sound(text: str) -> str:
    """A saved night stores its sounds' names, so restoring it needs none of their files."""
    return re.sub(r",\s*sound\s*=[^,]*", "", text, flags=re.IGNORECASE)


def _parse(text: str, triggers: Sequence[str]) -> CueRule:
    example = "click=deep,every=2.5,phase=0,lead=100,sound=click.wav,max=500"
    rule = RuleText("cue", text, "NAME=TRIGGER", _KEYS, example)
    if rule.subject not in triggers:
        raise rule.wrong(
            f"names the trigger {rule.subject!r}, and the triggers are: "
            f"{', '.join(triggers) or 'none'}"
        )
    phase_deg = rule.number("phase", -360, 360, "degrees, from -360 to 360")
    if phase_deg is None:
        usual_every_s, usual_lead_ms, longest_lead_ms = 5.0, 1000.0, 10_000.0
    else:
        usual_every_s, usual_lead_ms, longest_lead_ms = 2.5, 100.0, 1000 * _LONGEST_PHASE_LEAD_S
    every_s = rule.pair(
        "every", "..", LOOK_S, 86_400, f"{LOOK_S:g} to 86400 s, or a range such as 4..6"
    )
    shortest_s, longest_s = every_s or (usual_every_s, usual_every_s)
    lead_ms = rule.number("lead", 0, longest_lead_ms, f"0 to {longest_lead_ms:g} ms")
    sound = rule.text("sound")
    code = rule.count("code", 255, "a byte, from 1 to 255")
    if code and not rule.text("serial"):
        raise rule.wrong("has a code, but no serial=PORT to send it to")
    return CueRule(
        rule.name,
        rule.subject,
        every_s=shortest_s,
        longest_every_s=longest_s if longest_s > shortest_s else None,
        phase_deg=phase_deg,
        lead_s=(usual_lead_ms if lead_ms is None else lead_ms) / 1000,
        is_lead_given=lead_ms is not None,
        sound=sound and str(Path(sound).expanduser().resolve()),
        shuffle=rule.flag("shuffle"),
        volume=rule.pair(
            "volume", "..", 1e-6, 1, "above 0 and up to 1, or a range such as 0.2..0.6"
        ),
        block_s=rule.pair("block", "/", LOOK_S, 86_400, "the seconds on and off, such as 6/6"),
        serial=rule.text("serial"),
        code=code or 1,
        most=rule.count("max", 1e9, "a count of 1 or more"),
        sham=rule.flag("sham"),
    )
