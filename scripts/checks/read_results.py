"""Figures that the docs quote from a results.csv, beyond the printed table's.

    python scripts/checks/read_results.py RESULTS.csv [TARGET]

For each method: the median gradients to bring its first metric below TARGET, the seeds that end
with a generator distance under 0.3, and the largest ratio of the mean over seeds to its bound.
"""

import math
import statistics
import sys
from itertools import pairwise
from pathlib import Path

from hamgan.compare.plan import Outcome
from hamgan.compare.results import MethodResult, final_values, read_results


def gradients_to_reach(outcome: Outcome, metric: str, target: float) -> float:
    """Interpolated on a log scale between two measurements; infinite if it never gets there."""
    points = [(row["cost/gradients"], row[metric]) for row in outcome.rows if metric in row]
    for (cost, above), (later, below) in pairwise(points):
        if below <= target < above:
            share = math.log(above / target) / math.log(above / max(below, 1e-300))
            return cost + share * (later - cost)
    return math.inf


def median_gradients(result: MethodResult, target: float) -> float:
    metric = result.metrics[0]
    return statistics.median(
        gradients_to_reach(o, metric, target) for o in result.outcomes.values()
    )


def largest_share_of_bound(result: MethodResult) -> float:
    metric = result.metrics[0]
    moments = list(zip(*(outcome.rows[1:] for outcome in result.outcomes.values()), strict=True))
    return max(
        sum(r[metric] for r in rows) / sum(r[f"bound/{metric}"] for r in rows) for rows in moments
    )


if __name__ == "__main__":
    for result in read_results(Path(sys.argv[1])):
        first, found = next(iter(result.outcomes.values())).rows[0], []
        if sys.argv[2:]:
            found.append(f"{median_gradients(result, float(sys.argv[2])):,.0f} gradients")
            ends = final_values(result.outcomes, result.metrics[0])
            found.append(f"{sum(end > 1 for end in ends)} seeds end worse than they began")
        if "distance/generator" in first:
            near = sum(d < 0.3 for d in final_values(result.outcomes, "distance/generator"))
            found.append(f"{near} of {len(result.outcomes)} seeds near")
        if f"bound/{result.metrics[0]}" in first:
            found.append(f"at most {largest_share_of_bound(result):.2f} of the bound")
        print(f"{result.experiment}, {result.label} ({result.setting}): {'; '.join(found)}")
