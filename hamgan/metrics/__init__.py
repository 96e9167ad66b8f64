"""Metrics of convergence and of sample quality, as torchmetrics classes."""

from hamgan.metrics.columns import ColumnErrors
from hamgan.metrics.distances import GeneratorDistance, SquaredDistance
from hamgan.metrics.frechet import FrechetDistance
from hamgan.metrics.hamiltonian import Hamiltonian
from hamgan.metrics.hub import HubFeatures
from hamgan.metrics.inception import InceptionFeatures
from hamgan.metrics.kernel import KernelDistance
from hamgan.metrics.learned_features import LearnedFeatures
from hamgan.metrics.modes import ModeCoverage
from hamgan.metrics.precision_recall import PrecisionRecall
from hamgan.metrics.sliced_wasserstein import SlicedWasserstein

__all__ = [
    "ColumnErrors",
    "FrechetDistance",
    "GeneratorDistance",
    "Hamiltonian",
    "HubFeatures",
    "InceptionFeatures",
    "KernelDistance",
    "LearnedFeatures",
    "ModeCoverage",
    "PrecisionRecall",
    "SlicedWasserstein",
    "SquaredDistance",
]


def higher_is_better(key: str) -> bool:
    """Return whether higher values are better for a logged key, such as quality/modes."""
    return key in ("quality/modes", "quality/good", "quality/precision", "quality/recall")
