import numpy as np
import pytest
import torch

from hamgan.metrics.pictures import column_histograms, image_grid, scatter_plot
from hamgan.support.errors import InputError

PLOTS = [scatter_plot, column_histograms]
POINTS = torch.randn(200, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def mean_x(picture, colour):
    """Where the blue (real) or orange (generated) ink lies below the legend; None if nowhere."""
    red, _, blue = picture[45:].astype(int).transpose(2, 0, 1)
    _, xs = np.nonzero((blue - red if colour == "blue" else red - blue) > 50)
    return xs.mean() if len(xs) else None


def test_grid_fills_rows_with_whole_enlarged_pixels():
    pixels = np.random.default_rng(0).integers(256, size=(5, 3, 8, 4))
    grid = image_grid(torch.tensor(pixels / 127.5 - 1), columns=3)
    assert grid.dtype == np.uint8 and grid.shape == (2 * 50 + 2, 3 * 26 + 2, 3)
    enlarged = np.kron(pixels[4], np.ones((6, 6))).transpose(1, 2, 0)
    assert np.array_equal(grid[52:100, 28:52], enlarged)
    assert (grid[52:, 54:] == 128).all()


def test_grid_is_square_by_default_and_leaves_large_images_alone():
    assert image_grid(torch.zeros(9, 1, 64, 64)).shape == (200, 200, 3)


@pytest.mark.parametrize(
    ("pixel", "rgb"),
    [
        ([7.0], [255, 255, 255]),
        ([torch.nan], [0, 0, 0]),
        ([1.0, -1, -1, 1], [255, 0, 0]),
        ([1.0, -1, -1, -1], [255, 255, 255]),
    ],
)
def test_grid_colours(pixel, rgb):
    assert image_grid(torch.tensor(pixel).view(1, -1, 1, 1))[10, 10].tolist() == rgb


@pytest.mark.parametrize("shape", [(4, 8, 8), (4, 2, 8, 8), (0, 1, 8, 8)])
def test_grid_refuses_what_is_no_batch_of_images(shape):
    with pytest.raises(InputError, match="1, 3 or 4 channels"):
        image_grid(torch.zeros(shape))


@pytest.mark.parametrize("plot", PLOTS)
def test_both_sets_are_drawn_on_shared_axes(plot):
    picture = plot(POINTS, POINTS + 10, (r"$\nosuchcommand$", "cost in $ or $_"))
    assert picture.dtype == np.uint8 and picture.shape[2] == 3
    assert mean_x(picture, "blue") + 50 < mean_x(picture, "orange")


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("constant", [0.0, 1e20])
def test_constant_columns_and_values_that_are_not_finite_are_survived(plot, constant):
    fake = POINTS.clone()
    fake[:, 0] = constant
    fake[:4, 1] = fake.new_tensor([torch.nan, torch.inf, 1.7e308, -1.7e308])
    picture = plot(None, fake, ())
    assert mean_x(picture, "blue") is None and mean_x(picture, "orange") is not None


@pytest.mark.parametrize("plot", PLOTS)
def test_nothing_finite_gives_empty_axes(plot):
    assert mean_x(plot(None, POINTS * torch.nan, ()), "orange") is None


@pytest.mark.parametrize("plot", PLOTS)
def test_columns_must_agree(plot):
    with pytest.raises(InputError, match="names"):
        plot(None, POINTS, ("x",))
    with pytest.raises(InputError, match="same columns"):
        plot(POINTS[:, :1], POINTS, ())
