"""The C++ loops against torch. They are recorded on some inputs, and tried on others."""

import math
import os

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from hamgan.compare.engine.native import library
from hamgan.compare.engine.native.draws import NativeDraws
from hamgan.compare.engine.native.loop import NativeLoop
from hamgan.compare.engine.native.operations import POINTWISE, Operations
from hamgan.compare.engine.native.program import Unsupported
from hamgan.compare.engine.recording import record
from hamgan.data.sampling import BLOCK, Sampling
from hamgan.support.errors import NotTraceable


def inputs(seed, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    a, b = (torch.randn(shape, dtype=dtype, generator=generator) for shape in ((5, 38), (38,)))
    return {"a": a, "b": b, "rows": torch.randint(5, (5,), generator=generator)}


class Compiled:
    def __init__(self, function, first):
        self.function = function
        self.graph = record(self.in_torch, first, "constant")
        self.carry = {"x": first["b"].new_zeros(1), "loss": first["b"].new_zeros(())}
        self.loop = NativeLoop([self.graph], self.carry, {})

    def in_torch(self, given):
        return {f"result/{k}": each.detach() for k, each in enumerate(self.function(**given))}

    def __call__(self, given):
        outputs = self.graph.outputs.items()
        results = {k: torch.empty(node.value.shape, dtype=node.value.dtype) for k, node in outputs}
        tensors = self.carry | given | results | self.graph.constants
        self.loop.on(tensors, np.zeros((1, 0), bool), [self.graph])(0, 1)
        return results

    def assert_agrees(self, given, tolerance):
        found = self(given)
        for name, wanted in self.in_torch(given).items():
            options = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
            torch.testing.assert_close(found[name], wanted, **options, msg=f"{name}: {{}}".format)


def pointwise(a, b, rows):
    library = "exp expm1 exp2 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh "
    library += "acosh atanh erf erfc sqrt floor ceil sigmoid neg abs reciprocal rsqrt sign sgn relu"
    pairs = "add sub mul div atan2 hypot minimum maximum lt le gt ge eq ne pow"
    return [
        *(getattr(a, name)() for name in library.split()),
        *(getattr(a, name)(b) for name in pairs.split()),
        *(a.abs() ** power for power in (0, 1, 2, 3, 0.5, -0.5, -1, -2, 1.7)),
        *(torch.sub(a, b, alpha=3), 2 - a, 0.3**a, a.lerp(b, 0.3), a.lerp(b, 0.8), a.isnan()),
        *(a.clamp(-0.3, 0.4), a.clamp(max=0), a.clamp(min=b), a.clamp_min(0.1), a.clamp_max(b)),
        *(torch.where(a < b, a, -math.inf), a.masked_fill(b > 0, 2), (a >= 0.1) * b),
        *((a > 0) & (b > 0), (a > 0) | (b > 0), ~(a > 0), (a > 0) + (b > 0), a.logical_not()),
        *(a.logical_and(b > 0), a.logical_or(b > 0), F.logsigmoid(a), a.float(), a.double()),
        torch.ops.aten.hardsigmoid_backward(a.cos(), 2 * a.nan_to_num()),
        *(rows + 1, rows * rows, rows / 2, rows < 1.5, rows.to(a), (rows - 3).abs()),
    ]


def moved(a, b, rows):
    changed, columns = a.clone(), (rows * 7)[:, None]
    changed[1:, ::2] += b[::2]
    changed.t()[3].fill_(b[0])
    changed[changed > 1] = 0.5
    changed[rows[:1]] = b
    return [
        *(a.t(), a[1], a[:, -2] * b[0], a[1:, 2::3], a.reshape(10, -1), a.t().reshape(-1), changed),
        *(b.expand(3, -1), a.diagonal(2), a.view(5, 2, 19).permute(2, 0, 1), *b.split(20)),
        *(a[rows], a[rows - 5], b[rows], a[:, rows], a[rows, rows], a[rows[:, None], rows]),
        *(a.view(5, 2, 19)[rows, :, rows], a.index_select(1, rows), a.gather(1, columns)),
        *(a.scatter(1, columns, a * 2), a.scatter(1, columns, 3.0), a.scatter_add(1, columns, a)),
        *(a.index_put([rows], a, accumulate=True), a.index_add(0, rows, a), F.one_hot(rows, 5)),
        *(torch.cat([a, b[None], a[:0]]), torch.stack([b, a[0]], 1), sum(a.unbind())),
        *(a.flip(0, 1), a.roll(3, 1), b.repeat(2, 2), F.pad(a, (1, 2)), b.diag(), a.triu()),
    ]


def reduced(a, b, rows):
    tied = (2 * a).floor()
    return [
        *(a.sum(), a.sum(0), a.mean(1), a.mean(-1, keepdim=True), (a[:, None] * a).sum((0, 2))),
        *(a[:, :1].sum(1), a[:, :0].sum(1), a.prod(0), a.amax(0), a.amin(1), a.max(), a.min()),
        *(*tied.max(1), *tied.min(0), tied.argmax(), tied.argmin(1), (a > 1).any(0), a.trace()),
        *((a > -1).all(0), (a > 0).sum(1), a.norm(dim=1), a.norm(1), a.cumsum(0), a.cumsum(1)),
        *(
            *tied.sort(),
            *tied.sort(0, descending=True),
            *rows.sort(stable=True),
            *a.sort(),
            a.var(1),
            a.std(),
        ),
        *(a.softmax(1), a.log_softmax(0), a.logsumexp(1)),
    ]


def products(a, b, rows):
    square, stack = a.t() @ a, a.view(5, 2, 19)
    picked = a[:, :35].reshape(5, 5, 7).clone().index_select(0, rows)[1]
    return [
        *(picked @ b[:7], b[:5] @ picked, a[rows] @ b, a[rows].t() @ b[:5]),
        *(b @ b, a @ b, a[:, 0] @ a, a.t() @ a[:, 0], square, a @ a.t(), a[:, :3].t() @ a[:, 1:8]),
        *(a[rows] @ square, a[:, :1] @ a[:1], a @ b[:, None], stack @ stack.mT, b.outer(b)),
        *(F.linear(a, square, b), torch.addmm(b, a, square, beta=0.3, alpha=2)),
    ]


def differentiated_twice(*functions):
    def results(a, b, rows):
        a, b = a.clone().requires_grad_(), b.clone().requires_grad_()
        for function in functions:
            value = function(a * b, rows).sin().sum()
            (first,) = torch.autograd.grad(value, a, create_graph=True)
            yield from (value, first, *torch.autograd.grad(first.square().sum(), b))

    return results


usual_layers = differentiated_twice(
    lambda a, _: F.logsigmoid(a[2:, 1]).sigmoid().tanh().relu() + a.diagonal()[:3],
    lambda a, rows: F.cross_entropy(a, rows),
    lambda a, _: F.binary_cross_entropy(a.sigmoid(), a.flip(0).detach().sigmoid()),
)
other_layers = differentiated_twice(
    *(
        lambda a, _, name=name: getattr(F, name)(a)
        for name in ("leaky_relu", "elu", "selu", "gelu", "silu", "softplus", "mish", "hardtanh")
    ),
    *(
        lambda a, _, name=name: getattr(F, name)(a[0], a[1].detach().sigmoid())
        for name in ("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss")
    ),
    lambda a, _: F.binary_cross_entropy_with_logits(a[0], a[1].detach().sigmoid()),
    lambda a, _: F.kl_div(a.log_softmax(1), a.flip(0).softmax(1), reduction="batchmean"),
    lambda a, _: F.cosine_similarity(a, a.flip(0)) + a.norm(dim=1) + a.std(1) + a.logsumexp(1),
    lambda a, _: F.layer_norm(a, [38]) + F.normalize(a) + torch.logaddexp(a, a[0]),
    lambda a, _: a.sort().values.cumsum(1) + a.max(1, keepdim=True).values + a.amin(0).abs(),
    lambda a, rows: F.embedding(rows, a) + a[rows] + a.gather(0, rows[:, None]),
    lambda a, _: a.clamp(-1, 1).maximum(a[0]) @ a.t(),
)
GROUPS = pointwise, moved, reduced, products, usual_layers
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        *((function, torch.float64) for function in GROUPS),
        *(pytest.param(function, torch.float32, marks=SLOW) for function in GROUPS),
        pytest.param(other_layers, torch.float64, marks=SLOW),
    ],
)
def test_each_operation_agrees_with_torch_and_never_calls_it(function, dtype):
    compiled, given = Compiled(function, inputs(0, dtype)), inputs(1, dtype)
    called = {call.op for call in compiled.loop.source.torch_calls}
    assert called <= {torch.ops.aten.sort.default}  # That is for ties alone.
    tolerance = 1e-11 if dtype == torch.float64 else 1e-3
    compiled.assert_agrees(given, tolerance)
    if function in (pointwise, moved, reduced):
        given["a"][0, 3], given["a"][1, 5], given["a"][2, 7] = math.nan, math.inf, 0
        compiled.assert_agrees(given, tolerance)


