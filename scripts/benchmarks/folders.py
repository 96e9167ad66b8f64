"""Times a step of a DCGAN on a folder of JPEGs, beside the same images as an array.

    python scripts/benchmarks/folders.py [IMAGE_SIZE]

The JPEGs are 640 × 480. The cases take turns within one run, so that a drift in the machine's speed
falls on all. A step is the draw and the solver's work: a Trainer would add the same time to each.
"""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from PIL import Image

import hamgan
from hamgan.solver.solver import Solver
from hamgan.sources import image_cache

IMAGES, TURNS, STEPS = 1000, 40, 4


def write_photos(folder: Path) -> None:
    folder.mkdir()
    for k in range(IMAGES):
        pixels = np.random.default_rng(k).integers(256, size=(60, 80, 3), dtype=np.uint8)
        Image.fromarray(pixels).resize((640, 480)).save(folder / f"{k}.jpg", quality=90)


def stepper(data: hamgan.GANDataModule) -> Callable[[], object]:
    networks = hamgan.DCGANGenerator(), hamgan.DCGANDiscriminator()
    game = hamgan.GAN(*networks, r1=0.3, r1_every=4, ema_decay=0.995)
    game.adapt(data)
    method = hamgan.AlternatingGDA(3e-3, optimizer=partial(torch.optim.Adam, betas=(0.0, 0.99)))
    solver, steps = Solver(method, game, data), count()
    solver.begin()
    return lambda: solver.step(data.draw(next(steps)))


def main(root: Path, size: int) -> None:
    write_photos(photos := root / "photos")
    os.environ["XDG_CACHE_HOME"] = str(root / "cache")
    module = partial(hamgan.GANDataModule, latent_dim=32, batch_size=16, seed=0)
    cases = {"a folder": module(photos, image_size=size)}
    cases["a zip file"] = module(shutil.make_archive(str(photos), "zip", photos), image_size=size)
    with mock.patch.object(image_cache, "MEMORY_BYTES", 0):
        cases["a folder, from the mapped file"] = module(photos, image_size=size)
        with mock.patch.dict(os.environ, HAMGAN_IMAGE_CACHE_GB="0"):
            uncached = module(photos, image_size=size)
    for name, data in cases.items():
        began = time.perf_counter()
        image_cache.preload_all(data.samples, show_progress=False)
        print(f"Reading {name}: {1000 * (time.perf_counter() - began) / IMAGES:.2f} ms an image")
    array = module(cases["a folder"].take(np.arange(IMAGES))[0])
    cases = {"an array": array, **cases, "a folder, decoded at every step": uncached}
    steps = {name: stepper(data) for name, data in cases.items()}
    seconds = dict.fromkeys(cases, 0.0)
    for turn in range(TURNS + 1):
        for name, step in steps.items():
            began = time.perf_counter()
            for _ in range(STEPS):
                step()
            seconds[name] += (time.perf_counter() - began) if turn else 0
    print("\n| source | a step, ms | over the array |\n| --- | --- | --- |")
    for name, total in seconds.items():
        print(
            f"| {name} | {1000 * total / TURNS / STEPS:.1f} | {total / seconds['an array']:.2f} |"
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), int(sys.argv[1]) if sys.argv[1:] else 32)
