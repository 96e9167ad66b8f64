"""What matters on a GPU, as far as it can be seen without one."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import hamgan
from hamgan.core.second_derivatives import operations, twice_differentiable
from tests.gans import fit, small_data, small_gan
from tests.helpers import Rotation, rotation_data

cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul


@pytest.mark.parametrize("cases", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_on_a_pretend_device(cases):
    path = Path(__file__).with_name("on_pretend_device.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-m", cases, path], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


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
