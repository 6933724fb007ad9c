"""Push samples from your own driver, and get each epoch as it ends."""

from pretend import RATE_HZ, read_amplifier

import sleeprt

stager = sleeprt.Stager("eeg_crnn", channels=["C4-M1"], rate_hz=RATE_HZ)
for samples in read_amplifier(minutes=10):
    for epoch in stager.push(samples):
        print(epoch.index, epoch.stage, epoch.quality)
stager.flush()
