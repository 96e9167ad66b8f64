import itertools

import pytest
import torch
import torch.nn.functional as F

import hamgan
from hamgan.compiling.convolutions import sub_pixel_convolution
from hamgan.support import private
from tests.gans import fit, flat, small_data


def test_it_is_the_transposed_convolution():
    torch.manual_seed(0)
    input = torch.randn(2, 5, 4, 3, dtype=torch.float64)
    for kernel, stride, padding, more in itertools.product(
        [(1, 2), (3, 4), (5, 3)], [2, 3], [(0, 0), (1, 0), (2, 1)], [0, 1]
    ):
        weight = torch.randn(5, 3, *kernel, dtype=torch.float64)
        wanted = F.conv_transpose2d(input, weight, None, stride, padding, more)
        found = sub_pixel_convolution(input, weight, stride, padding, wanted.shape[2:])
        torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize(("kind", "shape"), [("AlternatingGDA", (3, 9, 12)), ("SHGD", (1, 8, 7))])
def test_a_rewritten_graph_takes_the_eager_steps(kind, shape, monkeypatch):
    graphs, gans = [], []
    monkeypatch.setattr(private, "compile_flat_graph", lambda g, *_: graphs.append(g) or g)
    images = torch.randn(9, *shape, generator=torch.Generator().manual_seed(0))
    for compile in True, False:
        gans.append(hamgan.GAN(hamgan.DCGANGenerator(5), hamgan.DCGANDiscriminator(5), r1=1.0))
        method = getattr(hamgan, kind)(0.1, compile=compile, checks="off")
        fit(gans[-1], small_data(images), method, 2, precision="64-true")
        assert method.solver.directions.eager != compile
    assert all("pixel_shuffle" in graph.code for graph in graphs)
    torch.testing.assert_close(*map(flat, gans), rtol=1e-10, atol=1e-12)
