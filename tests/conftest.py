import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from sleeprt.sleep.stages import STAGES
from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.live.liblsl import confine_to_loopback
from sleeprt_sim.body.night import simulate_night

confine_to_loopback()
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The panel takes minutes. Begun late, it would end alone on one core."""
    items.sort(key=lambda item: "holds_its_floors" not in item.name)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("SLEEPRT_DATA"):
        pytest.skip("SLEEPRT_DATA does not name the folder of real recordings")
    return Path(os.environ["SLEEPRT_DATA"]).resolve()


@pytest.fixture(scope="session")
def real_edf(data):
    return data / "ucddb_night" / "ucddb018.edf"


@pytest.fixture(scope="session")
def real_eeg(real_edf):
    """The real night's samples, at 128 Hz."""
    return np.concatenate([block.samples for block in open_recording(real_edf).events([(0,)])])[
        :, 0
    ]


@pytest.fixture(scope="session")
def real_stages(real_edf):
    return np.array(
        [STAGES.index(name) for name in real_edf.with_suffix(".hypnogram.txt").read_text().split()]
    )


@pytest.fixture(scope="session")
def short_night():
    return simulate_night(seed=3, n_epochs=60, montage="central", rate_hz=128)


@pytest.fixture(scope="session")
def eeg(short_night):
    """Half an hour of simulated EEG at 128 Hz."""
    return short_night.source.signals[0].astype(float)


@pytest.fixture(scope="session")
def eeg_edf(short_night, tmp_path_factory):
    path = tmp_path_factory.mktemp("night") / "night.edf"
    short_night.write(path)
    return path


@pytest.fixture(scope="session")
def ppg():
    """Half an hour of simulated PPG at 64 Hz."""
    return simulate_night(seed=3, n_epochs=60, montage="ppg").source.signals[0].astype(float)


@pytest.fixture
def speaker(tmp_path, monkeypatch):
    from support_audio import PipeDevice

    device = PipeDevice(tmp_path, monkeypatch)
    yield device
    device.close()
