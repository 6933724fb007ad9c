"""What `--out` may hold before `train`, `tune` or `crossval` writes there: nothing of theirs, or
that same run.
"""

import shutil
from collections.abc import Sequence
from pathlib import Path

from sleeprt.base import InputError, refuse_to_replace
from sleeprt_train.checkpoint import MODEL_FILE
from sleeprt_train.training.plan import PLAN_FILE
from sleeprt_train.training.trainer import HISTORY_FILE, LAST_FILE

TEST_FILE = "test.csv"
STUDY_FILE = "study.log"
PARENT_FILE = "parent.onnx"
_FILES = (MODEL_FILE, LAST_FILE, PLAN_FILE, HISTORY_FILE, TEST_FILE, STUDY_FILE, PARENT_FILE)
_INNER_RUNS = ("fold-*", "all", "member-*", "trial-*")


def prepare_folder(folder: Path, command: str, inputs: Sequence[Path], *, force: bool) -> None:
    """Refuse a folder in which something would be lost.

    With `force`, clear it of the run that it holds instead.
    """
    if folder.is_file():
        raise InputError(f"--out {folder} is a file. Name a folder.")
    inner_runs = [
        plan.parent for pattern in _INNER_RUNS for plan in folder.glob(f"{pattern}/{PLAN_FILE}")
    ]
    files = [folder / name for name in _FILES]
    inner_files = [file for run in inner_runs for file in run.rglob("*") if file.is_file()]
    for file in (*files, *inner_files):
        refuse_to_replace(file, inputs=inputs, force=True)

    if force:
        for file in files:
            file.unlink(missing_ok=True)
        for run in inner_runs:
            shutil.rmtree(run)
        return

    earlier = _command_that_wrote(folder, command)
    if earlier is None:
        for file in files:
            refuse_to_replace(file)
    elif earlier != command:
        raise InputError(
            f"{folder} holds a run of `{earlier}`, whose model would be lost. "
            "Choose another --out, or add --force."
        )


def _command_that_wrote(folder: Path, this_command: str) -> str | None:
    if (folder / "fold-1" / PLAN_FILE).exists():
        return "crossval"
    plan = folder / PLAN_FILE
    if not (plan.is_file() and b'"recipe"' in plan.read_bytes()):
        return None
    if (folder / STUDY_FILE).exists() or any(folder.glob("trial-*")):
        return "tune"
    has_trained = (folder / MODEL_FILE).exists() or any(folder.rglob(LAST_FILE))
    return "train" if has_trained else this_command