def test_every_entry_of_the_table_is_among_those_cases():
    def all_results(given):
        return dict(enumerate(each for function in GROUPS for each in function(**given)))

    calls = record(all_results, inputs(0), "constant").calls
    tried = {str(call.op).split(".")[1] for call in calls if "." in str(call.op)}
    table = {*POINTWISE, *(name for name in vars(Operations) if name[0] != "_")}
    assert table - tried == {"pointwise", "clone"}  # These serve other entries.


def test_any_other_operation_is_computed_by_torch_and_may_fail_there():
    def function(a, b, rows):
        square = a @ a.t() + b[0].sign() * torch.eye(5) * 100
        masked = torch.masked_scatter(a, a > 0, a * 2)
        return [torch.linalg.cholesky(square), *a.topk(2), (rows + 3) // 2, masked, a.lgamma() + 1]

    first, other = inputs(0), inputs(1)
    first["b"][0] = other["b"][0] = 1
    compiled = Compiled(function, first)
    assert compiled.loop.source.torch_calls
    compiled.assert_agrees(other, 1e-12)
    other["b"][0] = -1
    with pytest.raises(torch.linalg.LinAlgError):
        compiled(other)


def test_an_index_out_of_range_is_an_error():
    compiled = Compiled(lambda a, b, rows: [a[rows]], inputs(0))
    with pytest.raises(NotTraceable, match="out of range"):
        compiled(inputs(0) | {"rows": torch.tensor([0, 1, 5, 0, 0])})


def test_the_inlined_functions_are_right_to_the_last_digits_everywhere():
    compiled = Compiled(lambda a, b, rows: [a.exp(), a.tanh(), F.logsigmoid(a)], inputs(0))
    for scale in 1e-300, 1e-9, 0.3, 10, 400, 1e300:
        given = inputs(1) | {"a": inputs(1)["a"] * scale}
        given["a"][0, :5] = torch.tensor([709.7, 709.8, -740, -math.inf, 0])
        torch.testing.assert_close(
            compiled(given), compiled.in_torch(given), rtol=1e-15, atol=1e-322
        )


@pytest.mark.parametrize(("n", "batches", "size"), [(1, 1, 1), (7, 3, 5), (3 * 2**30, 2, 3)])
def test_the_draws_are_numpys_also_where_a_quarter_is_rejected(n, batches, size):
    draws = NativeDraws(Sampling(n), 4, np.empty((BLOCK, 1, batches, size), np.int64))
    assert draws.equals_numpy()
    assert np.array_equal(draws(9).indices, Sampling(n).block(4, 9, batches, size).indices)


def test_graphs_that_differ_in_numbers_alone_share_a_library():
    one, other = (Compiled(lambda a, b, rows, c=c: [c * a], inputs(0)) for c in (0.3, 0.7))
    assert one.loop.source.text == other.loop.source.text
    other.assert_agrees(inputs(1), 0)


def test_other_types_and_a_missing_compiler_are_named(monkeypatch):
    with pytest.raises(Unsupported, match="complex128"):
        Compiled(lambda a, b, rows: [torch.fft.fft(b).abs()], inputs(0))
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(Unsupported, match=r"no C\+\+ compiler"):
        Compiled(lambda a, b, rows: [a + 1], inputs(0))


def test_libraries_are_kept_where_the_docs_say(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path / "chosen"))
    assert library._cache().is_relative_to(tmp_path / "chosen")
    del os.environ["TORCHINDUCTOR_CACHE_DIR"]
    torch._inductor.runtime.cache_dir_utils.cache_dir()  # It sets the variable.
    assert library._cache() == tmp_path / "hamgan" / "compiled"
