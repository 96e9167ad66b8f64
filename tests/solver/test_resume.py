from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import hamgan
from tests.helpers import METHODS, Rotation, assert_equal, fit, method, point, rotation_data


def both_ways(make, tmp_path, total=40, **options):
    """The final games: unbroken, resumed from the end of a shorter run, and from mid-run."""
    saving = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=17, save_top_k=-1)
    runs = [fit(*make(), total, saving, enable_checkpointing=True, **options)]
    fit(*make(), 23, **options).save_checkpoint(tmp_path / "ended.ckpt")
    for name in "ended.ckpt", "step=17.ckpt":
        torch.manual_seed(99)
        runs.append(fit(*make(), total, ckpt_path=tmp_path / name, **options))
    for resumed in runs[1:]:
        assert resumed.global_step == total
        assert_equal(resumed.lightning_module.state_dict(), runs[0].lightning_module.state_dict())
        assert_equal(resumed.callback_metrics, runs[0].callback_metrics)


@pytest.mark.parametrize("label", METHODS)
def test_a_resumed_run_equals_an_unbroken_one(label, tmp_path):
    both_ways(lambda: (Rotation(), rotation_data(), method(label)), tmp_path)


@pytest.mark.parametrize(
    "scheduler",
    [
        partial(hamgan.DecreasingLR, switch_step=10),
        partial(torch.optim.lr_scheduler.MultiStepLR, milestones=[5, 30]),
    ],
)
def test_with_an_optimiser_and_a_scheduler(scheduler, tmp_path):
    chosen = partial(method, "LSVRHG", optimizer=torch.optim.Adam, scheduler=scheduler)
    both_ways(lambda: (Rotation(), rotation_data(), chosen()), tmp_path)


def test_float64_weights_do_not_pass_through_float32(tmp_path):
    both_ways(
        lambda: (Rotation().float(), rotation_data(), method("SHGD")), tmp_path, precision="64-true"
    )


def test_a_gan_with_batch_norm_dropout_and_fresh_latents(tmp_path):
    def make():
        torch.manual_seed(0)
        nn = torch.nn
        generator = nn.Sequential(nn.Linear(3, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 2))
        discriminator = nn.Sequential(nn.Linear(2, 5), nn.Dropout(), nn.Tanh(), nn.Linear(5, 1))
        data = hamgan.GANDataModule(torch.randn(30, 2), latent_dim=3, batch_size=4, seed=1)
        return hamgan.GAN(generator, discriminator), data, method("Consensus biased")

    both_ways(make, tmp_path)


@pytest.mark.parametrize("label", ["LSVRHG random output", "SHGD momentum, clipped"])
def test_fitting_again_goes_on(label):
    whole, game, data = Rotation(), Rotation(), rotation_data()
    fit(whole, rotation_data(), method(label), 30)
    trainer = fit(game, data, method(label), 12)
    trainer.fit_loop.epoch_loop.max_steps = 30
    trainer.fit(game, datamodule=data)
    assert_equal(point(game), point(whole))


def test_a_method_can_be_used_for_a_second_run():
    chosen, games = method("LSVRHG"), [Rotation(), Rotation()]
    for game in games:
        fit(game, rotation_data(), chosen, 10)
    assert_equal(*map(point, games))


def test_a_new_step_size_takes_effect(tmp_path):
    fit(game := Rotation(), rotation_data(), hamgan.HGD(0.01), 1).save_checkpoint(tmp_path / "a")
    x = point(game)
    gradient = hamgan.Field(game, rotation_data()).full_gradient(x)[1]
    fit(game := Rotation(), rotation_data(), hamgan.HGD(0.3), 2, ckpt_path=tmp_path / "a")
    torch.testing.assert_close(point(game), x - 0.3 * gradient)


def test_another_method_or_other_data_is_refused(tmp_path):
    fit(Rotation(), rotation_data(), method("SHGD"), 2).save_checkpoint(path := tmp_path / "a")
    with pytest.raises(hamgan.InputError, match="method is SGDA, but was SHGD"):
        fit(Rotation(), rotation_data(), method("SGDA"), 4, ckpt_path=path)
    other = hamgan.FiniteSumDataModule(torch.utils.data.TensorDataset(torch.ones(7, 3, 3)), seed=0)
    with pytest.raises(hamgan.InputError, match="other data"):
        fit(Rotation(), other, method("SHGD"), 4, ckpt_path=path)


def test_another_inner_method_or_kind_of_data_is_refused_by_name(tmp_path):
    class Other(hamgan.FiniteSumDataModule):
        pass

    def run(inner, data, **options):
        return fit(Rotation(), data, hamgan.Lookahead(inner), 3, **options)

    run(hamgan.SGDA(), data := rotation_data()).save_checkpoint(path := tmp_path / "a")
    with pytest.raises(hamgan.InputError, match="inner method is SVRE, but was SGDA"):
        run(hamgan.SVRE(), data, ckpt_path=path)
    with pytest.raises(hamgan.InputError, match="data module is Other, but was FiniteSum"):
        run(hamgan.SGDA(), Other(data.dataset, seed=0), ckpt_path=path)
