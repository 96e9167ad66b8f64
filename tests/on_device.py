"""What must hold on a GPU. The pretend device changes its process, so these get one of their own.

tests/test_accelerators.py runs them on that device, and scripts/check_device.py on a real one.
"""

import logging
import subprocess
import sys
from functools import partial, wraps

import lightning as L
import numpy as np
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import LambdaCallback
from PIL import Image
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan.support.devices import can_hold
from tests.device import DEVICE, IS_PRETEND, LACKS, WAITS, options
from tests.formulas import Formula
from tests.gans import LATENT, WIDTH, fit, flat, network, points, small_data, small_gan
from tests.helpers import (
    ENVIRONMENT,
    METHOD_CASES,
    Rotation,
    assert_equal,
    last_checkpoint,
    matrices,
    method,
    point,
    rotation_data,
    trainer,
)

slow = pytest.mark.slow
pretend_only = pytest.mark.skipif(not IS_PRETEND, reason="a stand-in")
real_only = pytest.mark.skipif(IS_PRETEND, reason="it needs real kernels")
assert_close = partial(torch.testing.assert_close, rtol=1e-3, atol=1e-4)


@pytest.fixture(autouse=True)
def _as_on_a_mac(monkeypatch):
    """The pretend device has no float64, unless a test asks for it. That is the harder case."""
    LACKS.add(torch.float64)
    can_hold.cache_clear()
    monkeypatch.setattr(logging.getLogger("hamgan"), "propagate", True)  # A command turns it off.
    torch.backends.cudnn.allow_tf32 = False  # Results are compared with the CPU's.


@pytest.fixture
def float64(_as_on_a_mac):
    LACKS.clear()
    if not can_hold(DEVICE, torch.float64):
        pytest.skip("no float64")


def fit_there(game, data, method, steps, *callbacks, **more):
    """On the device, and not on the CPU that hamgan may fall back to."""
    fitted = fit(game, data, method, steps, *callbacks, **options(), **more)
    assert method.solver.layout.device.type == DEVICE.type
    return fitted


class Noise(nn.Module):
    def forward(self, x):
        return x + torch.randn_like(x)


def noisy_gan():
    return small_gan(lambda: nn.Sequential(nn.BatchNorm1d(8), Noise()), ema_decay=0.9, r1=0.1)


class Waits(L.Callback):
    """Only the pretend device counts them."""

    def on_train_start(self, *_):
        self.found = []

    def on_train_batch_end(self, *_):
        self.found.append([*WAITS])
        WAITS.clear()

    def assert_one_in_each_step(self):
        assert {len(waits) for waits in self.found[1:]} == {int(IS_PRETEND)}, self.found


@pytest.mark.parametrize("label", METHOD_CASES)
def test_every_method_takes_the_steps_of_the_cpu_and_waits_once_in_each(label):
    fit_there(game := Rotation().float(), rotation_data(), method(label), 6, waits := Waits())
    fit(on_cpu := Rotation().float(), rotation_data(), method(label), 6)
    assert_close(point(game), point(on_cpu), rtol=1e-5, atol=1e-5)
    waits.assert_one_in_each_step()


@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.float64, marks=slow)])
def test_implicit_solves_a_game_with_constraints(dtype, request):
    if dtype == torch.float64:
        request.getfixturevalue("float64")
    sets = hamgan.projections.simplex, hamgan.projections.ball
    game = Formula(lambda p, y: (p * y + p**4).sum(), [1.0, 0], [0.0, 0], project=sets).to(dtype)
    fit_there(game, None, implicit := hamgan.Implicit(), 20, hamgan.ConvergenceMonitor())
    assert implicit.outcome.kind == "solved"
    assert point(game).tolist() == pytest.approx([0.5, 0.5, 0.5**0.5, 0.5**0.5], rel=1e-5)


