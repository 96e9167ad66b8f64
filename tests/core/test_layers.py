"""Ordinary layers give a right ∇H, and those that cannot say so."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import hamgan
from hamgan.core.checks.finite_differences import TOLERANCE, gradient_error
from hamgan.core.checks.first_pass import checked_field
from tests.gans import HIDDEN, fit, flat, small_data, small_gan

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning")


class Using(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, h):
        return self.function(h, *self.layers)


def linear():
    return nn.Linear(HIDDEN, HIDDEN)


def on_sequence(layer, function=lambda h, layer: layer(h)):
    return Using(lambda h, layer: function(h.view(-1, 2, 4), layer).flatten(1), layer)


def recurrent(kind):
    return on_sequence(kind(4, 4, batch_first=True), lambda h, layer: layer(h)[0])


def tied():
    first, second = linear(), linear()
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), first)


LAYERS = {
    "batch norm": lambda: nn.BatchNorm1d(HIDDEN),
    "layer norm": lambda: nn.LayerNorm(HIDDEN),
    "instance norm": lambda: on_sequence(nn.InstanceNorm1d(2, affine=True)),
    "rms norm": lambda: nn.RMSNorm(HIDDEN),
    "group norm": lambda: nn.GroupNorm(2, HIDDEN),
    "spectral norm": lambda: parametrizations.spectral_norm(linear()),
    "older spectral norm": lambda: nn.utils.spectral_norm(linear()),
    "weight norm": lambda: parametrizations.weight_norm(linear()),
    "older weight norm": lambda: nn.utils.weight_norm(linear()),
    "convolution": lambda: on_sequence(nn.ConvTranspose1d(2, 2, 3, padding=1)),
    "dropout": nn.Dropout,
    "attention": lambda: on_sequence(nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True)),
    "rnn": partial(recurrent, nn.RNN),
    "gru": partial(recurrent, nn.GRU),
    "lstm": partial(recurrent, nn.LSTM),
    "embedding": lambda: Using(lambda h, e: h * e(torch.arange(len(h)) % 3), nn.Embedding(5, 8)),
    "in place": lambda: nn.Sequential(nn.LeakyReLU(0.2, True), linear(), nn.ReLU(True)),
    "frozen": lambda: linear().requires_grad_(False),
    "unused": lambda: Using(lambda h, _: h, linear()),
    "tied": tied,
}


def field_of(layer, dtype=torch.float64, **options):
    gan, data = small_gan(layer, **options).to(dtype), small_data()
    gan.adapt(data)
    return checked_field(gan, data, second_order=True), data.trial_batch().to("cpu", dtype)


def hamiltonian(gan, batch, x):
    """H by first derivatives of the live module, without the field."""
    players = [[p for p in player if p.requires_grad] for player in gan.players()]
    nn.utils.vector_to_parameters(x, players[0] + players[1])
    torch.manual_seed(batch.seed)
    total = 0
    for loss, player in zip(gan.losses(batch.data), players, strict=True):
        xi = torch.autograd.grad(loss, player, retain_graph=True, materialize_grads=True)
        total += sum(part.square().sum() for part in xi) / 2
    return total


@pytest.mark.parametrize("name", LAYERS)
def test_the_gradient_of_h_is_its_slope(name):
    found = {}
    for dtype in torch.float32, torch.float64:  # torch has other kernels for each
        field, batch = field_of(LAYERS[name], dtype)
        if "spectral" in name:  # let the power iteration settle
            for _ in range(150):
                field.game.losses(batch.data)
        x = field.layout.read()
        xi, pullback = field.linearize(x, batch)
        found[dtype] = pullback(xi).double()
    assert gradient_error(field) < TOLERANCE
    if "spectral" in name:
        field.game.eval()
    for u in torch.randn(2, len(x), dtype=dtype):
        ahead, behind = (hamiltonian(field.game, batch, x + h * u) for h in (1e-7, -1e-7))
        slope, typical = (ahead - behind) / 2e-7, found[dtype].norm()
        assert abs(found[torch.float64] @ u - slope) < 1e-6 * typical
        assert abs(found[torch.float32] @ u - slope) < 1e-3 * typical


@pytest.mark.parametrize("name", ["attention", "gru", *(n for n in LAYERS if "norm" in n)])
def test_penalties_differentiate_a_third_time(name):
    field, batch = field_of(LAYERS[name], r1=1.0, gradient_penalty=1.0)
    assert gradient_error(field) < TOLERANCE
    mended = field.evaluate(field.layout.read(), batch)
    torch.manual_seed(batch.seed)
    torch.testing.assert_close(mended.losses, field.game.losses(batch.data))
    torch.testing.assert_close(mended.buffers, field.layout.buffers())


def test_the_check_sees_what_weight_norm_gets_wrong():
    field, _ = field_of(LAYERS["weight norm"])
    assert gradient_error(hamgan.Field(field.game, field.data)) > 10 * TOLERANCE


def test_kinks_raise_no_alarm():
    """Wide ReLU networks with zero biases, on zeros: every activation starts on its kink."""
    options = {"hidden": [256] * 3, "activation": "relu", "init": "xavier"}
    networks = hamgan.MLPGenerator(**options), hamgan.MLPDiscriminator(**options)
    gan, data = hamgan.GAN(*networks, loss="hinge"), small_data(torch.zeros(8, 2))
    gan.adapt(data)
    assert gradient_error(checked_field(gan.double(), data)) < TOLERANCE


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, h):
        return 2 * h

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return 2 * gradient


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (nn.functional.hardsigmoid, "hardsigmoid"),
        pytest.param(
            lambda h: torch.cdist(h, torch.eye(HIDDEN), p=1),
            "cdist",
            marks=pytest.mark.skipif(torch.__version__ >= "2.14", reason="it has one from 2.14"),
        ),
        (Once.apply, "Once"),
    ],
)
def test_a_missing_second_derivative_is_named(function, name):
    with pytest.raises(hamgan.InputError, match=f"{name}.*AlternatingGDA"):
        fit(small_gan(lambda: Using(function)), small_data(), hamgan.Consensus(), 1)
    gan = small_gan(lambda: Using(function))
    before = flat(gan)
    fit(gan, small_data(), hamgan.AlternatingGDA(), 1)
    assert not torch.equal(flat(gan), before)


@pytest.mark.parametrize("method", ["AlternatingGDA", "Consensus", "SHGD", "LSVRHG", "SVRE"])
def test_buffers_advance_once_in_a_step(method):
    gan = small_gan(LAYERS["batch norm"], ema_decay=0.9)
    monitors = hamgan.ConvergenceMonitor(every=1), hamgan.QualityMonitor(every=1, count=16)
    fit(gan, small_data(latents="fixed"), getattr(hamgan, method)(lr=1e-3), 3, *monitors)
    assert gan.generator[1].num_batches_tracked == 3
    assert gan.discriminator[1].num_batches_tracked == 6  # the real samples, and the fake ones
    assert gan.average[1].num_batches_tracked == 3


@pytest.mark.parametrize("name", ["dropout", "spectral norm", "older spectral norm"])
def test_passes_at_the_snapshot_cancel_those_at_x(name):
    """At w = x, the first step is along ∇H(w), whichever batches and masks are drawn."""
    field, _ = field_of(LAYERS[name])
    x = field.layout.read()
    wanted = x - 0.1 * field.full_gradient(x)[1]
    gan = small_gan(LAYERS[name])
    fit(gan, small_data(latents="fixed"), hamgan.LSVRHG(lr=0.1), 1, precision="64-true")
    torch.testing.assert_close(flat(gan), wanted, rtol=0, atol=1e-14)


@pytest.mark.parametrize("name", ["older weight norm", "weight norm", "lstm"])
def test_the_moving_average_follows_layers_that_keep_their_own_weights(name):
    gan = small_gan(LAYERS[name], ema_decay=1e-9)
    fit(gan, small_data(), hamgan.Consensus(lr=0.1), 2, hamgan.QualityMonitor(every=1, count=16))
    latents = torch.randn(5, 3)
    torch.testing.assert_close(gan.generate(latents), gan.generator(latents))
