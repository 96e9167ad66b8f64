"""The C++ loops against torch, which they never call."""

import math

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn import functional as F

from hamgan.compare.engine.native.loop import NativeLoop
from hamgan.compare.engine.native.program import Unsupported


def traced(function, *inputs):
    return make_fx(lambda *given: list(function(*given)))(*inputs)


def random(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def pointwise(a, b, rows):
    return [
        *(a + b, torch.sub(a, b, alpha=3), 2 - a, a * b, a / b, -a, b.reciprocal(), a.sign()),
        *(a.minimum(b), a.maximum(b), a.relu(), a.sigmoid(), a.exp(), a.sin(), a.cos(), a.tanh()),
        *(a.abs().log(), a.abs().log1p(), a.abs().sqrt(), a**2, a.abs() ** 0.5, a**-1),
        *(a.clamp(-0.3, 0.4), a.clamp(max=0), F.logsigmoid(a), torch.where(a < b, a, b * 2)),
        *((a >= 0.1) * b, torch.where(a != b, a, -math.inf), torch.ones_like(a) + b),
    ]


def moved(a, b, rows):
    return [
        *(a.t() * 1, a[1] + 0, a[:, -2] * b[0], a[1:, 2::3] * 2, a.reshape(10, -1) * 2),
        *(a.t().reshape(-1), b.expand(3, -1) * 2, a[rows], b[rows], a[None, :, None] * 2),
        *(torch.cat([a, b[None]]), torch.stack([b, a[0]], 1), sum(a.unbind())),
    ]


def summed(a, b, rows):
    return [
        *(a.sum(), a.sum(0), a.mean(1), a.mean(-1, keepdim=True), b @ b, a @ b, a.t() @ a[:, 0]),
        *(a.norm(dim=1), (a[:, None] * a).sum((0, 2)), a[:, :1].sum(1)),
    ]


def twice_differentiated(a, b, rows):
    def loss(b):
        return F.logsigmoid(a[rows] @ b.tanh()).mean() + b[2:9].sigmoid().sum() * b[0]

    return [torch.func.grad(lambda b: torch.func.grad(loss)(b).square().sum())(b)]


def everything(*inputs):
    parts = pointwise, moved, summed, twice_differentiated
    return [result for part in parts for result in part(*inputs)]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-4)])
def test_each_operation_agrees_with_torch_on_other_inputs(dtype, tolerance):
    def inputs(seed, rows):
        return random(5, 38, dtype=dtype, seed=seed), random(38, dtype=dtype, seed=seed + 1), rows

    first = inputs(0, torch.tensor([0, 1, 2]))
    loop = NativeLoop(traced(everything, *first), first)
    a, b, rows = inputs(2, torch.tensor([4, -2, 4]))
    for spoilt in False, True:
        if spoilt:
            a[0, 3], a[1, 5], a[2, 7] = math.nan, math.inf, 0
        for k, pair in enumerate(zip(loop.once(a, b, rows), everything(a, b, rows), strict=True)):
            close = torch.allclose(*pair, tolerance, tolerance, equal_nan=True)
            assert close and pair[0].shape == pair[1].shape, k


def test_seeds_step_on_their_own_draws_and_a_bad_index_is_an_error():
    def step(x, table, row):
        return [0.5 * x + table[row].sum(0)]

    x, table, rows = random(2, 3), random(2, 4, 3, seed=1), torch.randint(4, (6, 2, 1))
    examples = x[0], table[0], rows[0, 0]
    loop, wanted = NativeLoop(traced(step, *examples), examples, per_step=[2]), x.clone()
    for k in range(1, 5):
        wanted = torch.stack([step(wanted[s], table[s], rows[k, s])[0] for s in range(2)])
    call = loop.on([x, table, rows, x])
    call(1, 5)
    assert torch.allclose(x, wanted, rtol=1e-14)
    rows[5, 1] = 4
    with pytest.raises(IndexError):
        call(5, 6)
    with pytest.raises(Unsupported):
        loop.on([x.float(), table, rows, x])


@pytest.mark.parametrize(
    "function",
    [
        torch.erf,
        lambda a: a**3.5,
        lambda a: torch.div(a, 2, rounding_mode="floor"),
        lambda a: a.float().double(),
        lambda a: a.argmax() * a,
        lambda a: a[:0].sum() + a,
    ],
)
def test_anything_else_is_left_to_inductor(function):
    a = random(4).abs()
    with pytest.raises(Unsupported):
        NativeLoop(traced(lambda a: [function(a)], a), [a])
