"""Draws the README's picture: two methods on the game min over u, max over v of u·v.

python scripts/benchmarks/draw_circling.py docs/figures/circling.png
"""

import sys

import matplotlib.pyplot as plt
import torch

import hamgan

PANELS = {
    "Descent-ascent circles outwards": ("tab:red", 0.0),
    "Consensus, which also descends H, converges": ("tab:blue", 0.5),
}


def path(weight: float, steps: int = 170) -> list[list[float]]:
    u, v = (torch.tensor(each, requires_grad=True) for each in (1.0, 0.5))
    optimizer, points = torch.optim.SGD([u, v], lr=0.1), []
    for _ in range(steps):
        points.append([u.item(), v.item()])
        optimizer.zero_grad()
        hamgan.backward([u * v, -u * v], [[u], [v]], weight=weight)
        optimizer.step()
    return points


if __name__ == "__main__":
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.7), layout="constrained")
    for axes, (title, (colour, weight)) in zip(panels, PANELS.items(), strict=True):
        points = path(weight)
        axes.plot(*zip(*points, strict=True), ".-", color=colour, markersize=4, linewidth=1)
        axes.plot(*points[0], "o", color="black", fillstyle="none", label="start")
        axes.plot(0, 0, "*", color="black", markersize=9, label="solution")
        axes.set(xlim=(-2.8, 2.8), ylim=(-2.8, 2.8), aspect=1, xticks=[], yticks=[])
        axes.set(xlabel="u, which minimises u·v", ylabel="v, which maximises it")
        axes.set_title(title, fontsize=11)
    panels[1].legend(frameon=False)
    figure.savefig(sys.argv[1], dpi=110)
