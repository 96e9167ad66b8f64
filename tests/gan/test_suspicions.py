import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hamgan
from tests.gan.published import Residual
from tests.gans import assert_same_state, flat, network, points, small_data, small_gan


class Ending(nn.Module):
    def __init__(self, end, inputs=2, outputs=4):
        super().__init__()
        self.end, self.layers = end, network(inputs, outputs)

    def forward(self, x):
        return self.end(self.layers(x.flatten(1)))


def said(gan, real=None, **options):
    gan.adapt(data := small_data(real, **options))
    return " ".join(gan.suspicions(data.trial_batch().to(gan.device, torch.float32).data))


PROBABILITIES = {
    "mean": lambda y: y.sigmoid().mean(1),
    "clamp": lambda y: y[:, 0].sigmoid().clamp(1e-7, 1 - 1e-7),
    "unsqueeze": lambda y: y[:, 0].sigmoid().unsqueeze(1),
    "slice": lambda y: y.sigmoid()[:, :1],
    "pool": lambda y: F.avg_pool2d(y.sigmoid().view(-1, 1, 2, 2), 2),
    "softmax": lambda y: y.softmax(1)[:, 0],
    "smoothed": lambda y: 0.05 + 0.9 * y[:, 0].sigmoid(),
    "reversed": lambda y: 1 - y[:, 0].sigmoid(),
    "by hand": lambda y: 1 / (1 + (-y[:, 0]).exp()),
    "from tanh": lambda y: (y[:, 0].tanh() + 1) / 2,
    "one scale": lambda y: [y[:, 0], y.sigmoid().mean(1)],
}
LOGITS = {
    "plain": lambda y: y[:, 0],
    "small and positive": lambda y: F.linear(0 * y, y[:1], torch.tensor([0.5])),
    "gate": lambda y: 9 * (y[:, 0] - 1) * y[:, 1].sigmoid(),
    "logarithm": lambda y: F.logsigmoid(y[:, 0]),
    "wide clamp": lambda y: y[:, 0].clamp(-256, 256),
    "silu": lambda y: F.silu(y - 1).mean(1),
}


@pytest.mark.parametrize("name", PROBABILITIES)
def test_probabilities_taken_for_logits_are_named(name):
    networks = network(3, 2), Ending(PROBABILITIES[name])
    assert 'set discriminator_output="probability"' in said(hamgan.GAN(*networks))
    assert not said(hamgan.GAN(*networks, loss=lambda r, f: (f.mean(), r.mean())))
    if name != "one scale":
        assert not said(hamgan.GAN(*networks, discriminator_output="probability"))


@pytest.mark.parametrize("name", LOGITS)
def test_logits_taken_for_probabilities_are_named(name):
    torch.manual_seed(0)
    networks = network(3, 2), Ending(LOGITS[name])
    assert not said(hamgan.GAN(*networks))
    assert '="logit"' in said(hamgan.GAN(*networks, discriminator_output="probability"))


def test_a_sigmoid_that_is_no_probability_is_named_with_its_range():
    found = said(hamgan.GAN(network(3, 2), Ending(lambda y: 4 * y[:, 0].sigmoid() - 2)))
    assert "between -2 and 2" in found
    assert "probability" not in found


def test_logits_that_norms_keep_small_are_not_taken_for_probabilities():
    torch.manual_seed(0)
    last = nn.utils.parametrizations.spectral_norm(nn.Linear(8, 1, bias=False))
    D = nn.Sequential(nn.Linear(2, 8), nn.LayerNorm(8, elementwise_affine=False), last)
    assert not said(hamgan.GAN(network(3, 2), D))


@pytest.mark.parametrize("deaf", [None, "generator", "discriminator"])
def test_a_network_that_ignores_its_labels_is_named(deaf):
    """The others start with a layer of zeros between their labels and their output."""
    G, D = Residual(3, 2, 2 * (deaf != "generator")), Residual(2, 1, 2 * (deaf != "discriminator"))
    found = said(hamgan.GAN(G, D), TensorDataset(points(), torch.arange(40) % 2), conditional=True)
    assert found.count("ignores") == bool(deaf)
    assert not deaf or f"The {deaf} ignores its labels" in found


