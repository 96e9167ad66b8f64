"""A Dask cluster on loopback."""

import csv
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from hamgan.compare import cluster as on_cluster

OWN_GAME = """
import os, pathlib, signal
import hamgan
from scale_of_own_game import SCALE

class Game(hamgan.GaussianGAN):
    def losses(self, batch):
        return super().losses([SCALE * batch[0], batch[1]])

class Fatal(hamgan.SGDA):
    def on_train_batch_end(self, trainer, *_):
        marker = pathlib.Path({marker!r})
        if trainer.global_step == 3 and marker.exists() and os.getpid() != {pid}:
            marker.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
"""


def rows(out):
    lines = Path(out, "results.csv").read_text(encoding="utf-8").splitlines()
    return [row | {"seconds": 0} for row in csv.DictReader(lines)]


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="kills a worker")
def test_workers_with_no_disk_in_common_give_the_local_results_though_one_is_killed(
    command, tmp_path
):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        # The workers stay in the folder above, where none of these names leads anywhere.
        (tmp_path / "study").mkdir()
        os.chdir("study")
        marker = tmp_path / "kill"
        Path("own_game.py").write_text(OWN_GAME.format(marker=str(marker), pid=os.getpid()))
        Path("scale_of_own_game.py").write_text("SCALE = 2")
        np.save("values.npy", np.linspace(-1, 1, 50))
        config = {
            "model": "own_game.Game",
            "data": {"class_path": "GaussianDataModule", "init_args": {"source": "values.npy"}},
            "methods": {"batched": "LSVRHG", "fatal": "own_game.Fatal"},
        }
        Path("a.yaml").write_text(yaml.dump(config | {"seeds": 3, "steps": 6, "points": 2}))
        try:
            assert command("compare --config a.yaml --out here --workers 1").code == 0
            marker.touch()
            words = f"compare --config a.yaml --out there --cluster {cluster.scheduler_address}"
            result = command(words)
            assert result.code == 0, result.err
            assert "Fatal has its own on_train_batch_end" in result.err
            assert "Kept 6 " in command(words).out
        finally:
            del sys.modules["own_game"], sys.modules["scale_of_own_game"]
    assert not marker.exists()
    assert rows("there") == rows("here")
    assert Path("there/runs/a/fatal/seed_2/checkpoints/last.ckpt").exists()


def test_an_address_that_is_none_is_named(command):
    pytest.importorskip("distributed")
    result = command("compare --config paper/wgan --cluster nonsense://127.0.0.1:1")
    assert (result.code, "No Dask scheduler answers" in result.err) == (2, True)


@pytest.mark.skipif(sys.platform == "win32", reason="makes links")
def test_a_worker_gets_the_files_of_linked_folders(tmp_path):
    for folder in "data", "elsewhere":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / f"{folder}.txt").write_text(folder)
    (tmp_path / "data" / "linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere" / "back").symlink_to(tmp_path / "data")
    with on_cluster._unpacked(on_cluster._packed({"data": tmp_path / "data"}, {})) as places:
        found = Path(places["data"]).rglob("*.txt")
        assert {path.read_text() for path in found} == {"data", "elsewhere"}


@pytest.mark.parametrize(("threads", "cause"), [(2, "one thread"), (1, "has other data")])
def test_a_worker_that_joins_late_checks_itself_and_its_data(threads, cause, command, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    options |= {"dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=threads, **options) as cluster:

        def contents(*_):
            cluster.scale(1)
            return on_cluster.own_source(), "of other data"

        monkeypatch.setattr(on_cluster.ClusterRunner, "_contents", contents)
        Path("a.yaml").write_text("base: wgan\nsteps: 3\nseeds: 1\nmethods: {a: SGDA}")
        result = command(f"compare --config a.yaml --cluster {cluster.scheduler_address}")
    assert (result.code, cause in result.err) == (2, True)
