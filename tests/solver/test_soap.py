import copy
import io

import numpy as np
import pytest
import torch
from torch import nn

import hamgan

PLAIN = {"warmup_steps": 0, "precondition_frequency": 1}


def stepped(optimizer, parameter, gradients):
    for gradient in gradients:
        parameter.grad = gradient.clone()
        optimizer.step()
    return parameter.detach()


def gradients(count, *shape):
    return torch.randn(count, *shape, generator=torch.Generator().manual_seed(0)).double()


@pytest.mark.parametrize("shape", [(), (5,)])
@pytest.mark.parametrize("beta1", [0.0, 0.9])
def test_a_bias_takes_adams_steps(shape, beta1):
    own, other = (nn.Parameter(torch.ones(shape).double()) for _ in range(2))
    soap = hamgan.SOAP([own], 0.1, (beta1, 0.99), weight_decay=0.5, **PLAIN)
    adam = torch.optim.Adam([other], 0.1, (beta1, 0.99))
    given = gradients(6, *shape)
    torch.testing.assert_close(stepped(soap, own, given), stepped(adam, other, given))


@pytest.mark.parametrize("shape", [(4, 4), (4, 1, 2, 2)])
def test_the_first_step_is_along_the_gradients_polar_factor(shape):
    """In the bases of its singular vectors G is diagonal, and Adam's first step is its sign."""
    weight, given = nn.Parameter(torch.zeros(shape).double()), gradients(1, *shape)
    left, _, right = np.linalg.svd(given.reshape(4, 4).numpy())
    found = stepped(hamgan.SOAP([weight], 0.1, **PLAIN), weight, given)
    np.testing.assert_allclose(found.reshape(4, 4), -0.1 * left @ right, atol=1e-6)


def test_turning_the_gradients_turns_the_steps():
    """Adam's would change."""
    given = gradients(12, 4, 4)
    left, right = torch.linalg.qr(gradients(2, 4, 4) + 1).Q
    first, second = (nn.Parameter(torch.zeros(4, 4).double()) for _ in range(2))
    plain = stepped(hamgan.SOAP([first], 0.1, **PLAIN), first, given)
    turned = stepped(hamgan.SOAP([second], 0.1, **PLAIN), second, left @ given @ right)
    torch.testing.assert_close(turned, left @ plain @ right, atol=1e-5, rtol=0)


def test_a_sudden_gradient_moves_a_weight_by_the_step_size_at_most():
    weight = nn.Parameter(torch.zeros(3, 4).double())
    optimizer = hamgan.SOAP([weight], 0.1, (0.0, 0.99), warmup_steps=0)
    before = stepped(optimizer, weight, gradients(40, 3, 4)).clone()
    change = stepped(optimizer, weight, 1e6 * gradients(1, 3, 4)) - before
    assert change.square().mean().sqrt() == pytest.approx(0.1)


def test_weights_decay_at_the_rising_step_size():
    weight = nn.Parameter(torch.ones(2, 2).double())
    optimizer = hamgan.SOAP([weight], 0.1, weight_decay=2, warmup_steps=2)
    assert stepped(optimizer, weight, 0 * gradients(3, 2, 2)) == pytest.approx(0.9 * 0.8 * 0.8)


def test_a_long_side_has_no_covariance():
    weight = nn.Parameter(torch.zeros(3, 50).double())
    optimizer = hamgan.SOAP([weight], max_precondition_dim=10)
    stepped(optimizer, weight, gradients(2, 3, 50))
    assert max(torch.as_tensor(each).numel() for each in optimizer.state[weight].values()) == 150


def test_it_goes_on_bit_for_bit_from_a_saved_state():
    given, weight = gradients(12, 3, 2, 2).float(), nn.Parameter(torch.ones(3, 2, 2))
    optimizer = hamgan.SOAP([weight], precondition_frequency=5)
    stepped(optimizer, weight, given[:6])
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed = hamgan.SOAP([copied := copy.deepcopy(weight)])
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(stepped(resumed, copied, given[6:]), stepped(optimizer, weight, given[6:]))


def test_a_gradient_that_is_not_finite_reaches_the_weight():
    weight = nn.Parameter(torch.zeros(3, 3).double())
    assert stepped(hamgan.SOAP([weight]), weight, gradients(1, 3, 3) / 0).isnan().all()


@pytest.mark.parametrize(
    "option", [{"betas": (1, 0.9)}, {"weight_decay": -1}, {"precondition_frequency": 0}]
)
def test_a_bad_option_is_named(option):
    with pytest.raises(hamgan.InputError, match=next(iter(option))):
        hamgan.SOAP([nn.Parameter(torch.zeros(1))], **option)
