"""Two processes, with gloo on loopback. One launch serves all checks, as launching is slow."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import hamgan
from scripts.benchmarks.minmax_games import instance
from tests.helpers import (
    ENVIRONMENT,
    METHODS,
    Rotation,
    assert_equal,
    fit,
    last_checkpoint,
    method,
    point,
    rotation_data,
    summary,
)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback device")


def gan(*normalisation, **options):
    torch.manual_seed(0)
    generator = nn.Sequential(nn.Linear(3, 4), *normalisation, nn.Tanh(), nn.Linear(4, 2))
    discriminator = (
        nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)) if options else nn.Linear(2, 1)
    )
    if normalisation:
        discriminator = nn.utils.parametrizations.spectral_norm(discriminator)
    return hamgan.GAN(generator, discriminator, **options).double()


def runs(processes, folder):
    """Everything that must not depend on the number of processes."""
    options = {"devices": 2, "strategy": "ddp"} if processes == 2 else {}
    batch, found = 4 // processes, {}
    methods = {label: method(label) for label in METHODS} | {
        "alternating": hamgan.AlternatingGDA(discriminator_steps=2, optimizer=torch.optim.Adam),
        "lazy": hamgan.Consensus(weight=0.5, one_sided=True, every=3),
    }
    for label, chosen in methods.items():
        data = rotation_data(batch_size=batch, chunk_size=3)
        trainer = fit(game := Rotation(), data, chosen, 15, **options)
        found[label] = point(game), dict(trainer.callback_metrics)
    for name in "worst_group", "matrix_game":
        case = instance(name, **({"n": 51, "chunk_size": 20} if name == "worst_group" else {}))
        fit(case.game, case.data, implicit := hamgan.Implicit(), 30, **options)
        assert implicit.outcome.kind == "solved"
        found[name] = point(case.game)
    points = torch.randn(21, 2, generator=torch.Generator().manual_seed(0))
    for name, game in ("fresh latents", gan()), ("buffers", gan(nn.BatchNorm1d(4))):
        data = hamgan.GANDataModule(points, latent_dim=3, batch_size=batch, seed=0)
        quality = hamgan.QualityMonitor(count=33)
        trainer = fit(game, data, method("Consensus biased"), 5, quality, **options)
        found[name] = game.state_dict(), dict(trainer.callback_metrics)
    for estimator in "biased", "unbiased":
        data = hamgan.GANDataModule(points, latent_dim=3, batch_size=batch, seed=0)
        game = gan(loss="wasserstein", gradient_penalty=1.0)
        fit(game, data, method(f"Consensus {estimator}"), 3, **options)
        found[f"WGAN-GP, {estimator}"] = game.state_dict()
    half = fit(Rotation(), rotation_data(batch_size=batch), method("LSVRHG"), 8, **options)
    half.save_checkpoint(folder / f"by_{processes}.ckpt")
    torch.save(found, folder / f"{processes}_{half.global_rank}.pt")


def test_two_processes_take_the_steps_of_one(tmp_path):
    subprocess.run([sys.executable, __file__, tmp_path], env=ENVIRONMENT, check=True, timeout=300)
    runs(1, tmp_path)
    alone, first, second = (torch.load(tmp_path / f"{name}.pt") for name in ("1_0", "2_0", "2_1"))
    assert_equal(first, second)
    del alone["buffers"], first["buffers"]  # batch statistics depend on how a batch is shared
    torch.testing.assert_close(first, alone, rtol=1e-9, atol=1e-12)
    resumed, data = Rotation(), rotation_data(batch_size=4)
    fit(resumed, data, method("LSVRHG"), 15, ckpt_path=tmp_path / "by_2.ckpt")
    torch.testing.assert_close(point(resumed), alone["LSVRHG"][0], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_a_signal_to_one_process_stops_both(tmp_path):
    words = (
        "-m hamgan fit --config wgan --trainer.strategy ddp --trainer.devices 2 "
        "--trainer.accelerator cpu --trainer.callbacks+ tests.runs.test_faults.Signal "
        f"--trainer.callbacks.number {int(signal.SIGTERM)} --trainer.callbacks.rank 1"
    )
    done = subprocess.run(
        [sys.executable, *words.split()], cwd=tmp_path, env=ENVIRONMENT, timeout=300
    )
    (folder,) = (tmp_path / "runs" / "wgan").iterdir()
    assert (done.returncode, summary(folder)["status"]) == (128 + signal.SIGTERM, "interrupted")
    assert last_checkpoint(folder)["global_step"] == 13


if __name__ == "__main__":
    runs(2, Path(sys.argv[1]))
