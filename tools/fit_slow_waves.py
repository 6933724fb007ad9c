"""Print N3_DB for sleeprt/conditioning/slow_waves.py, from the training patients.

Needs SLEEPRT_DATA.
"""

import numpy as np
from scipy import signal

from sleeprt.conditioning.slow_waves import N3_HZ
from sleeprt.sleep import N3
from sleeprt_train.corpus.fragments import UCDDB_RATE_HZ, ucddb_paths
from sleeprt_train.corpus.public import load

spectra_db = []
for patient in map(load, ucddb_paths(left_out=False)):
    if len(epochs := patient["x"][patient["stage"] == N3].astype(float)) > 20:
        hz, power = signal.welch(epochs, UCDDB_RATE_HZ, nperseg=8 * UCDDB_RATE_HZ)
        levels_db = np.interp(N3_HZ, hz, 10 * np.log10(np.median(power, axis=0)))
        spectra_db.append(levels_db - levels_db.max())
print("N3_DB =", tuple(np.median(spectra_db, axis=0).round().astype(int).tolist()))
