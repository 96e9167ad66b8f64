"""Files of every released format. They must always open, so never write them again."""

import shutil
from pathlib import Path

import pytest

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
