"""A game with no data, from a formula."""

import torch
from torch import nn

import hamgan


class Formula(hamgan.Game):
    """Each player has one vector. `value` gives g, or else every player's loss."""

    def __init__(self, value, *start, project=()):
        super().__init__()
        self.value, self.projections = value, project
        self.x = nn.ParameterList(torch.tensor(each, dtype=torch.float64) for each in start)

    def players(self):
        return [[x] for x in self.x]

    def losses(self, batch):
        g = self.value(*self.x)
        return g if isinstance(g, tuple | list) else (g, -g)

    def is_constrained(self):
        return bool(self.projections)

    def project(self, parameters):
        return {f"x.{k}": f(parameters[f"x.{k}"]) for k, f in enumerate(self.projections) if f}
