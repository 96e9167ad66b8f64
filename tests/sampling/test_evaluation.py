"""`hamgan evaluate` against the same figures from NumPy and SciPy."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy.linalg import sqrtm
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import polynomial_kernel
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan import evaluate
from hamgan.runs.step_cost import TensorMemory
from tests.gans import Formula, fit

QUIET = "--trainer.max_steps 1 --quality.every 0 --monitor.every 0 --checkpoint.best null"
FIGURES = "frechet", "kid", "precision", "recall"


def independent(real, fake):
    first, second = np.cov(real.T), np.cov(fake.T)
    frechet = np.sum((real.mean(0) - fake.mean(0)) ** 2)
    frechet += np.trace(first + second - 2 * sqrtm(first @ second).real)
    within = [polynomial_kernel(x)[~np.eye(len(x), dtype=bool)].mean() for x in (real, fake)]
    precision, recall = (
        (cdist(points, centres) <= np.sort(cdist(centres, centres))[:, 3]).any(1).mean()
        for points, centres in ((fake, real), (real, fake))
    )
    kid = sum(within) - 2 * polynomial_kernel(real, fake).mean()
    return pytest.approx([frechet, kid, precision, recall], rel=1e-4)


def figures(result):
    return [result[name] for name in FIGURES]


def checkpoint(command, config, source):
    assert command(f"fit --config {config} --data.source {source} {QUIET}").code == 0
    return f"runs/{config}/version_0/checkpoints/last.ckpt"


def fitted(function, source, discriminator=None, **options):
    gan = hamgan.GAN(Formula(function), discriminator or hamgan.MLPDiscriminator([]))
    off = hamgan.ConvergenceMonitor(0), hamgan.QualityMonitor(0)
    fit(gan, hamgan.GANDataModule(source, 3, 4, **options), hamgan.SGDA(checks="off"), 1, *off)
    return gan


def test_numbers_are_compared_in_the_runs_units_whatever_the_source(command):
    random = np.random.default_rng(0)
    trained, other = random.normal(50, 10, (60, 2)), random.normal(53, 5, (40, 2))
    for name, values in ("t.csv", trained), ("other.csv", other):
        pd.DataFrame(values, columns=["a", "b"]).to_csv(name, index=False)
    path = checkpoint(command, "ring", "t.csv")
    fake = hamgan.sample(path, 70, seed=3).numpy()
    words = f"evaluate --ckpt_path {path} --count 70 --seed 3 --out f.json"
    for more, real, said in ("", trained, "all 60 training"), ("--source other.csv", other, "real"):
        out = command(f"{words} {more}").out
        assert "Compared 70 samples from step 1" in out and f"{said} samples of" in out
        standardised = ((x - trained.mean(0)) / trained.std(0) for x in (real, fake))
        assert figures(json.loads(Path("f.json").read_text())) == independent(*standardised)
    assert "truncation of 0.5" in command(f"{words} --truncation 0.5").out
    fake = hamgan.sample(path, 70, seed=3, truncation=0.5).numpy()
    standardised = ((x - trained.mean(0)) / trained.std(0) for x in (trained, fake))
    assert figures(json.loads(Path("f.json").read_text())) == independent(*standardised)
    assert "10 of the 60" in command(f"{words} --count 10").out

    pd.DataFrame(other, columns=["b", "a"]).to_csv("t.csv", index=False)
    for more, message in {
        "": "does not have its fingerprint",
        "--source t.csv": "has the columns ['b', 'a']",
        "--features facebook/dinov2-small": "takes images",
        "--count 3": "count must be",
        "--out f.txt": "Name a .json",
        "--device gpu": "no device gpu",
    }.items():
        said = command(f"{words} {more}")
        assert said.code == 2 and message in said.err


def test_images_are_compared_in_features(command):
    pixels = np.random.default_rng(0).integers(0, 256, (20, 8, 8), np.uint8)
    for folder, zoom in ("photos/all", 1), ("large", 2):
        Path(folder).mkdir(parents=True)
        for k, each in enumerate(pixels):
            Image.fromarray(each.repeat(zoom, 0).repeat(zoom, 1)).save(f"{folder}/{k}.png")
    path = checkpoint(command, "digits", "photos")
    torch.manual_seed(0)
    features = nn.Sequential(nn.Flatten(), nn.Linear(64, 3)).requires_grad_(False)
    sides = torch.from_numpy(pixels), hamgan.sample(path, 50)
    wanted = independent(*(features(x.float() / 127.5 - 1).double().numpy() for x in sides))
    assert figures(evaluate(path, features, 50)) == wanted

    # It has no classes, and another size.
    learned = evaluate(path, hamgan.metrics.LearnedFeatures(steps=2), 8, source="large")
    assert (learned["real_count"], learned["is_training_data"]) == (8, False)


@pytest.mark.slow
def test_by_default_features_are_learned_and_help_needs_no_torch(command):
    said = command(f"evaluate --count 50 --ckpt_path {checkpoint(command, 'digits', 'digits')}")
    assert "128 features that were learned" in said.out
    code = "import sys; sys.modules['torch'] = None; from hamgan.cli import main; main()"
    subprocess.run([sys.executable, "-c", code, "evaluate", "--help"], check=True)


def test_classes_have_their_real_shares_and_pairs_their_real_conditions():
    labels = (torch.arange(40) < 4).long()
    source = TensorDataset(labels[:, None].float(), labels)
    gan = fitted(lambda _, y: y[:, None].float(), source, conditional=True)
    assert evaluate(gan, count=40, source=source)["frechet"] == pytest.approx(0, abs=1e-9)

    given = torch.randn(30, 1, 1, 2, generator=torch.Generator().manual_seed(0))
    source = TensorDataset(given + 3, given)
    gan = fitted(lambda _, c: c + 2, source, nn.Conv2d(2, 1, 1), conditional="paired")
    assert evaluate(gan, nn.Flatten(), 30, source=source)["frechet"] == pytest.approx(2, rel=1e-5)


def test_samples_that_are_not_finite_get_no_score():
    gan = fitted(lambda z, _: z, source := torch.zeros(9, 3))
    gan.generator.unused.data.fill_(np.nan)
    with pytest.raises(hamgan.InputError, match="not finite"):
        evaluate(gan, count=8, source=source)
    assert torch.is_grad_enabled()


def test_only_features_are_kept():
    source = torch.zeros(8, 20_000)
    gan = fitted(lambda z, _: z[:, :1].expand(-1, 20_000), source)

    def peak(count):
        with TensorMemory() as memory:
            assert "random projection" in evaluate(gan, count=count, source=source)["features"]
        return memory.peak

    assert peak(900) - peak(600) < 300 * 20_000 * 4 / 5


def test_a_table_is_compared_by_the_rows_that_sample_writes(command):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"x": random.normal(size=40), "kind": random.choice([*"ab"], 40)})
    table.to_csv("t.csv", index=False)
    path = checkpoint(command, "table", "t.csv")
    result = evaluate(path, count=60)

    def mean_and_deviation(rows):
        points = np.c_[rows.x / table.x.std(ddof=0), (rows.kind == "a").astype(float)]
        return points.mean(0), np.cov(points.T)

    (m, c), (n, d) = map(mean_and_deviation, (table, hamgan.sample_table(path, 60)))
    wanted = np.sum((m - n) ** 2) + np.trace(c + d - 2 * sqrtm(c @ d).real)
    assert result["frechet"] == pytest.approx(wanted, rel=1e-4)
    assert result["copies"] == 0 and 0 < result["detection"] <= 1

    table[1:].to_csv("t.csv", index=False)
    assert "--source" in command(f"evaluate --ckpt_path {path}").err
