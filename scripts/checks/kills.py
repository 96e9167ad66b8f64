"""Stops a run at random moments, resumes it each time, and compares it with an unbroken one: the
weights bit for bit, and the TensorBoard curve.

    python scripts/checks/kills.py [--kills 20] [--only disk slurm s3]

disk   Kills it outright. Every other kill is aimed at a checkpoint that is being written.
slurm  Sends the time limit's signal, then pre-emption's, then a kill, and each time starts the same
       command as the requeued job. `scontrol` is a stand-in.
s3     As disk, on a moto server that this script starts on loopback.
"""

import argparse
import logging
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.support.files import as_path, local_copy, open_to_read

FIT = [sys.executable, "-m", "hamgan", "fit"]
MEASURED_EVERY = 10
# Its steps have two turns, which a signal could come between.
START = "--config wgan --method AlternatingGDA --method.lr 0.05 --method.optimizer Adam"
START += f" --checkpoint.every 25 --monitor.every {MEASURED_EVERY}"
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
STEPS_FOR_EACH_KILL = 400


def content(path: Path) -> bytes | None:
    with suppress(FileNotFoundError), open_to_read(path) as file:
        return file.read()
    return None


def stop_once(
    words: list[str],
    last: Path,
    number: int = signal.SIGKILL,
    during_save: bool = False,
    environment: dict[str, str] | None = None,
) -> bool:
    """Whether it left a partial checkpoint behind."""
    partial, before = last.with_name(".last.ckpt.partial"), content(last)
    with subprocess.Popen([*FIT, *words], env=environment, **QUIET) as process:
        try:
            while process.poll() is None and content(last) == before:
                time.sleep(0.05)
            time.sleep(random.uniform(0, 0.3))
            while during_save and process.poll() is None and content(partial) is None:
                pass
            assert process.poll() is None, "the run ended before it could be stopped"
        finally:
            process.send_signal(number)
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    return content(partial) is not None


def killed(start: list[str], last: Path, kills: int) -> str:
    resume = ["--ckpt_path", str(last)]
    stops = (stop_once(resume if k else start, last, during_save=k % 2 == 1) for k in range(kills))
    in_saves = sum(stops)
    subprocess.run([*FIT, *resume], check=True, **QUIET)
    return f"{kills} kills, {in_saves} during a save"


def requeued(start: list[str], last: Path, kills: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        scontrol, calls = Path(folder, "scontrol"), Path(folder, "calls")
        scontrol.write_text(f'#!/bin/sh\necho "$@" >> {calls}\n')
        scontrol.chmod(0o755)

        def job(restarts: int) -> dict[str, str]:
            slurm = {"JOB_ID": 7, "JOB_NAME": "kills", "NTASKS": 1, "RESTART_COUNT": restarts}
            slurm |= {"PROCID": 0, "LOCALID": 0, "NODEID": 0, "NODELIST": "127.0.0.1"}
            variables = {f"SLURM_{name}": str(value) for name, value in slurm.items()}
            return os.environ | variables | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}

        numbers = [(signal.SIGUSR1, signal.SIGTERM, signal.SIGKILL)[k % 3] for k in range(kills)]
        for restarts, number in enumerate(numbers):
            stop_once(start, last, number, environment=job(restarts))
        subprocess.run([*FIT, *start], check=True, env=job(kills), **QUIET)
        assert calls.read_text().splitlines() == ["requeue 7"] * numbers.count(signal.SIGUSR1)
    return f"{kills} signals, {numbers.count(signal.SIGUSR1)} answered with a requeue"


def own_bucket() -> str:
    """Every client gets this server and dummy keys, so that none looks for others."""
    import fsspec
    from moto.server import ThreadedMotoServer

    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
        del os.environ[name]
    settings = {"ENDPOINT_URL": endpoint, "ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy"}
    settings |= {"EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1"}
    settings |= {"CONFIG_FILE": os.devnull, "SHARED_CREDENTIALS_FILE": os.devnull}
    os.environ.update({f"AWS_{name}": value for name, value in settings.items()})
    os.environ.update(FSSPEC_S3_ENDPOINT_URL=endpoint, no_proxy="127.0.0.1")
    fsspec.config.conf["s3"] = {"endpoint_url": endpoint}
    fsspec.filesystem("s3").mkdir("kills")
    return "s3://kills"


def outcome(folder: Path) -> tuple[list[list[float]], list[tuple[int, float]]]:
    weights = read_checkpoint(folder / "checkpoints" / "last.ckpt")["state_dict"]
    with local_copy(folder, "events.out.*") as events:
        curve = EventAccumulator(str(events), {"scalars": 0}).Reload().Scalars("hamiltonian/value")
    assert all(torch.isfinite(tensor).all() for tensor in weights.values())
    # A run that a signal stops also measures its last step.
    points = [(e.step, e.value) for e in curve if e.step % MEASURED_EVERY == 0]
    return [tensor.tolist() for tensor in weights.values()], points


if __name__ == "__main__":
    ways = {"disk": killed, "slurm": requeued, "s3": killed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=ways, default=list(ways))
    options, failed = parser.parse_args(), False
    random.seed(0)
    for name in "tensorboard", "werkzeug":  # they report each resume, and each request
        logging.getLogger(name).setLevel(logging.ERROR)
    steps = STEPS_FOR_EACH_KILL * options.kills
    start = f"{START} --trainer.max_steps {steps} --trainer.default_root_dir".split()
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([*FIT, *start, scratch], check=True, **QUIET)
        whole = outcome(Path(scratch, "wgan", "version_0"))
        for way in options.only:
            root = own_bucket() if way == "s3" else f"{scratch}/{way}"
            folder = as_path(root) / "wgan" / "version_0"
            done = ways[way]([*start, root], folder / "checkpoints" / "last.ckpt", options.kills)
            weights, curve = (a == b for a, b in zip(whole, outcome(folder), strict=True))
            print(f"{way}: {done}. Same weights: {weights}. Same curve: {curve}.", flush=True)
            failed |= not (weights and curve)
    sys.exit(failed)
