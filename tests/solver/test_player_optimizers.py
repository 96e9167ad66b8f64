import csv
from functools import partial

import pytest
import torch
import yaml
from torch.optim import SGD, Adam, RMSprop
from torch.optim.lr_scheduler import StepLR

import hamgan
from tests.helpers import (
    Rotation,
    assert_equal,
    fit,
    last_checkpoint,
    point,
    rotation_data,
    summary,
)

BOTH = [partial(Adam, betas=(0.5, 0.9)), partial(SGD, momentum=0.5)]
HALVING = partial(StepLR, step_size=2, gamma=0.5)


@pytest.mark.parametrize("kind", [hamgan.SGDA, hamgan.AlternatingGDA])
def test_each_player_is_moved_by_its_own_optimiser(kind):
    method = kind([0.1, 0.2], optimizer=BOTH, scheduler=HALVING)
    trainer = fit(game := Rotation(), data := rotation_data(), method, 5)
    plain = Rotation()
    optimizers = [BOTH[0]([plain.u], lr=0.1), BOTH[1]([plain.v], lr=0.2)]
    schedulers = [*map(HALVING, optimizers)]
    for step in range(5):
        draw = data.draw(step)
        for turn, players in enumerate([[0, 1]] if kind is hamgan.SGDA else [[1], [0]]):
            losses = plain.losses(draw.batch(turn).data)
            for k in players:
                own = plain.players()[k]
                (own[0].grad,) = torch.autograd.grad(losses[k], own, retain_graph=True)
            for k in players:
                optimizers[k].step()
        for scheduler in schedulers:
            scheduler.step()
    torch.testing.assert_close(point(game), point(plain), rtol=1e-12, atol=0)
    assert trainer.global_step == 5
    assert trainer.optimizers[0].state[game.u]["step"] == 5


def test_it_resumes_bit_for_bit_and_takes_a_new_step_size(tmp_path):
    def run(steps, lr=0.1, **options):
        method = hamgan.Lookahead(hamgan.Consensus(lr, 1, optimizer=BOTH, scheduler=HALVING))
        return fit(Rotation(), rotation_data(), method, steps, **options)

    run(3).save_checkpoint(path := tmp_path / "three.ckpt")
    assert_equal(point(run(7, ckpt_path=path).lightning_module), point(run(7).lightning_module))
    inner = run(4, [0.1, 0.4], ckpt_path=path).optimizers[0].optimizers
    assert [each.param_groups[0]["lr"] for each in inner] == pytest.approx([0.025, 0.1])


def test_a_config_names_them(command, tmp_path):
    both = [{"class_path": "torch.optim.Adam", "init_args": {"betas": [0.5, 0.9]}}, "RMSprop"]
    method = {"class_path": "SGDA", "init_args": {"lr": [0.01, 0.02], "optimizer": both}}
    (tmp_path / "two.yaml").write_text(yaml.safe_dump({"method": method}))
    for words in "--config bilinear --config two.yaml", "--ckpt_path {}/checkpoints/last.ckpt":
        steps = 4 if "ckpt" in words else 2
        result = command(
            f"fit {words.format('runs/bilinear/version_0')} --trainer.max_steps {steps}"
        )
        assert result.code == 0, result.err
    first, second = last_checkpoint("runs/bilinear/version_0")["optimizer_states"][0]["players"]
    assert list(first["param_groups"][0]["betas"]) == [0.5, 0.9]
    assert (second["param_groups"][0]["lr"], second["state"][0]["step"]) == (0.02, 4)
    assert "square_avg" in second["state"][0]


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        ([Adam], "1 entries for 2 players"),
        ([Adam, "sgd"], "classes or functions"),
        ([Adam, partial(RMSprop, lr=0.5)], "RMSprop was given lr=0.5"),
    ],
)
def test_a_wrong_list_is_named(optimizer, message):
    with pytest.raises(hamgan.InputError, match=message):
        fit(Rotation(), rotation_data(), hamgan.SGDA(0.1, optimizer=optimizer), 1)


def test_the_command_line_and_a_comparison_take_a_list(command, tmp_path):
    line = "fit --config bilinear --method SGDA --method.compile false --trainer.max_steps 3"
    assert command(f"{line} --method.optimizer [Adam,SGD]").code == 0
    wanted = summary("runs/bilinear/version_0")["metrics"]["hamiltonian/value"]
    arguments = {"lr": last_checkpoint("runs/bilinear/version_0")["hamgan"]["run"]["lr"]}
    method = {"class_path": "SGDA", "init_args": arguments | {"optimizer": [["Adam", "SGD"]]}}
    config = {"base": "bilinear", "steps": 3, "seeds": 1, "methods": {"both": method}}
    (tmp_path / "both.yaml").write_text(yaml.safe_dump(config))
    assert command("compare --config both.yaml --workers 1").code == 0
    *_, last = csv.DictReader((tmp_path / "results/both/results.csv").read_text().splitlines())
    assert float(last["hamiltonian/value"]) == pytest.approx(wanted, rel=1e-9)
