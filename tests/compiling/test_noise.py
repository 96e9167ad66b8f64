import pytest
import torch
from torch import nn

import hamgan
from hamgan.compiling import direction
from tests.gans import fit, flat, small_data, small_gan
from tests.helpers import assert_equal


class Noises(nn.Module):
    def forward(self, x):
        x = torch.native_dropout(x, 0.1, True)[0] + torch.randn_like(x) / 9
        return x.roll(1, 1) * torch.empty(len(x), 1, dtype=x.dtype).uniform_(1, 2) + torch.randint(
            2, (1,)
        )


def run(method, steps=4, layer=Noises, penalty=1, **options):
    gan = small_gan(
        lambda: nn.Sequential(nn.Dropout(0.2), layer()), gradient_penalty=penalty
    ).double()
    fit(gan, small_data(latents="fixed"), method, steps, **options)
    return gan


@pytest.fixture
def only_traced(monkeypatch):
    """Inductor has no part in the noise, and takes long."""
    monkeypatch.setattr(direction, "compile_graph", lambda graph, _: torch.no_grad()(graph))


@pytest.mark.parametrize("kind", [hamgan.SHGD, hamgan.AlternatingGDA, hamgan.Extragradient])
def test_a_traced_game_has_the_noise_of_an_eager_one(kind, only_traced):
    traced = run(method := kind(compile=True))
    assert not method.solver.directions.eager
    torch.testing.assert_close(flat(traced), flat(run(kind())), rtol=1e-10, atol=1e-12)


def test_a_game_that_seeds_itself_runs_eagerly(only_traced):
    class Seeding(nn.Module):
        def forward(self, x):
            torch.manual_seed(3)
            return x

    found = run(method := hamgan.SGDA(compile=True), layer=Seeding)
    assert method.solver.directions.eager
    assert_equal(flat(found), flat(run(hamgan.SGDA(), layer=Seeding)))


def test_compiled_it_equals_an_eager_run_and_resumes_bit_for_bit(tmp_path):
    def compiled(steps, **options):
        gan = run(method := hamgan.SGDA(compile=True), steps, nn.Identity, 0, **options)
        assert not method.solver.directions.eager
        return gan

    whole = flat(compiled(4))
    torch.testing.assert_close(whole, flat(run(hamgan.SGDA(), 4, nn.Identity, 0)))
    compiled(2).trainer.save_checkpoint(tmp_path / "a")
    assert_equal(flat(compiled(4, ckpt_path=tmp_path / "a")), whole)
