"""Small runs and a comparison, as a release's command line writes them, with made-up data.

Each has a folder of its own, and every command runs from inside that folder.
"""

import csv
import json
import shutil
from contextlib import chdir
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from PIL import Image

from hamgan.cli import main

SAVED_AT, STEPS = 3, 6
SMALL = f"--trainer.max_steps {SAVED_AT} --data.batch_size 4 --quality.count 16"
NARROW = "--model.generator.width 2 --model.discriminator.width 2"
FITS = {
    "table": "--config table --data.source data.csv --data.latent_dim 2 "
    "--model.generator.hidden [4] --model.discriminator.hidden [4]",
    "images": f"--config images --data.source data {NARROW} --data.conditional true "
    "--data.latent_dim 2 --quality.features.steps 1",
    "pairs": f"--config pairs --data.source data {NARROW}",
    "modules": "--config modules.yaml",
}
#: A config that names each class by the module that held it in 9733946.
MODULES = """\
model:
  class_path: hamgan.games.gan.GAN
  init_args:
    generator: {class_path: hamgan.networks.mlp.MLPGenerator, init_args: {hidden: [4]}}
    discriminator: {class_path: hamgan.networks.mlp.MLPDiscriminator, init_args: {hidden: [4]}}
data:
  class_path: hamgan.data.gan.GANDataModule
  init_args: {source: data.npy, latent_dim: 2}
method:
  class_path: hamgan.methods.consensus.Consensus
  init_args:
    weight: 0.5
    scheduler: {class_path: hamgan.methods.schedules.DecreasingLR, init_args: {switch_step: 2}}
trainer:
  callbacks:
    - class_path: hamgan.runs.step_bar.StepBar
"""
COMPARISON = """\
model: {class_path: hamgan.games.bilinear.Bilinear}
data: {class_path: hamgan.data.bilinear.BilinearDataModule, init_args: {n: 4, dim: 4}}
seeds: 2
tuning_seeds: 1
steps: 8
points: 2
metric: hamiltonian/relative
methods:
  SHGD: {class_path: hamgan.methods.shgd.SHGD, init_args: {lr: [0.01, 0.1]}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 0.1, p: 0.3}}
"""
COMPARE = "compare --config comparison.yaml --workers 1 --out results"


def run(line):
    assert main(line.split()) == 0, line


def run_folder(name):
    return f"runs/{name}/version_0"


def checkpoint(name):
    return f"{run_folder(name)}/checkpoints/last.ckpt"


def sampled(name):
    """What `hamgan sample` writes, as a flat list. A table's cells are text or numbers."""
    line = f"sample --ckpt_path {checkpoint(name)} --seed 5"
    if name == "table":
        run(f"{line} --count 6 --out sampled.csv")
        return [cell for row in cells("sampled.csv") for cell in row]
    run(f"{line} {'--condition data/input/0.png' if name == 'pairs' else '--count 2'} --out s.npy")
    return np.load("s.npy").flatten().tolist()


def resumed(name, options=""):
    run(f"fit {options} --ckpt_path {checkpoint(name)} --trainer.max_steps {STEPS}")
    return weights(torch.load(checkpoint(name), weights_only=True)["state_dict"])


def weights(state):
    """Those of the two networks and the average. Nine digits hold a float32 exactly."""
    return {
        key: [float(f"{number:.9g}") for number in value.flatten().tolist()]
        for key, value in state.items()
        if key.startswith(("generator.", "discriminator.", "average."))
    }


def cells(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return [[_number_or_text(cell) for cell in row] for row in csv.reader(file)]


def _number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def write_all(target):
    for name, options in FITS.items():
        Path(name).mkdir()
        with chdir(name):
            _write_data(name)
            # A run stores its data's absolute path, which would hold on this machine alone.
            with mock.patch.object(Path, "absolute", lambda path: path):
                run(f"fit {options} {SMALL}")
            _keep(target / name)
            wanted = {"sampled": sampled(name), "resumed": resumed(name)}
            (target / name / "wanted.json").write_text(json.dumps(wanted) + "\n")
    Path("comparison").mkdir()
    with chdir("comparison"):
        Path("comparison.yaml").write_text(COMPARISON)
        run(COMPARE)
        _keep(target / "comparison")


def _keep(target):
    """Figures and best.ckpt are left out for their size."""
    left_out = shutil.ignore_patterns(".lock", "best.ckpt", "*.pdf", "comparison.*.png")
    shutil.copytree(".", target, symlinks=True, ignore=left_out)


def _write_data(name):
    random = np.random.default_rng(0)
    if name == "table":
        rows = [
            f"{random.integers(20, 70)},{random.normal(70, 9):.1f},{random.choice(['red', 'blue'])}"
            for _ in range(40)
        ]
        Path("data.csv").write_text("\n".join(["age,weight,team", *rows]) + "\n")
    elif name == "modules":
        np.save("data.npy", random.normal(size=(20, 2)).astype("float32"))
        Path("modules.yaml").write_text(MODULES)
    else:
        for part in ("input", "target") if name == "pairs" else ("cat", "dog"):
            Path("data", part).mkdir(parents=True)
            for number in range(8):
                pixels = random.integers(256, size=(8, 8), dtype="uint8")
                Image.fromarray(pixels).save(f"data/{part}/{number}.png")
