"""GAN losses: functions (real logits, fake logits) → (generator's loss, discriminator's loss).

Each player minimises its loss. Below, r and f are the real and fake logits, σ is the sigmoid and
E is the mean over the batch.

A zero-sum loss ends in `return value, -value`: the field sees that negation, and saves a backward
pass. `logsigmoid` serves in place of `softplus`, which turns linear at 20 and loses its curvature.
"""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import logsigmoid, relu

Loss = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def saturating(real_logits: Tensor, fake_logits: Tensor) -> tuple[Tensor, Tensor]:
    """The original zero-sum game: the generator minimises E log σ(r) + E log σ(-f)."""
    value = _log_likelihood(real_logits, fake_logits)
    return value, -value


def nonsaturating(real_logits: Tensor, fake_logits: Tensor) -> tuple[Tensor, Tensor]:
    """The discriminator of `saturating`, against a generator that minimises -E log σ(f)."""
    return -logsigmoid(fake_logits).mean(), -_log_likelihood(real_logits, fake_logits)


def wasserstein(real_logits: Tensor, fake_logits: Tensor) -> tuple[Tensor, Tensor]:
    """A zero-sum game: the generator minimises E r - E f."""
    value = real_logits.mean() - fake_logits.mean()
    return value, -value


def hinge(real_logits: Tensor, fake_logits: Tensor) -> tuple[Tensor, Tensor]:
    """-E f for the generator, and E max(0, 1 - r) + E max(0, 1 + f) for the discriminator."""
    return -fake_logits.mean(), relu(1 - real_logits).mean() + relu(1 + fake_logits).mean()


def least_squares(real_logits: Tensor, fake_logits: Tensor) -> tuple[Tensor, Tensor]:
    """½ E (f - 1)² for the generator, and ½ E (r - 1)² + ½ E f² for the discriminator."""
    generator_loss = (fake_logits - 1).square().mean() / 2
    discriminator_loss = ((real_logits - 1).square().mean() + fake_logits.square().mean()) / 2
    return generator_loss, discriminator_loss


def relativistic(real_logits: Tensor, fake_logits: Tensor) -> tuple[Tensor, Tensor]:
    """Pairs: -E log σ(f - r) for the generator, and -E log σ(r - f) for the discriminator."""
    margins = real_logits - fake_logits
    return -logsigmoid(-margins).mean(), -logsigmoid(margins).mean()


def _log_likelihood(real_logits: Tensor, fake_logits: Tensor) -> Tensor:
    return logsigmoid(real_logits).mean() + logsigmoid(-fake_logits).mean()


LOSSES: dict[str, Loss] = {
    "saturating": saturating,
    "nonsaturating": nonsaturating,
    "wasserstein": wasserstein,
    "hinge": hinge,
    "least_squares": least_squares,
    "relativistic": relativistic,
}
#: The generator's losses without their constant terms, where those need no real logits.
GENERATOR_LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "saturating": lambda fake_logits: logsigmoid(-fake_logits).mean(),
    "nonsaturating": lambda fake_logits: -logsigmoid(fake_logits).mean(),
    "wasserstein": lambda fake_logits: -fake_logits.mean(),
    "hinge": lambda fake_logits: -fake_logits.mean(),
    "least_squares": lambda fake_logits: (fake_logits - 1).square().mean() / 2,
}
