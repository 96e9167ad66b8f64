import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.utils.data import IterableDataset, TensorDataset

import hamgan
from hamgan.gan.losses import LOSSES
from hamgan.sources import stream_reader
from tests.gans import assert_same_state, fit, flat, network, points, small_data, small_gan

METHODS = [
    kind
    for kind in (getattr(hamgan, name) for name in hamgan.__all__)
    if isinstance(kind, type) and issubclass(kind, hamgan.Method) and kind is not hamgan.Method
]


def own_loss(real_logits, fake_logits):
    return -fake_logits.tanh().mean(), (fake_logits.tanh() - real_logits.tanh()).mean()


@pytest.mark.parametrize("kind", METHODS)
def test_every_loss_moves_both_players(kind):
    for loss in [*LOSSES, own_loss]:
        gan, start = small_gan(loss=loss, r1=0.1, r2=0.1, gradient_penalty=0.1), small_gan()
        method = kind(hamgan.SGDA()) if kind is hamgan.Lookahead else kind()
        fit(gan, small_data(latents="fixed"), method, 1)
        for name in "generator", "discriminator":
            moved = (flat(getattr(gan, name)) - flat(getattr(start, name))).norm()
            assert 0 < moved < (10 if kind is hamgan.Implicit else 1), (loss, name)


def test_the_penalties_join_the_discriminators_loss_alone():
    generator, discriminator = nn.Linear(3, 2), nn.Linear(2, 1)
    discriminator.weight.data = torch.tensor([[3.0, 4.0]])  # ‖∇D‖ = 5 everywhere
    batch = points(4), torch.ones(4, 3)
    plain = hamgan.GAN(generator, discriminator).losses(batch)
    found = hamgan.GAN(generator, discriminator, r1=2, r2=4, gradient_penalty=10).losses(batch)
    assert found[0] == plain[0]
    assert (found[1] - plain[1]).item() == pytest.approx(2 * 25 / 2 + 4 * 25 / 2 + 10 * 16)


def test_the_moving_average_is_of_the_generators_iterates():
    iterates = []
    for steps in 1, 2, 3:
        gan = small_gan(ema_decay=0.2)
        fit(gan, small_data(), hamgan.SGDA(lr=0.5), steps)
        iterates.append(flat(gan.generator))
    mean = flat(small_gan().generator)
    for decay, iterate in zip((1 / 10, 2 / 11, 0.2), iterates, strict=True):
        mean = decay * mean + (1 - decay) * iterate
    torch.testing.assert_close(flat(gan.average), mean)


def test_a_conditional_gan_learns_each_class():
    labels = torch.arange(40) % 2
    data = TensorDataset(0.1 * points() + 2 * labels[:, None] - 1, labels)
    gan = hamgan.GAN(hamgan.MLPGenerator([8]), hamgan.MLPDiscriminator([8]), ema_decay=0.9)
    method = hamgan.Consensus(lr=0.01, weight=1, optimizer=torch.optim.RMSprop)
    fit(gan, small_data(data, conditional=True, batch_size=16), method, 120)
    assert hamgan.sample(gan, label=0).mean() == pytest.approx(-1, abs=0.4)
    assert hamgan.sample(gan, label=1).mean() == pytest.approx(1, abs=0.4)


class Finite(IterableDataset):
    def __iter__(self):
        return iter(points(29))


class Noise(IterableDataset):
    def __iter__(self):
        while True:
            yield torch.randn(2)


@pytest.mark.parametrize("stream", [Finite, Noise])
def test_a_stream_resumes_exactly(stream, tmp_path, monkeypatch):
    monkeypatch.setattr(stream_reader, "HEAD", 12)

    def run(steps, ckpt_path=None):
        gan = small_gan()
        torch.manual_seed(steps)  # the state of the process must not matter
        return gan, fit(gan, small_data(stream()), hamgan.Consensus(), steps, ckpt_path=ckpt_path)

    run(3)[1].save_checkpoint(tmp_path / "half.ckpt")
    assert_same_state(run(6, tmp_path / "half.ckpt")[0], run(6)[0])


def test_a_stream_is_read_in_order_and_starts_again(monkeypatch):
    monkeypatch.setattr(stream_reader, "HEAD", 12)
    data = small_data(Finite())
    read = torch.cat([data.draw(step).joined.data[0] for step in range(5)])
    assert torch.equal(read, points(29).repeat(2, 1)[:40])


@pytest.mark.parametrize("source", [points, Finite])
def test_a_full_pass_is_refused_without_a_finite_sum(source):
    with pytest.raises(hamgan.InputError, match="finite sum"):
        fit(small_gan(), small_data(source()), hamgan.LSVRHG(), 1)


def test_quality_is_measured_through_a_feature_extractor():
    gan, features, seen = small_gan(), network(2, 3), []
    features.register_forward_hook(lambda _, given, result: seen.append(result.detach().double()))
    monitor = hamgan.QualityMonitor(count=64, features=features, extra=["precision_recall"])
    fit(gan, small_data(), hamgan.SGDA(), 1, monitor)
    fake = torch.cat(seen)[-64:].numpy()
    real = features(points()).detach().double().numpy()
    a, b = np.cov(real.T), np.cov(fake.T)
    wanted = ((real.mean(0) - fake.mean(0)) ** 2).sum() + np.trace(
        a + b - 2 * scipy.linalg.sqrtm(a @ b).real
    )
    assert monitor.latest["quality/frechet"] == pytest.approx(wanted, rel=1e-4)
    assert set(monitor.latest) == {"quality/frechet", "quality/precision", "quality/recall"}


@pytest.mark.parametrize(
    ("generator", "discriminator", "message"),
    [
        (nn.Linear(3, 5), nn.Linear(2, 1), r"shape \(5,\), but the data's is \(2,\)"),
        (nn.Linear(7, 2), nn.Linear(2, 1), "shapes cannot be multiplied"),
        (nn.Linear(3, 2), nn.Linear(2, 2), "one logit for each"),
        (nn.Linear(3, 2), nn.Sequential(nn.Linear(2, 1), nn.Sigmoid(), nn.Flatten(0)), "sigmoid"),
        (nn.LazyLinear(2), nn.Linear(2, 1), "lazy layers"),
    ],
)
def test_networks_that_do_not_fit_are_refused(generator, discriminator, message):
    with pytest.raises(hamgan.InputError, match=message):
        fit(hamgan.GAN(generator, discriminator), small_data(), hamgan.SGDA(), 1)
