import gc
import os
import sys
from types import SimpleNamespace

import pytest
import torch

from hamgan.cli import main
from hamgan.support import private

torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"

gc.set_threshold(50_000)  # collections take a sixth of the time at Python's own 700


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """So that no test reads or fills the user's."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `hamgan WORDS` in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def traced_only(monkeypatch):
    """Runs a trace as it is. Inductor takes seconds for each, so only some tests include it."""
    monkeypatch.setattr(private, "compile_flat_graph", lambda graph, *_: graph)