@pytest.mark.parametrize("kind", [hamgan.Consensus, hamgan.AlternatingGDA])
def test_a_gan_waits_once_in_a_step_and_resumes_bit_for_bit(kind, tmp_path, caplog):
    def run(steps, *callbacks, **more):
        schedule = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.9)
        chosen = kind([0.01, 0.02], optimizer=torch.optim.Adam, scheduler=schedule)
        return fit_there(noisy_gan(), small_data(), chosen, steps, *callbacks, **more)

    whole = run(5, waits := Waits()).lightning_module
    waits.assert_one_in_each_step()
    run(2).save_checkpoint(tmp_path / "a")
    with caplog.at_level(logging.INFO, "hamgan"):
        resumed = run(5, ckpt_path=tmp_path / "a").lightning_module
    assert_equal(resumed.state_dict(), whole.state_dict())
    assert ("deterministic=True" in caplog.text) == IS_PRETEND  # A real device's tests set it.


def test_a_game_in_float64_moves_to_the_cpu_where_the_device_has_none(caplog):
    if can_hold(DEVICE, torch.float64):
        pytest.skip("it has float64")
    with caplog.at_level(logging.INFO, "hamgan"):
        fit(game := Rotation(), rotation_data(), hamgan.SHGD(), 2, **options())
    assert "Running on the CPU" in caplog.text
    fit(on_cpu := Rotation(), rotation_data(), hamgan.SHGD(), 2)
    assert_equal(point(game), point(on_cpu))
    late = hamgan.GaussianGAN(), hamgan.GaussianDataModule(n=100)  # It has no parameters yet.
    assert trainer(1, **options()).validate(*late, verbose=False)[0]["hamiltonian/value"] > 0


def test_monitors_repeat_and_leave_the_devices_generator_alone():
    def run(every):
        draws = []
        draw = LambdaCallback(
            on_train_batch_end=lambda *_: draws.append(torch.rand(2, device=DEVICE).cpu())
        )
        monitors = hamgan.QualityMonitor(every, 32), hamgan.ConvergenceMonitor(every)
        gan = noisy_gan()
        torch.manual_seed(every)
        fitted = fit_there(gan, small_data(), hamgan.Consensus(), 3, draw, *monitors)
        torch.manual_seed(every)
        assert_equal(draws, [torch.rand(2, device=DEVICE).cpu() for _ in draws])
        return {key: value.item() for key, value in fitted.callback_metrics.items()}

    assert run(1) == run(2)


def test_validation_and_diagnostics_equal_the_cpus():
    def measured(**more):
        monitors = hamgan.DiagnosticsMonitor(every=1), hamgan.QualityMonitor(count=32)
        (found,) = trainer(1, *monitors, **more).validate(small_gan(), small_data())
        return found

    assert measured(**options()) == pytest.approx(measured(), rel=1e-2, abs=1e-4, nan_ok=True)


def test_samples_repeat_and_leave_the_devices_generator_alone():
    fit_there(gan := noisy_gan(), small_data(), hamgan.Consensus(), 1)
    first = hamgan.sample(gan.to(DEVICE), 4, seed=1)
    torch.manual_seed(5)
    wanted = torch.rand(2, device=DEVICE).cpu()
    torch.manual_seed(5)
    assert_equal(hamgan.sample(gan, 4, seed=1), first)
    assert_equal(torch.rand(2, device=DEVICE).cpu(), wanted)


def test_samples_and_their_scores_equal_the_cpus():
    def measured(device):
        scores = hamgan.evaluate(gan.to(device), count=16, source=points(), device=str(device))
        return hamgan.sample(gan, 4, seed=1), scores["frechet"]

    fit(gan := small_gan(), small_data(), hamgan.Consensus(), 1)
    assert_close(measured(DEVICE), measured("cpu"))


@slow
def test_adaptive_augmentation_adds_no_wait():
    torch.manual_seed(0)
    generator = nn.Sequential(network(LATENT, 64), nn.Unflatten(1, (1, 8, 8)))
    discriminator = nn.Sequential(nn.Flatten(), network(64, 1))
    gan = hamgan.GAN(generator, discriminator, augment_probability="adaptive")
    data = small_data(torch.rand(8, 1, 8, 8))
    fit_there(gan, data, hamgan.AlternatingGDA(), 5, waits := Waits())
    waits.assert_one_in_each_step()


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=slow)])
def test_data_may_be_on_the_device_already(workers):
    dataset = TensorDataset(matrices().float().to(DEVICE))
    data = hamgan.FiniteSumDataModule(dataset, seed=0, num_workers=workers)
    fit_there(game := Rotation().float(), data, method("LSVRHG"), 3, hamgan.ConvergenceMonitor())
    fit(on_cpu := Rotation().float(), rotation_data(), method("LSVRHG"), 3)
    assert_close(point(game), point(on_cpu))
    for source in points().to(DEVICE), TensorDataset(points().to(DEVICE)):
        assert_equal(small_data(source).draw(0).joined.data, small_data().draw(0).joined.data)


