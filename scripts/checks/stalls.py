"""The share of starting points from which GaussianGAN stalls, more precisely than 40 seeds can say.

    python scripts/checks/stalls.py

It takes 2,000 exact steps from each of 2,000 starts at once, with the means over y and z by
quadrature. It shares no code with hamgan, and its steps are those that L-SVRHG and VRConsensus
take on average.
"""

import numpy as np
import torch
from torch.autograd import grad
from torch.nn.functional import logsigmoid

STARTS, STEPS = 2000, 2000
NODES, WEIGHTS = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(12))
WEIGHTS = WEIGHTS / WEIGHTS.sum()

#: name: (game, the step sizes of G and of D, the weight of ξ, the weight of ∇H)
CASES = {
    "satGAN, L-SVRHG": ("satgan", (0.02, 0.02), 0, 1),
    "nsGAN, L-SVRHG": ("nsgan", (0.02, 0.02), 0, 1),
    "WGAN, L-SVRHG": ("wgan", (0.02, 0.02), 0, 1),
    "WGAN, VRConsensus, weight 0.3": ("wgan", (0.02, 0.02), 1, 0.3),
    "WGAN, as shipped": ("wgan", (0.1, 0.02), 1, 0.3),
}


def field(game: str, x: torch.Tensor) -> torch.Tensor:
    mu, sigma, phi0, phi1, phi2 = x[:, :, None]
    real, fake = (phi0 + (phi1 + phi2 * t) * t for t in (NODES, mu + sigma * NODES))
    value = real - fake if game == "wgan" else logsigmoid(real) + logsigmoid(-fake)
    (both,) = grad((value @ WEIGHTS).sum(), x, create_graph=True)
    own = both
    if game == "nsgan":
        (own,) = grad(-(logsigmoid(fake) @ WEIGHTS).sum(), x, create_graph=True)
    return torch.cat([own[:2], -both[2:]])


def run(game: str, lr: tuple[float, float], of_xi: float, of_gradient: float) -> str:
    x = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (5, STARTS))).requires_grad_()
    step_sizes = torch.tensor([lr[0]] * 2 + [lr[1]] * 3, dtype=x.dtype)[:, None]
    first = field(game, x).square().sum(0)
    for _ in range(STEPS):
        xi = field(game, x)
        d = of_xi * xi.detach() + of_gradient * grad(xi, x, xi.detach())[0]
        x = (x.detach() - step_sizes * d).requires_grad_()
    far = ~(x[0].abs() + (x[1].abs() - 1).abs() < 0.3)
    medians = np.median((field(game, x).square().sum(0) / first).detach().view(-1, 40), axis=1)
    return f"{far.double().mean():.1%} | {medians.min():.0e} to {medians.max():.0e}"


if __name__ == "__main__":
    print("| | starts that end far | median H/H0, over 50 sets of 40 |\n" + "| --- " * 3 + "|")
    for name, case in CASES.items():
        print(f"| {name} | {run(*case)} |", flush=True)
