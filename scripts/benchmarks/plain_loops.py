"""The benchmarks' baselines: the loops that one would write in plain PyTorch, without hamgan.

Each function sets a problem up, and returns a function that takes one step.
"""

import itertools
import math
import random
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.autograd import grad
from torch.nn.functional import logsigmoid

Step = Callable[[], None]
Losses = Callable[[Sequence[Tensor], Tensor], tuple[Tensor, Tensor | None]]

#: The paper's games, with its step sizes for SHGD and for L-SVRHG.
GAMES = {
    "bilinear": (0.5, 10.0),
    "sufficiently_bilinear": (0.02, 0.1),
    "wgan": (0.02, 0.02),
    "satgan": (0.02, 0.02),
    "nsgan": (0.02, 0.02),
}
REFRESH_P = 0.01


def _piecewise(x: Tensor) -> Tensor:
    cos = x.cos()
    right = torch.where(x <= math.pi / 2, -3 * cos, 2 * x - cos - math.pi)
    return torch.where(x <= -math.pi / 2, -3 * (x + math.pi / 2), right).mean()


def _bilinear(sufficiently: bool, dense: bool) -> tuple[Losses, list[Tensor], int, int]:
    n = d = 100
    b, c = torch.randn(2, n, d, dtype=torch.float64) / d**0.5
    A = torch.randn(n, d, d, dtype=torch.float64) if dense else None
    A = None if A is None else A @ A.mT / d

    def losses(x: Sequence[Tensor], i: Tensor) -> tuple[Tensor, None]:
        coupling = (x[0][i] * x[1][i]).mean() if A is None else x[0] @ A[i].mean(0) @ x[1]
        linear = b[i].mean(0) @ x[0] + c[i].mean(0) @ x[1]
        if sufficiently:
            return _piecewise(x[0]) + 7 * coupling + linear - _piecewise(x[1]), None
        return coupling + linear, None

    return losses, list(torch.randn(2, d, dtype=torch.float64) * (8 if sufficiently else 0.1)), n, 1


def _gaussian_gan(name: str) -> tuple[Losses, list[Tensor], int, int]:
    n = 10_000
    y, z = torch.randn(2, n, dtype=torch.float64)

    def losses(x: Sequence[Tensor], i: Tensor) -> tuple[Tensor, Tensor | None]:
        (mu, sigma), phi = x[0].unbind(), x[1].unbind()
        real, fake = ((phi[-2] + phi[-1] * t) * t for t in (y[i], mu + sigma * z[i]))
        if name == "wgan":
            return real.mean() - fake.mean(), None
        real, fake = real + phi[0], fake + phi[0]
        value = logsigmoid(real).mean() + logsigmoid(-fake).mean()
        return (value, None) if name == "satgan" else (-logsigmoid(fake).mean(), -value)

    sizes = (2, 2 if name == "wgan" else 3)
    return losses, [2 * torch.rand(size, dtype=torch.float64) - 1 for size in sizes], n, 100


def hamiltonian_loop(game: str, method: str, dense: bool = False) -> Step:
    """SGDA, SHGD or L-SVRHG on one of the paper's games. A zero-sum game has one loss."""
    is_bilinear = "bilinear" in game
    losses, x, n, batch = (
        _bilinear(game != "bilinear", dense) if is_bilinear else _gaussian_gan(game)
    )
    x = [player.clone().requires_grad_() for player in x]
    lr = 1e-4 if dense or method == "SGDA" else GAMES[game][method == "LSVRHG"]

    def xi(at: Sequence[Tensor], i: Tensor, twice: bool = True) -> Tensor:
        first, second = losses(at, i)
        if second is None:
            down, up = grad(first, at, create_graph=twice)
            return torch.cat([down, -up])
        (down,) = grad(first, at[0], create_graph=twice, retain_graph=True)
        return torch.cat([down, *grad(second, at[1], create_graph=twice)])

    def pair_gradient(at: Sequence[Tensor], i: Tensor, j: Tensor) -> Sequence[Tensor]:
        return grad(xi(at, i) @ xi(at, j) / 2, at)

    def snapshot() -> tuple[list[Tensor], Sequence[Tensor]]:
        w = [player.detach().clone().requires_grad_() for player in x]
        return w, grad(xi(w, torch.arange(n)).square().sum() / 2, w)

    w, full = snapshot()

    def step() -> None:
        nonlocal w, full
        i, j = torch.randint(n, (2, batch))
        if method == "SGDA":
            direction: Sequence[Tensor] = xi(x, i, twice=False).split([len(p) for p in x])
        else:
            direction = pair_gradient(x, i, j)
        if method == "LSVRHG":
            parts = zip(direction, pair_gradient(w, i, j), full, strict=True)
            direction = [at_x - at_w + whole for at_x, at_w, whole in parts]
            if random.random() < REFRESH_P:
                w, full = snapshot()
        with torch.no_grad():
            for player, d in zip(x, direction, strict=True):
                player.sub_(d, alpha=lr)

    return step


