import math

import pytest
import torch

from hamgan.metrics.modes import ModeCoverage
from hamgan.support.errors import InputError

CENTRES = ((0.0, 0.0), (1.0, 0.0), (0.0, 1.0))


def mode_coverage(samples, centres, deviation):
    metric = ModeCoverage(centres, deviation)
    metric.update(samples)
    return metric.compute()


def test_a_mode_needs_one_percent_of_all_samples_within_three_deviations():
    counts = {
        (0, 0.29): 100,
        (1, 0): 2,
        (0, 1): 1,
        (0, 1.31): 95,
        (math.nan, 0): 1,
        (math.inf, 0): 1,
    }
    samples = torch.tensor([point for point, count in counts.items() for _ in range(count)])
    metric = ModeCoverage(CENTRES, 0.1)
    for batch in samples.split(64):
        metric.update(batch)
    for result in (metric.compute(), mode_coverage(samples, CENTRES, 0.1)):
        assert (result["modes"], result["good"]) == (2, 103 / 200)


def test_the_mixture_itself_scores_the_chi_squared_mass():
    noise = torch.randn(10_000, 3, 2, generator=torch.Generator().manual_seed(0))
    result = mode_coverage((torch.tensor(CENTRES) + 0.02 * noise).flatten(0, 1), CENTRES, 0.02)
    assert result["modes"] == 3
    assert result["good"].item() == pytest.approx(1 - math.exp(-9 / 2), abs=0.002)


def test_no_good_samples_cover_nothing():
    assert mode_coverage(torch.full((5, 2), 9.0), CENTRES, 0.1) == {"modes": 0, "good": 0}


@pytest.mark.parametrize(
    ("shape", "centres", "deviation", "message"),
    [
        ((5, 2), (), 0.1, "centres"),
        ((5, 2), CENTRES, 0.0, "deviation"),
        ((5, 3), CENTRES, 0.1, "2 values each"),
        ((0, 2), CENTRES, 0.1, "got none"),
    ],
)
def test_bad_arguments_are_named(shape, centres, deviation, message):
    with pytest.raises(InputError, match=message):
        mode_coverage(torch.zeros(shape), centres, deviation)
