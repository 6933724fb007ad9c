"""Give a cue after two minutes of confident N3, once for each such stretch."""

from pretend import RATE_HZ, read_amplifier

import sleeprt

CONFIDENCE = 0.7
EPOCHS_NEEDED = 4

stager = sleeprt.Stager("eeg_crnn", channels=["C4-M1"], rate_hz=RATE_HZ, lookahead=0)
streak = 0
for samples in read_amplifier(minutes=90):
    for epoch in stager.push(samples):
        # A gap or a bad electrode has no probabilities, and breaks the streak.
        confident = epoch.quality == "ok" and epoch.probabilities and epoch.probabilities["N3"] >= CONFIDENCE
        streak = streak + 1 if confident else 0
        if streak == EPOCHS_NEEDED:
            print(f"cue at {epoch.onset_s + 30:.0f} s")
