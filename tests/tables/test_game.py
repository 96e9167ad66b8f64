import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import hamgan
from hamgan.support.errors import HamganWarning
from hamgan.tables.fidelity import Fidelity
from tests.example_tables import orders, small_game, train
from tests.tables.makers import maker_of

pytestmark = pytest.mark.filterwarnings("ignore:The generator has collapsed")


def test_training_learns_a_dependence():
    game = train(orders()[["city", "net"]], steps=300, batch_size=32)
    made = hamgan.sample_table(game, 2000)
    means = made.groupby(made.city == "Lyon").net.mean()
    assert means[True] - means[False] == pytest.approx(40, abs=10)
    assert game.finish.fault == ""


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (lambda: hamgan.AlternatingGDA(lr=1e-3), {}),
        (lambda: hamgan.Extragradient(lr=1e-3), {}),
        (lambda: hamgan.LSVRHG(lr=1e-3), {"latents": "fixed"}),
    ],
)
def test_other_methods_train_it(method, options):
    frame = orders(40)[["city", "net"]]
    first, later = (train(frame, n, small_game(r1=0.1), method(), **options) for n in (1, 2))
    for before, after in zip(first.players(), later.players(), strict=True):
        assert not torch.equal(next(before), next(after))


def test_resuming_is_exact_and_the_checkpoint_needs_no_data(tmp_path):
    frame, path = orders(60), tmp_path / "half.ckpt"
    whole = train(frame, 6)
    train(frame, 3).trainer.save_checkpoint(path)
    resumed = train(frame, 6, ckpt_path=path)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    with pytest.raises(hamgan.InputError, match="other data"):
        train(frame.assign(age=frame.age + 1), 6, ckpt_path=path)

    resumed.trainer.save_checkpoint(path)
    assert b"secret" not in path.read_bytes()
    networks = {
        "generator": hamgan.MLPGenerator([32]),
        "discriminator": hamgan.MLPDiscriminator([32]),
    }
    for model in path, hamgan.TableGAN.load_from_checkpoint(path, weights_only=True, **networks):
        pd.testing.assert_frame_equal(hamgan.sample_table(model), hamgan.sample_table(whole))


def test_a_collapse_is_noticed_and_said(caplog):
    frame = orders()[["city", "net", "age", "member"]]
    table = hamgan.TableDataModule(frame).table
    options = sum(table.schema.sizes)
    line = maker_of(table, lambda z: (z[:, [0, 0]], 50 * z[:, :1] * torch.linspace(-1, 1, options)))
    assert "collapsed" in Fidelity.of(line, table).collapse()
    with pytest.warns(HamganWarning, match="yet to learn"):
        game = train(frame[["city"]].assign(twin=frame.city), 1, relations=False)
    hamgan.sample_table(game)
    assert "yet to learn" in caplog.text


def test_training_rows_that_come_again_are_left_out():
    frame = pd.DataFrame(np.random.default_rng(0).integers(8, size=(60, 4))).drop_duplicates()
    real = set(map(tuple, frame.to_numpy()))
    made = hamgan.sample_table(game := train(frame), 3000)
    assert game.finish.copies and not real & set(map(tuple, made.to_numpy()))


def test_networks_of_a_fixed_size_get_plain_numbers():
    numbers = orders()[["net", "tip"]]
    game = train(numbers, game=hamgan.TableGAN(nn.Linear(16, 2), nn.Linear(2, 1)))
    assert game.schema is None and game.spec == hamgan.GANDataModule(numbers).spec
    with pytest.raises(hamgan.InputError, match="must give 5 numbers"):
        train(orders()[["city", "net"]], game=hamgan.TableGAN(nn.Linear(32, 2), nn.Linear(2, 1)))
    with pytest.raises(hamgan.InputError, match="Use TableGAN"):
        train(orders(), game=hamgan.GAN(hamgan.MLPGenerator(), hamgan.MLPDiscriminator()))


def test_making_rows_leaves_each_layer_in_its_own_mode():
    game = train(orders(40)[["city", "net"]], 1, small_game(ema_decay=None))
    game.generator.train().body.eval()
    before = [module.training for module in game.modules()]
    hamgan.sample_table(game, 5)
    assert [module.training for module in game.modules()] == before