def _gan_losses(G: nn.Module, D: nn.Module, real: Tensor, latent_dim: int) -> tuple[Tensor, Tensor]:
    fake_logits = D(G(torch.randn(len(real), latent_dim)))
    return -logsigmoid(fake_logits).mean(), -(
        logsigmoid(D(real)).mean() + logsigmoid(-fake_logits).mean()
    )


def consensus_loop(
    G: nn.Module,
    D: nn.Module,
    samples: Tensor,
    latent_dim: int,
    batch: int,
    lr: float,
    ema_decay: float | None,
) -> Step:
    """Biased consensus of weight 1, fed to RMSprop. `batch` is the size of i and j together."""
    players = list(G.parameters()), list(D.parameters())
    parameters = players[0] + players[1]
    optimizer = torch.optim.RMSprop(parameters, lr=lr, alpha=0.9, eps=1e-5)
    average = [parameter.detach().clone() for parameter in players[0]]

    def step() -> None:
        losses = _gan_losses(G, D, samples[torch.randint(len(samples), (batch,))], latent_dim)
        xi = grad(losses[0], players[0], create_graph=True)
        xi += grad(losses[1], players[1], create_graph=True)
        pulled = grad(xi, parameters, [part.detach() for part in xi])
        for parameter, part, product in zip(parameters, xi, pulled, strict=True):
            parameter.grad = part.detach() + product
        optimizer.step()
        if ema_decay is not None:
            for mean, parameter in zip(average, players[0], strict=True):
                mean.lerp_(parameter.detach(), 1 - ema_decay)

    return step


def alternating_adam_loop(
    G: nn.Module, D: nn.Module, samples: Tensor, latent_dim: int, batch: int
) -> Step:
    for_g, for_d = (torch.optim.Adam(net.parameters(), 2e-4, (0.5, 0.999)) for net in (G, D))

    def step() -> None:
        real = samples[torch.randint(len(samples), (batch,))]
        with torch.no_grad():
            fake = G(torch.randn(batch, latent_dim))
        for_d.zero_grad()
        (-logsigmoid(D(real)).mean() - logsigmoid(-D(fake)).mean()).backward()
        for_d.step()
        for_g.zero_grad()
        loss = -logsigmoid(D(G(torch.randn(batch, latent_dim)))).mean()
        loss.backward(inputs=list(G.parameters()))
        for_g.step()

    return step


def lazy_r1_loop(
    G: nn.Module,
    D: nn.Module,
    batches: Callable[[int], Iterable[tuple[Tensor, Tensor]]],
    lr: float,
    r1: float,
    every: int,
    ema_decay: float,
) -> Step:
    """Alternating Adam with lazy R1 and a moving average, which computes only what it needs.

    `batches(step)` gives real samples and latents for the discriminator, then for the generator.
    """
    weights = list(G.parameters())
    average = [weight.detach().clone() for weight in weights]
    for_g, for_d = (torch.optim.Adam(net.parameters(), lr, (0.0, 0.99)) for net in (G, D))
    steps = itertools.count()

    def step() -> None:
        (real, latents), (_, new_latents) = batches(k := next(steps))
        with torch.no_grad():
            fake = G(latents)
        real_logits = D(real.requires_grad_(k % every == 0))
        loss = -(logsigmoid(real_logits).mean() + logsigmoid(-D(fake)).mean())
        if k % every == 0:
            (slopes,) = grad(real_logits.sum(), real, create_graph=True)
            loss = loss + r1 * every * (slopes.flatten(1).square().sum(1).mean() / 2)
        loss.backward(inputs=list(D.parameters()))
        for_d.step()
        for_d.zero_grad()
        (-logsigmoid(D(G(new_latents))).mean()).backward(inputs=weights)
        for_g.step()
        for_g.zero_grad()
        with torch.no_grad():
            torch._foreach_lerp_(average, weights, 1 - ema_decay)

    return step
