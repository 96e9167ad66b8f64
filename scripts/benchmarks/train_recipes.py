"""Trains the pages of docs/recipes in full, prints their figures, and draws them in docs/figures.

python scripts/benchmarks/train_recipes.py [NAME …] [--seed N] [--no-pictures]
"""

import argparse
import contextlib
import io
import re
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from scipy.stats import kstest
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.svm import SVC
from torch import Tensor

import hamgan
from hamgan.cli import main
from hamgan.metrics.frechet import FrechetDistance
from hamgan.metrics.pictures import Picture, image_grid

DOCS = Path(__file__).parents[2] / "docs"
COUNT = 2000
DIGITS = torch.tensor(load_digits().data / 8 - 1, dtype=torch.float32)

#: A line of figures, and a picture.
Result = tuple[str, Picture]


@cache
def classifier() -> SVC:
    """A judge that took no part in training."""
    return SVC().fit(DIGITS.numpy(), load_digits().target)


def digits_from(checkpoint: Path, **options: Any) -> Tensor:
    return hamgan.sample(checkpoint, COUNT, **options).flatten(1) / 8 - 1


def grid(images: Tensor, columns: int) -> Picture:
    side = round(images[0].numel() ** 0.5)
    return image_grid(images.reshape(-1, 1, side, side), columns)


def plain(checkpoint: Path) -> Result:
    fake = digits_from(checkpoint)
    shares = np.bincount(classifier().predict(fake.numpy()), minlength=10) / COUNT
    distance = FrechetDistance().of(DIGITS, fake)
    said = f"Fréchet distance {distance:.2f}, rarest digit {shares.min():.1%}"
    return said, grid(fake[:48], 12)


def acgan(checkpoint: Path) -> Result:
    fake = digits_from(checkpoint)
    right = (classifier().predict(fake.numpy()) == np.arange(COUNT) % 10).mean()
    return f"{right:.1%} show their class; {plain(checkpoint)[0]}", grid(fake[:40], 10)


def infogan(checkpoint: Path) -> Result:
    latents, codes = torch.randn(COUNT, 18), torch.arange(COUNT) % 10
    latents[:, :10] = torch.eye(10)[codes]
    fake = digits_from(checkpoint, latents=latents)
    seen = classifier().predict(fake.numpy()).reshape(-1, 10)
    purity = sum(np.bincount(column).max() for column in seen.T) / COUNT
    said = f"{purity:.1%} show their code's commonest digit; {plain(checkpoint)[0]}"
    return said, grid(fake[:40], 10)


def pix2pix(checkpoint: Path) -> Result:
    filled, outline = import_module("pix2pix").Ellipses(500, seed=1).tensors
    rows = torch.stack([outline, hamgan.sample(checkpoint, condition=outline), filled]) / 127.5 - 1
    copying, error = ((row - rows[2]).abs().mean() for row in rows[:2])
    said = f"held-out error {error:.4f}, where the outline itself has {copying:.3f}"
    return said, grid(rows[:, :12].flatten(0, 1), 12)


@torch.no_grad()
def cyclegan(checkpoint: Path) -> Result:
    to_a, to_b = import_module("cyclegan").CycleGAN.load_from_checkpoint(checkpoint).translators
    held = DIGITS[1500:].view(-1, 1, 8, 8)
    there, back = (to_b(held) + held).abs().mean(), (to_a(-held) - held).abs().mean()
    guessing = (held - held.median(0).values).abs().mean()
    said = f"held-out errors {there:.3f} and {back:.3f}, where the median image has {guessing:.3f}"
    return said, grid(torch.cat([held[:12], to_b(held[:12]), to_a(to_b(held[:12]))]), 12)


@torch.no_grad()
def autoencoder(checkpoint: Path) -> Result:
    model = import_module("autoencoder").Autoencoder.load_from_checkpoint(checkpoint)
    codes, linear = model.encoder(DIGITS), PCA(4).fit(DIGITS.numpy())
    again, projected = model.generator(codes), linear.inverse_transform(linear.transform(DIGITS))
    gap = max(kstest(column, "norm").statistic for column in codes.T.numpy())
    said = (
        f"squared error {(again - DIGITS).square().mean():.3f}, where PCA has "
        f"{((projected - DIGITS.numpy()) ** 2).mean():.3f}; Kolmogorov distance of the codes "
        f"{gap:.3f}; {plain(checkpoint)[0]}"
    )
    return said, grid(torch.cat([DIGITS[:12], again[:12], digits_from(checkpoint)[:24]]), 12)


RECIPES: dict[str, Callable[[Path], Result]] = {
    "dcgan": plain,
    "wgan": plain,
    "acgan": acgan,
    "infogan": infogan,
    "pix2pix": pix2pix,
    "cyclegan": cyclegan,
    "autoencoder": autoencoder,
    "style": plain,
}


def train(name: str, seed: int) -> Path:
    """Runs the page in the working folder, and gives its last checkpoint."""
    page = (DOCS / "recipes" / f"{name}.md").read_text(encoding="utf-8")
    for text, file in re.findall(r"(?ms)^```\w+\n(# file: (\S+).*?)^```", page):
        Path(file).write_text(text, encoding="utf-8")
    words = re.findall(r"(?m)^hamgan (fit .*)", page)[0].split()
    options = "--seed_everything", str(seed), "--trainer.enable_progress_bar", "false"
    with contextlib.redirect_stdout(io.StringIO()):
        if main([*words, *options]) != 0:
            sys.exit(f"{name} failed.")
    return next(Path().glob("runs/*/*/checkpoints/last.ckpt"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(RECIPES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-pictures", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.names) - set(RECIPES):
        parser.error(f"There is no recipe {', '.join(unknown)}.")
    torch.set_num_threads(1)
    halves = FrechetDistance().of(DIGITS[::2], DIGITS[1::2])
    apart = torch.from_numpy(np.random.default_rng(0).permuted(DIGITS.numpy(), axis=0))
    print(f"Fréchet distance: half of the digits from the rest {halves:.2f}, ", end="")
    print(f"independent pixels {FrechetDistance().of(DIGITS, apart):.2f}")
    for name in given.names or RECIPES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            began = time.process_time()
            checkpoint = train(name, given.seed)
            seconds = time.process_time() - began
            torch.manual_seed(0)
            figures, picture = RECIPES[name](checkpoint)
        print(f"{name}, {seconds:.0f} s of processor time: {figures}", flush=True)
        if not given.no_pictures:
            Image.fromarray(picture).save(DOCS / "figures" / f"recipe_{name}.png", optimize=True)
