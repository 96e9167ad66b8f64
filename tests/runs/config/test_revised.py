"""Commands and runs from when `mnist` and `images` used consensus, and `images` DCGANs."""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import hamgan
from hamgan.cli.arguments import prepare
from hamgan.compare.config import read_comparison
from hamgan.runs.config.file import find_config
from hamgan.runs.record import flattened
from tests.helpers import last_checkpoint

STORED = Path(__file__).parents[2] / "stored" / "format_1" / "images.ckpt"
SMALL = (
    "fit --config images --data.source images.npy --quality.count 16 --data.latent_dim 2 "
    "--model.generator.width 1 --model.discriminator.width 1"
)


@pytest.fixture
def images(command):
    np.save("images.npy", np.arange(20 * 64).reshape(20, 8, 8).astype("uint8"))


def settings(version=0):
    return flattened(yaml.safe_load(Path(f"runs/images/version_{version}/config.yaml").read_text()))


@pytest.mark.parametrize("start", [SMALL, "fit --data.source images.npy"])
def test_a_released_checkpoint_resumes(start, command, images):
    shutil.copy(STORED, "old.ckpt")
    assert command(f"{start} --ckpt_path old.ckpt --trainer.max_steps 3").code == 0
    assert (settings()["method"], settings()["model.r1"]) == ("Consensus", 0)
    again = "--ckpt_path runs/images/version_0/checkpoints/last.ckpt --trainer.max_steps 4"
    assert command(f"{start} {again}").code == 0


@pytest.mark.parametrize(
    ("options", "method", "r1"),
    [
        ("--method.lr 1e-3", "SGDA", "auto"),
        ("--method.optimizer.amsgrad true", "AlternatingGDA", 0.3),
        ("--method.weight 0.2", "Consensus", 0),
    ],
)
def test_a_new_run_resumes_under_the_same_command(options, method, r1, command, images):
    line = f"{SMALL} {options} --quality.features.steps 1 --trainer.max_steps"
    assert command(f"{line} 1").code == 0
    assert command(f"{line} 2 --ckpt_path runs/images/version_0/checkpoints/last.ckpt").code == 0
    assert (settings()["method"], settings()["model.r1"]) == (method, r1)
    assert last_checkpoint("runs/images/version_0")["global_step"] == 2


@pytest.mark.parametrize(
    ("options", "is_first"),
    [
        ("--method SGDA", True),
        ("--method.init_args.weight=1", True),
        ("--method.optimizer.alpha 0.99", True),
        ("--config own.yaml", True),
        ("--method.optimizer.betas [0.5,0.9] --quality.every 5", False),
    ],
)
def test_choosing_a_method_leaves_the_penalty_out(options, is_first, command):
    Path("own.yaml").write_text("method: {init_args: {momentum: 0.5}}")
    config = yaml.safe_load(prepare(f"--config mnist {options}".split()).words[1])
    assert ("r1" not in config["model"]["init_args"]) == is_first
    assert "LearnedFeatures" in str(config["quality"])


@pytest.mark.parametrize(
    ("options", "is_earlier"),
    [
        ("--model.generator own.Generator", True),
        ("--model.init_args.discriminator.init_args.normalisation=spectral", True),
        ("--method.optimizer torch.optim.AdamW", True),
        ("--config own.yaml", True),
        ("--method.weight 1", True),
        ("--model.generator.width 8 --method.optimizer.betas [0.5,0.9]", False),
        ("--method.optimizer.max_precondition_dim 9 --method.scheduler.total_iters 9", False),
    ],
)
def test_other_networks_and_optimisers_get_the_settings_they_had(options, is_earlier, command):
    Path("own.yaml").write_text("model: {init_args: {generator: {class_path: own.Generator}}}")
    config = yaml.safe_load(prepare(f"--config images {options}".split()).words[1])
    assert config["data"]["init_args"]["latent_dim"] == (32 if is_earlier else 64)
    assert ("SOAP" in str(config)) != is_earlier


@pytest.mark.parametrize(
    ("key", "part"),
    [
        ("model.generator", hamgan.NormFreeGenerator),
        ("model.discriminator", hamgan.NormFreeDiscriminator),
        ("method.optimizer", hamgan.SOAP),
    ],
)
def test_no_argument_of_todays_parts_chooses_the_earlier_ones(key, part, command):
    for name in inspect.signature(part).parameters.keys() - {"params", "lr"}:
        assert "SOAP" in prepare(["--config", "images", f"--{key}.{name}", "1"]).words[1]


def test_the_weights_of_a_released_run_go_into_its_networks(command, images):
    shutil.copy(STORED, "old.ckpt")
    line = f"{SMALL} --quality.features.steps 1 --trainer.max_steps"
    assert command(f"{line} 1 --weights old.ckpt").code == 0
    assert command(f"{line} 2 --ckpt_path runs/images/version_0/checkpoints/last.ckpt").code == 0
    assert (settings()["method"], settings()["model.generator"]) == (
        "AlternatingGDA",
        "DCGANGenerator",
    )


def test_a_comparisons_base_brings_no_penalty():
    (experiment,) = read_comparison(find_config("gans/mnist"), {})
    assert "r1" not in str(experiment.methods["Alternating Adam"])
    assert "r1" in str(experiment.methods["Alternating Adam with R1"])
