"""Stores each finished run under a key that is a hash of everything it depends on."""

import json
import shutil
import time
from contextlib import closing
from pathlib import Path

from hamgan.compare.files_read import Stamps, are_unchanged
from hamgan.compare.plan import Outcome
from hamgan.monitors.base import with_logarithms
from hamgan.runs.events import EventFile
from hamgan.support.files import write_text
from hamgan.support.formats import RESULTS_FORMAT

STORE = ".store"
OUTCOME = "outcome.json"


def run_folder(out: Path, key: str, seed: int) -> Path:
    return out / STORE / key / f"seed_{seed}"


def load_outcome(folder: Path) -> Outcome | None:
    try:
        stored = json.loads((folder / OUTCOME).read_text("utf-8"))
        return Outcome(stored["status"], stored["rows"])
    except (OSError, ValueError, KeyError):
        return None


def is_up_to_date(folder: Path) -> bool:
    """Whether it holds a finished run, and the files which that read are as they were."""
    try:
        return are_unchanged(json.loads((folder / OUTCOME).read_text("utf-8"))["files"])
    except (OSError, ValueError, KeyError):
        return False


def clear(folder: Path) -> None:
    """Remove any files that a killed run left behind."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)


def save_outcome(folder: Path, outcome: Outcome, files: Stamps) -> None:
    """Call this last, because a run counts as finished once this file exists."""
    stored = {"format": RESULTS_FORMAT, "files": files} | vars(outcome)
    write_text(folder / OUTCOME, json.dumps(stored))


def write_events(folder: Path, outcome: Outcome) -> None:
    """Write the TensorBoard curves that `fit` would have written."""
    now = time.time()
    with closing(EventFile(folder)) as events:
        for row in outcome.rows:
            scalars = with_logarithms({key: value for key, value in row.items() if "/" in key})
            events.add_scalars(scalars, int(row["step"]), now + row["seconds"])