def test_a_datasets_noise_on_the_device_follows_the_seed():
    class Augmented(TensorDataset):
        def __getitem__(self, k):
            return (self.tensors[0][k] + torch.randn(3, 3, device=DEVICE),)

    def run(global_seed):
        torch.manual_seed(global_seed)
        data = hamgan.FiniteSumDataModule(Augmented(matrices().float().to(DEVICE)), seed=0)
        return point(fit_there(Rotation().float(), data, hamgan.SGDA(), 2).lightning_module)

    assert_equal(run(1), run(2))


class Recurrent(nn.GRU):
    def __init__(self):
        super().__init__(1, 3, batch_first=True)

    def forward(self, x):
        return super().forward(x[..., None])[0].sum((1, 2))


@pretend_only
def test_an_rnn_may_move_its_weights_in_place_as_cudnn_does():
    class Flattening(Recurrent):
        def flatten_parameters(self):
            torch.autograd.graph.increment_version([w for w in self._flat_weights if not w.is_cpu])

        def forward(self, x):  # The pretend device has no kernel for a GRU.
            self._update_flat_weights()
            return (x[..., None] * self.weight_ih_l0[:, 0]).tanh().sum((1, 2))

    def run(fit):
        torch.manual_seed(0)
        gan = hamgan.GAN(network(LATENT, WIDTH), Flattening())
        return flat(fit(gan, small_data(), hamgan.Extragradient(0.1), 2).lightning_module)

    assert_close(run(fit_there), run(fit))


class Attention(nn.Module):
    def forward(self, x):
        return nn.functional.scaled_dot_product_attention(*[x.view(-1, 1, 1, 8)] * 3).flatten(1)


CRITICS = {
    "gru": Recurrent,
    "attention": lambda: network(WIDTH, 1, Attention()),
    "layer_norm": lambda: network(WIDTH, 1, nn.LayerNorm(8)),
}


@real_only
@pytest.mark.parametrize("critic", CRITICS)
@pytest.mark.parametrize("r1", [0, 1])
@pytest.mark.parametrize("kind", [hamgan.Consensus, hamgan.Extragradient])
def test_fused_kernels_give_the_cpus_steps(kind, r1, critic):
    def run(fit):
        torch.manual_seed(0)
        gan = hamgan.GAN(network(LATENT, WIDTH), CRITICS[critic](), r1=r1)
        return flat(fit(gan, small_data(), kind(0.05), 3).lightning_module)

    assert_close(run(fit_there), run(fit))


@real_only
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_precision_and_compiling_change_only_the_rounding(precision, compile):
    chosen = hamgan.Consensus(0.1, compile=compile)
    fit_there(gan := small_gan(r1=0.1), small_data(), chosen, 5, precision=precision)
    fit(exact := small_gan(r1=0.1), small_data(), hamgan.Consensus(0.1), 5)
    assert (flat(gan) - flat(exact)).norm() < 0.05 * (flat(exact) - flat(small_gan())).norm()
    assert chosen.solver.directions.eager != compile, "it fell back to eager steps"


@pretend_only
def test_every_collective_gets_what_nccl_takes(float64, monkeypatch):
    """As the first of two processes, whose partner sends the same."""
    calls = set()

    def given(name, tensor, *_, **__):
        assert tensor.device == DEVICE and tensor.is_contiguous(), name
        calls.add(name)
        return tensor

    def all_gather(parts, tensor, *_, **__):
        for part in parts:
            part.copy_(given("all_gather", tensor))

    def of_two(*callbacks):
        strategy = (chosen := options())["strategy"]
        strategy.is_distributed, strategy.world_size = True, 2
        strategy.reduce = partial(given, "reduce")
        strategy.distributed_sampler_kwargs = {"num_replicas": 2, "rank": 0}
        return trainer(1, *callbacks, hamgan.QualityMonitor(count=32), **chosen)

    for name in "all_reduce", "broadcast":
        monkeypatch.setattr(dist, name, partial(given, name))
    monkeypatch.setattr(dist, "all_gather", all_gather)
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_world_size", lambda *_: 2)
    monkeypatch.setattr(dist, "get_rank", lambda *_: 0)
    monkeypatch.setattr(dist, "get_backend", lambda *_: "nccl")
    monkeypatch.setattr(dist, "barrier", lambda **_: None)
    of_two(hamgan.Consensus()).fit(noisy_gan(), small_data())
    of_two(hamgan.DiagnosticsMonitor(every=1)).validate(small_gan(), small_data(), verbose=False)
    of_two(hamgan.ConvergenceMonitor(every=0)).validate(small_gan(), small_data("ring"))
    u, v = (torch.ones(2, device=DEVICE, requires_grad=True) for _ in range(2))
    hamgan.backward([u @ v, -u @ v], [[u], [v]])
    assert calls >= {"all_reduce", "broadcast", "reduce"}


