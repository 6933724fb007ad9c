import json
import subprocess
import sys
import zipfile

import pytest

from sleeprt.base.errors import how_to_install
from sleeprt.models.loading import BUNDLED_NAMES
from support import ROOT


def test_the_wheel_holds_the_models_and_stages_without_the_extras(eeg_edf, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = set(wheel.namelist())
    assert {
        "sleeprt/py.typed",
        "sleeprt/outputs/page/page.js",
        "sleeprt_train/recipes/eeg_crnn.toml",
    } <= names
    assert {f"sleeprt_train/weights/{name}.pt" for name in BUNDLED_NAMES} <= names
    bare = (
        "import sys; sys.modules.update(dict.fromkeys(['torch', 'onnx', 'scipy', "
        "'uvicorn']));import sleeprt.cli; assert 'site' in sleeprt.__file__; sleeprt.cli.main()"
    )

    def sleeprt(*arguments):
        return subprocess.run(
            [sys.executable, "-c", bare, *arguments],
            cwd=tmp_path / "site",
            capture_output=True,
            text=True,
        )

    assert (
        len(sleeprt("stream", "--source", eeg_edf, "--format", "jsonl").stdout.splitlines()) == 60
    )
    sleeprt("stream", "--source", eeg_edf, "--out", tmp_path / "run")
    assert "Total sleep time" in sleeprt("report", tmp_path / "run").stdout
    assert "Spectrogram" in (tmp_path / "run" / "report.html").read_text()
    assert "train" in sleeprt("--help").stdout
    assert 'pip install ".[train]"' in sleeprt("train", "eeg_crnn").stderr
    assert 'pip install ".[viz]"' in sleeprt("stream", "--source", eeg_edf, "--serve", "0").stderr


@pytest.mark.parametrize(
    ("origin", "advice"),
    [
        ({"url": "file:///src", "dir_info": {}}, 'pip install ".[viz]"'),
        (
            {"url": "file:///s.whl", "archive_info": {}},
            'pip install "sleeprt[viz] @ file:///s.whl"',
        ),
        (
            {"url": "https://example.org/s", "vcs_info": {"commit_id": "ab"}},
            "[viz] @ git+https://example.org/s@ab",
        ),
        (
            {"url": "file:///s", "vcs_info": {"commit_id": "ab"}},
            "[viz] @ git+file://localhost/s@ab",
        ),
    ],
)
def test_an_extra_is_to_be_installed_from_where_this_copy_came(
    origin, advice, tmp_path, monkeypatch
):
    (folder := tmp_path / "sleeprt-0.dist-info").mkdir()
    (folder / "METADATA").write_text("Name: sleeprt\n")
    (folder / "direct_url.json").write_text(json.dumps(origin))
    monkeypatch.syspath_prepend(tmp_path)
    assert advice in how_to_install("viz")
