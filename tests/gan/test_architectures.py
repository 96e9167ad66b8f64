"""Networks as other people write them, against losses written out by hand."""

import copy
from itertools import product

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hamgan
from hamgan.core.checks.first_pass import checked_field, first_batch
from hamgan.gan.losses import LOSSES
from tests.gan.published import StyleDiscriminator, StyleGenerator
from tests.gans import assert_same_state, fit, flat, network, points, small_data, small_gan

PENALTIES = {"r1": 0.3, "r2": 0.5, "gradient_penalty": 0.7}


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


class Then(nn.Module):
    """`function(layers, x)` as a module of one argument."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(*self.layers, x)


def pictures(count=6, channels=1, side=4):
    values = torch.rand(count, channels, side, side, generator=torch.Generator().manual_seed(side))
    return (2 * values - 1).double()


def painter():
    return nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Unflatten(1, (1, 4, 4)))


def patches(channels=1, kernel=2):
    return nn.Sequential(nn.Conv2d(channels, 2, kernel), nn.Tanh(), nn.Conv2d(2, 1, 1))


def two_scales():
    return Then(lambda a, b, x: [a(x), b(F.avg_pool2d(x, 2))], patches(), patches(kernel=1))


def picture_batch(count=6):
    return [pictures(count), torch.linspace(-1, 1, 3 * count).view(count, 3).double()]


def losses_of(gan, batch):
    torch.manual_seed(1)
    return torch.stack(gan.double().losses([part.clone() for part in batch]))


def field_of(gan, batch):
    pairs = zip(losses_of(gan, batch), gan.players(), strict=True)
    parts = [torch.autograd.grad(loss, list(own), retain_graph=True) for loss, own in pairs]
    return torch.cat([each.flatten() for part in parts for each in part])


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("make", [patches, two_scales])
def test_patches_and_scales_are_averaged(make, loss):
    gan = hamgan.GAN(painter(), make(), loss, **PENALTIES).double()
    real, latents = batch = picture_batch()
    fake = gan.generator(latents)

    def maps(x):
        return output if isinstance(output := gan.discriminator(x), list) else [output]

    def slopes(samples):
        def score(x):
            return sum(each.mean() for each in maps(x[None])) / len(maps(x[None]))

        return torch.stack([torch.func.grad(score)(x).norm() for x in samples])

    wanted = torch.zeros(2).double()
    for r, f in zip(maps(real), maps(fake), strict=True):
        for i, j in product(range(r.shape[2]), range(r.shape[3])):
            at_patch = torch.stack(LOSSES[loss](r[:, 0, i, j], f[:, 0, i, j]))
            wanted += at_patch / r[0].numel() / len(maps(real))
    torch.manual_seed(1)
    mixed = fake.lerp(real, torch.rand(6, 1, 1, 1, dtype=torch.float64))
    wanted[1] += (0.15 * slopes(real) ** 2 + 0.25 * slopes(fake) ** 2).mean()
    wanted[1] += 0.7 * (slopes(mixed) - 1).square().mean()
    torch.testing.assert_close(losses_of(gan, batch), wanted)


@pytest.mark.parametrize("loss", LOSSES)
def test_probabilities_give_the_game_of_their_logits(loss):
    G, D, batch = painter(), patches(), picture_batch()
    gan = hamgan.GAN(
        G, nn.Sequential(D, nn.Sigmoid()), loss, discriminator_output="probability", **PENALTIES
    )
    wanted = field_of(hamgan.GAN(G, D, loss, **PENALTIES), batch)
    torch.testing.assert_close(field_of(gan, batch), wanted, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("bias", [-200, -27, 40])
def test_a_sigmoid_that_is_certain_keeps_the_step_finite(bias):
    D = nn.Sequential(nn.Linear(2, 1), nn.Sigmoid())
    nn.init.constant_(D[0].bias, bias)
    gan = hamgan.GAN(network(3, 2), D, discriminator_output="probability", r1=1)
    fit(gan, small_data(), hamgan.Consensus(checks="off"), 1)
    assert flat(gan).isfinite().all()


def test_a_dcgan_takes_the_steps_of_its_usual_loop():
    G = nn.Sequential(
        *(nn.ConvTranspose2d(3, 2, 2, bias=False), nn.BatchNorm2d(2), nn.ReLU(True)),
        *(nn.ConvTranspose2d(2, 1, 4, 2, 1), nn.Tanh()),
    ).double()
    D = Then(lambda net, x: net(x).sigmoid().view(-1, 1).squeeze(1), patches(kernel=4)).double()
    gan = hamgan.GAN(copy.deepcopy(G), copy.deepcopy(D), discriminator_output="probability")
    data = small_data(pictures(), latent_dim=(3, 1, 1))
    fit(gan, data, hamgan.AlternatingGDA(0.01, optimizer=torch.optim.Adam), 3)
    for_g, for_d = (torch.optim.Adam(net.parameters(), 0.01) for net in (G, D))
    ones, bce = torch.ones(4).double(), nn.BCELoss()
    for draw in map(data.draw, range(3)):
        real, latents = draw.i.data
        for_d.zero_grad()
        (bce(D(real), ones) + bce(D(G(latents).detach()), 0 * ones)).backward()
        for_d.step()
        for_g.zero_grad()
        bce(D(G(draw.j.data[1])), ones).backward()
        for_g.step()
    torch.testing.assert_close(flat(gan), torch.cat([flat(G), flat(D)]), rtol=0, atol=1e-10)


def test_a_shape_of_latents_holds_the_numbers_of_its_size():
    shaped, plain = (small_data(latent_dim=size) for size in ([3, 2, 1], 6))
    assert (shaped.latent_shape, plain.latent_shape) == ((3, 2, 1), (6,))
    assert torch.equal(shaped.draw(2).i.data[1], plain.draw(2).i.data[1].view(4, 3, 2, 1))
    gans = [hamgan.GAN(hamgan.MLPGenerator([4]), hamgan.MLPDiscriminator([4])) for _ in range(2)]
    for gan, data in zip(gans, (shaped, plain), strict=True):
        fit(gan, data, hamgan.SGDA(), 1)
    assert_same_state(*gans)


@pytest.mark.parametrize("latent_dim", [(), (3, 0), [2.5], "3", True])
def test_a_wrong_shape_of_latents_is_refused(latent_dim):
    with pytest.raises(hamgan.InputError, match="latent_dim must be"):
        small_data(latent_dim=latent_dim)


def test_flat_latents_for_a_convolution_are_told_their_shape():
    gan = hamgan.GAN(nn.ConvTranspose2d(3, 1, 4), patches())
    with pytest.raises(hamgan.InputError, match=r"latent_dim=\[3, 1, 1\]"):
        losses_of(gan, picture_batch())


def test_clipping_follows_every_update_of_the_critic():
    gan = small_gan(loss="wasserstein", clip=0.05).double()
    G, D, data = copy.deepcopy(gan.generator), copy.deepcopy(gan.discriminator), small_data()
    fit(gan, data, hamgan.AlternatingGDA(0.5, discriminator_steps=2), 2)
    for_g, for_d = (torch.optim.SGD(net.parameters(), 0.5) for net in (G, D))
    for step, turn in product(range(2), range(3)):
        for weight in D.parameters():
            weight.data.clamp_(-0.05, 0.05)
        real, latents = data.draw(step).batch(turn).data
        value = D(real.double()).mean() - D(G(latents)).mean()
        optimiser, loss = (for_g, value) if turn == 2 else (for_d, -value)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    torch.testing.assert_close(flat(gan), torch.cat([flat(G), flat(D)]), rtol=0, atol=1e-12)


def test_a_subclass_keeps_its_own_clip_and_augment():
    class Older(hamgan.GAN):
        def augment(self, samples):
            return samples + 1

    gan = Older(network(3, 2), network(2, 1))
    gan.clip = 0.01
    assert not gan.is_constrained()
    assert gan.augment(1) == 2


class Labelled(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.layers = nn.Embedding(3, 3), network(3, 2)

    def forward(self, noise, labels):
        return self.layers(self.embedding(labels) * noise)


class Classifying(hamgan.GAN):
    def extra_losses(self, real, fake, latents, labels):
        on_real, on_fake = (
            F.cross_entropy(self.discriminate(x, labels)[1], labels) for x in (real, fake)
        )
        return on_fake, on_real + on_fake


def two_heads(kind=tuple):
    layers = network(2, 4, nn.BatchNorm1d(8)), nn.Linear(4, 1), nn.Linear(4, 3)
    return Then(lambda body, a, b, x: kind([a(features := body(x)), b(features)]), *layers)


def labelled_batch():
    return [points(6).double(), picture_batch()[1], torch.arange(6) % 3]


def test_extra_losses_read_the_heads_of_the_same_pass():
    gan = Classifying(Labelled(), two_heads())
    real, latents, labels = batch = labelled_batch()
    found = losses_of(gan, batch)
    assert gan.discriminator.layers[0][1].num_batches_tracked == 2
    (r, real_classes), (f, fake_classes) = map(
        gan.discriminator, (real, gan.generator(latents, labels))
    )
    on_real, on_fake = (F.cross_entropy(x, labels) for x in (real_classes, fake_classes))
    critic = F.softplus(-r).mean() + F.softplus(f).mean() + on_real + on_fake
    torch.testing.assert_close(found, torch.stack([F.softplus(-f).mean() + on_fake, critic]))
    assert gan.suspicions(batch) == []


def test_other_labels_get_a_pass_of_their_own():
    class Mismatching(hamgan.GAN):
        def extra_losses(self, real, fake, latents, labels):
            return 0, self.discriminate(real, labels.flip(0)).mean()

    networks = hamgan.MLPGenerator([4]), hamgan.MLPDiscriminator([4])
    gan, (real, _, labels) = Mismatching(*networks), (batch := labelled_batch())
    gan.build(hamgan.DataSpec((2,), classes=tuple("abc")), 3)
    added = losses_of(gan, batch) - losses_of(hamgan.GAN(*networks), batch)
    torch.testing.assert_close(added[1], gan.discriminator(real, labels.flip(0)).mean())


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda y: y, r"shape \(6, 4\).*tuple"),
        (lambda y: y[:, :, None, None], r"shape \(6, 4, 1, 1\)"),
        (lambda y: [y[:, 0], y[:, 1:]], r"shape \(6, 3\)"),
        (lambda y: (y[:, 1:], y[:, 0]), r"shape \(6, 3\)"),
        (lambda y: y.flatten(), r"shape \(24,\)"),
        (lambda y: y.mean(), r"shape \(\)"),
        (lambda y: {"logits": y[:, 0]}, "returned dict"),
    ],
)
def test_a_head_is_never_taken_for_logits(output, message):
    gan = hamgan.GAN(network(3, 2), Then(lambda net, x: output(net(x)), network(2, 4)))
    with pytest.raises(hamgan.InputError, match=message):
        losses_of(gan, labelled_batch()[:2])


@pytest.mark.parametrize(
    "layout",
    [
        lambda y: y,
        lambda y: y[..., 0],
        lambda y: y.transpose(0, 1),
        lambda y: y.reshape(-1, 1),
        lambda y: y.flatten(),
    ],
)
def test_a_logit_for_each_time_step_is_a_patch(layout):
    G = nn.Sequential(nn.Linear(3, 10), nn.Unflatten(1, (5, 2)))
    layers, batch = (nn.GRU(2, 4, batch_first=True), nn.Linear(4, 1)), picture_batch()
    batch[0] = points(30).view(6, 5, 2).double()

    def gan(end):
        D = Then(lambda cell, head, x: end(head(cell(x)[0])), *layers)
        return hamgan.GAN(G, D, "relativistic", **PENALTIES)

    wanted = field_of(gan(lambda y: y.transpose(1, 2)), batch)
    torch.testing.assert_close(field_of(gan(layout), batch), wanted)


def test_a_logit_joined_to_classes_is_not_taken_for_patches():
    D = Then(lambda a, b, x: torch.cat([a(x), b(x)], 1), nn.Linear(2, 1), nn.Linear(2, 3))
    with pytest.raises(hamgan.InputError, match=r"shape \(6, 4\)"):
        losses_of(hamgan.GAN(network(3, 2), D), labelled_batch()[:2])


def test_a_stylegan_trains_though_it_insists_on_float32_and_on_an_argument_for_labels():
    gans = []
    for checks in "error", "off":
        torch.manual_seed(0)
        gans.append(hamgan.GAN(StyleGenerator(), StyleDiscriminator(), r1=1))
        fit(gans[-1], small_data(pictures(side=8).float()), hamgan.Consensus(checks=checks), 2)
    assert_same_state(*gans)


def test_networks_that_need_labels_or_one_hot_ones_are_told_so():
    images = pictures(side=8).float()
    labelled = small_data(TensorDataset(images, torch.arange(6) % 2), conditional=True)
    for data, advice in (small_data(images), "data.conditional"), (labelled, "one_hot"):
        with pytest.raises(hamgan.InputError, match=advice):
            fit(hamgan.GAN(StyleGenerator(2), StyleDiscriminator()), data, hamgan.SGDA(), 1)


@pytest.mark.parametrize("terms", [None, torch.ones(()), (torch.ones(3), 0), (0, None)])
def test_extra_losses_must_be_two_scalars(terms):
    gan = small_gan()
    gan.extra_losses = lambda *_: terms
    with pytest.raises(hamgan.InputError, match="two scalars"):
        losses_of(gan, labelled_batch()[:2])


def test_labels_that_nothing_checks_are_refused():
    with pytest.raises(hamgan.InputError, match="takes no labels"):
        losses_of(hamgan.GAN(Labelled(), network(2, 1)), labelled_batch())


class Both(nn.Module):
    def __init__(self, function, layers):
        super().__init__()
        self.function, self.layers = function, layers

    def forward(self, first, condition):
        return self.layers(self.function(first, condition))


GENERATORS = {
    "condition alone": lambda net: net,
    "unused latents": lambda net: Both(lambda _, c: c, net),
    "in place": lambda net: Both(lambda _, c: c.mul_(2) / 2, net),
}
DISCRIMINATORS = {
    "joined": lambda net: net,
    "two arguments": lambda net: Both(lambda x, c: torch.cat([c, x], 1), net),
    "in place": lambda net: Both(lambda x, c: torch.cat([c.neg_(), x.neg_()], 1).neg(), net),
}


@pytest.mark.parametrize(("g", "d"), list(product(GENERATORS, DISCRIMINATORS)))
def test_pix2pix_needs_no_glue(g, d):
    G, D = nn.Conv2d(2, 1, 3, padding=1), patches(3)
    gan = hamgan.GAN(GENERATORS[g](G), DISCRIMINATORS[d](D), reconstruction=10)
    (real, latents), given = picture_batch(), pictures(channels=2)
    gan.adapt(small_data(TensorDataset(real, given), conditional="paired"))
    found, fake = losses_of(gan, [real, latents, given]), G(given)
    r, f = (D(torch.cat([given, x], 1)) for x in (real, fake))
    generator = F.softplus(-f).mean() + 10 * F.l1_loss(fake, real)
    wanted = torch.stack([generator, F.softplus(-r).mean() + F.softplus(f).mean()])
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(gan.generate(latents, given), fake)
    torch.testing.assert_close(gan.predict_step([real, latents, given]), fake)
    torch.testing.assert_close(gan.predict_step([latents, given]), fake)


def test_a_gan_of_pairs_is_rebuilt_from_its_checkpoint(tmp_path):
    def networks():
        return {"generator": hamgan.UNetGenerator(2), "discriminator": hamgan.PatchDiscriminator(2)}

    gan = hamgan.GAN(**networks(), reconstruction=5, clip=0.3, augment=["flip"], ema_decay=0.5)
    given = pictures(channels=3)
    data = small_data(TensorDataset(pictures(), given), conditional="paired", latent_dim=(2, 1))
    fit(gan, data, hamgan.SGDA(), 1).save_checkpoint(tmp_path / "a.ckpt")
    again = hamgan.GAN.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True, **networks())
    assert (again.spec, again.latent_shape) == (data.spec, (2, 1))
    assert (again.reconstruction, again.clip, again.augment) == (5, 0.3, ["flip"])
    latents = torch.zeros(6, 2, 1)
    assert torch.equal(again.generate(latents, given), gan.generate(latents, given))
    with pytest.raises(hamgan.InputError, match="trained on pairs"):
        again.generate(latents)


def test_reconstruction_is_refused_without_pairs():
    with pytest.raises(hamgan.InputError, match="needs pairs"):
        small_gan(reconstruction=1).adapt(small_data())


def test_the_hamiltonian_gradient_of_all_options_together_matches_differences():
    augment = "flip,translation,colour,cutout"
    gan = hamgan.GAN(painter(), two_scales(), augment=augment, **PENALTIES).double()
    gan.adapt(data := small_data(pictures()))
    field = checked_field(gan, data, second_order=True)
    x, batch = field.layout.read(), first_batch(field)
    xi, pullback = field.linearize(x, batch)
    along = torch.randn_like(x)
    ahead, behind = (field.xi(x + h * along, batch).square().sum() / 2 for h in (1e-6, -1e-6))
    assert (pullback(xi) @ along).item() == pytest.approx((ahead - behind).item() / 2e-6, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"r1": 1}, {"r2": 1}, {"gradient_penalty": 1}])
def test_a_discriminator_may_change_its_input_in_place(options):
    gans = []
    for in_place in False, True:
        torch.manual_seed(0)
        D = nn.Sequential(nn.LeakyReLU(0.2, in_place), network(2, 1))
        gans.append(hamgan.GAN(nn.Sequential(network(3, 2), nn.Tanh()), D, **options))
        fit(gans[-1], small_data(points().tanh()), hamgan.Consensus(checks="off"), 2)
    assert_same_state(*gans)


@pytest.mark.parametrize("kernel", [4, 2])
def test_a_squeeze_may_take_the_axis_of_one_sample(kernel):
    G, D, batch = painter(), patches(kernel=kernel), picture_batch(1)
    squeezed = hamgan.GAN(G, Then(lambda net, x: net(x).squeeze(), D), **PENALTIES)
    assert torch.equal(field_of(squeezed, batch), field_of(hamgan.GAN(G, D, **PENALTIES), batch))
