from dataclasses import replace

import pytest
import torch

import hamgan
from hamgan import DataSpec


def spec_of(height, width):
    condition = DataSpec((1, height, width), image=True)
    return DataSpec((3, height, width), image=True, bounded=True, condition=condition)


@pytest.mark.parametrize("size", [(1, 1), (8, 8), (13, 30), (33, 17)])
def test_any_size_comes_back_and_every_weight_matters(size):
    G, D, given = hamgan.UNetGenerator(3), hamgan.PatchDiscriminator(3), torch.randn(2, 1, *size)
    for network in G, D:
        network.build(spec_of(*size), 1)
    fake = G(torch.zeros(2, 1), 100 * given)
    assert fake.shape == (2, 3, *size)
    assert fake.abs().max() <= 1
    D(G(torch.zeros(2, 1), given), given).sum().backward()
    assert all(weight.grad.any() for network in (G, D) for weight in network.parameters())


@pytest.mark.parametrize(("depth", "side"), [(1, 8), (2, 18), (3, 38)])
def test_a_patch_has_the_side_that_is_stated(depth, side):
    D, image = hamgan.PatchDiscriminator(2, depth), torch.randn(1, 3, 64, 64, requires_grad=True)
    D.build(replace(spec_of(64, 64), condition=None), 1)
    logits = D(image)[0, 0]
    logits[len(logits) // 2, len(logits) // 2].backward()
    assert image.grad[0, 0].any(0).sum() == side


@pytest.mark.parametrize(
    ("network", "changes", "message"),
    [
        (hamgan.UNetGenerator, {"condition": None}, "needs pairs"),
        (hamgan.UNetGenerator, {"shape": (3, 16, 16)}, r"\(3, 16, 16\) and \(1, 8, 8\)"),
        (hamgan.PatchDiscriminator, {"condition": None, "classes": ("a",)}, "no class labels"),
        (hamgan.DCGANGenerator, {}, "use UNetGenerator"),
        (hamgan.MLPDiscriminator, {}, "use PatchDiscriminator"),
    ],
)
def test_data_that_does_not_suit_is_named(network, changes, message):
    with pytest.raises(hamgan.InputError, match=message):
        network().build(replace(spec_of(8, 8), **changes), 1)
