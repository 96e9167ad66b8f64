"""The constants and theorems of Loizou et al. (2020): step sizes, switch points and bounds."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Constants:
    """What the theorems need to know about a game.

    Attributes:
        n: The number of components.
        L_H: The smoothness of H.
        mu_H: Its quasi-strong convexity, or its constant in the Polyak-Łojasiewicz condition.
        L_max: The largest smoothness of any H_ij.
        bilinear: Whether the bilinear theorems apply, or those for sufficiently bilinear games.
        noise: σ², the mean of ‖∇H_ij(x*)‖², where it is known. The bounds need it.
        distance: ‖x0 − x*‖², likewise.
    """

    n: int
    L_H: float
    mu_H: float
    L_max: float
    bilinear: bool = False
    noise: float | None = None
    distance: float | None = None

    def expected_smoothness(self, tau: int = 1) -> float:
        """𝓛(τ)."""
        return (1 - self._sampled(tau)) * self.L_H + self._sampled(tau) * self.L_max

    def expected_residual(self, tau: int = 1) -> float:
        """ρ(τ)."""
        return self._sampled(tau) * self.L_max

    def relative_noise(self, tau: int = 1) -> float | None:
        """σ²(τ)/‖x0 − x*‖²."""
        if self.noise is None or not self.distance:
            return None
        return self._sampled(tau) * self.noise / self.distance

    def _sampled(self, tau: int) -> float:
        """The variance of a mean of τ pairs, over that of one."""
        return (self.n**2 - tau) / (tau * (self.n**2 - 1)) if self.n > 1 else 0.0


@dataclass
class Choice:
    """A step size, and what goes with it. Plain values only: checkpoints store it.

    Attributes:
        bound: A bound on the mean of ‖x − x*‖²/‖x0 − x*‖². It is start·rate^k + floor before the
            switch, and over_k/k + over_k2/k² from then on.
    """

    lr: float | list[float]
    reason: str = ""
    switch_step: int | None = None
    mu: float | None = None
    restart_every: int | None = None
    bound: dict[str, float] = field(default_factory=dict)

    def bounds(self, k: int) -> dict[str, float]:
        """The bound to log at step k, if there is one."""
        if not (b := self.bound):
            return {}
        if self.switch_step is not None and k >= self.switch_step:
            value = b["over_k"] / k + b["over_k2"] / k**2
        else:
            value = b.get("start", 1) * b["rate"] ** k + b.get("floor", 0)
        return {"bound/distance/optimum_relative": value}


def for_hgd(c: Constants) -> Choice:
    if not c.bilinear:
        return Choice(1 / c.L_H)
    lr = 1 / (2 * c.L_H)
    return Choice(lr, bound={} if c.noise is None else {"rate": 1 - lr * c.mu_H})


def for_shgd(c: Constants, tau: int) -> Choice:
    mu = c.mu_H
    if not c.bilinear:
        lr = mu / (c.L_H * (mu + 2 * c.expected_residual(tau)))
        return Choice(lr, switch_step=math.ceil(2 / (lr * mu)), mu=mu)
    smoothness = c.expected_smoothness(tau)
    lr, condition = 1 / (2 * smoothness), math.ceil(round(smoothness / mu, 6))
    choice = Choice(lr, switch_step=4 * condition, mu=mu)
    if (noise := c.relative_noise(tau)) is not None:
        choice.bound = {
            "rate": 1 - lr * mu,
            "floor": 2 * lr * noise / mu,
            "over_k": 8 * noise / mu**2,
            "over_k2": 16 * condition**2 / math.e**2,
        }
    return choice


def for_lsvrhg(c: Constants, tau: int, p: float) -> Choice:
    if not c.bilinear:
        rho = c.expected_residual(tau) or math.ulp(0)
        lr = min(1 / (4 * c.L_H), (p**2 / (36 * c.L_H) / rho) ** (1 / 3), math.sqrt(p / (6 * rho)))
        return Choice(lr, restart_every=math.ceil(4 / (c.mu_H * lr)))
    # The theorem prints L_H here, which diverges; its proof has 𝓛.
    smoothness = c.expected_smoothness(tau)
    lr = 1 / (6 * smoothness)
    # It bounds a Lyapunov function, whose second term starts at no more than this.
    start = 1 + 4 * lr**2 / p * smoothness * c.L_H
    bound = {"start": start, "rate": max(1 - lr * c.mu_H, 1 - p / 2)}
    return Choice(lr, bound={} if c.noise is None else bound)
