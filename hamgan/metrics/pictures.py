"""Pictures of samples, as uint8 RGB arrays of shape [height, width, 3]."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import interpolate

from hamgan.metrics.base import as_rows
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError

Picture = NDArray[np.uint8]
_Table = NDArray[np.float64]

_READABLE_SIDE = 48
_BORDER = 2
_BORDER_GREY = 128
_COLOURS = {"real": "tab:blue", "generated": "tab:orange"}
_BINS = 31
_MOST_HISTOGRAMS = 36
_LONGEST_NAME = 28
# matplotlib's own arithmetic overflows near the largest float.
_LARGEST_DRAWN = 1e300


def picture_of(
    spec: DataSpec, fake: Tensor, real: Tensor | None = None, columns: int | None = None
) -> Picture:
    """Draw a grid, a scatter plot or histograms, whichever suits the data.

    Args:
        spec: The description of the data.
        fake: Generated samples, in the units that training uses.
        real: Real samples in those units, to plot beside them or to set the range of brightness.
        columns: The number of images in each row of a grid.
    """
    if not spec.image:
        rows = spec.to_data_units(fake).reshape(len(fake), -1)
        real = None if real is None else spec.to_data_units(real).reshape(len(real), -1)
        return (scatter_plot if rows.shape[1] == 2 else column_histograms)(real, rows, spec.columns)
    return image_grid(_in_unit_range(spec, fake, fake if real is None else real), columns)


def pair_grid(spec: DataSpec, conditions: Tensor, fake: Tensor, real: Tensor) -> Picture:
    """Draw condition, sample and target side by side, from the units that training uses.

    A condition that is no image is left out, and one of another size is stretched.
    """
    panels = [_in_unit_range(spec, each, real) for each in (fake, real)]
    if spec.condition is not None and spec.condition.image:
        shown = _in_unit_range(spec.condition, conditions, conditions)
        panels.insert(0, interpolate(shown.float(), fake.shape[2:]))
    tiles = torch.stack([to_rgb(panel) for panel in panels], 1).flatten(0, 1)
    return image_grid(tiles / 127.5 - 1, len(panels) * min(len(fake), 3))


def _in_unit_range(spec: DataSpec, images: Tensor, like: Tensor) -> Tensor:
    if spec.bounded:
        return images.cpu()
    low, high = like.cpu().aminmax()
    return 2 * (images.cpu() - low) / (high - low).clamp(min=1e-12) - 1


def image_grid(samples: Tensor, columns: int | None = None) -> Picture:
    """Lay images in [-1, 1] out in rows of `columns`, or by default in about a square.

    Small ones are enlarged by a whole factor, without smoothing.
    """
    images = to_rgb(samples).cpu().permute(0, 2, 3, 1).numpy()
    if columns is None:
        columns = math.ceil(math.sqrt(len(samples)))
    zoom = math.ceil(_READABLE_SIDE / max(samples.shape[2:]))
    tiles = images.repeat(zoom, axis=1).repeat(zoom, axis=2)
    height, width = tiles.shape[1] + _BORDER, tiles.shape[2] + _BORDER
    rows = math.ceil(len(tiles) / columns)
    grid = np.full((rows * height + _BORDER, columns * width + _BORDER, 3), _BORDER_GREY, np.uint8)
    for index, tile in enumerate(tiles):
        top, left = index // columns * height, index % columns * width
        grid[top + _BORDER : top + height, left + _BORDER : left + width] = tile
    return grid


def scatter_plot(real: Tensor | None, fake: Tensor, names: Sequence[str] = ()) -> Picture:
    """Plot generated points over any real ones. The legend counts those that are not finite."""
    tables, labels = _tables_and_labels(real, fake, names)
    figure = _new_figure(5, 5)
    axes = figure.subplots()
    for kind, table in tables.items():
        x, y = table[np.isfinite(table).all(1)].T
        label = _with_omissions(kind, len(table) - len(x), "points")
        axes.scatter(x, y, s=6, alpha=0.5, linewidths=0, color=_COLOURS[kind], label=label)
    axes.set_xlabel(labels[0], parse_math=False, usetex=False)
    axes.set_ylabel(labels[1], parse_math=False, usetex=False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, markerscale=3)
    return _render(figure)


def column_histograms(real: Tensor | None, fake: Tensor, names: Sequence[str] = ()) -> Picture:
    """Plot each column's generated values over any real ones, as shares of the samples.

    The picture says what it leaves out: values that are not finite, and columns after the 36th.
    """
    tables, labels = _tables_and_labels(real, fake, names)
    shown = min(len(labels), _MOST_HISTOGRAMS)
    across = math.ceil(math.sqrt(shown))
    down = math.ceil(shown / across)
    figure = _new_figure(max(2.4 * across, 5), 1.7 * down + 0.8)
    omitted = {kind: int(np.isnan(table[:, :shown]).sum()) for kind, table in tables.items()}
    for column in range(shown):
        axes = figure.add_subplot(down, across, column + 1)
        edges = _bin_edges(np.concatenate([table[:, column] for table in tables.values()]))
        for kind, table in tables.items():
            shares = np.histogram(table[:, column], edges)[0] / max(len(table), 1)
            label = _with_omissions(kind, omitted[kind], "values") if column == 0 else None
            axes.stairs(shares, edges, fill=True, alpha=0.55, color=_COLOURS[kind], label=label)
        axes.set_title(labels[column], fontsize=9, parse_math=False, usetex=False)
        axes.set_yticks([])
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(labelsize=8)
    if shown < len(labels):
        figure.supxlabel(f"The first {shown} of {len(labels)} columns")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return _render(figure)


def eigenvalue_plot(values: NDArray[np.complex128]) -> Picture:
    """Plot eigenvalues in the complex plane. Descent-ascent is unstable along the left ones."""
    figure = _new_figure(5, 5)
    axes = figure.subplots()
    reach = 1.15 * (float(np.abs(values).max()) or 1.0)
    axes.axvspan(-reach, 0, color="tab:red", alpha=0.07)
    axes.axhline(0, color="grey", linewidth=0.6)
    axes.scatter(values.real, values.imag, zorder=3)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), title="Leading eigenvalues of J")
    axes.set(xlabel="real part (below 0: unstable)", ylabel="imaginary part (rotation)")
    return _render(figure)


def to_rgb(samples: Tensor) -> Tensor:
    """Turn images in [-1, 1] into uint8 ones of shape [N, 3, H, W].

    They may be grey, RGB, or RGBA, which is laid over white. Values out of range are clipped, and
    NaN counts as -1.
    """
    if samples.ndim != 4 or samples.shape[1] not in (1, 3, 4) or samples.numel() == 0:
        raise InputError(
            "samples must be one or more images, [N, C, H, W] with 1, 3 or 4 channels; "
            f"got shape {tuple(samples.shape)}."
        )
    values = (samples.detach().float().nan_to_num(-1).clamp(-1, 1) + 1) / 2
    if values.shape[1] == 4:
        alpha = values[:, 3:]
        values = alpha * values[:, :3] + (1 - alpha)
    return (255 * values).round().to(torch.uint8).expand(-1, 3, -1, -1)


def _tables_and_labels(
    real: Tensor | None, fake: Tensor, names: Sequence[str]
) -> tuple[dict[str, _Table], list[str]]:
    """Without `names`, the columns are numbered."""
    tables = {} if real is None else {"real": _to_table(real)}
    tables["generated"] = _to_table(fake)
    width = tables["generated"].shape[1]
    if real is not None and tables["real"].shape[1] != width:
        raise InputError(
            f"real and fake must have the same columns; got {tables['real'].shape[1]} and {width}."
        )
    if names and len(names) != width:
        raise InputError(f"names must name all {width} columns, or be empty; got {names!r}.")
    labels = [_shortened(name) for name in names]
    return tables, labels or [f"column {column + 1}" for column in range(width)]


def _to_table(samples: Tensor) -> _Table:
    """Return one row for each sample, with NaN for every value that cannot be drawn."""
    rows = as_rows(samples)
    return rows.where(rows.abs() <= _LARGEST_DRAWN, math.nan).numpy()


def _shortened(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _with_omissions(kind: str, omitted: int, things: str) -> str:
    return f"{kind} ({things} not finite: {omitted})" if omitted else kind


def _bin_edges(values: _Table) -> _Table:
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    if high - low <= 1e-12 * abs(high):
        # A constant has no range of its own to divide.
        half_range = max(0.5, 1e-3 * abs(high))
        return np.linspace(low - half_range, high + half_range, _BINS + 1)
    return np.linspace(low, high, _BINS + 1)


def _new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=100, layout="constrained", facecolor="white")


def _render(figure: Figure) -> Picture:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
