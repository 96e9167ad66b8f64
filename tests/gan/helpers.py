"""Small GANs, and a quiet trainer."""

import lightning as L
import torch
from torch import nn

import hamgan

LATENT, WIDTH, HIDDEN = 3, 2, 8


def points(count=40):
    return torch.randn(count, WIDTH, generator=torch.Generator().manual_seed(1))


def small_data(source=None, **options):
    options = {"latent_dim": LATENT, "batch_size": 4, "seed": 0} | options
    return hamgan.GANDataModule(points() if source is None else source, **options)


def network(inputs, outputs, *middle):
    return nn.Sequential(nn.Linear(inputs, HIDDEN), *middle, nn.Tanh(), nn.Linear(HIDDEN, outputs))


def small_gan(layer=nn.Identity, **options):
    """The same weights on each call, with `layer()` inside both networks."""
    torch.manual_seed(0)
    return hamgan.GAN(network(LATENT, WIDTH, layer()), network(WIDTH, 1, layer()), **options)


def fit(game, data, method, steps, *callbacks, ckpt_path=None, **options):
    kinds = [type(callback) for callback in callbacks]
    monitors = (hamgan.ConvergenceMonitor, hamgan.QualityMonitor)
    trainer = L.Trainer(
        max_steps=steps,
        callbacks=[method, *callbacks, *(kind(every=0) for kind in monitors if kind not in kinds)],
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(game, data, ckpt_path=ckpt_path)
    return trainer


def flat(module):
    return nn.utils.parameters_to_vector(module.parameters()).detach()


def assert_same_state(found, wanted):
    torch.testing.assert_close(found.state_dict(), wanted.state_dict(), rtol=0, atol=0)
