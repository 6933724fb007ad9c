"""Give a cue after two minutes of confident N3, once for each such stretch."""

from pretend import RATE_HZ, read_amplifier

import sleeprt

stager = sleeprt.Stager(
    "eeg_crnn", channels=["C4-M1"], rate_hz=RATE_HZ, triggers=["deep=N3,confidence=0.7,hold=120"]
)
was_on = False
for samples in read_amplifier(minutes=90):
    for epoch in stager.push(samples):
        on = "deep" in epoch.triggers
        if on and not was_on:
            print(f"cue at {epoch.onset_s + 30:.0f} s")
        was_on = on
