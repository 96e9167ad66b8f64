"""The entrants of the contest on images, with the same networks, optimiser and moving average.

hamgan's method runs through a Lightning Trainer. Its rivals are plain PyTorch loops that compute
nothing that they do not need, so no overhead of hamgan's is charged to them.
"""

import copy
import logging
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import lightning as L
import torch
from contest_data import Images
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.optim.lr_scheduler import LambdaLR

import hamgan
from hamgan.gan.augmentation import Augmentation

OURS = "lazy one-sided consensus"
ADAM, R1, R3GAN = RIVALS = "alternating Adam", "with lazy R1", "relativistic, lazy R1 + R2"
LATENTS, EVERY, EMA_DECAY = 32, 4, 0.99
adam = partial(torch.optim.Adam, betas=(0.0, 0.99), fused=True)

logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.filterwarnings("ignore", ".*LeafSpec.*")


@dataclass(frozen=True)
class Setting:
    """`second` is the weight of the method's term; for plain Adam, D's step size over G's."""

    method: str
    lr: float
    second: float
    width: int = 16
    images: int = 16  # real ones, in a step
    bfloat16: bool = False


def schedule(steps: int) -> Callable[[Any], LambdaLR]:
    """The step size falls to 0 over the last third, so that no method ends on a bad swing."""
    return partial(LambdaLR, lr_lambda=lambda k: min(1, 3 - 3 * k / steps))


def networks(data: Images, width: int, seed: int) -> tuple[nn.Module, nn.Module]:
    torch.manual_seed(seed)
    spec = hamgan.DataSpec(tuple(data.train.shape[1:]), image=True, bounded=True)
    pair = hamgan.DCGANGenerator(width), hamgan.DCGANDiscriminator(width)
    for network in pair:
        network.build(spec, LATENTS)
    return pair


def train(
    setting: Setting,
    data: Images,
    steps: int,
    seed: int,
    after_step: Callable[[int, nn.Module], None],
    **options: Any,
) -> None:
    """`after_step` is given the steps so far, and the generator's moving average."""
    if setting.method != OURS:
        rival = Rival(setting, data, steps, seed)
        for done in range(1, steps + 1):
            rival.step()
            after_step(done, rival.average)
        return
    gan = hamgan.GAN(
        *networks(data, setting.width, seed), ema_decay=EMA_DECAY, augment=data.augment
    )
    options = {"one_sided": True, "every": EVERY, "optimizer": adam} | options
    method = hamgan.Consensus(setting.lr, setting.second, scheduler=schedule(steps), **options)
    module = hamgan.GANDataModule(data.train, LATENTS, setting.images // 2, seed=seed)
    fit(gan, module, method, steps, after_step, setting.bfloat16)


def fit(
    gan: hamgan.GAN,
    data: hamgan.GANDataModule,
    method: hamgan.Method,
    steps: int,
    after_step: Callable[[int, nn.Module], None],
    bfloat16: bool = False,
) -> None:
    report = L.pytorch.callbacks.LambdaCallback(
        on_train_batch_end=lambda trainer, *_: after_step(trainer.global_step, gan.average)
    )
    L.Trainer(
        max_steps=steps,
        callbacks=[method, hamgan.ConvergenceMonitor(0), hamgan.QualityMonitor(0), report],
        accelerator="cpu",
        precision="bf16-mixed" if bfloat16 else "32-true",
        limit_val_batches=0,
        barebones=True,
    ).fit(gan, data)


class Rival:
    """A step of the discriminator, and then one of the generator on new latents."""

    def __init__(self, setting: Setting, data: Images, steps: int, seed: int) -> None:
        self.setting, self.real, self.steps = setting, data.train, 0
        self.G, self.D = networks(data, setting.width, seed)
        self.average = copy.deepcopy(self.G).requires_grad_(False)
        self.own, self.means = list(self.G.parameters()), list(self.average.parameters())
        self.augmented = Augmentation(data.augment or [])
        ratio = setting.second if setting.method == ADAM else 1
        self.for_g = adam(self.G.parameters(), setting.lr)
        self.for_d = adam(self.D.parameters(), setting.lr * ratio)
        self.schedules = [schedule(steps)(each) for each in (self.for_g, self.for_d)]
        self.autocast: Any = nullcontext
        if setting.bfloat16:
            self.autocast = partial(torch.autocast, "cpu", torch.bfloat16)

    def step(self) -> None:
        real = self.real[torch.randint(len(self.real), (self.setting.images,))]
        with self.autocast():
            loss = self._discriminator_loss(real)
        self.for_d.zero_grad()
        loss.backward(inputs=self.for_d.param_groups[0]["params"])
        self.for_d.step()
        with self.autocast():
            loss = self._generator_loss(real)
        self.for_g.zero_grad()
        loss.backward(inputs=self.own)
        self.for_g.step()
        for each in self.schedules:
            each.step()
        self.steps += 1
        with torch.no_grad():
            share = 1 - min(EMA_DECAY, self.steps / (self.steps + 9))
            for mean, parameter in zip(self.means, self.own, strict=True):
                mean.lerp_(parameter, share)

    def _judged(self, images: Tensor) -> Tensor:
        return self.D(self.augmented(images)[0])

    def _discriminator_loss(self, real: Tensor) -> Tensor:
        method = self.setting.method
        with torch.no_grad():
            fake = self.G(torch.randn(len(real), LATENTS))
        penalised = {ADAM: [], R1: [real], R3GAN: [real, fake]}[method] * (self.steps % EVERY == 0)
        for images in penalised:
            images.requires_grad_()
        on_real, on_fake = self._judged(real), self._judged(fake)
        if method == R3GAN:
            loss = softplus(on_fake - on_real).mean()
        else:
            loss = softplus(-on_real).mean() + softplus(on_fake).mean()
        for images, logits in zip(penalised, (on_real, on_fake), strict=False):
            (slopes,) = torch.autograd.grad(logits.sum(), images, create_graph=True)
            loss = loss + EVERY * self.setting.second * slopes.square().sum() / (2 * len(images))
        return loss

    def _generator_loss(self, real: Tensor) -> Tensor:
        margin = self._judged(self.G(torch.randn(len(real), LATENTS)))
        if self.setting.method == R3GAN:
            with torch.no_grad():
                on_real = self._judged(real)
            margin = margin - on_real
        return softplus(-margin).mean()
