"""A direct subclass of Game is sampled, exported and reported on through its `generate`."""

from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from tests.gans import fit, points, small_data

IMAGES = torch.randint(256, (6, 1, 4, 4), dtype=torch.uint8, generator=torch.Generator())


class Own(hamgan.Game):
    """Both networks are in one container, and `spec` and `latent_dim` mean something else."""

    spec, latent_dim = "mine", 99

    def __init__(self, width: int = 2):
        super().__init__()
        self.make(width)

    def make(self, width):
        critic = nn.utils.spectral_norm(nn.Linear(width, 1))
        self.nets = nn.ModuleDict({"critic": critic, "maker": nn.Linear(3, width)})
        self.shift = nn.Parameter(torch.zeros(()))

    def players(self):
        return self.nets.maker.parameters(), [*self.nets.critic.parameters(), self.shift]

    def losses(self, batch):
        real, *inputs = batch
        gap = (self.nets.critic(real.flatten(1) - self.generate(*inputs)) + self.shift).mean()
        return gap, -gap

    def generate(self, latents, *condition):
        flat = self.nets.maker(latents.to(next(self.nets.parameters())).flatten(1))
        return flat + sum(each.reshape(len(each), -1) for each in condition)


class Sized(Own):
    def __init__(self):
        hamgan.Game.__init__(self)

    def adapt(self, data):
        self.make(data.spec.shape[0])


class Counting(Sized):
    def adapt(self, data):
        self.make(data.take(torch.arange(1).numpy())[0].shape[1])


def saved(game, data, folder):
    fit(game, data, hamgan.SGDA(lr=0.1), 2).save_checkpoint(folder / "own.ckpt")
    return folder / "own.ckpt"


@pytest.mark.parametrize("kind", ["plain", "classes", "pairs"])
def test_it_works_live_and_from_a_checkpoint(kind, tmp_path):
    latents = torch.randn(6, 3, 1)
    source, conditional, second = {
        "plain": (points(), False, []),
        "classes": (TensorDataset(points(6), torch.arange(6) % 2), True, [torch.arange(6) % 2]),
        "pairs": (TensorDataset(IMAGES, IMAGES), "paired", [IMAGES]),
    }[kind]
    width = 16 if kind == "pairs" else 2
    game, data = Own(width), small_data(source, conditional=conditional, latent_dim=(3, 1))
    with pytest.raises(hamgan.InputError, match="fitted"):
        hamgan.sample(game)
    path = saved(game, data, tmp_path)
    wanted = game.nets.maker(latents[..., 0]).detach().double()
    if kind == "pairs":
        wanted = 127.5 * wanted.view(-1, 1, 4, 4) + IMAGES
    elif kind == "classes":
        wanted += second[0][:, None]
    given = {"latents": latents, "condition": second[0] if second else None}
    loaded = Own.load_from_checkpoint(path, width=width, weights_only=True)
    hamgan.export_generator(path, tmp_path / "g.pt2", Own(width))
    exported = torch.export.load(tmp_path / "g.pt2")
    for found in (
        hamgan.sample(game, **given),
        hamgan.sample(loaded, **given),
        hamgan.sample(path, generator=Own(width), **given),
        hamgan.load_generator(game)(latents, *second),
        exported.module()(latents, *second),
    ):
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-4)
    assert game.training and game.shift.requires_grad and game.spec == "mine"
    kept = {*exported.state_dict, *exported.constants}
    assert not any("critic" in key or "shift" in key for key in kept)
    for model, blank in (game, None), (path, Own(width)):
        page = tmp_path / "r.html"
        notices = hamgan.write_report(
            model, page, source if kind == "pairs" else points(), generator=blank
        )
        assert len(notices) == 1 and "curves" in notices[0] and "<img" in page.read_text()


def test_layers_may_be_made_in_adapt(tmp_path):
    path = saved(game := Sized(), small_data(), tmp_path)
    assert torch.equal(hamgan.sample(path, generator=Sized()), hamgan.sample(game))
    with pytest.raises(hamgan.InputError, match=r"adapt needs the data.*rebuild_from"):
        hamgan.sample(path, generator=Counting())


def test_the_command_opens_the_data_for_an_adapt_that_reads_it(command):
    Path("own_counting.py").write_text(Path(__file__).read_text())
    data = "--data GANDataModule --data.source ring --data.latent_dim 3"
    rest = "--method SGDA --trainer.max_steps 1 --monitor.every 0 --quality.every 0"
    closing = command(f"fit --model own_counting.Counting {data} {rest}").out
    (line,) = (line for line in closing.splitlines() if line.startswith("Sample:"))
    assert "1,000 samples of the shape (2,)" in command(line.partition("hamgan ")[2]).out


def test_mistakes_are_named(tmp_path):
    path = saved(game := Own(), small_data(), tmp_path)
    with pytest.raises(hamgan.InputError, match="give the whole game"):
        hamgan.sample(path, generator=nn.Linear(3, 2))
    for generate, message in [
        (lambda latents: latents, r"shape \(2,\) for each latent; got \(100, 3\)"),
        (lambda latents: (latents, latents), "got tuple"),
        (lambda: None, "generate must take latents"),
        (None, "method generate"),
    ]:
        game.generate = generate
        with pytest.raises(hamgan.InputError, match=message):
            hamgan.sample(game)
