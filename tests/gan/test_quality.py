"""The quality monitor sees what training sees, and says what it cannot do."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan.gan.collapse import CollapseWatch
from hamgan.support.errors import HamganWarning
from tests import helpers
from tests.gans import Formula, fit, network, points, small_data, small_gan

pytestmark = pytest.mark.filterwarnings("error::hamgan.support.errors.HamganWarning")


def measured(game, data, **options):
    """The scores and the pictures after one step."""
    monitor, pictures = hamgan.QualityMonitor(**options), {}
    writer = SimpleNamespace(add_image=lambda tag, image, *_, **__: pictures.update({tag: image}))
    monitor.writers = lambda: [writer]
    fit(game, data, hamgan.SGDA(checks="off"), 1, monitor)
    return monitor.latest, pictures


def formula_gan(function):
    return hamgan.GAN(Formula(function), hamgan.MLPDiscriminator([]))


class Own(hamgan.Game):
    def __init__(self):
        super().__init__()
        gan = small_gan()
        self.g, self.d = gan.generator, gan.discriminator

    def players(self):
        return self.g.parameters(), self.d.parameters()

    def losses(self, batch):
        value = self.d(batch[0]).mean() - self.d(self.g(batch[1])).mean()
        return value, -value


class Generating(Own):
    def generate(self, latents):
        return self.g(latents)


class GeneratingByCount(Own):
    def generate(self, count):
        return self.g(torch.randn(count, 3))


def test_a_plain_game_that_generates_is_measured_as_a_gan_is():
    wanted = measured(small_gan(loss="wasserstein"), small_data(), count=50)[0]
    assert measured(Generating(), small_data(), count=50)[0] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("game", "cause"), [(Own, "no method generate"), (GeneratingByCount, "generate failed")]
)
def test_settings_that_cannot_be_used_are_named_but_defaults_are_not(game, cause):
    assert measured(game(), small_data())[0] == {}
    with pytest.warns(HamganWarning, match=cause):
        measured(game(), small_data(), every=1)


def test_the_command_line_names_only_settings_that_were_given(command):
    assert command("fit --config wgan --trainer.max_steps 1").code == 0
    with pytest.warns(HamganWarning, match="the data is a GaussianDataModule"):
        assert command("fit --config wgan --trainer.max_steps 1 --quality.every 5").code == 0
    assert command("check --config bilinear").code == 0


@pytest.mark.parametrize(("count", "chunk_size"), [(17, 16), (33, 3), (513, 512)])
def test_a_generator_gets_batches_of_trainings_size(count, chunk_size):
    data = small_data(chunk_size=chunk_size)
    fixed = measured(formula_gan(lambda z, _: z.view(4, 3)[:, :2]), data, count=count)[0]
    assert fixed == measured(formula_gan(lambda z, _: z[:, :2]), small_data(), count=count)[0]


def test_batch_statistics_do_not_see_how_the_data_is_sorted():
    """Centred within a batch of one class, both classes would lie at 0: a distance of 1."""
    labels = torch.arange(400) // 200
    data = TensorDataset(2.0 * labels[:, None] - 1, labels)
    gan = formula_gan(lambda _, y: 2 * (y - y.float().mean())[:, None])
    scores, _ = measured(gan, small_data(data, conditional=True, batch_size=50), count=400)
    assert scores["quality/frechet"] < 0.01


def test_a_noisy_generator_scores_the_same_and_leaves_the_users_noise_alone():
    scores = []
    for seed in 1, 2:
        gan = formula_gan(lambda z, _: torch.randn(len(z), 2) + np.random.random())
        np.random.seed(seed), torch.manual_seed(seed)
        scores.append(measured(gan, small_data(), count=20)[0])
        assert np.random.random() == np.random.RandomState(seed).random()
    assert scores[0] == scores[1]


@pytest.mark.parametrize("count", [1, 3])
def test_very_few_samples_have_a_frechet_distance(count):
    real = points(count).double()
    scores, _ = measured(formula_gan(lambda z, _: 0 * z[:, :2]), small_data(real), count=16)
    spread = real.var(0).sum() if count > 1 else 0
    assert scores["quality/frechet"] == pytest.approx(float(real.mean(0).square().sum() + spread))


def test_three_images_train(command, tmp_path):
    (tmp_path / "photos").mkdir()
    for k in range(3):
        Image.new("RGB", (8, 8), (80 * k, 0, 0)).save(tmp_path / "photos" / f"{k}.png")
    options = "--data.source photos --trainer.max_steps 1 --quality.count 16"
    assert command(f"fit --config images {options}").code == 0
    assert "quality/frechet" in str(helpers.summary("runs/images/version_0"))


def tile(picture, row, column):
    return int(picture[25 + 50 * row, 25 + 50 * column, 0])


def test_pairs_have_an_error_and_are_drawn_side_by_side():
    conditions = (10 * torch.arange(5)).to(torch.uint8).view(5, 1, 1).expand(5, 4, 4)
    data = small_data(TensorDataset(conditions + 151, conditions), conditional="paired")
    gan = hamgan.GAN(Formula(lambda _, c: c + 100 / 127.5), nn.Conv2d(2, 1, 4))
    scores, pictures = measured(gan, data, count=17)
    assert scores["quality/error"] == pytest.approx(51 / 127.5)
    assert [tile(pictures["samples"], 0, k) for k in range(3)] == [0, 100, 151]
    assert [tile(pictures["samples"], 1, k) for k in range(3)] == [20, 120, 171]


def test_interpolations_run_along_an_arc_between_latents_of_any_shape():
    gan = formula_gan(lambda z, _: z[:, :1].expand(-1, 1, 4, 4) / 5)
    data = small_data(torch.zeros(4, 4, 4, dtype=torch.uint8), latent_dim=(5, 1, 1))
    picture = measured(gan, data, count=16)[1]["interpolations"]
    greys = np.array([[tile(picture, r, c) for c in range(8)] for r in range(8)]) - 127.5
    angles = np.linspace(0, np.pi / 2, 8)
    assert greys.std() > 10
    assert greys == pytest.approx(
        greys[:, :1] * np.cos(angles) + greys[:, -1:] * np.sin(angles), abs=1.3
    )


@pytest.mark.parametrize(
    ("function", "where"),
    [(lambda z, _: 0 * z[:, :2], "one point"), (lambda z, _: z[:, :2].sign(), "4 points")],
)
def test_a_collapse_is_said_once_unless_checks_are_off(function, where):
    for checks, times in ("warn", 1), ("off", 0):
        monitor = hamgan.QualityMonitor(every=25, count=200)
        with warnings.catch_warnings(record=True, action="always") as said:
            fit(formula_gan(function), small_data(), hamgan.SGDA(checks=checks), 75, monitor)
        found = [str(each.message) for each in said if "collapsed" in str(each.message)]
        assert len(found) == times
        assert all(f"step 50, most of its samples lie at {where}" in each for each in found)


def test_a_young_generator_may_be_narrow_but_one_that_shrinks_may_not():
    real, fake = points(512).chunk(2)
    watch = CollapseWatch(real)
    for step, width in (0, 0), (10, 1e-5), (100, 0.01), (200, 0.003), (400, 0.02), (600, 1):
        watch.look(width * fake, step)
    with pytest.warns(HamganWarning, match="step 700"):
        watch.look(0.02 * fake, 700)


def test_data_of_a_few_points_may_be_copied_but_not_halved():
    real = points(256).sign()
    watch = CollapseWatch(real + 0.01 * points(256))
    watch.look(real, 2000)
    with pytest.warns(HamganWarning, match="2 points"):
        watch.look(real[:, :1].expand(-1, 2), 3000)


def test_a_healthy_run_raises_no_alarm():
    gan, monitor = hamgan.GAN(network(3, 2), network(2, 1)), hamgan.QualityMonitor(10, 64)
    gan.generator[-1].weight.data.zero_()
    fit(gan, small_data(), hamgan.SGDA(), 60, monitor)
    assert monitor.latest_step == 60
