import math

import numpy as np
import pytest
import torch
from scipy.special import expit
from torch.autograd import grad, gradgradcheck

from hamgan.gan.losses import LOSSES

REAL = np.array([-2.0, 0.0, 0.3, 1.7])
FAKE = np.array([0.5, 0.0, -1.4, 3.0])
CROSS_ENTROPY = -np.log(expit(REAL)) - np.log(1 - expit(FAKE))
EXPECTED = {
    "saturating": (-CROSS_ENTROPY, CROSS_ENTROPY),
    "nonsaturating": (-np.log(expit(FAKE)), CROSS_ENTROPY),
    "wasserstein": (REAL - FAKE, FAKE - REAL),
    "hinge": (-FAKE, np.maximum(0, 1 - REAL) + np.maximum(0, 1 + FAKE)),
    "least_squares": ((FAKE - 1) ** 2 / 2, (REAL - 1) ** 2 / 2 + FAKE**2 / 2),
    "relativistic": (-np.log(expit(FAKE - REAL)), -np.log(expit(REAL - FAKE))),
}


def logits():
    return torch.tensor(REAL, requires_grad=True), torch.tensor(FAKE, requires_grad=True)


@pytest.mark.parametrize("name", LOSSES)
def test_values_match_the_definitions(name):
    for loss, expected in zip(LOSSES[name](*logits()), EXPECTED[name], strict=True):
        assert loss.item() == pytest.approx(expected.mean(), rel=1e-12)


@pytest.mark.parametrize("name", LOSSES)
def test_second_derivatives_match_finite_differences(name):
    assert gradgradcheck(LOSSES[name], logits())


@pytest.mark.parametrize("name", LOSSES)
def test_huge_logits_keep_two_derivatives_finite(name):
    both = torch.tensor([[1e4, -1e4, 100, -100], [-1e4, 1e4, -100, 100]], requires_grad=True)
    for loss in LOSSES[name](*both):
        (first,) = grad(loss.square(), both, create_graph=True)
        (second,) = grad(first.sum(), both, retain_graph=True)
        assert loss.isfinite() and first.isfinite().all() and second.isfinite().all()


def test_curvature_survives_far_into_the_tail():
    fake = torch.tensor([-25.0], dtype=torch.float64, requires_grad=True)
    loss, _ = LOSSES["nonsaturating"](fake, fake)
    (first,) = grad(loss, fake, create_graph=True)
    assert grad(first, fake)[0].item() == pytest.approx(math.exp(-25), rel=1e-4, abs=0)


@pytest.mark.parametrize("name", ["saturating", "wasserstein"])
def test_zero_sum_losses_end_in_a_negation(name):
    generator_loss, discriminator_loss = LOSSES[name](*logits())
    assert discriminator_loss.grad_fn.name() == "NegBackward0"
    assert discriminator_loss.grad_fn.next_functions[0][0] is generator_loss.grad_fn
