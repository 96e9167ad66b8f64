import inspect
from dataclasses import replace

import pytest
import torch
from jsonargparse import ArgumentParser
from torch import nn
from torch.autograd import gradgradcheck
from torch.func import functional_call
from torch.fx.experimental.proxy_tensor import make_fx

from hamgan.networks import (
    DCGANDiscriminator,
    DCGANGenerator,
    MLPDiscriminator,
    MLPGenerator,
    NormFreeDiscriminator,
    NormFreeGenerator,
    ResNetDiscriminator,
    ResNetGenerator,
    SizedNetwork,
)
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError

LATENT_DIM = 3
PLAIN = DataSpec((2, 5, 6), image=True, bounded=True)
LABELLED = replace(PLAIN, classes=("a", "b", "c"))
LABELS = torch.tensor([0, 2, 1, 2])
PAIRS = {
    "mlp": lambda: (MLPGenerator((5, 4)), MLPDiscriminator((5, 4))),
    "smooth mlp": lambda: (MLPGenerator((5,), "silu", "xavier"), MLPDiscriminator((5,), "tanh")),
    "dcgan": lambda: (DCGANGenerator(2), DCGANDiscriminator(2)),
    "normalised dcgan": lambda: (DCGANGenerator(2, "batch"), DCGANDiscriminator(2, "spectral")),
    "resnet": lambda: (ResNetGenerator(2), ResNetDiscriminator(2)),
    "normalised resnet": lambda: (ResNetGenerator(2, "batch"), ResNetDiscriminator(2, "spectral")),
    "norm-free": lambda: (NormFreeGenerator(2), NormFreeDiscriminator(2)),
}
CONVOLUTIONAL = [DCGANGenerator, DCGANDiscriminator, ResNetGenerator, ResNetDiscriminator]
CONVOLUTIONAL += [NormFreeGenerator, NormFreeDiscriminator]
CLASSES = [MLPGenerator, MLPDiscriminator, *CONVOLUTIONAL]


def built_pair(name, spec, seed=0):
    torch.manual_seed(seed)
    pair = PAIRS[name]()
    for network in pair:
        network.build(spec, LATENT_DIM)
    return pair


def assert_fits(name, spec):
    generator, discriminator = built_pair(name, spec)
    samples = generator(torch.randn(4, LATENT_DIM))
    assert samples.shape == (4, *spec.shape)
    assert discriminator(samples).shape == (4,)
    return discriminator, samples


@pytest.mark.parametrize("name", ["dcgan", "resnet", "norm-free"])
@pytest.mark.parametrize(
    "shape", [(1, 8, 8), (1, 28, 28), (3, 29, 15), (4, 1, 1), (1, 1, 40), (3, 130, 3)]
)
def test_images_of_any_size_fit_and_every_pixel_is_seen(name, shape):
    discriminator, samples = assert_fits(name, DataSpec(shape, image=True))
    (gradient,) = torch.autograd.grad(discriminator(samples).sum(), samples)
    assert gradient.ne(0).all()


@pytest.mark.parametrize("shape", [(), (1,), (7,), (2, 3), (1, 8, 8)])
def test_mlps_fit_samples_of_any_shape(shape):
    assert_fits("mlp", DataSpec(shape))


@pytest.mark.parametrize("name", PAIRS)
def test_a_bound_ends_the_generator_only_for_bounded_data(name):
    bounded, _ = built_pair(name, PLAIN)
    free, _ = built_pair(name, replace(PLAIN, bounded=False))
    latents = torch.randn(4, LATENT_DIM)
    if name == "norm-free":
        assert torch.equal(bounded(latents := 99 * latents), free(latents))
        assert bounded.eval()(latents).abs().max() == 1 < free.eval()(latents).abs().max()
    else:
        assert torch.equal(bounded(latents), free(latents).tanh())


@pytest.mark.parametrize("name", PAIRS)
def test_a_label_changes_its_own_sample_only(name):
    generator, discriminator = built_pair(name, LABELLED)
    others = torch.tensor([1, 2, 1, 2])
    for network, shape in ((generator, (LATENT_DIM,)), (discriminator, PLAIN.shape)):
        inputs = torch.randn(4, *shape)
        first, second = network.eval()(inputs, LABELS), network(inputs, others)
        assert not torch.equal(first[0], second[0])
        assert torch.equal(first[1:], second[1:])


@pytest.mark.parametrize("name", PAIRS)
def test_second_derivatives_match_finite_differences(name):
    generator, discriminator = built_pair(name, LABELLED)
    # In training, spectral norm's vectors would move between the evaluations.
    discriminator.eval()
    for network, shape in ((generator, (LATENT_DIM,)), (discriminator, PLAIN.shape)):
        names, weights = zip(*network.double().named_parameters(), strict=True)
        inputs = torch.randn(4, *shape, dtype=torch.float64, requires_grad=True)

        def call(inputs, *weights, network=network, names=names):
            weights = dict(zip(names, weights, strict=True))
            return functional_call(network, weights, (inputs, LABELS)).sin()

        assert gradgradcheck(call, (inputs, *weights), fast_mode=True)


