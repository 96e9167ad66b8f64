"""The GaussianGAN of Loizou et al. (2020): a GAN small enough to know its answer."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Literal

import torch
from torch import Tensor, nn

from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.gan.losses import LOSSES
from hamgan.metrics.distances import GeneratorDistance
from hamgan.paper.gaussian_data import GaussianDataModule
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_choice
from hamgan.support.randomness import stream


class GaussianGAN(Game):
    """G(z) = μ + σz against D(t) = φ0 + φ1·t + φ2·t², as WGAN, satGAN or nsGAN.

    Args:
        loss: "wasserstein" is WGAN, which has no φ0; "saturating" is satGAN; "nonsaturating" is
            nsGAN.
        start: x0, as μ, σ, then the φ. By default its entries are from U(−1, 1).
    """

    player_names = ("generator", "discriminator")
    latent_dim = 1
    measures_own_quality = True  # in `metrics`, so QualityMonitor leaves it alone
    generator: nn.Parameter
    discriminator: nn.Parameter

    def __init__(
        self,
        loss: Literal["wasserstein", "saturating", "nonsaturating"] = "wasserstein",
        start: list[float] | None = None,
    ) -> None:
        super().__init__()
        check_choice("loss", loss, ("wasserstein", "saturating", "nonsaturating"))
        self.loss = loss
        self.start = start
        self._size = 4 if loss == "wasserstein" else 5
        if start is not None and len(start) != self._size:
            raise InputError(f"start must hold {self._size} numbers; it has {len(start)}.")

    def players(self) -> Sequence[list[nn.Parameter]]:
        return [self.generator], [self.discriminator]

    def losses(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        y, z = batch
        mu, sigma = self.generator.unbind()
        *phi0, phi1, phi2 = self.discriminator.unbind()

        def discriminate(t: Tensor) -> Tensor:
            return sum(phi0, start=(phi1 + phi2 * t) * t)

        return LOSSES[self.loss](discriminate(y), discriminate(mu + sigma * z))

    def adapt(self, data: GameDataModule) -> None:
        if not isinstance(data, GaussianDataModule):
            raise InputError(
                f"GaussianGAN needs a GaussianDataModule, not a {type(data).__name__}."
            )
        self.spec = data.spec
        self._y, self._z = (
            (float(column.mean()), float(column.std(correction=0))) for column in data.tensors
        )
        self._distance = (GeneratorDistance(*self._y),)  # in a tuple, to stay out of the modules
        if not hasattr(self, "generator"):
            drawn = stream(data.seed, "start").uniform(-1, 1, self._size)
            x0 = torch.as_tensor(drawn if self.start is None else self.start, dtype=torch.float64)
            self.generator, self.discriminator = (nn.Parameter(x.clone()) for x in (x0[:2], x0[2:]))

    @torch.no_grad()
    def generate(self, latents: Tensor) -> Tensor:
        mu, sigma = self.generator
        return mu + sigma * latents.to(mu)

    def description_of_data(self) -> dict[str, Any]:
        return {"spec": asdict(self.spec)} if hasattr(self, "spec") else {}

    def rebuild_from(self, description: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
        if not hasattr(self, "spec") and "spec" in description:
            self.spec = DataSpec(**description["spec"])
            self.generator = nn.Parameter(torch.zeros(2, dtype=torch.float64))
            self.discriminator = nn.Parameter(torch.zeros(self._size - 2, dtype=torch.float64))

    def predict_step(self, batch: Any, *_: Any) -> Tensor:
        return self.generate(batch if isinstance(batch, Tensor) else batch[-1])

    def metrics(self) -> dict[str, Tensor]:
        mu, sigma = self.generator
        return {"distance/generator": self._distance[0].of(mu, sigma)}

    def solution(self) -> Tensor | None:
        """Return WGAN's equilibrium: the moments of G(z) are those of y, and D is 0."""
        (mean_y, std_y), (mean_z, std_z) = self._y, self._z
        if self.loss != "wasserstein" or std_z == 0:
            return None
        sigmas = torch.tensor([std_y / std_z, -std_y / std_z], dtype=torch.float64)
        both = torch.stack([mean_y - sigmas * mean_z, sigmas], dim=1)
        nearest = both[(both - self.generator.cpu()).norm(dim=1).argmin()]
        return torch.cat([nearest, torch.zeros_like(nearest)])
