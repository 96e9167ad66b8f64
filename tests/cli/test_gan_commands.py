"""A user's own GAN and data, through the command line."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hamgan.runs.step_cost import TensorMemory

OWN_FILE = """
import torch
from torch import nn

class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, h):
        ctx.slope = 3 * h**2  # a constant to autograd, so the second derivative is wrong
        return h**3

    @staticmethod
    def backward(ctx, gradient):
        return ctx.slope * gradient

class Network(nn.Module):
    def __init__(self, inputs: int, outputs: int, cube: bool = False):
        super().__init__()
        self.first, self.second = nn.Linear(inputs, 8), nn.Linear(8, outputs)
        self.activation = Cube.apply if cube else torch.relu

    def forward(self, h):
        return self.second(self.activation(self.first(h)))

def loss(real, fake):
    return -fake.mean(), fake.mean() - real.mean() + real.square().mean()
"""
OWN_CONFIG = """
model:
  class_path: GAN
  init_args:
    generator: {class_path: own_networks.Network, init_args: {inputs: 16, outputs: 2}}
    discriminator: {class_path: own_networks.Network, init_args: {inputs: 2, outputs: 1}}
    loss: own_networks.loss
data: {class_path: GANDataModule, init_args: {source: points.npy, batch_size: 8}}
method: {class_path: Consensus, init_args: {lr: 0.05, weight: 0.1}}
quality: {every: 1, count: 32}
checkpoint: {best: quality/frechet}
trainer: {max_steps: 6}
"""


@pytest.fixture(autouse=True)
def own_files(command):
    Path("own_networks.py").write_text(OWN_FILE)
    Path("own.yaml").write_text(OWN_CONFIG)
    np.save("points.npy", np.random.default_rng(0).normal(size=(30, 2)))
    yield
    sys.modules.pop("own_networks", None)


def run_folder():
    (summary,) = Path("runs").rglob("summary.json")
    assert json.loads(summary.read_text())["status"] == "finished"
    return summary.parent


def test_own_modules_train_keep_their_best_and_sample_without_the_data(command):
    assert command("fit --config own.yaml").code == 0
    events = EventAccumulator(str(run_folder())).Reload()
    best = min(events.Scalars("quality/frechet"), key=lambda event: event.value)
    path = run_folder() / "checkpoints" / "best.ckpt"
    assert torch.load(path)["global_step"] == best.step
    assert events.Images("samples")[-1].step == 6
    Path("points.npy").unlink()
    assert command(f"sample --ckpt_path {path} --count 7 --out new/samples.npy").code == 0
    assert np.load("new/samples.npy").shape == (7, 2)


def test_a_table_comes_back_with_its_names_units_and_classes(command):
    rows = [f"{1000 + k},5;7;{'ab'[k % 2]}" for k in range(20)]
    Path("t.csv").write_text("\n".join(["mass;fixed;kind", *rows]), "utf-16")
    options = "--data.label_column kind --data.conditional true --trainer.max_steps 2"
    assert command(f"fit --config table --data.source t.csv {options}").code == 0
    assert command(f"sample --ckpt_path {run_folder()}/checkpoints/best.ckpt --out s.csv").code == 0
    header, *rows = csv.reader(Path("s.csv").read_text().splitlines())
    mass, fixed, kind = zip(*rows, strict=True)
    assert header == ["mass", "fixed", "kind"]
    assert all(990 < float(value) < 1030 for value in mass)
    assert set(fixed) == {"7"} and kind == ("a", "b") * 50


def test_a_folder_of_images_trains_and_gives_a_grid(command):
    Path("photos").mkdir()
    for k in range(5):
        Image.new("RGB", (12, 8), (50 * k, 0, 0)).save(f"photos/{k}.png")
    options = "--trainer.max_steps 1 --quality.count 16"
    assert command(f"fit --config images --data.source photos {options}").code == 0
    path = run_folder() / "checkpoints" / "best.ckpt"
    assert command(f"sample --ckpt_path {path} --count 4 --out grid.png").code == 0
    assert Image.open("grid.png").size == (2 * 48 + 6, 2 * 32 + 6)


def test_check_passes_a_sound_gan_and_writes_nothing(command):
    said = command("check --config own.yaml")
    assert said.code == 0
    for part in "(8, 2), (8, 16)", "generator 154, discriminator 33", "ms a step", "MB", "agrees":
        assert part in said.out
    assert not Path("runs").exists()


def test_check_names_a_wrong_second_derivative(command):
    said = command("check --config own.yaml --model.discriminator.cube true")
    assert said.code == 1
    assert "WRONG" in said.out and "Ready" not in said.out
    assert "Cube" in said.err and "AlternatingGDA" in said.err


def test_check_names_the_line_where_a_shape_is_wrong(command):
    said = command("check --config own.yaml --data.latent_dim 5")
    assert said.code == 2 and "own_networks.py:22" in said.err


def test_memory_counts_the_new_tensors_that_live_at_once():
    old = torch.zeros(1000)
    with TensorMemory() as memory:
        for _ in range(3):
            new = old.view(10, 100).add_(1) * 2
            (new + 1).sum()
            del new
    assert memory.peak == 2 * 4000 + 4
