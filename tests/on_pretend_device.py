"""Run by tests/test_accelerators.py, in a process of its own."""

from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

import hamgan
from tests import pretend_device
from tests.formulas import Formula
from tests.gans import fit, small_data, small_gan
from tests.helpers import (
    METHOD_CASES,
    Rotation,
    assert_equal,
    method,
    point,
    rotation_data,
    trainer,
)
from tests.pretend_device import DEVICE, WAITS, options


class Noise(nn.Module):
    def forward(self, x):
        return x + torch.randn_like(x)


def noisy_gan():
    return small_gan(lambda: nn.Sequential(nn.BatchNorm1d(8), Noise()), ema_decay=0.9, r1=0.1)


def waits_of_each_step():
    found = []
    return found, LambdaCallback(
        on_train_batch_end=lambda *_: (found.append([*WAITS]), WAITS.clear()),
    )


@pytest.mark.parametrize("label", METHOD_CASES)
def test_every_method_takes_the_steps_of_the_cpu_and_waits_once_in_each(label):
    found, counter = waits_of_each_step()
    fit(game := Rotation(), rotation_data(), method(label), 6, counter, **options())
    fit(on_cpu := Rotation(), rotation_data(), method(label), 6)
    torch.testing.assert_close(point(game), point(on_cpu))
    assert [len(waits) for waits in found[1:]] == [1] * 5, found


def test_implicit_solves_a_game_with_constraints():
    sets = hamgan.projections.simplex, hamgan.projections.ball
    game = Formula(lambda p, y: (p * y + p**4).sum(), [1.0, 0], [0.0, 0], project=sets)
    fit(game, None, implicit := hamgan.Implicit(), 20, **options())
    assert implicit.outcome.kind == "solved"
    assert point(game).tolist() == pytest.approx([0.5, 0.5, 0.5**0.5, 0.5**0.5])


@pytest.mark.parametrize("kind", [hamgan.Consensus, hamgan.AlternatingGDA])
def test_a_gan_waits_once_in_a_step_and_resumes_bit_for_bit(kind, tmp_path):
    def run(steps, *callbacks, **more):
        schedule = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.9)
        chosen = kind([0.01, 0.02], optimizer=torch.optim.Adam, scheduler=schedule)
        return fit(noisy_gan(), small_data(), chosen, steps, *callbacks, **options(), **more)

    found, counter = waits_of_each_step()
    whole = run(5, counter).lightning_module
    assert [len(waits) for waits in found[1:]] == [1] * 4, found
    run(2).save_checkpoint(tmp_path / "a")
    assert_equal(run(5, ckpt_path=tmp_path / "a").lightning_module.state_dict(), whole.state_dict())


def test_monitors_repeat_and_leave_the_devices_generator_alone():
    def run(every):
        draws = []
        draw = LambdaCallback(
            on_train_batch_end=lambda *_: draws.append(torch.rand(2, device=DEVICE).cpu())
        )
        monitors = hamgan.QualityMonitor(every, 32), hamgan.ConvergenceMonitor(every)
        gan = noisy_gan()
        torch.manual_seed(every)
        fitted = fit(gan, small_data(), hamgan.Consensus(), 3, draw, *monitors, **options())
        torch.manual_seed(every)
        assert_equal(draws, [torch.rand(2, device=DEVICE).cpu() for _ in draws])
        return {key: value.item() for key, value in fitted.callback_metrics.items()}

    assert run(1) == run(2)


def test_validation_and_diagnostics_equal_the_cpus():
    def measured(**more):
        monitors = hamgan.DiagnosticsMonitor(every=1), hamgan.QualityMonitor(count=32)
        (found,) = trainer(1, *monitors, **more).validate(small_gan().double(), small_data())
        return found

    assert measured(**options()) == pytest.approx(measured(), rel=1e-6, nan_ok=True)


def test_samples_repeat():
    fit(gan := noisy_gan(), small_data(), hamgan.Consensus(), 1, **options())
    first = hamgan.sample(gan.to(DEVICE), 4, seed=1)
    state = pretend_device.GENERATOR.manual_seed(5).get_state()
    assert_equal(hamgan.sample(gan, 4, seed=1), first)
    assert_equal(pretend_device.GENERATOR.get_state(), state)


def test_the_device_refuses_what_cuda_would():
    with pytest.raises(RuntimeError, match="mixes"):
        torch.ones(2, device=DEVICE) + torch.ones(2)
    WAITS.clear()
    torch.ones(2).to(DEVICE).sum().item()
    assert len(WAITS) == 2
