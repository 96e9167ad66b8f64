"""The `pairs` config against alternating Adam, at filling in the middle of the 8×8 digits.

    python scripts/benchmarks/inpainting.py [--tune] [--steps 500] [--picture FILE.png]

The methods' steps are timed first, in turns, and each then gets the number that takes as long as
`--steps` of Adam's. `--tune` tries as many settings for each, on other seeds and other digits than
are reported. The error is the mean absolute one over the hidden pixels, which run from -1 to 1.
"""

import argparse
import itertools
import logging
import statistics
import time
import warnings
from functools import partial
from typing import Any

import lightning as L
import torch
import yaml
from PIL import Image
from sklearn.datasets import load_digits
from torch import Tensor
from torch.utils.data import TensorDataset

import hamgan
from hamgan.runs.config.file import find_config

CONFIG = yaml.safe_load(find_config("pairs").read_text())
SHIPPED = CONFIG["method"]["init_args"]
HOLE = (..., slice(2, 6), slice(2, 6))
TUNING_SEEDS, REPORTED_SEEDS = (100, 101), range(5)
STEP_SIZES = (4e-3, 8e-3, 16e-3, 32e-3)
GRIDS = {
    "adam": {"lr": STEP_SIZES, "beta": (0.5, 0.7, 0.9)},
    "pairs": {"lr": STEP_SIZES, "weight": (0.001, 0.01, 0.1)},
}
#: Adam's are the best of --tune.
SETTINGS = {"adam": {"lr": 8e-3, "beta": 0.7}, "pairs": {}, "full term": {"one_sided": False}}


def digits() -> dict[str, tuple[Tensor, Tensor]]:
    """Samples and conditions as uint8, which makes the generator end in tanh."""
    images = torch.from_numpy(load_digits().images * 255 / 16).round().to(torch.uint8)[:, None]
    images = images[torch.randperm(len(images), generator=torch.Generator().manual_seed(0))]
    masked = images.clone()
    masked[HOLE] = 128
    sizes = [1197, 300, 300]
    parts = zip(images.split(sizes), masked.split(sizes), strict=True)
    return dict(zip(("training", "tuning", "held out"), parts, strict=True))


DIGITS = digits()


def method_of(name: str, **settings: Any) -> hamgan.Method:
    if name == "adam":
        adam = partial(torch.optim.Adam, betas=(settings["beta"], 0.999))
        return hamgan.AlternatingGDA(settings["lr"], optimizer=adam, compile=False)
    adam = partial(torch.optim.Adam, **SHIPPED["optimizer"]["init_args"])
    shipped = SHIPPED | {"lr": float(SHIPPED["lr"]), "optimizer": adam}
    return hamgan.Consensus(**shipped | settings, compile=False)


def trained(method: hamgan.Method, steps: int, seed: int, *callbacks: L.Callback) -> hamgan.GAN:
    model = dict(CONFIG["model"]["init_args"])
    for key in "generator", "discriminator":
        model[key] = getattr(hamgan, model[key]["class_path"])(**model[key]["init_args"])
    gan, source = hamgan.GAN(**model), TensorDataset(*DIGITS["training"])
    data = hamgan.GANDataModule(source, seed=seed, **CONFIG["data"]["init_args"])
    off = hamgan.ConvergenceMonitor(every=0), hamgan.QualityMonitor(every=0)
    quiet = ("logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary")
    L.Trainer(
        max_steps=steps,
        callbacks=[method, *off, *callbacks],
        accelerator="cpu",
        **dict.fromkeys(quiet, False),
    ).fit(gan, data)
    return gan


def filled(gan: hamgan.GAN, part: str) -> tuple[Tensor, Tensor, Tensor]:
    """The real digits, their conditions, and what the generator makes of those."""
    real, masked = (each / 127.5 - 1 for each in DIGITS[part])
    return real, masked, gan.generate(torch.zeros(len(real), *gan.latent_shape), masked)


def error(gan: hamgan.GAN, part: str) -> float:
    real, _, fake = filled(gan, part)
    return (fake - real)[HOLE].abs().mean().item()


class Clock(L.Callback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.times.append(time.process_time())


def step_costs() -> dict[str, float]:
    """The median processor time of a step, with its loading."""
    times: dict[str, list[float]] = {name: [] for name in SETTINGS}
    for seed, name in itertools.product(range(5), SETTINGS):
        trained(method_of(name, **SETTINGS[name]), 40, seed, clock := Clock())
        times[name] += [after - before for before, after in itertools.pairwise(clock.times)]
    return {name: statistics.median(each) for name, each in times.items()}


def tune(name: str, steps: int) -> None:
    for values in itertools.product(*GRIDS[name].values()):
        settings = dict(zip(GRIDS[name], values, strict=True))
        try:
            runs = [trained(method_of(name, **settings), steps, seed) for seed in TUNING_SEEDS]
            result = " ".join(f"{error(gan, 'tuning'):.4f}" for gan in runs)
        except hamgan.DivergedError:
            result = "diverged"
        print(name, settings, result, flush=True)


def report(name: str, steps: int) -> hamgan.GAN:
    runs = [trained(method_of(name, **SETTINGS[name]), steps, seed) for seed in REPORTED_SEEDS]
    errors = [error(gan, "held out") for gan in runs]
    each = " ".join(f"{value:.4f}" for value in errors)
    print(f"{name}: held-out error {statistics.mean(errors):.4f} ({each})", flush=True)
    return runs[0]


def draw(gans: list[hamgan.GAN], path: str) -> None:
    """Rows: the conditions, each method's digits, and the real ones."""
    real, masked, _ = filled(gans[0], "held out")
    rows = torch.stack([masked, *(filled(gan, "held out")[2] for gan in gans), real])[:, :16, 0]
    grid = torch.nn.functional.pad(rows, (1, 1, 1, 1), value=-1).transpose(1, 2)
    pixels = (grid.flatten(2).flatten(0, 1) + 1) * 127.5
    picture = Image.fromarray(pixels.round().to(torch.uint8).numpy())
    picture.resize((5 * picture.width, 5 * picture.height), Image.Resampling.NEAREST).save(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--picture")
    options = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    costs = step_costs()
    steps = {name: int(options.steps * costs["adam"] / cost) for name, cost in costs.items()}
    for name, cost in costs.items():
        ratio = cost / costs["adam"]
        print(f"{name}: {1000 * cost:.1f} ms a step, {ratio:.2f} of Adam's: {steps[name]} steps")
    if options.tune:
        for name in GRIDS:
            tune(name, steps[name])
        return
    mean = (DIGITS["training"][0] / 127.5 - 1).mean(0)
    guess = (DIGITS["held out"][0] / 127.5 - 1 - mean)[HOLE].abs().mean()
    print(f"the mean digit: held-out error {guess:.4f}")
    gans = [report(name, steps[name]) for name in SETTINGS]
    if options.picture:
        draw(gans, options.picture)


if __name__ == "__main__":
    main()
