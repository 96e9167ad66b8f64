"""The dataclasses that describe a comparison and its outcomes."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

Row = dict[str, float]
#: The key that is 1 in the last row of a run that ended early, as it was solved or had stalled.
SETTLED = "run/settled"


@dataclass(frozen=True)
class Budget:
    """A run ends at the first step that reaches `amount`, and is measured `points` times."""

    unit: Literal["steps", "gradients", "seconds"]
    amount: float
    points: int

    def next_mark(self, spent: float) -> float:
        """Return the first amount above `spent` at which a run is measured."""
        marks = math.floor(spent * self.points / self.amount) + 1
        return min(self.amount, self.amount * marks / self.points)


@dataclass(frozen=True)
class Setting:
    """One point of a method's grid.

    Attributes:
        config: The sections of a `fit` config.
        varied: Its values of the arguments that the grid varies, as text.
    """

    config: dict[str, Any]
    budget: Budget
    varied: str = ""


@dataclass(frozen=True)
class Experiment:
    """Labelled methods on one game.

    Attributes:
        metrics: The metrics to plot. The first one chooses the best setting.
    """

    name: str
    methods: dict[str, list[Setting]]
    seeds: list[int]
    tuning_seeds: list[int]
    metrics: list[str]


@dataclass
class Outcome:
    """One seed of one setting. Each row has `step` and `seconds`, and the metrics."""

    status: Literal["running", "finished", "diverged"] = "running"
    rows: list[Row] = field(default_factory=list)
