import copy
import subprocess
import sys
import warnings
from functools import partial

import lightning as L
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import hamgan
from tests.gans import fit, flat, network
from tests.helpers import ENVIRONMENT, trainer


def dcgan():
    torch.manual_seed(0)
    G = nn.Sequential(
        nn.Unflatten(1, (3, 1, 1)),
        nn.ConvTranspose2d(3, 4, 4, bias=False),
        nn.BatchNorm2d(4),
        nn.ReLU(True),
        nn.ConvTranspose2d(4, 1, 4, 2, 1),
        nn.Tanh(),
    )
    D = nn.Sequential(
        nn.Conv2d(1, 4, 4, 2, 1, bias=False),
        nn.BatchNorm2d(4),
        nn.LeakyReLU(0.2, True),
        nn.Conv2d(4, 1, 4),
    )
    return G.double(), D.double()


def losses_of(G, D, real, latents):
    fake = G(latents)
    on_real, on_fake = D(real), D(fake)
    return [-F.logsigmoid(on_fake).mean(), -(F.logsigmoid(on_real) + F.logsigmoid(-on_fake)).mean()]


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("estimator", ["biased", "unbiased"])
def test_a_plain_dcgan_loop_takes_the_steps_of_consensus(estimator, one_sided):
    G, D = dcgan()
    data = hamgan.GANDataModule(torch.rand(30, 1, 8, 8).double() * 2 - 1, 3, 4, seed=0)
    method = hamgan.Consensus(1e-3, 0.5, estimator, one_sided, optimizer=torch.optim.Adam)
    fit(gan := hamgan.GAN(*copy.deepcopy((G, D))), data, method, 10)
    optimizers = [torch.optim.Adam(each.parameters(), 1e-3) for each in (G, D)]
    for draw in map(data.draw, range(10)):
        first, *second = (
            losses_of(G, D, *batch.data)
            for batch in ([draw.union] if estimator == "biased" else [draw.i, draw.j])
        )
        players = [G.parameters(), D.parameters()]
        hamgan.backward(first, players, 0.5, *second, one_sided=one_sided)
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    torch.testing.assert_close(flat(gan), torch.cat([flat(G), flat(D)]), rtol=0, atol=1e-10)


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("descent", [False, True])
def test_three_players_against_the_closed_form(descent, one_sided):
    """Player k minimises x_k·(Mx)_k, so ξ = Jx for J = M + diag M."""
    torch.manual_seed(0)
    M, N, x = torch.randn(3, 3).double(), torch.randn(3, 3).double(), torch.randn(3).double()
    leaves = [value.clone().requires_grad_() for value in x]
    leaves[0].grad = torch.tensor(1.0).double()
    first, second = (list((own := torch.stack(leaves)) * (A @ own)) for A in (M, N))
    hamgan.backward(first, [[leaf] for leaf in leaves], 0.3, second, descent, one_sided)
    J, K = (A + A.diag().diag() for A in (M, N))
    others, last = (torch.tensor(m if one_sided else [1, 1, 1]) for m in ([1, 1, 0], [0, 0, 1]))
    wanted = 0.3 * last * (J.T @ (others * (K @ x)) + K.T @ (others * (J @ x))) / 2
    wanted += descent * (J + K) @ x / 2 + torch.tensor([1, 0, 0])
    found = [torch.zeros(()).double() if leaf.grad is None else leaf.grad for leaf in leaves]
    torch.testing.assert_close(torch.stack(found), wanted)


def small(*middle):
    torch.manual_seed(0)
    return network(3, 2).double(), network(2, 1, *middle).double()


def batch():
    random = torch.Generator().manual_seed(0)
    return [torch.randn(8, n, generator=random, dtype=torch.float64) for n in (2, 3)]


def gradients(G, D, rows=slice(None), **options):
    losses = losses_of(G, D, *(column[rows] for column in batch()))
    hamgan.backward(losses, [G.parameters(), D.parameters()], **options)
    return [p.grad for each in (G, D) for p in each.parameters()]


def test_unused_and_frozen_parameters_get_no_gradient():
    G, D = small()
    G.unused, D[0].bias.requires_grad = nn.Parameter(torch.ones(2).double()), False
    found = gradients(G, D)
    assert [k for k, gradient in enumerate(found) if gradient is None] == [0, 6]
    assert not any(gradient.requires_grad for gradient in found if gradient is not None)


class Once(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x * 2)
    backward = staticmethod(torch.autograd.function.once_differentiable(lambda ctx, g: g * 2))


