"""What monitors cost on images is bounded, and what they log is still right."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan.gan.real_samples import RandomProjection
from hamgan.monitors.measures import Measures
from hamgan.runs.step_cost import TensorMemory
from tests.gans import fit
from tests.helpers import assert_equal, trainer

BATCH = 8


def images(count, side=24):
    return torch.rand(count, 1, side, side, generator=torch.Generator().manual_seed(0))


def data_of(source, **options):
    return hamgan.GANDataModule(source, 3, BATCH, seed=0, **options)


class Counting(hamgan.GAN):
    """Linear networks. It records the size of each batch."""

    def __init__(self, side=24):
        torch.manual_seed(0)
        super().__init__(nn.Linear(3, side**2), nn.Linear(side**2, 1))
        self.sizes = []

    def losses(self, batch):
        self.sizes.append(len(batch[0]))
        return super().losses(batch)


def run(game, data, steps, convergence=None, quality=None):
    monitors = convergence or hamgan.ConvergenceMonitor(0), quality or hamgan.QualityMonitor(0)
    return fit(game, data, hamgan.SGDA(0.001, checks="off"), steps, *monitors)


def exact_hamiltonian(game, data):
    real, latents = data.take(np.arange(data.size))
    pairs = zip(game.losses([real, latents.float()]), game.players(), strict=True)
    parts = [torch.autograd.grad(loss, [*own], retain_graph=True) for loss, own in pairs]
    return sum(float(each.square().sum()) for part in parts for each in part) / 2


def test_a_short_run_estimates_from_a_few_small_batches(caplog):
    bare, watched, data = Counting(192), Counting(192), data_of(images(100, 192))
    run(bare, data, 1)
    with caplog.at_level(logging.INFO, "hamgan"):
        run(watched, data, 1, hamgan.ConvergenceMonitor())
    # A pass to try each size, and two measurements of two halves of 14.
    assert sorted(watched.sizes) == sorted(bare.sizes + 9 * [BATCH // 2] + 9 * [3])
    assert "unbiased estimate" in caplog.text
    assert_equal(watched.state_dict(), bare.state_dict())


def test_the_estimate_grows_with_the_run_and_is_unbiased():
    game, data = Counting(64), data_of(images(700, 64))
    game.adapt(data)
    measures = Measures(field := hamgan.Field(game, data))
    assert [measures.subset_size(step) for step in (0, 2000, 10**6)] == [128, 160, 320]
    found = [measures.at(field.layout.read(), k, 0)["hamiltonian/value"] for k in range(30)]
    assert abs(np.mean(found) - exact_hamiltonian(game, data)) < 3 * np.std(found) / 30**0.5


def test_a_given_limit_and_validate_are_exact_in_small_batches():
    game, data = Counting(), data_of(images(701))
    run(game, data, 1, monitor := hamgan.ConvergenceMonitor(exact_up_to=701))
    (validated,) = trainer(1).validate(game, datamodule=data, verbose=False)
    assert max(game.sizes) == BATCH
    for found in monitor.latest, validated:
        assert found["hamiltonian/value"] == pytest.approx(exact_hamiltonian(game, data), rel=1e-4)


def test_images_count_as_large_in_any_game_but_matrices_do_not():
    def is_exact(samples):
        data = hamgan.FiniteSumDataModule(TensorDataset(samples, torch.zeros(len(samples), 3)))
        return Measures(hamgan.Field(Counting(), data)).exact

    assert not is_exact(images(700))
    assert is_exact(images(700)[:, 0])


def test_a_projection_keeps_distances():
    rows = torch.cat([images(8, 100), torch.ones(1, 1, 100, 100)])
    ratios = torch.pdist(RandomProjection((1, 100, 100))(rows)) / torch.pdist(rows.flatten(1))
    assert ratios.tolist() == pytest.approx([1] * 36, abs=0.15)


def test_quality_keeps_no_pixels():
    def peak(count):
        game, data = Counting(96), data_of(images(300, 96))
        game.adapt(data)
        with TensorMemory() as memory:
            hamgan.QualityMonitor(count=count).preview(hamgan.Field(game, data))
        return memory.peak

    assert peak(1000) - peak(500) < 500 * 96**2 * 4 / 3  # of their pixels


def test_a_projection_is_said_and_flatten_or_an_earlier_run_goes_without(caplog):
    def score(state=None, **options):
        monitor = hamgan.QualityMonitor(count=40, **options)
        if state:
            monitor.load_state_dict(state)
        caplog.clear()
        with caplog.at_level(logging.INFO, "hamgan"):
            run(game := Counting(), data := data_of(images(40)), 1, quality=monitor)
        metric = hamgan.metrics.FrechetDistance()
        metric.update(data.take(np.arange(40))[0], real=True)
        metric.update(game.generate(monitor._latents), real=False)
        ratio = monitor.latest["quality/frechet"] / float(metric.compute())
        return ratio, "random projection" in caplog.text

    assert score() == (pytest.approx(1, abs=0.2), True)
    assert score(features=nn.Flatten()) == (pytest.approx(1, rel=1e-5), False)
    assert score({"latest": {}, "latest_step": -1}) == (pytest.approx(1, rel=1e-5), False)


def test_large_pairs_keep_their_partners():
    class Copying(nn.Linear):
        def forward(self, latents, condition):
            return condition + 0 * self.bias

    conditions = images(21)
    data = data_of(TensorDataset(conditions + 0.25, conditions), conditional="paired")
    game = hamgan.GAN(Copying(1, 1), nn.Conv2d(2, 1, 24))
    run(game, data, 1, quality=(monitor := hamgan.QualityMonitor(count=50)))
    assert monitor.latest["quality/error"] == pytest.approx(0.25)


def test_pictures_come_at_fixed_steps_and_large_ones_in_a_smaller_grid():
    def drawn(side, steps):
        monitor, found = hamgan.QualityMonitor(40, count=16), {}
        writer = SimpleNamespace(add_image=lambda _, p, step, **__: found.update({step: p.shape}))
        monitor.writers = lambda: [writer]
        run(Counting(side), data_of(images(4, side)), steps, quality=monitor)
        return found

    assert drawn(24, 170) == dict.fromkeys([0, 120, 170], (8 * 50 + 2, 8 * 50 + 2, 3))
    assert drawn(130, 1)[1] == (4 * 132 + 2, 4 * 132 + 2, 3)


@pytest.mark.parametrize(("side", "count"), [(512, 2000), (64, 50_000)])
def test_a_count_is_not_refused_for_its_pixels(side, count):
    monitor, game = hamgan.QualityMonitor(count=count), Counting(side)
    fitting = trainer(1)
    fitting.datamodule = data_of(images(2, side).expand(-1, 3, -1, -1))
    monitor.setup(fitting, game, "validate")
    assert monitor.interval == 1000


def test_an_automatic_count_grows_with_the_run_and_is_whole_in_validate(caplog):
    class Generating(Counting):
        def generate(self, latents):
            self.generated += len(latents)
            return super().generate(latents)

    game, data = Generating(), data_of(images(600))
    monitor, counts = hamgan.QualityMonitor(count="auto"), []
    game.generated = 0
    with caplog.at_level(logging.INFO, "hamgan"):
        run(game, data, 1, quality=monitor)
    assert "measured on 16 samples" in caplog.text
    for step in 0, 200, 10**6:
        game.generated = 0
        scores = monitor.measure(monitor.solver.output(), step)
        counts.append((game.generated, len(monitor._real_features)))
    assert counts == [(16, 16), (200, 200), (504, 500)]  # in whole batches
    for count in "auto", 500:
        validating = trainer(1, hamgan.ConvergenceMonitor(0), hamgan.QualityMonitor(count=count))
        (found,) = validating.validate(game, datamodule=data, verbose=False)
        assert found["quality/frechet"] == pytest.approx(scores["quality/frechet"])
