"""Files of every released format. They must always open, so never write them again."""

import json
import shutil
from pathlib import Path

import pytest

from hamgan.runs.slurm import Job
from tests.helpers import summary

STORED = Path(__file__).parents[1] / "stored"
FORMATS = sorted(STORED.iterdir())


@pytest.fixture(params=FORMATS, ids=lambda folder: folder.name)
def stored(request, command):
    """A format's folder holds only the kinds of file whose format it is."""
    for folder in FORMATS[: FORMATS.index(request.param) + 1]:
        shutil.copytree(folder, "stored", dirs_exist_ok=True)
    return Path("stored")


def test_a_checkpoint_resumes_and_a_config_runs_to_the_stored_summary(stored, command):
    assert command("fit --ckpt_path stored/step_10.ckpt --trainer.max_steps 20").code == 0
    assert command("fit --config stored/config.yaml").code == 0
    wanted = summary(stored)["metrics"]
    folders = list(Path("runs").glob("*/version_0"))
    assert len(folders) == 2
    for folder in folders:
        assert {key: summary(folder)["metrics"][key] for key in wanted} == pytest.approx(wanted)


def test_a_gan_checkpoint_samples_and_resumes(stored, command):
    assert command("sample --ckpt_path stored/gan.ckpt --count 3 --out a.csv").code == 0
    assert Path("a.csv").read_text(encoding="utf-8-sig").splitlines()[0] == "x,y"
    assert command("fit --ckpt_path stored/gan.ckpt --trainer.max_steps 4").code == 0


def test_results_are_drawn_again(stored, command):
    result = command("compare --redraw stored/results.csv")
    assert "L-SVRHG" in result.out
    assert Path("stored/wgan.hamiltonian_relative.png").exists()


def test_a_requeued_job_knows_its_run(stored, monkeypatch):
    """The note is that of `hamgan fit --config wgan` in /project, as job 7 of a cluster alpha."""
    (last := Path("version_0/checkpoints/last.ckpt")).parent.mkdir(parents=True)
    last.touch()
    shutil.copy(stored / "slurm.json", "version_0")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_CLUSTER_NAME", "alpha")
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr("os.getcwd", lambda: "/project")
        own, other = (Job.current(["--config", name]) for name in ("wgan", "digits"))
    assert (own.earlier_checkpoint(Path()), other.earlier_checkpoint(Path())) == (last, None)


def test_an_evaluation_keeps_its_keys_and_figures(command):
    shutil.copytree(FORMATS[0], "stored")
    assert command("evaluate --ckpt_path stored/gan.ckpt --count 50 --out now.json").code == 0
    now, before = (json.loads(Path(f).read_text()) for f in ("now.json", "stored/evaluation.json"))
    for key, value in before.items():
        assert now[key] == (pytest.approx(value, rel=1e-4) if isinstance(value, float) else value)
