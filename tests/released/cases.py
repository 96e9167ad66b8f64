"""What a release is held to: its public names, and short runs of every method."""

import inspect
import re
from functools import partial

import lightning as L
import torch
from torch import nn

import hamgan

SAVED_AT, STEPS = 4, 9
ADAM = partial(torch.optim.Adam, betas=(0.5, 0.9))
STEP_LR = partial(torch.optim.lr_scheduler.StepLR, step_size=3, gamma=0.5)

SMALL_GAME = {
    "sgda": lambda: hamgan.SGDA(0.01, output="average"),
    "hgd": lambda: hamgan.HGD("auto"),
    "shgd": lambda: hamgan.SHGD(0.01, momentum=0.5, clip_norm=3.0),
    "shgd_biased": lambda: hamgan.SHGD(0.01, "biased", scheduler=STEP_LR),
    "consensus": lambda: hamgan.Consensus([0.01, 0.02], 0.5, "unbiased"),
    "lsvrhg": lambda: hamgan.LSVRHG(0.01, 0.3, restart_every=3, output="random"),
    "vrconsensus": lambda: hamgan.VRConsensus(0.01, p=0.3),
    "svre": lambda: hamgan.SVRE(0.01, 0.4, 0.5),
    "extragradient": lambda: hamgan.Extragradient(0.01, "fresh"),
    "optimistic": lambda: hamgan.OptimisticGDA(0.01),
    "sga": lambda: hamgan.SGA(0.01),
    "lookahead": lambda: hamgan.Lookahead(hamgan.SGDA(0.01), every=3),
    "consensus_every": lambda: hamgan.Consensus(0.01, 0.5, every=3),
}
NEURAL = {
    "gan_consensus": lambda: hamgan.Consensus(0.01, 1.0, optimizer=torch.optim.RMSprop),
    "gan_alternating": lambda: hamgan.AlternatingGDA([0.01, 0.02], 2, optimizer=ADAM),
    "gan_extra_adam": lambda: hamgan.Extragradient(0.01, optimizer=ADAM, scheduler=STEP_LR),
    "gan_lsvrhg": lambda: hamgan.LSVRHG(0.01, 0.3, optimizer=torch.optim.AdamW),
    "gan_one_sided": lambda: hamgan.Consensus(0.01, 1.0, one_sided=True),
    "gan_steps": lambda: hamgan.AlternatingGDA(0.01, steps=[2, 3], optimizer=ADAM),
    "gan_r1_every": lambda: hamgan.AlternatingGDA(0.01, optimizer=ADAM),
    "gan_clip": lambda: hamgan.AlternatingGDA(0.01, 2, optimizer=torch.optim.RMSprop),
}
GAN_OPTIONS = {"gan_r1_every": {"r1_every": 3}, "gan_clip": {"clip": 0.3, "loss": "wasserstein"}}
RUNS = SMALL_GAME | NEURAL


def game_and_data(name):
    if name in SMALL_GAME:
        data = hamgan.BilinearDataModule(5, 2, "positive_definite", seed=1)
        return hamgan.SufficientlyBilinear(delta=2.0), data
    torch.manual_seed(0)
    G = nn.Sequential(nn.Linear(2, 3, bias=False), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 2))
    D = nn.Sequential(nn.Linear(2, 3), nn.Dropout(0.2), nn.Tanh(), nn.Linear(3, 1))
    latents = "fixed" if name == "gan_lsvrhg" else "fresh"
    data = hamgan.GANDataModule(torch.randn(12, 2), 2, 4, latents, seed=1)
    options = {"r1": 0.1, "gradient_penalty": 0.1, "ema_decay": 0.5} | GAN_OPTIONS.get(name, {})
    return hamgan.GAN(G, D, **options).double(), data


def run(name, steps, ckpt_path=None):
    quiet = ("logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary")
    trainer = L.Trainer(
        max_steps=steps, callbacks=[RUNS[name]()], accelerator="cpu", **dict.fromkeys(quiet, False)
    )
    trainer.fit(*game_and_data(name), ckpt_path=ckpt_path, weights_only=True)
    return trainer


def outcome(trainer):
    weights = [p.detach().flatten() for p in trainer.lightning_module.parameters()]
    logged = {key: trainer.callback_metrics[key].item() for key in LOGGED}
    return {"weights": torch.cat(weights).tolist()} | logged


LOGGED = ("hamiltonian/value", "hamiltonian/relative", "cost/gradients")


def signature(function):
    """[name, kind, default] for each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _text(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _text(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def public_names():
    """Each public name, and each public member that hamgan itself gives a class."""
    found = {}
    for module in hamgan, hamgan.metrics:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = signature(value) if callable(value) and not is_error else None
            for parent in inspect.getmro(value) if inspect.isclass(value) else ():
                for member in vars(parent) if parent.__module__.startswith("hamgan") else ():
                    if not member.startswith("_"):
                        each = getattr(value, member)
                        is_function = inspect.isfunction(each)
                        found[f"{path}.{member}"] = signature(each) if is_function else None
    return found
