"""Each page of docs/recipes runs, has a right ∇H, and makes the steps of a plain loop."""

import copy
import re
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from torch.nn.functional import binary_cross_entropy, binary_cross_entropy_with_logits, mse_loss
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import hamgan
from hamgan.core.checks.first_pass import checked_field
from hamgan.runs.config.builder import build, run_parser
from tests.gans import fit
from tests.helpers import point

FOLDER = Path(__file__).parents[1] / "docs" / "recipes"
ADAM = partial(torch.optim.Adam, betas=(0.5, 0.999))

# The two losses of each recipe, from its networks alone, as a loop without hamgan has them.


def adversarial(on_real, on_fake, loss=binary_cross_entropy_with_logits):
    true, false = torch.ones_like(on_real), torch.zeros_like(on_real)
    return loss(on_fake, true), loss(on_real, true) + loss(on_fake, false)


def surprise(logits, labels):
    return -logits.log_softmax(1)[torch.arange(len(labels)), labels].mean()


def dcgan(game, real, latents):
    G, D = game.generator, game.discriminator
    return adversarial(D(real), D(G(latents)), binary_cross_entropy)


def wgan(game, real, latents):
    on_fake = game.discriminator(game.generator(latents)).mean()
    return -on_fake, on_fake - game.discriminator(real.flatten(1)).mean()


def acgan(game, real, latents, labels):
    on_real, real_classes = game.discriminator(real.flatten(1))
    on_fake, fake_classes = game.discriminator(game.generator(latents, labels))
    (g, d), wrong = adversarial(on_real, on_fake), surprise(fake_classes, labels)
    return g + wrong, d + wrong + surprise(real_classes, labels)


def infogan(game, real, latents):
    on_fake, codes = game.discriminator(game.generator(latents))
    g, d = adversarial(game.discriminator(real.flatten(1))[0], on_fake)
    lost = surprise(codes, latents[:, :10].argmax(1))
    return g + lost, d + lost


def pix2pix(game, real, _, outline):
    fake = game.generator(outline)
    g, d = adversarial(game.discriminator(real, outline), game.discriminator(fake, outline))
    return g + 10 * (fake - real).abs().mean(), d


def cyclegan(game, a, b):
    (to_a, to_b), (of_a, of_b) = game.translators, game.critics
    g_a, d_a = adversarial(of_a(a), of_a(to_a(b)), mse_loss)
    g_b, d_b = adversarial(of_b(b), of_b(to_b(a)), mse_loss)
    cycles = (to_a(to_b(a)) - a).abs().mean() + (to_b(to_a(b)) - b).abs().mean()
    return g_a + g_b + game.cycle_weight * cycles, d_a + d_b


def autoencoder(game, real, latents):
    codes = game.encoder(real.flatten(1))
    g, d = adversarial(game.discriminator(latents), game.discriminator(codes))
    return g + 20 * (game.generator(codes) - real.flatten(1)).square().mean(), d


def style(game, real, latents):
    on_real = game.discriminator(real := real.clone().requires_grad_())
    g, d = adversarial(on_real, game.discriminator(game.generator(latents)))
    (slope,) = torch.autograd.grad(on_real.sum(), real, create_graph=True)
    return g, d + 0.1 * slope.square().sum() / len(real) / 2


PLAIN = {
    f.__name__: f for f in (dcgan, wgan, acgan, infogan, pix2pix, cyclegan, autoencoder, style)
}
each_recipe = pytest.mark.parametrize("name", PLAIN)


@pytest.fixture
def page(name, command):
    """Its text. Its files are in the working folder, and can be imported."""
    text = (FOLDER / f"{name}.md").read_text(encoding="utf-8")
    files = re.findall(r"(?ms)^```\w+\n(# file: (\S+).*?)^```", text)
    for content, file in files:
        Path(file).write_text(content, encoding="utf-8")
    sys.path.insert(0, str(Path.cwd()))
    yield text
    for _, file in files:
        sys.modules.pop(Path(file).stem, None)


@pytest.fixture
def parts(page):
    config, parser = yaml.safe_load(next(Path().glob("*.yaml")).read_text()), run_parser()
    config["data"]["init_args"] |= {"batch_size": 4, "seed": 0}
    torch.manual_seed(0)
    built = build(parser, parser.parse_object({key: config[key] for key in ("model", "data")}))
    built["model"].adapt(built["data"])
    return built["model"].double(), built["data"]


def plain_losses(name, game, batch):
    torch.manual_seed(batch.seed)
    return PLAIN[name](game, *batch.to(torch.device("cpu"), torch.float64).data)


def test_the_index_lists_every_page():
    listed = re.findall(r"\]\((\w+)\.md\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert set(listed) == set(PLAIN) == {page.stem for page in FOLDER.glob("*.md")} - {"README"}


@each_recipe
@pytest.mark.filterwarnings("error::hamgan.HamganWarning")
def test_the_page_runs(name, page, command):
    (line,) = re.findall(r"(?m)^hamgan (fit .*)", page)
    few = "" if name == "cyclegan" else "--quality.count 18"
    result = command(f"{line} --trainer.max_steps 2 {few}")
    assert result.code == 0, result.err
    for target in re.findall(r"\]\(([^)#]+)", page.split("## Result")[1]):
        assert (FOLDER / target).exists(), target


@each_recipe
def test_the_gradient_of_h_is_the_slope_of_the_plain_losses_h(name, parts):
    game, data = parts
    field, batch = checked_field(game, data, second_order=True), data.draw(0).i
    x = field.layout.read()
    xi, pullback = field.linearize(x, batch.to(x.device, x.dtype))
    gradient, players = pullback(xi), [list(player) for player in game.players()]

    def hamiltonian(at):
        vector_to_parameters(at, players[0] + players[1])
        pairs = zip(plain_losses(name, game, batch), players, strict=True)
        own = [torch.autograd.grad(loss, player, retain_graph=True) for loss, player in pairs]
        return sum(part.square().sum() for parts in own for part in parts) / 2

    for u in torch.randn(3, len(x), dtype=x.dtype):
        slope = (hamiltonian(x + 1e-8 * u) - hamiltonian(x - 1e-8 * u)) / 2e-8
        assert abs(gradient @ u - slope) < 1e-6 * gradient.norm()


@each_recipe
def test_alternating_gda_is_the_plain_loop(name, parts):
    (game, data), plain = parts, copy.deepcopy(parts[0])
    turns = [1] * (5 if name == "wgan" else 1) + [0]
    method = hamgan.AlternatingGDA(1e-3, steps=[1, sum(turns)], optimizer=ADAM, checks="off")
    fit(game, data, method, 3, precision="64-true")

    players = [list(player) for player in plain.players()]
    optimizers, start = [ADAM(player, lr=1e-3) for player in players], point(plain)

    def clip():
        for weight in players[1] if name == "wgan" else []:
            weight.data.clamp_(-0.05, 0.05)

    clip()
    for step in range(3):
        for k, player in enumerate(turns):
            optimizers[player].zero_grad()
            plain_losses(name, plain, data.draw(step).batch(k))[player].backward()
            optimizers[player].step()
            clip()
    wanted = parameters_to_vector(players[0] + players[1])
    assert (wanted - start).abs().median() > 1e-4
    torch.testing.assert_close(point(game), wanted.detach(), rtol=0, atol=1e-10)