@pytest.mark.parametrize("name", ["normalised dcgan", "normalised resnet"])
def test_normalisation_is_applied(name):
    generator, discriminator = built_pair(name, replace(PLAIN, shape=(1, 16, 16)))
    assert any(isinstance(layer, nn.BatchNorm2d) for layer in generator.modules())
    for layer in discriminator.modules():
        if isinstance(layer, nn.Conv2d | nn.Linear):
            norm = torch.linalg.matrix_norm(layer.weight.flatten(1), 2)
            assert norm.item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("side", [32, 512])
def test_without_norms_a_new_generator_is_neither_flat_nor_saturated(side):
    torch.manual_seed(0)
    (generator := NormFreeGenerator()).build(replace(PLAIN, shape=(3, side, side)), 64)
    with torch.no_grad():
        assert 0.03 < generator(torch.randn(2, 64)).std() < 1


def test_a_traced_conditional_pair_follows_new_labels():
    generator, discriminator = built_pair("mlp", LABELLED)

    def logits(latents, labels):
        return discriminator(generator(latents, labels), labels)

    latents, others = torch.randn(4, LATENT_DIM), LABELS.flip(0)
    assert torch.equal(make_fx(logits)(latents, LABELS)(latents, others), logits(latents, others))


def test_mlp_is_the_plain_chain_of_layers():
    network = MLPGenerator()
    torch.manual_seed(0)
    network.build(DataSpec((2,)), 3)
    torch.manual_seed(0)
    first, second, last = nn.Linear(3, 128), nn.Linear(128, 128), nn.Linear(128, 2)
    plain = nn.Sequential(first, nn.LeakyReLU(0.2), second, nn.LeakyReLU(0.2), last)
    latents = torch.randn(5, 3)
    assert torch.equal(network(latents), plain(latents))


def test_xavier_has_its_variance_and_zero_biases():
    torch.manual_seed(0)
    network = MLPGenerator(hidden=(), init="xavier")
    network.build(DataSpec((100,)), 300)
    weight, bias = network.parameters()
    assert weight.var().item() == pytest.approx(2 / 400, rel=0.05)
    assert not bias.any()


@pytest.mark.parametrize("network_class", CLASSES)
def test_a_network_has_no_layers_until_it_is_built(network_class):
    network = network_class()
    assert not network.built and not list(network.parameters())
    for name, option in inspect.signature(network_class).parameters.items():
        assert getattr(network, name) == option.default
    with pytest.raises(InputError, match=r"build\(spec, latent_dim\)"):
        network(torch.zeros(1, 3))
    network.build(PLAIN, LATENT_DIM)
    assert network.built


def test_networks_come_from_yaml():
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--g", type=SizedNetwork)
    parser.add_argument("--d", type=SizedNetwork)
    config = parser.parse_string(
        "g: {class_path: MLPGenerator, init_args: {hidden: [4, 5], activation: relu}}\n"
        "d: {class_path: DCGANDiscriminator, init_args: {width: 3, normalisation: none}}"
    )
    made = parser.instantiate(config)
    assert (made.g.hidden, made.g.activation) == ((4, 5), "relu")
    assert (made.d.width, made.d.normalisation) == (3, "none")


def test_labels_must_agree_with_the_data():
    for network in built_pair("mlp", LABELLED):
        with pytest.raises(InputError, match="3 classes"):
            network(torch.zeros(4, 3))
    for network in built_pair("mlp", PLAIN):
        with pytest.raises(InputError, match="no labels"):
            network(torch.zeros(4, 3), LABELS)


@pytest.mark.parametrize("network_class", CONVOLUTIONAL)
@pytest.mark.parametrize("shape", [(5,), (2, 4, 4)])
def test_convolutions_refuse_data_that_is_no_image(network_class, shape):
    network = network_class()
    with pytest.raises(InputError, match="MLPGenerator"):
        network.build(DataSpec(shape), LATENT_DIM)
    assert not network.built


@pytest.mark.parametrize(
    ("network_class", "option", "value"),
    [
        (MLPGenerator, "hidden", 128),
        (MLPGenerator, "hidden", (8, 0)),
        (MLPDiscriminator, "activation", "gelu"),
        (MLPDiscriminator, "init", "he"),
        (DCGANGenerator, "width", 0),
        (DCGANGenerator, "normalisation", "spectral"),
        (ResNetDiscriminator, "width", 1.5),
        (ResNetDiscriminator, "normalisation", "batch"),
    ],
)
def test_a_bad_option_is_named(network_class, option, value):
    with pytest.raises(InputError, match=option):
        network_class(**{option: value})