def test_a_discriminator_may_ignore_conditions_only_beside_a_reconstruction():
    pairs = {"real": TensorDataset(points(), -points()), "conditional": "paired", "batch_size": 1}
    networks = network(2, 2), Residual(2, 1)
    assert "discriminator ignores its conditions" in said(hamgan.GAN(*networks), **pairs)
    assert not said(hamgan.GAN(*networks, reconstruction=1), **pairs)


def test_a_network_that_refuses_one_probe_is_still_judged_by_the_others():
    class Strict(Residual):
        def forward(self, x, y):
            assert x.abs().max() < 10
            return super().forward(x, y).sigmoid().pow(1)

    data = TensorDataset(points(), torch.arange(40) % 2)
    gan = hamgan.GAN(Residual(3, 2), Strict(2, 1, 2))
    before = flat(gan)
    assert "generator ignores its labels" in said(gan, data, conditional=True)
    assert torch.equal(flat(gan), before)


def test_heads_that_are_unused_or_in_a_list_are_named():
    unused = hamgan.GAN(network(3, 2), Ending(lambda y: (y[:, 0], y[:, 1])))
    assert "only the first part is used" in said(unused)
    listed = hamgan.GAN(network(3, 2), Ending(lambda y: [y[:, 0], y[:, 1]]))
    assert not said(listed)
    listed.extra_losses = lambda *_: (0, 0)
    assert "return a tuple" in said(listed)


@pytest.mark.filterwarnings("ignore:The samples hold")
@pytest.mark.parametrize(
    ("end", "scale", "mend"),
    [
        (torch.tanh, lambda x: x, "x * 2 - 1"),
        (torch.tanh, lambda x: 255 * x, "x / 127.5 - 1"),
        (torch.tanh, lambda x: 6 * x - 3, "remove the tanh"),
        (torch.sigmoid, lambda x: (255 * x).byte(), "End it in tanh"),
        (lambda y: 2 * y.sigmoid() - 1, lambda x: x, "x * 2 - 1"),
        (lambda y: (y.tanh() + 1) / 2, lambda x: (255 * x).byte(), "End it in tanh"),
        (torch.tanh, lambda x: 2 * x - 1, ""),
        (torch.tanh, lambda x: (200 + 50 * x).byte(), ""),
        (torch.sigmoid, lambda x: x, ""),
        (torch.clone, lambda x: x, ""),
    ],
)
def test_a_generator_that_cannot_match_the_range_of_the_data_is_named(end, scale, mend):
    gan = hamgan.GAN(Ending(lambda y: end(y).view(-1, 1, 3, 3), 3, 9), Ending(torch.clone, 9, 1))
    found = said(gan, scale(torch.linspace(0, 1, 36).view(4, 1, 3, 3)))
    assert mend in found if mend else not found


def test_the_search_leaves_no_trace():
    class Counting(hamgan.GAN):
        def losses(self, batch):
            self.loss_state["calls"] = 1
            batch[0].zero_()
            return super().losses(batch)

    def layer():
        return nn.Sequential(nn.BatchNorm1d(8), nn.Dropout())

    gan = Counting(*small_gan(layer).children())
    batch, state = [points(4), torch.ones(4, 3)], torch.get_rng_state()
    assert gan.suspicions(batch) == []
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(batch[0], points(4))
    assert gan.loss_state == {}
    assert_same_state(gan, small_gan(layer))


def test_a_subclass_with_losses_of_its_own_may_use_probabilities():
    class Own(hamgan.GAN):
        def losses(self, batch):
            value = self.discriminator(self.generator(batch[1])).log().mean()
            return -value, value

    assert not said(Own(network(3, 2), Ending(torch.sigmoid)))
