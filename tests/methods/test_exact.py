"""Values computed from explicit Jacobians, by an independent implementation."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import hamgan
from hamgan.data.sampling import Block, Sampling
from hamgan.methods.estimators import biased, unbiased
from hamgan.solver.rule import Rule
from tests.helpers import fit, method, point

EXACT = json.loads((Path(__file__).parents[1] / "reference" / "exact.json").read_text())
GAMES = list(EXACT["games"])
METHODS = list(EXACT["games"]["bilinear"]["after_four_steps"])
LOSSES = {"wgan": "wasserstein", "satgan": "saturating", "nsgan": "nonsaturating"}


class Scripted(Sampling):
    def __init__(self, pairs):
        self.script = np.array(pairs * 2)[:, None]

    def block(self, seed, number, batches, batch_size):
        coins = np.full((8, 4), 0.99)
        coins[EXACT["refresh_on_steps"], 0] = 0
        return Block(self.script[:, :, :batches], None, coins, np.zeros(8, dtype=int))


def build(name, **options):
    case = EXACT["games"][name]
    given = case["data"]
    if name in LOSSES:
        game = hamgan.GaussianGAN(LOSSES[name], start=case["x0"])
        data = hamgan.GaussianDataModule(n=6, batch_size=2, **options)
        data.tensors = tuple(torch.tensor(given[k], dtype=torch.float64) for k in "yz")
    else:
        kind = hamgan.Bilinear if name == "bilinear" else hamgan.SufficientlyBilinear
        game = kind(start=case["x0"])
        data = hamgan.BilinearDataModule(arrays={k: given[k] for k in "Abc"}, **options)
    data._sampling = Scripted(case["pairs"])
    game.adapt(data)
    return game, data


def assert_exact(found, wanted):
    np.testing.assert_allclose(np.asarray(found), wanted, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize(
    "options", [{}, {"chunk_size": 1}, {"chunk_size": 3, "micro_batch_size": 1}]
)
def test_values_at_the_start(name, options):
    game, data = build(name, **options)
    field, x, wanted = hamgan.Field(game, data), point(game), EXACT["games"][name]["at_x0"]
    xi, gradient = field.full_gradient(x)
    assert_exact(xi, wanted["xi"])
    assert_exact(field.full_xi(x), wanted["xi"])
    assert_exact(gradient, wanted["grad_H"])
    assert_exact(hamgan.metrics.Hamiltonian().of(field.survey(x)[0]), wanted["H"])
    assert_exact(unbiased(field, x, data.draw(0))[1], wanted["grad_H_first_pair"])
    assert_exact(biased(field, x, data.draw(0))[1], wanted["grad_H_first_pair_biased"])


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("label", METHODS)
def test_the_rule_alone(name, label):
    game, data = build(name)
    chosen = method(label)
    chosen.prepare(data)
    rule, field, x = Rule(chosen), hamgan.Field(game, data), point(game)
    state, lr = rule.start(field, x), torch.tensor(EXACT["lr"], dtype=torch.float64)
    for step in range(4):
        draw = data.draw(step)
        d, state = rule.direction(field, x, state, draw, lr)
        before, x = x, x - lr * d
        for event in rule.events:
            if event.when(step, draw.coins):
                x, state = rule.follow(event, field, before, x, state)
    assert_exact(x, EXACT["games"][name]["after_four_steps"][label])


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("label", METHODS)
def test_through_the_trainer(name, label):
    game, data = build(name)
    assert fit(game, data, method(label), 4).global_step == 4
    assert_exact(point(game), EXACT["games"][name]["after_four_steps"][label])


@pytest.mark.parametrize("label", METHODS)
def test_compiled(label, request):
    if label not in ("SHGD", "LSVRHG"):
        request.getfixturevalue("traced_only")
    name = {"SGDA": "nsgan", "HGD": "sufficiently_bilinear", "SHGD": "wgan"}.get(label, "bilinear")
    (game, data), compiled, eager = build(name), method(label, compile=True), method(label)
    fit(game, data, compiled, 4)
    assert not compiled.solver.directions.eager
    assert_exact(point(game), EXACT["games"][name]["after_four_steps"][label])
    fit(*build(name), eager, 4)
    assert compiled.solver.cost == eager.solver.cost


def test_compiled_runs_resume_bit_for_bit(tmp_path):
    def run(steps, **options):
        game, data = build("bilinear")
        return fit(game, data, method("LSVRHG", compile=True), steps, **options), point(game)

    run(2)[0].save_checkpoint(tmp_path / "half.ckpt")
    assert torch.equal(run(4, ckpt_path=tmp_path / "half.ckpt")[1], run(4)[1])


@pytest.mark.parametrize(
    ("label", "cost"),
    [
        ("SGDA", 4 * 2),
        ("HGD", 4 * 12),
        ("SHGD", 4 * 4),
        ("SHGD biased", 4 * 4),
        ("Consensus biased", 4 * 4),
        ("Consensus unbiased", 4 * 4),
        ("LSVRHG", 4 * 8 + 2 * 12),
        ("VRConsensus", 4 * 8 + 2 * 12),
        ("SVRE", 4 * 8 + 2 * 6),
    ],
)
def test_cost_of_four_steps_with_a_start_and_a_refresh(label, cost):
    assert fit(*build("wgan"), method(label), 4).callback_metrics["cost/gradients"] == cost
