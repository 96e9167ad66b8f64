"""What Lightning's users do with a LightningModule."""

import subprocess
import sys
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, WeightAveraging
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

import hamgan
from tests.gans import fit, network, points, small_data, small_gan
from tests.helpers import (
    ENVIRONMENT,
    Iterates,
    Rotation,
    assert_equal,
    point,
    rotation_data,
    trainer,
)

ARGUMENTS = {
    "moving average": lambda: [network(3, 2), network(2, 1)],
    "shipped networks": lambda: [hamgan.MLPGenerator([4]), hamgan.MLPDiscriminator([4])],
}
LATENTS = torch.randn(5, 3, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("name", ARGUMENTS)
def test_load_from_checkpoint_gives_the_same_samples(name, weights_only, tmp_path):
    gan = hamgan.GAN(*ARGUMENTS[name](), loss="hinge", ema_decay=0.9)
    fitted = fit(gan, small_data(), hamgan.Consensus(), 3, precision="64-true")
    fitted.save_checkpoint(path := tmp_path / "a.ckpt", weights_only=weights_only)
    G, D = ARGUMENTS[name]()
    loaded = hamgan.GAN.load_from_checkpoint(path, generator=G, discriminator=D)
    assert loaded.loss == "hinge"
    assert_equal(loaded.generate(LATENTS), gan.generate(LATENTS))
    assert_equal(hamgan.sample(path, generator=ARGUMENTS[name]()[0]), hamgan.sample(gan))
    if weights_only:
        with pytest.raises(hamgan.InputError, match="only weights"):
            fit(loaded, small_data(), hamgan.Consensus(), 5, ckpt_path=path)


@pytest.mark.parametrize(
    ("config", "kind"), [("ring", "GAN"), ("satgan", "GaussianGAN"), ("bilinear", "Bilinear")]
)
def test_a_commands_checkpoint_needs_no_arguments(config, kind, command):
    command(f"fit --config {config} --trainer.max_steps 2 --method.compile false")
    path = f"runs/{config}/version_0/checkpoints/last.ckpt"
    loaded = getattr(hamgan, kind).load_from_checkpoint(path)
    assert_equal(loaded.state_dict(), torch.load(path)["state_dict"])


def test_a_released_checkpoint_loads_too():
    path = Path(__file__).parents[1] / "stored" / "format_1" / "gan.ckpt"
    model = torch.load(path)["hamgan"]["config"]["model"]["init_args"]
    G = hamgan.MLPGenerator(**model["generator"]["init_args"])
    D = hamgan.MLPDiscriminator(**model["discriminator"]["init_args"])
    loaded = hamgan.GAN.load_from_checkpoint(path, generator=G, discriminator=D, ema_decay=0.9)
    assert_equal(hamgan.sample(loaded), hamgan.sample(path))


def test_validate_test_and_predict_with_the_method_still_there(tmp_path):
    def norm():
        return nn.BatchNorm1d(8)

    fitted = fit(
        gan := small_gan(norm), small_data(), hamgan.SGDA(), 3, hamgan.ConvergenceMonitor()
    )
    fitted.save_checkpoint(path := tmp_path / "a.ckpt")
    wanted = fitted.callback_metrics["hamiltonian/relative"].item()
    for stage in "validate", "test":
        again = small_gan(norm)
        (found,) = getattr(trainer(1, hamgan.SGDA()), stage)(again, small_data(), ckpt_path=path)
        assert found["hamiltonian/relative"] == pytest.approx(wanted)
        assert_equal(again.state_dict(), gan.state_dict())
    (made,) = trainer(1, hamgan.SGDA()).predict(gan, DataLoader(LATENTS, batch_size=5))
    assert_equal(made, gan.generate(LATENTS))
    assert torch.cat(trainer(1).predict(gan, small_data(chunk_size=16))).shape == (40, 2)


class Validated(hamgan.GAN):
    def validation_step(self, batch, batch_idx):
        self.seen.append((self.training, batch))
        self.log("score", self.discriminator(batch[0] if isinstance(batch, list) else batch).mean())


def test_a_validation_step_gets_the_users_batches_in_eval_mode():
    def gan():
        plain = small_gan(lambda: nn.BatchNorm1d(8))
        game = Validated(plain.generator, plain.discriminator)
        game.seen = []
        return game

    loader = DataLoader(points(6), batch_size=3)
    fitted = trainer(12, hamgan.SGDA(), num_sanity_val_steps=0)
    fitted.fit(game := gan(), small_data().train_dataloader(), loader)
    assert_equal(game.seen, [(False, part) for part in points(6).split(3)])
    assert "score" in fitted.callback_metrics
    trainer(12, hamgan.SGDA(), limit_val_batches=0).fit(alone := gan(), small_data())
    assert_equal(game.state_dict(), alone.state_dict())
    assert "score" in trainer(1).validate(game, loader)[0]
    trainer(1).validate(game, small_data())
    assert_equal(game.seen[-1][1][0], points()[:4])


@pytest.mark.parametrize("method", [hamgan.LSVRHG(), hamgan.AlternatingGDA(), hamgan.HGD()])
def test_self_log_in_losses_logs_once_a_step(method):
    class Logged(Rotation):
        def losses(self, batch):
            self.log("calls", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")
            self.log_dict({"u": self.u[0]})
            return super().losses(batch)

    fitted = trainer(7, method, path := Iterates())
    fitted.fit(Logged(), rotation_data())
    assert fitted.callback_metrics["calls"] == 7
    assert fitted.callback_metrics["u"].item() == pytest.approx(path.points[-2][0])


@pytest.mark.filterwarnings("ignore:You passed in a `val_dataloader`")  # to a plain module
def test_a_training_step_of_ones_own_is_pointed_to_backward():
    class Plain(L.LightningModule):
        def training_step(self, batch, index):
            real, _ = batch
            return real

        def configure_optimizers(self):
            return [torch.optim.SGD([p], lr=0.1) for p in self.parameters()]

    class Both(Plain, Rotation):
        pass

    class Crashing(Rotation):
        training_step = Plain.training_step

    class Idle(Rotation):
        def training_step(self, batch, index):
            return None

    for game in Plain(), Both(), Crashing(), Idle():
        game.automatic_optimization = False
        with pytest.raises(hamgan.InputError, match=r"hamgan\.backward"):
            trainer(3, hamgan.SGDA()).fit(game, rotation_data())


@pytest.mark.parametrize("method", [hamgan.Consensus(0.1, 1), hamgan.LSVRHG(0.1), hamgan.SGA(0.1)])
def test_a_player_can_be_frozen_and_thawed_in_mid_run(method):
    def freeze(trainer, game, *_):
        game.v.requires_grad_(not 3 <= trainer.global_step < 6)

    fit(
        Rotation(),
        rotation_data(),
        method,
        8,
        LambdaCallback(on_train_batch_start=freeze),
        path := Iterates(),
    )
    moves = torch.stack(path.points).diff(dim=0)
    assert moves[:, 3:].any(1).tolist() == [True] * 3 + [False] * 3 + [True] * 2


def test_the_step_beside_a_frozen_player_is_that_of_the_other_alone():
    freeze = LambdaCallback(on_train_start=lambda _, game: game.v.requires_grad_(False))
    fit(game := Rotation(), data := rotation_data(), hamgan.Consensus(0.1), 1, freeze)
    torch.testing.assert_close(game.u.detach(), 1 - 0.1 * data.draw(0).union.data[0].mean(0).sum(1))


def test_unfreezing_what_was_never_trained_is_refused():
    gan = small_gan()
    bias = gan.generator[0].bias.requires_grad_(False)
    thaw = LambdaCallback(on_train_epoch_start=lambda *_: bias.requires_grad_(True))
    with pytest.raises(hamgan.InputError, match=r"generator\.0\.bias was frozen when fit began"):
        fit(gan, small_data(), hamgan.SGDA(), 2, thaw)


def test_the_length_of_an_epoch():
    class Endless(IterableDataset):
        def __iter__(self):
            return iter(points())

    lengths = {10: small_data(), 3: small_data(steps_per_epoch=3), 100: small_data(Endless())}
    for steps, data in lengths.items():
        assert fit(small_gan(), data, hamgan.SGDA(), -1, max_epochs=1).global_step == steps


def test_workers_do_not_change_a_run_of_several_epochs(tmp_path):
    saver = ModelCheckpoint(tmp_path, "a", every_n_train_steps=10)
    fit(alone := Rotation(), rotation_data(), hamgan.SHGD(), 16, saver, enable_checkpointing=True)
    for path in None, tmp_path / "a.ckpt":
        fit(game := Rotation(), rotation_data(num_workers=1), hamgan.SHGD(), 16, ckpt_path=path)
        assert_equal(point(game), point(alone))


def test_weight_averaging_copies_networks_that_have_been_sized():
    gan = hamgan.GAN(*ARGUMENTS["shipped networks"]())
    trainer(3, WeightAveraging(), path := Iterates(), hamgan.SGDA()).fit(gan, small_data())
    torch.testing.assert_close(point(gan), torch.stack(path.points[1:]).mean(0))


def spawned(devices):
    gan = hamgan.GAN(*ARGUMENTS["shipped networks"](), ema_decay=0.9)
    options = {"strategy": "ddp_fork", "devices": 2} if devices > 1 else {}
    fit(gan, small_data(batch_size=4 // devices), hamgan.Consensus(), 3, **options)
    return hamgan.sample(gan, 5)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback device")
@pytest.mark.slow
def test_the_parent_of_spawned_processes_gets_the_trained_networks():
    subprocess.run([sys.executable, __file__], env=ENVIRONMENT, check=True, timeout=300)


if __name__ == "__main__":
    torch.testing.assert_close(spawned(2), spawned(1), rtol=1e-4, atol=1e-5)


def test_what_was_frozen_in_mid_run_stays_so_in_a_resumed_one(tmp_path):
    def run(steps, **options):
        freeze = LambdaCallback(on_train_epoch_start=lambda _, game: game.v.requires_grad_(False))
        return fit(Rotation(), rotation_data(), hamgan.LSVRHG(0.1), steps, freeze, **options)

    run(3).save_checkpoint(tmp_path / "a")
    assert_equal(
        *(point(each.lightning_module) for each in (run(6, ckpt_path=tmp_path / "a"), run(6)))
    )
