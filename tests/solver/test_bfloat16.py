from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

import hamgan
from hamgan.support import private
from tests.gans import fit, flat, small_data, small_gan
from tests.helpers import assert_equal

MIXED = {"precision": "bf16-mixed"}


class Looking(nn.Module):
    def forward(self, x):
        self.types.add(x.dtype)
        return x


@pytest.mark.parametrize(
    "kind", [partial(hamgan.Consensus, weight=1), hamgan.AlternatingGDA, hamgan.SGA]
)
def test_the_passes_alone_are_in_bfloat16(kind, tmp_path):
    def run(steps, **options):
        monitor = hamgan.ConvergenceMonitor()
        return fit(small_gan(Looking, r1=0.1), small_data(), kind(0.1), steps, monitor, **options)

    Looking.types = set()
    start, exact = flat(small_gan()), flat(run(5).lightning_module)
    assert torch.bfloat16 not in Looking.types
    mixed = flat(run(5, **MIXED).lightning_module)
    assert torch.bfloat16 in Looking.types
    assert mixed.dtype == torch.float32
    assert 0 < (mixed - exact).norm() < 0.03 * (exact - start).norm()
    (half := run(2, **MIXED)).save_checkpoint(tmp_path / "a")
    assert_equal(flat(run(5, ckpt_path=tmp_path / "a", **MIXED).lightning_module), mixed)
    measured = half.callback_metrics["hamiltonian/value"].item()
    field = hamgan.Field(half.lightning_module, small_data())
    assert measured == pytest.approx(field.full_xi(field.layout.read()).square().sum().item() / 2)


@pytest.mark.parametrize("anneals", [False, True])
@pytest.mark.parametrize("compiler", ["stand-in", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_compiled_step_tells_its_rounding_from_a_changed_value(compiler, anneals, monkeypatch):
    def rounding_otherwise(graph, *_):
        return lambda *inputs: [1.01 * each for each in graph(*inputs)]

    if compiler == "stand-in":
        monkeypatch.setattr(private, "compile_flat_graph", rounding_otherwise)
    gan, method = small_gan(r1=10), hamgan.Consensus(compile=True, checks="off")
    anneal = LambdaCallback(on_train_batch_end=lambda *_: setattr(gan, "r1", gan.r1 + anneals))
    fit(gan, small_data(), method, 3, anneal, **MIXED)
    assert method.solver.directions.eager == anneals


@pytest.mark.parametrize("method", [hamgan.LSVRHG(), hamgan.Lookahead(hamgan.SVRE())])
def test_variance_reduction_refuses_it_and_says_why(method):
    with pytest.raises(hamgan.InputError, match="subtracts gradients at nearby points"):
        fit(small_gan(), small_data(latents="fixed"), method, 1, **MIXED)
