import logging
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.functional import softplus
from torch.utils.data import TensorDataset

import hamgan
from hamgan.compiling import direction as compiled
from tests.gans import assert_same_state, fit, flat, small_data, small_gan

ADAM = partial(torch.optim.Adam, betas=(0.5, 0.999))


def plain_loop(gan, data, steps, k, lr=(0.01, 0.02), optimizer=ADAM, clip_norm=None):
    """The usual loop, on the same batches. Returns the mean of its iterates."""
    G, D = gan.double().generator, gan.discriminator
    for_g, for_d = optimizer(G.parameters(), lr=lr[0]), optimizer(D.parameters(), lr=lr[1])

    def descend(loss, network, optimizer):
        optimizer.zero_grad()
        loss.backward()
        if clip_norm:
            nn.utils.clip_grad_norm_(network.parameters(), clip_norm)
        optimizer.step()

    iterates = [flat(gan)]
    for step in range(steps):
        real, latents = (part.double().chunk(k + 1) for part in data.draw(step).joined.data)
        for turn in range(k):
            fake = G(latents[turn]).detach()
            descend(softplus(-D(real[turn])).mean() + softplus(D(fake)).mean(), D, for_d)
        descend(softplus(-D(G(latents[k]))).mean(), G, for_g)
        iterates.append(flat(gan))
    return torch.stack(iterates).mean(0)


@pytest.mark.parametrize(
    ("k", "micro_batch_size", "options"),
    [
        (1, None, {"optimizer": ADAM}),
        (3, None, {"optimizer": ADAM}),
        (2, 3, {"optimizer": ADAM}),
        (1, None, {"optimizer": torch.optim.SGD, "clip_norm": 0.05}),
    ],
)
def test_it_is_the_plain_loop(k, micro_batch_size, options):
    gan, plain, data = small_gan(), small_gan(), small_data(micro_batch_size=micro_batch_size)
    method = hamgan.AlternatingGDA([0.01, 0.02], discriminator_steps=k, **options)
    trainer = fit(gan, data, method, 5, precision="64-true")
    plain_loop(plain, data, 5, k, **options)
    torch.testing.assert_close(flat(gan), flat(plain), rtol=0, atol=1e-7)
    assert trainer.global_step == 5
    assert method.solver.cost == 5 * (k + 1) * 4


def test_the_average_output_counts_each_iteration_once():
    gan, data = small_gan(), small_data()
    method = hamgan.AlternatingGDA([0.01, 0.02], 2, optimizer=ADAM, output="average")
    fit(gan, data, method, 4, precision="64-true")
    torch.testing.assert_close(flat(gan), plain_loop(small_gan(), data, 4, 2))


def test_three_players_take_turns():
    class Chain(hamgan.Game):
        def __init__(self):
            super().__init__()
            self.x = nn.ParameterList([torch.tensor(value) for value in (1.0, 2.0, 4.0)])

        def players(self):
            return [[parameter] for parameter in self.x]

        def losses(self, batch):
            a, b, c = self.x
            return a * c, b * a, c * b

    game, data = Chain(), hamgan.FiniteSumDataModule(TensorDataset(torch.zeros(2)))
    fit(game, data, hamgan.AlternatingGDA(lr=0.5), 1)
    # c = 4 − 2/2, then a = 1 − c/2, then b = 2 − a/2
    assert flat(game).tolist() == [-0.5, 2.25, 3.0]


def test_resume_is_exact(tmp_path):
    def run(steps, ckpt_path=None):
        gan = small_gan(lambda: nn.Sequential(nn.BatchNorm1d(8), nn.Dropout()), ema_decay=0.9)
        scheduler = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.9)
        method = hamgan.AlternatingGDA(0.01, 2, optimizer=ADAM, scheduler=scheduler)
        return gan, fit(gan, small_data(), method, steps, ckpt_path=ckpt_path)

    run(3)[1].save_checkpoint(tmp_path / "half.ckpt")
    assert_same_state(run(6, tmp_path / "half.ckpt")[0], run(6)[0])


def test_the_traced_turns_are_the_plain_loop(monkeypatch):
    graphs = []
    monkeypatch.setattr(compiled, "compile_graph", lambda graph, *_: graphs.append(graph) or graph)
    gan, plain, data = small_gan(), small_gan(), small_data()
    method = hamgan.AlternatingGDA([0.01, 0.02], 2, optimizer=ADAM, compile=True)
    fit(gan, data, method, 3, precision="64-true")
    plain_loop(plain, data, 3, 2)
    torch.testing.assert_close(flat(gan), flat(plain))
    assert method.solver.cost == 3 * 3 * 4
    # The generator's turn leaves out the discriminator's two layers on the real samples.
    assert [graph.code.count("aten.addmm") for graph in graphs] == [6, 4]


def test_it_says_once_that_it_runs_eagerly(monkeypatch):
    said = []
    monkeypatch.setattr(logging.getLogger("hamgan"), "warning", said.append)
    monkeypatch.setenv("CXX", "/no/such/compiler")
    gans = [small_gan(nn.Dropout) for _ in range(2)]
    for gan, compile in zip(gans, (True, False), strict=True):
        fit(gan, small_data(), hamgan.AlternatingGDA(compile=compile), 3)
    assert len(said) == 1 and "eagerly" in said[0]
    assert_same_state(*gans)


TWO_PROCESSES = """
import sys, torch, hamgan
from tests.gans import fit, flat, small_data, small_gan

def work(rank):
    import os
    os.environ.update(LOCAL_RANK=str(rank))
    gan, method = small_gan(), hamgan.AlternatingGDA(0.1, 2)
    fit(gan, small_data(batch_size=2), method, 3, devices=2, strategy="ddp", precision="64-true")
    torch.save((flat(gan), method.solver.cost), f"{sys.argv[1]}/{rank}.pt")

torch.multiprocessing.start_processes(work, nprocs=2, start_method="fork")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks, to import torch only once")
@pytest.mark.slow
def test_two_processes_share_each_batch(tmp_path):
    from lightning.fabric.plugins.environments.lightning import find_free_network_port

    environment = os.environ | {"MASTER_PORT": str(find_free_network_port())}
    command = [sys.executable, "-c", TWO_PROCESSES, str(tmp_path)]
    subprocess.run(command, check=True, env=environment, cwd=Path(__file__).parents[2], timeout=300)
    gan, method = small_gan(), hamgan.AlternatingGDA(0.1, 2)
    fit(gan, small_data(batch_size=4), method, 3, precision="64-true")
    for rank in 0, 1:
        x, cost = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(x, flat(gan))
        assert cost == method.solver.cost


def test_it_needs_a_step_of_the_discriminator():
    with pytest.raises(hamgan.InputError, match="discriminator_steps"):
        hamgan.AlternatingGDA(discriminator_steps=0)
