import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck

import hamgan
from hamgan.gan.penalties import gradient_norm_penalty, wgan_gp


def randn(*shape):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, dtype=torch.float64, generator=generator)


def half_squared_norm(samples):
    """A discriminator whose gradient is its input."""
    return samples.reshape(len(samples), -1).square().sum(1) / 2


@pytest.mark.parametrize("shape", [(5,), (5, 3), (5, 2, 3, 3)])
def test_penalties_match_their_closed_forms(shape):
    real = randn(*shape).requires_grad_()
    norms = real.detach().reshape(5, -1).norm(dim=1)
    r1 = gradient_norm_penalty(half_squared_norm(real), real)
    torch.testing.assert_close(r1, norms.square().mean() / 2)

    torch.manual_seed(0)
    weights = torch.rand(5, dtype=torch.float64)
    torch.manual_seed(0)
    penalty = wgan_gp(half_squared_norm, real.detach(), 3 * real.detach())
    torch.testing.assert_close(penalty, ((3 - 2 * weights) * norms - 1).square().mean())


@pytest.mark.parametrize("name", ["r2", "wgan_gp"])
def test_derivatives_reach_both_players(name):
    def penalty(generator_weight, discriminator_weight):
        def discriminate(samples):
            return (samples @ discriminator_weight).tanh()

        torch.manual_seed(0)
        fake = randn(4, 2) @ generator_weight
        if name == "r2":
            return gradient_norm_penalty(discriminate(fake), fake)
        return wgan_gp(discriminate, randn(4, 3), fake)

    weights = randn(2, 3).requires_grad_(), randn(3).requires_grad_()
    assert gradcheck(penalty, weights)
    assert gradgradcheck(penalty, weights)


@pytest.mark.parametrize("slope", [0.0, 1e-20, 1e-6])
def test_wgan_gp_has_finite_derivatives_where_the_discriminator_is_flat(slope):
    weight = torch.full((3,), slope, requires_grad=True)
    value = wgan_gp(lambda samples: (samples @ weight).tanh(), torch.ones(4, 3), torch.zeros(4, 3))
    assert value.item() == pytest.approx(1, abs=1e-4)
    for _ in range(3):
        (value,) = grad(value.sum(), weight, create_graph=True)
        assert value.isfinite().all()


def test_wgan_gp_does_not_hide_a_nan():
    assert wgan_gp(half_squared_norm, randn(4, 3), randn(4, 3) * torch.nan).isnan()


def test_an_automatic_r1_follows_the_pixels():
    def weight(*shape, image=True):
        gan = hamgan.GAN(torch.nn.Identity(), torch.nn.Identity(), r1="auto")
        gan.build(hamgan.DataSpec(shape, image), 3)
        return gan.r1

    assert weight(3, 64, 32) == pytest.approx(2 * weight(1, 32, 32))
    with pytest.raises(hamgan.InputError, match="is for images"):
        weight(2, image=False)
