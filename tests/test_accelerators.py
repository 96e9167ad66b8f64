"""What matters on a GPU, as far as it can be seen without one."""

import logging
import subprocess
import sys
from pathlib import Path

import lightning
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.accelerators import MPSAccelerator
from torch import nn

import hamgan
from hamgan.core.second_derivatives import operations, twice_differentiable
from hamgan.support.randomness import seeded
from tests.gans import LATENT, WIDTH, fit, flat, network, small_data, small_gan
from tests.helpers import Rotation, assert_equal, rotation_data, trainer

cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul


@pytest.mark.parametrize("cases", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_on_a_pretend_device(cases):
    path = Path(__file__).with_name("on_device.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-m", cases, path], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.skipif(torch.mps.is_available(), reason="this machine has a real one")
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_default_trainer_leaves_an_mps_that_does_not_work(precision, monkeypatch, caplog):
    def run(accelerator):
        options = {"accelerator": accelerator, "precision": precision}
        return fit(small_gan(), small_data(), hamgan.Consensus(), 2, **options).lightning_module

    wanted = flat(run("cpu"))
    for kind in MPSAccelerator, lightning.fabric.accelerators.MPSAccelerator:
        monkeypatch.setattr(kind, "is_available", staticmethod(lambda: True))
    assert trainer(1, accelerator="auto").strategy.root_device.type == "mps"
    monkeypatch.setattr(logging.getLogger("hamgan"), "propagate", True)  # A command turns it off,
    monkeypatch.setattr(logging.getLogger("hamgan"), "handlers", [])  # and leaves a handler.
    with caplog.at_level(logging.INFO, "hamgan"):
        assert_equal(flat(gan := run("auto")), wanted)
    assert caplog.text.count("Running on the CPU") == 1
    assert trainer(1, accelerator="auto").predict(gan, small_data())[0].shape == (40, WIDTH)


@pytest.mark.parametrize(("device", "index"), [("cuda:0", 0), ("cuda:2", 2), ("cuda", 1)])
def test_only_the_gpu_in_use_is_seeded_and_it_is_put_back(device, index, monkeypatch):
    """torch.cuda's own functions run, on three generators of the CPU. The current GPU is 1."""
    generators = tuple(torch.Generator().manual_seed(10 + k) for k in range(3))
    monkeypatch.setattr(torch.cuda, "default_generators", generators)
    monkeypatch.setattr(torch.cuda, "_initialized", True)
    monkeypatch.setattr(torch.cuda.random, "current_device", lambda: 1)
    with seeded(5, torch.device(device)):
        assert [g.initial_seed() for g in generators] == [
            5 if k == index else 10 + k for k in range(3)
        ]
    assert [g.initial_seed() for g in generators] == [10, 11, 12]


@pytest.fixture
def cudnn_kernels():
    """Kernels for the CPU that compute nothing of use. Their autograd nodes are torch's own."""

    def forward(input, weights, stride, buffer, start, *_):
        return input.clone(), start.clone(), *(torch.zeros(0) for _ in range(3))

    def backward(input, weights, stride, buffer, start, *_):
        zeros = [torch.zeros_like(each) for each in (input, start, start, *weights)]
        return *zeros[:3], zeros[3:]

    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl("_cudnn_rnn", forward, "CPU")
        library.impl("_cudnn_rnn_backward", backward, "CPU")
        yield


class AsOnCuda(nn.RNN):
    def forward(self, x):
        self.used_cudnn, steps = cudnn.enabled, x[..., None]
        if not cudnn.enabled:
            return super().forward(steps)[0].sum(1)
        self._update_flat_weights()
        state = None, x.new_zeros(1, len(x), 1), None
        settings = 1, 1, 0, 1, True, 0.0, True, False, [], None
        return torch._cudnn_rnn(steps, self._flat_weights, 4, *state, *settings)[0].sum(1)


@pytest.mark.parametrize(
    ("kind", "options", "keeps_cudnn"),
    [
        (hamgan.AlternatingGDA, {}, True),
        (hamgan.AlternatingGDA, {"r1": 1}, False),
        (hamgan.AlternatingGDA, {"r1": 1, "r1_every": 2}, False),
        (hamgan.Extragradient, {"loss": "wasserstein", "gradient_penalty": 1}, False),
        (hamgan.Consensus, {}, False),
    ],
)
def test_cudnns_rnns_are_kept_unless_differentiated_twice(
    kind, options, keeps_cudnn, cudnn_kernels, monkeypatch
):
    def run():
        torch.manual_seed(0)
        gan = hamgan.GAN(network(LATENT, WIDTH), AsOnCuda(1, 1, batch_first=True), **options)
        return fit(gan, small_data(), kind(checks="off"), 2).lightning_module

    assert (gan := run()).discriminator.used_cudnn == keeps_cudnn
    monkeypatch.setattr(cudnn, "enabled", False)
    assert torch.equal(flat(gan), flat(run())) != keeps_cudnn


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = True


@pytest.mark.parametrize(
    ("method", "inside"),
    [
        (hamgan.LSVRHG(), ("ieee", "ieee", False)),
        (hamgan.Lookahead(hamgan.SVRE()), ("ieee", "ieee", False)),
        (hamgan.Consensus(), ("tf32", "tf32", True)),
    ],
)
def test_variance_reduction_alone_turns_tf32_off(method, inside, tf32):
    def settings():
        return cudnn.conv.fp32_precision, matmul.fp32_precision, cudnn.allow_tf32

    class Looking(Rotation):
        def losses(self, batch):
            self.seen = settings()
            return super().losses(batch)

    fit(game := Looking().float(), rotation_data(), method, 2)
    assert game.seen == inside
    assert settings() == ("tf32", "tf32", True)


def test_cudnn_is_turned_off_whichever_way_its_precision_was_set(tf32):
    cudnn.conv.fp32_precision = "ieee"
    with twice_differentiable():
        assert not cudnn.enabled
    assert cudnn.enabled
    fit(Rotation().float(), rotation_data(), hamgan.LSVRHG(), 1)
    assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("ieee", "tf32")


@pytest.mark.parametrize("place", ["forward", "second backward"])
def test_too_little_memory_is_called_that(place):
    def fail(*_):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    class Greedy(torch.autograd.Function):
        forward = staticmethod(
            lambda ctx, x, depth: fail() if depth < 0 else setattr(ctx, "depth", depth) or x * 1
        )
        backward = staticmethod(lambda ctx, g: (Greedy.apply(g, ctx.depth - 1), None))

    class Game(Rotation):
        def losses(self, batch):
            g = (Greedy.apply(self.u, -1 if place == "forward" else 1) * self.v).sum()
            return g, -g

    with pytest.raises(hamgan.InputError, match=r"Out of memory.*micro_batch_size"):
        fit(Game(), rotation_data(), hamgan.Consensus(), 1)


class Attention(nn.Module):
    def forward(self, x):
        out = F.scaled_dot_product_attention(*[x.view(-1, 1, 2, 4)] * 3)
        self.fused = any("ScaledDotProduct" in name for name in operations([out]))
        return out.flatten(1)


@pytest.mark.parametrize(
    ("kind", "r1", "fused"),
    [(hamgan.AlternatingGDA, 0, True), (hamgan.AlternatingGDA, 1, False), (hamgan.SHGD, 0, False)],
)
def test_fused_attention_is_kept_where_no_second_derivative_is_needed(kind, r1, fused):
    fit(gan := small_gan(Attention, r1=r1), small_data(), kind(), 2)
    assert gan.discriminator[1].fused == fused
