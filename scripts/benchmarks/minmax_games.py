"""The games of docs/minmax, built from the pages as they are printed, with independent answers."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch

import hamgan

PAGES = Path(__file__).parents[2] / "docs" / "minmax"
#: Each page's game, its data, and the function that gives its answer.
RECIPES = {
    "instruments": ("InstrumentalVariables", "Confounded", "two_stage_least_squares"),
    "policy_evaluation": ("PolicyEvaluation", "Transitions", "lstd"),
    "auc": ("AUC", "Imbalanced", "least_squares_over_pairs"),
    "lagrangian": ("FairClassifier", "Applicants", "slsqp"),
    "worst_group": ("WorstGroup", "Groups", "slsqp"),
    "matrix_game": ("MatrixGame", None, "linear_programme"),
}
_SIZES = "features", "instruments", "groups", "rows", "columns"


@dataclass
class Instance:
    """A game in float64, its data, and the independent answer for its first parameter."""

    game: hamgan.Game
    data: hamgan.GameDataModule
    solve: Callable[..., np.ndarray]
    #: What the first parameter is multiplied by, to be in the answer's units.
    units: torch.Tensor | float = 1.0

    def answer(self) -> np.ndarray:
        return self.solve(*(t.double().numpy() for t in self.data.tensors or self.game.buffers()))

    def error(self, answer: np.ndarray) -> float:
        """The largest difference, as a share of the answer's largest entry, or at least of 0.05."""
        found = (next(self.game.parameters()) * self.units).detach().numpy()
        return float(abs(found - answer).max() / max(abs(answer).max(), 0.05))


def files(page: str) -> dict[str, str]:
    text = (PAGES / f"{page}.md").read_text(encoding="utf-8")
    return {name: code for code, name in re.findall(r"(?ms)^```\w+\n(# file: (\S+).*?)^```", text)}


@cache
def recipe(page: str) -> Any:
    """The page's Python file, as a module that a config can name."""
    module = sys.modules[page] = ModuleType(page)
    exec(compile(files(page)[f"{page}.py"], f"{page}.md", "exec"), module.__dict__)
    return module


def instance(page: str, seed: int = 0, **options: Any) -> Instance:
    """The options are for the data. Those that are sizes go to the game too."""
    game_class, data_class, solve = (name and getattr(recipe(page), name) for name in RECIPES[page])
    torch.manual_seed(seed)
    game = game_class(**{key: options[key] for key in _SIZES if key in options})
    data = data_class(seed=seed, **options) if data_class else hamgan.NoData(seed=seed)
    game.adapt(data)
    return Instance(game.double(), data, solve)


def rescaled(case: Instance, losses: tuple[float, float], features: float | str) -> Instance:
    """The same game in other units: a factor for each player's loss, and one for the features.

    "mixed" gives the features factors from 1e-4 to 1e4. Features that are larger by some factor
    are the same as weights that count for so much more.
    """
    game, plain = case.game, case.game.losses
    name, weights = next(game.named_parameters())
    factors = torch.logspace(-4, 4, len(weights)) if features == "mixed" else features
    case.units = factors * torch.ones_like(weights)

    def in_other_units(batch: Any) -> list[torch.Tensor]:
        own = game._parameters[name]
        game._parameters[name] = own * case.units.to(own)
        try:
            return [factor * loss for factor, loss in zip(losses, plain(batch), strict=True)]
        finally:
            game._parameters[name] = own

    game.losses = in_other_units
    return case