def images(folder, count=8):
    folder.mkdir(parents=True)
    for k, pixels in enumerate(np.random.default_rng(0).integers(256, size=(count, 16, 16, 3))):
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{k}.png")


SMALL_IMAGES = "--data.image_size 16 --data.batch_size 4 --quality.count 16"
RUNS = {
    "ring": "--quality.count 32 --data.num_workers 1",
    "digits": "--quality.count 32",
    "images": f"--data.source pairs/input {SMALL_IMAGES}",
    "pairs": f"--data.source pairs {SMALL_IMAGES}",
    "table": "--data.source table.csv --quality.count 32",
}


@slow
@pytest.mark.filterwarnings("ignore::hamgan.HamganWarning")
@pytest.mark.parametrize("config", RUNS)
def test_the_commands_run_a_shipped_config(config, command, tmp_path, monkeypatch):
    images(tmp_path / "pairs" / "input"), images(tmp_path / "pairs" / "target")
    rows = "".join(f"{x:.3f},{y:.3f},{'ab'[x > 0]}\n" for x, y in points(200).tolist())
    (tmp_path / "table.csv").write_text(f"x,y,kind\n{rows}")
    made, make = [], L.Trainer.__init__

    @wraps(make)
    def on_the_device(self, **given):
        make(self, **given | options())
        made.append(self)

    monkeypatch.setattr(L.Trainer, "__init__", on_the_device)
    last = f"--ckpt_path runs/{config}/version_0/checkpoints/last.ckpt"
    for line in (
        f"fit --config {config} {RUNS[config]} --trainer.max_steps 2",
        f"fit {last} --trainer.max_steps 3",
        f"validate {last}",
        f"check --config {config} {RUNS[config]} --trainer.max_steps 2",
    ):
        done = command(line)
        assert done.code == 0, done.err
    assert {each.strategy.root_device.type for each in made} == {DEVICE.type}


@slow
@real_only
def test_two_processes_take_the_steps_of_one_and_validate(tmp_path):
    if sys.platform != "linux" or (DEVICE.type != "cpu" and torch.cuda.device_count() < 2):
        pytest.skip("it needs Linux, and two GPUs")

    def run(line, devices):
        line += f" --trainer.accelerator {DEVICE.type} --trainer.devices {devices}"
        words = [sys.executable, "-m", "hamgan", *line.split()]
        done = subprocess.run(
            words, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, timeout=900
        )
        assert done.returncode == 0, done.stderr.decode()[-300:]

    short = "fit --config wgan --trainer.max_steps 3"
    run(f"{short} --data.batch_size 8", devices=1)
    run(f"{short} --data.batch_size 4", devices=2)
    one, two = (last_checkpoint(tmp_path / "runs" / "wgan" / f"version_{k}") for k in (0, 1))
    assert_close(two["state_dict"], one["state_dict"], check_device=False)
    run("validate --ckpt_path runs/wgan/version_1/checkpoints/last.ckpt", devices=2)


@pretend_only
def test_the_pretend_device_refuses_what_a_real_one_would():
    with pytest.raises(RuntimeError, match="mixes"):
        torch.ones(2, device=DEVICE) + torch.ones(2)
    with pytest.raises(TypeError, match="does not have"):
        torch.ones(2, device=DEVICE).to("cpu", torch.float64)
    WAITS.clear()
    torch.ones(2).to(DEVICE).sum().item()
    assert len(WAITS) == 2
