"""Small games and short-hands that many tests share."""

import json
import os
from functools import partial
from pathlib import Path

import lightning as L
import pytest
import torch
from torch.utils.data import TensorDataset

import hamgan

#: For another Python process, which may talk to its like over loopback.
ENVIRONMENT = os.environ | {
    "PYTHONPATH": str(Path(__file__).parents[1]),
    "GLOO_SOCKET_IFNAME": "lo",
}
#: Every method, with settings that refresh and restart within a few dozen steps.
METHODS = {
    "SGDA": ("SGDA", {}),
    "HGD": ("HGD", {}),
    "SHGD": ("SHGD", {}),
    "SHGD biased": ("SHGD", {"estimator": "biased"}),
    "Consensus biased": ("Consensus", {"weight": 0.5}),
    "Consensus unbiased": ("Consensus", {"weight": 0.5, "estimator": "unbiased"}),
    "LSVRHG": ("LSVRHG", {"p": 0.2}),
    "LSVRHG restart": ("LSVRHG", {"p": 0.2, "restart_every": 7}),
    "LSVRHG random output": ("LSVRHG", {"p": 0.2, "output": "random"}),
    "SVRE": ("SVRE", {"p": 0.3, "restart_p": 0.5}),
    "VRConsensus": ("VRConsensus", {"p": 0.2, "weight": 0.5}),
    "Extragradient": ("Extragradient", {}),
    "Extragradient fresh": ("Extragradient", {"sample": "fresh"}),
    "OptimisticGDA": ("OptimisticGDA", {}),
    "SGA": ("SGA", {}),
    "Lookahead": ("Lookahead", {"method": "SVRE", "every": 3}),
    "LSVRHG momentum": ("LSVRHG", {"p": 0.2, "momentum": 0.8}),
    "LSVRHG auto": ("LSVRHG", {"p": 0.2, "lr": "auto"}),
    "SGDA averaged": ("SGDA", {"output": "average"}),
    "SHGD momentum, clipped": ("SHGD", {"momentum": 0.5, "clip_norm": 0.3}),
    "SVRE, two step sizes": ("SVRE", {"p": 0.3, "lr": [0.02, 0.005]}),
}
OF_EACH_KIND = (
    *("SHGD", "Consensus biased", "LSVRHG restart", "SVRE, two step sizes"),
    *("OptimisticGDA", "Lookahead", "SGDA averaged"),
)
#: For a test that takes seconds for each method.
METHOD_CASES = [
    pytest.param(label, marks=() if label in OF_EACH_KIND else pytest.mark.slow)
    for label in METHODS
]


def method(name, **options):
    kind, own = METHODS[name]
    if "method" in own:
        own = own | {"method": getattr(hamgan, own["method"])()}
    return getattr(hamgan, kind)(**({"lr": 0.01} | own | options))


class Rotation(hamgan.Game):
    def __init__(self):
        super().__init__()
        self.u = torch.nn.Parameter(torch.ones(3, dtype=torch.float64))
        self.v = torch.nn.Parameter(torch.ones(3, dtype=torch.float64))

    def players(self):
        return [self.u], [self.v]

    def losses(self, batch):
        (a,) = batch
        g = (self.u @ a @ self.v).mean()
        return g, -g


def matrices(n=7):
    noise = torch.randn(n, 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return torch.eye(3) + 0.3 * noise


def rotation_data(**options):
    return hamgan.FiniteSumDataModule(TensorDataset(matrices()), **({"seed": 0} | options))


def trainer(steps, *callbacks, **options):
    quiet = ("logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary")
    options = dict.fromkeys(quiet, False) | {"accelerator": "cpu"} | options
    return L.Trainer(max_steps=steps, callbacks=list(callbacks), **options)


def fit(game, data, method, steps, *callbacks, ckpt_path=None, **options):
    fitted = trainer(steps, method, *callbacks, **options)
    fitted.fit(game, datamodule=data, ckpt_path=ckpt_path, weights_only=True)
    return fitted


def point(game):
    return torch.cat([p.detach().flatten() for player in game.players() for p in player])


class Iterates(L.Callback):
    """Records every iterate."""

    def on_train_start(self, trainer, game):
        self.points = [point(game)]

    def on_train_batch_end(self, trainer, game, *_):
        self.points.append(point(game))


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def last_checkpoint(folder):
    return torch.load(Path(folder) / "checkpoints" / "last.ckpt", weights_only=True)


def scalars(folder, tag):
    """(step, value) pairs, as TensorBoard's own reader shows them."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder), {"scalars": 0}).Reload()
    return [(event.step, event.value) for event in events.Scalars(tag)]


assert_equal = partial(torch.testing.assert_close, rtol=0, atol=0)
