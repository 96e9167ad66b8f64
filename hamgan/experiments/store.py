"""Keeps finished runs, each under a key of all that it depends on."""

import json
import shutil
import time
from dataclasses import asdict
from pathlib import Path

from hamgan.experiments.plan import Outcome
from hamgan.formats import RESULTS_FORMAT
from hamgan.monitors.base import with_logarithms
from hamgan.runs.files import write_text

STORE = ".store"


def run_folder(out: Path, key: str, seed: int) -> Path:
    return out / STORE / key / f"seed_{seed}"


def load_outcome(folder: Path) -> Outcome | None:
    try:
        stored = json.loads((folder / "outcome.json").read_text())
        return Outcome(stored["status"], stored["rows"])
    except (OSError, ValueError, KeyError):
        return None


def clear(folder: Path) -> None:
    """Drop what a killed run left."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)


def save_outcome(folder: Path, outcome: Outcome) -> None:
    """Written last: a run counts as finished once this file is there."""
    write_text(folder / "outcome.json", json.dumps({"format": RESULTS_FORMAT} | asdict(outcome)))


def write_events(folder: Path, outcome: Outcome) -> None:
    """The TensorBoard curves that `fit` would have written. SummaryWriter is far slower."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    now = time.time()
    with open(folder / f"events.out.tfevents.{int(now)}.hamgan", "wb") as file:
        writer = RecordWriter(file)
        writer.write(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
        for row in outcome.rows:
            event = Event(wall_time=now + row["seconds"], step=int(row["step"]))
            for tag, value in with_logarithms(row).items():
                if "/" in tag:
                    event.summary.value.add(tag=tag, simple_value=value)
            writer.write(event.SerializeToString())
