"""What every pinned release's command line wrote still opens, samples and resumes."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import hamgan
from tests.helpers import last_checkpoint, summary
from tests.released import folders

HERE = Path(__file__).parent
RUNS = sorted(path.parent for path in HERE.glob("*/folders/*/wanted.json"))
COMPARISONS = sorted(HERE.glob("*/folders/comparison"))
#: The U-Net's norm cancels it. Its gradient is rounding error, which Adam scales to whole steps.
CANCELLED_BIAS = "up.0.0.bias"


def label(folder):
    return f"{folder.parents[1].name}-{folder.name}"


@pytest.fixture(params=RUNS, ids=label)
def name(request, command):
    """Of a run, which is copied into the current folder."""
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    return request.param.name


@pytest.fixture(params=COMPARISONS, ids=label)
def comparison(request, command):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)


def wanted(key):
    return json.loads(Path("wanted.json").read_text())[key]


def assert_same_weights(found, before):
    assert found.keys() == before.keys()
    for key, values in before.items():
        if not key.endswith(CANCELLED_BIAS):
            # The last bits of float32 vary by machine, and Adam magnifies them.
            assert found[key] == pytest.approx(values, abs=1e-4), key


def test_a_checkpoint_opens_in_python(name):
    path = folders.checkpoint(name)
    game = (hamgan.TableGAN if name == "table" else hamgan.GAN).load_from_checkpoint(path)
    stored = last_checkpoint(folders.run_folder(name))["state_dict"]
    assert folders.weights(game.state_dict()) == folders.weights(stored)
    if name == "table":
        assert len(hamgan.sample_table(path, 3)) == 3
        return
    generator = hamgan.load_generator(path)
    given = {"images": [torch.tensor([1])], "pairs": [torch.zeros(1, 1, 8, 8)]}.get(name, [])
    samples = generator(torch.zeros(1, *generator.latent_shape), *given)
    assert samples.numel() == torch.Size(generator.spec.shape).numel()


def test_a_checkpoint_samples_what_it_did(name):
    # A pixel is rounded, so it may fall on the other side.
    tolerance = 1 if name in ("images", "pairs") else 1e-5
    assert folders.sampled(name) == pytest.approx(wanted("sampled"), abs=tolerance)


def test_a_checkpoint_resumes_to_where_it_did(name):
    assert_same_weights(folders.resumed(name), wanted("resumed"))
    assert summary(folders.run_folder(name))["step"] == folders.STEPS


def test_a_checkpoint_resumes_under_its_saved_config(name):
    config = f"--config {folders.run_folder(name)}/config.yaml"
    assert_same_weights(folders.resumed(name, config), wanted("resumed"))


@pytest.mark.parametrize(
    "name", [run for run in RUNS if run.name == "modules"], ids=label, indirect=True
)
def test_a_config_that_names_modules_trains_as_it_did(name):
    folders.run(f"fit {folders.FITS[name]} {folders.SMALL} --trainer.max_steps {folders.STEPS}")
    state = last_checkpoint(f"runs/{name}/version_1")["state_dict"]
    assert_same_weights(folders.weights(state), wanted("resumed"))


@pytest.mark.parametrize(
    "name", [run for run in RUNS if run.name == "images"], ids=label, indirect=True
)
def test_a_run_of_a_revised_config_resumes_under_its_first_command(name):
    first_command = f"{folders.FITS[name]} {folders.SMALL}"
    assert_same_weights(folders.resumed(name, first_command), wanted("resumed"))


@pytest.mark.parametrize(
    "name", [run for run in RUNS if run.name == "images"], ids=label, indirect=True
)
def test_a_report_shows_the_stored_curves(name):
    folders.run(f"report --ckpt_path {folders.checkpoint(name)}")
    assert "hamiltonian/value" in Path("report.html").read_text(encoding="utf-8")


def test_a_comparison_is_drawn_again(comparison, command):
    assert "L-SVRHG" in command("compare --redraw results").out
    assert Path("results/comparison.hamiltonian_relative.png").exists()


def test_a_comparison_started_again_in_its_folder_gives_the_same_numbers(comparison):
    """Only the very same source keeps the stored runs. Any other runs them anew."""
    before = {file: untimed(Path("results", file)) for file in ("results.csv", "grid.csv")}
    folders.run(folders.COMPARE)
    for file, rows in before.items():
        for found, row in zip(untimed(Path("results", file)), rows, strict=True):
            assert {key: found[key] for key in row} == pytest.approx(row, abs=1e-9)


def untimed(path):
    header, *rows = folders.cells(path)
    keys = [key for key in header if key not in ("seconds", "format")]
    return [{key: row[header.index(key)] for key in keys} for row in rows]
