"""Several beds in one process. They share one loaded model, and each stager keeps its own night."""

from pretend import RATE_HZ, read_amplifier

import sleeprt

model = sleeprt.load_model("eeg_crnn")
stagers = {bed: sleeprt.Stager(model, channels=["C4-M1"], rate_hz=RATE_HZ) for bed in (1, 2, 3)}
for chunks in zip(*(read_amplifier(minutes=5, sleeper=bed) for bed in stagers), strict=True):
    for (bed, stager), samples in zip(stagers.items(), chunks, strict=True):
        for epoch in stager.push(samples):
            print(f"bed {bed}: epoch {epoch.index} is {epoch.stage}")
