"""Draws a comparison's figures from its results."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter
from scipy.stats import t as student

from hamgan.compare.plan import SETTLED, Outcome
from hamgan.compare.results import MethodResult, file_name
from hamgan.compare.workers import WorkerPool
from hamgan.data.sampling import Floats
from hamgan.metrics import higher_is_better
from hamgan.support.files import replacing

TRAJECTORY = "trajectory"
_AXIS_LABELS = {
    "hamiltonian/relative": "H(x) / H(x0)",
    "distance/optimum_relative": "‖x − x*‖² / ‖x0 − x*‖²",
    "distance/generator": "generator distance",
    "distance/generator_relative": "generator distance, relative to x0",
    "quality/frechet": "Fréchet distance",
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw_figures(
    results: list[MethodResult], out: Path, pool: WorkerPool | None = None
) -> list[Path]:
    labels = dict.fromkeys(result.label for result in results)
    styles = dict(zip(labels, _styles(), strict=False))
    tasks = []
    for _, group in itertools.groupby(results, lambda result: result.experiment):
        own = list(group)
        has_positions = any("position/x1" in o.rows[0] for r in own for o in r.outcomes.values())
        tasks += [
            (own, each, styles, out) for each in own[0].metrics + [TRAJECTORY] * has_positions
        ]
    saved = sorted((pool or WorkerPool(0)).share(_draw, tasks))
    return [path for _, paths in saved for path in paths]


def _draw(own: list[MethodResult], metric: str, styles: dict[str, Any], out: Path) -> list[Path]:
    figure, experiment = Figure((7.5, 4.2), 110, layout="constrained"), own[0].experiment
    axes = figure.subplots()
    if metric == TRAJECTORY:
        lines = [_trajectory(axes, result, styles[result.label]) for result in own]
    else:
        lines = [_curve(axes, result, metric, styles[result.label]) for result in own]
    axes.set_title(experiment, y=1, **_PLAIN)  # With no y, each drawing measures all the ticks.
    axes.grid(alpha=0.25)
    # The labels are set afterwards, since matplotlib would hide a label that starts with _.
    legend = figure.legend(lines, ["."] * len(own), loc="outside right center", frameon=False)
    for text, result in zip(legend.get_texts(), own, strict=True):
        text.update({"text": _legend_entry(result)} | _PLAIN)
    stem = f"{file_name(experiment)}.{file_name(metric.replace('/', '_'))}"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        # Laid out once. With an engine, each format would be drawn twice.
        FigureCanvasAgg(figure)
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)
        return [_save(figure, out / f"{stem}.{kind}") for kind in ("png", "pdf")]


def mean_and_band(curves: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean over seeds (axis 0), and its 95% confidence interval by Student's t."""
    mean, count = curves.mean(0), len(curves)
    half = student.ppf(0.975, count - 1) * curves.std(0, ddof=1) / count**0.5 if count > 1 else 0
    return mean, mean - half, mean + half


def _curve(axes: Axes, result: MethodResult, metric: str, style: dict[str, Any]) -> Line2D:
    series = {seed: _series(o, "cost/gradients", metric) for seed, o in result.outcomes.items()}
    # Counts and shares can be 0, and losses negative.
    logarithmic = not higher_is_better(metric) and not metric.startswith(("loss/", "position/"))
    axes.set(
        xlabel=axes.get_xlabel() or "gradients evaluated", yscale="log" if logarithmic else "linear"
    )
    axes.set_ylabel(_AXIS_LABELS.get(metric, metric), **_PLAIN)
    axes.ticklabel_format(axis="x", scilimits=(-3, 5))
    if logarithmic:
        axes.yaxis.set_major_formatter(_Powers())
        axes.yaxis.set_minor_formatter(_Powers())
    finished, ends = [], []
    for seed, (cost, values) in series.items():
        if logarithmic:  # a log axis cannot show 0, and its ticks overflow near 1e308
            shown = values > 0
            values = np.log(np.clip(values, values[shown].min(initial=1.0), 1e100))
        if result.outcomes[seed].status == "finished" and len(cost):
            finished.append((cost, values))
            ends += [] if result.outcomes[seed].rows[-1].get(SETTLED) else [cost[-1]]
        elif len(cost):
            values = np.exp(values) if logarithmic else values
            axes.plot(
                cost, values, color=style["color"], lw=0.6, alpha=0.6, marker="x", markevery=[-1]
            )
    if not finished:
        return axes.plot([], [], **style)[0]
    # Seeds refresh at different steps, so their costs differ: put them on one grid. It ends with
    # the first seed that was still moving. One that had settled keeps its last value.
    grid = np.linspace(0, min(ends, default=max(cost[-1] for cost, _ in finished)), 200)
    curves = mean_and_band(np.stack([np.interp(grid, *each) for each in finished]))
    mean, low, high = (np.exp(np.clip(c, -700, 250)) for c in curves) if logarithmic else curves
    (line,) = axes.plot(grid, mean, **style)
    bounds = [_series(o, "cost/gradients", f"bound/{metric}") for o in result.outcomes.values()]
    if all(len(cost) for cost, _ in bounds):
        bound = np.mean([np.interp(grid, cost, values) for cost, values in bounds], axis=0)
        axes.plot(grid, bound, color=style["color"], linestyle=":", linewidth=1.2)
        axes.set_xlabel("gradients evaluated (dotted: the theorem's bound)")
    limits = axes.dataLim.frozen()  # the band of a few seeds can be too wide to fit
    axes.fill_between(grid, low, high, color=style["color"], alpha=0.2, linewidth=0)
    axes.dataLim.set(limits)
    return line


class _Powers(LogFormatter):
    """Writes 10⁻⁸ as plain text. Setting it as mathematics would take half of a figure's time."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if not super().__call__(x, pos):  # This tick has no label.
            return ""
        digits, exponent = f"{x:.2e}".split("e")
        power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
        return power if float(digits) == 1 else f"{float(digits):g}×{power}"


def _trajectory(axes: Axes, result: MethodResult, style: dict[str, Any]) -> Line2D:
    """Plot the first seed's path, from a dot to a star."""
    x1, x2 = _series(next(iter(result.outcomes.values())), "position/x1", "position/x2")
    axes.set(xlabel="x1", ylabel="x2")
    axes.set_aspect("equal", adjustable="datalim")
    axes.plot(x1[:1], x2[:1], "ko", zorder=4)
    axes.plot(x1[-1:], x2[-1:], "*", color=style["color"], markersize=10, zorder=3)
    return axes.plot(x1, x2, linewidth=1, **style)[0]


def _series(outcome: Outcome, x: str, y: str) -> tuple[Floats, Floats]:
    points = np.array([(r[x], r[y]) for r in outcome.rows if x in r and y in r]).reshape(-1, 2)
    points = points[np.isfinite(points).all(1)]
    return points[:, 0], points[:, 1]


def _legend_entry(result: MethodResult) -> str:
    failed = sum(outcome.status != "finished" for outcome in result.outcomes.values())
    label = result.label if len(result.label) <= 40 else f"{result.label[:39]}…"
    return f"{label}\n({failed} of {len(result.outcomes)} diverged)" if failed else label


def _styles() -> Iterator[dict[str, Any]]:
    colours = colormaps["tab10"].colors  # type: ignore[attr-defined]
    for dashes, colour in itertools.cycle(itertools.product(("-", "--", "-."), colours)):
        yield {"color": colour, "linestyle": dashes}


def _save(figure: Figure, path: Path) -> Path:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi="figure")
    return path
