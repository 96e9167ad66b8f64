"""Monitors measure a run and log what they find. They never change its course."""

import lightning as L

from hamgan.games.base import Game
from hamgan.games.gan import GAN
from hamgan.monitors.convergence import ConvergenceMonitor
from hamgan.monitors.quality import QualityMonitor


def missing_monitors(game: Game) -> list[L.Callback]:
    """The usual monitors, less those that the trainer was given."""
    usual = [ConvergenceMonitor, QualityMonitor] if isinstance(game, GAN) else [ConvergenceMonitor]
    given = game.trainer.callbacks  # type: ignore[attr-defined]
    return [kind() for kind in usual if not any(isinstance(c, kind) for c in given)]