class Applied(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def attention(x):
    return F.scaled_dot_product_attention(*[x.view(-1, 1, 2, 4)] * 3).flatten(1)


@pytest.mark.parametrize(
    ("layer", "message", "mendable"),
    [
        (lambda: nn.Hardsigmoid(), "no second derivative", False),
        (lambda: Applied(Once.apply), r"no second derivative \(Once\)", False),
        (lambda: Applied(attention), "no second derivative", True),
        (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)), "weight norm", True),
    ],
)
def test_a_missing_or_wrong_second_derivative_is_named(layer, message, mendable):
    G, D = small(layer())
    with pytest.raises(hamgan.InputError, match=message):
        gradients(G, D)
    assert all(p.grad is None for p in G.parameters())
    if not mendable:
        return

    def hamiltonian(shift):
        (other := copy.deepcopy(G))[0].bias.data[0] += shift
        xi = gradients(other, copy.deepcopy(D), weight=0)
        return sum(part.square().sum() for part in xi) / 2

    slope = (hamiltonian(1e-6) - hamiltonian(-1e-6)) / 2e-6
    with hamgan.twice_differentiable():
        losses = losses_of(G, D, *batch())
    hamgan.backward(losses, [G, D], descent=False)
    assert G[0].bias.grad[0].item() == pytest.approx(slope.item(), rel=1e-5)


def test_a_checkpointed_weight_norm_is_written_out_when_it_is_recomputed_too():
    def gradient(saving):
        G, D = small(nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)))
        with hamgan.twice_differentiable():
            critic = partial(checkpoint, D, use_reentrant=False) if saving else D
            losses = losses_of(G, critic, *batch())
        hamgan.backward(losses, [G, D])
        return G[0].bias.grad

    found = [(torch.manual_seed(0), gradient(saving))[1] for saving in (False, True)]
    torch.testing.assert_close(*found)


def test_a_freed_graph_and_other_mistakes_are_named():
    G, D = small()
    losses = losses_of(G, D, *batch())
    losses[1].backward()
    with pytest.raises(hamgan.InputError, match="has been freed"):
        hamgan.backward(losses, [G, D])
    for given, players, message in (
        (losses[:1], [G, D], "2 losses"),
        (losses, [G, iter(())], "only once"),
        (losses, [G, G], "two players"),
        ([loss.detach() for loss in losses], [G, D], "No loss has a graph"),
    ):
        with pytest.raises(hamgan.InputError, match=message):
            hamgan.backward(given, players)


def test_the_usual_detach_is_noticed_where_it_matters():
    G, D = small()

    def losses():
        fake = G(batch()[1])
        return [-D(fake).mean(), D(fake.detach()).tanh().mean()]

    with pytest.warns(hamgan.HamganWarning, match="detach"):
        hamgan.backward(losses(), [G, D])
    with warnings.catch_warnings(action="error"):
        hamgan.backward(losses(), [G, D], one_sided=True)


def test_in_fabric_and_in_a_training_step():
    wanted = gradients(*small())
    fabric = L.Fabric(accelerator="cpu", precision="64-true")
    torch.testing.assert_close(gradients(*map(fabric.setup_module, small())), wanted)

    class Own(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = False
            self.G, self.D = small()

        def training_step(self, *_):
            gradients(self.G, self.D)
            self.optimizers().step()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1.0)

    trainer(1).fit(own := Own(), [0])
    moves = [
        before - after for before, after in zip(Own().parameters(), own.parameters(), strict=True)
    ]
    torch.testing.assert_close(moves, wanted)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback device")
@pytest.mark.slow
def test_it_loads_no_lightning_and_under_ddp_equals_one_process(tmp_path):
    program = "import hamgan, sys; hamgan.backward; sys.exit('lightning' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
    subprocess.run([sys.executable, __file__, tmp_path], env=ENVIRONMENT, check=True, timeout=300)


def in_process(rank, folder):
    rows = slice(4 * rank, 4 * rank + 4)
    whole, own = gradients(*small()), gradients(*small(), rows)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    G, D = (nn.parallel.DistributedDataParallel(each) for each in small())
    for _ in range(2):  # DDP raises at the next pass if it thinks the last one unfinished
        torch.testing.assert_close(gradients(G, D, rows), whole)
        G.zero_grad(), D.zero_grad()
    torch.testing.assert_close(gradients(*small(), rows, group=False), own)
    dist.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.start_processes(in_process, sys.argv[1:], nprocs=2, start_method="fork")
