"""Play a soft tone every few seconds while a trigger is on.

    sleeprt stream --source lsl --publish --trigger cue=N2+N3,confidence=0.8,hold=90
    python examples/sound_on_trigger.py cue

With several beds, add the bed's stream name. PLAYER names a program that plays a WAV file.
"""

import math
import os
import shutil
import struct
import subprocess
import sys
import tempfile
import time
import wave
from pathlib import Path

import pylsl

EVERY_S = 5.0
RATE_HZ = 16_000


def write_tone(path: Path) -> None:
    """A fifth of a second, faded in and out, since a click would wake the sleeper."""
    n_samples = RATE_HZ // 5
    shape = (
        math.sin(math.pi * at / n_samples) ** 2 * math.sin(math.tau * 500 * at / RATE_HZ) for at in range(n_samples)
    )
    with wave.open(str(path), "wb") as sound:
        sound.setparams((1, 2, RATE_HZ, n_samples, "NONE", ""))
        sound.writeframes(b"".join(struct.pack("<h", round(3000 * value)) for value in shape))


name, bed = sys.argv[1], "".join(sys.argv[2:3])
player = os.environ.get("PLAYER") or next(filter(shutil.which, ("paplay", "aplay", "afplay")), None)
if player is None:
    sys.exit("Set PLAYER to a program that plays a WAV file.")
pylsl.resolve_byprop("name", "sleeprt-trigger", timeout=60)
found = [
    s for s in pylsl.resolve_streams() if s.name() == "sleeprt-trigger" and s.source_id().endswith(bed and f":{bed}")
]
if len(found) != 1:
    sys.exit(
        f"Found {len(found)} trigger streams. Start sleeprt with --publish, and name the bed if there are several."
    )

# Without recovery, a stager that dies raises an error here, instead of leaving the trigger on for ever.
inlet = pylsl.StreamInlet(found[0], recover=False)
with tempfile.TemporaryDirectory() as folder:
    write_tone(tone := Path(folder) / "tone.wav")
    on, played_s = False, -math.inf
    try:
        while True:
            marker, _ = inlet.pull_sample(timeout=0.1)
            if marker and marker[0].split()[0] == name:
                on = marker[0].endswith(" on")
                print(marker[0], flush=True)
            if on and time.monotonic() - played_s > EVERY_S:
                played_s = time.monotonic()
                subprocess.run([player, tone], check=True)
    except pylsl.util.LostError:
        print("sleeprt has gone, so the sound has stopped")
