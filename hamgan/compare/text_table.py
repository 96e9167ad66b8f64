"""The printed table of a comparison."""

import statistics

from hamgan.compare.results import MethodResult, final_values


def table(results: list[MethodResult]) -> str:
    """Format one experiment. Failed seeds count as worst in the median and the spread."""
    metrics = results[0].metrics
    headings = [heading for metric in metrics for heading in (metric, "min – max")]
    rows = [["method", *headings, "failed", "gradients", "s/seed", "setting"]]
    for result in results:
        cells = [" ".join(result.label.split())]
        for metric in metrics:
            values = final_values(result.outcomes, metric)
            cells += [f"{statistics.median(values):.3g}", f"{min(values):.2g} – {max(values):.2g}"]
        failed = [str(seed) for seed, o in result.outcomes.items() if o.status != "finished"]
        listed = f" (seeds {', '.join(failed[:5])}{', …' * (len(failed) > 5)})" if failed else ""
        cells.append(f"{len(failed)}/{len(result.outcomes)}{listed}")
        cells.append(f"{_median_of_last(result, 'cost/gradients'):,.0f}")
        cells.append(f"{_median_of_last(result, 'seconds'):.3g}")
        rows.append([*cells, result.setting])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([f"{results[0].experiment}: medians at the end", *lines])


def _median_of_last(result: MethodResult, key: str) -> float:
    """Take the median over finished seeds, as one that diverged spent only part of its budget."""
    finished = [o for o in result.outcomes.values() if o.status == "finished"]
    return statistics.median(
        next((row[key] for row in reversed(outcome.rows) if key in row), 0)
        for outcome in finished or result.outcomes.values()
    )
