"""Sets `compare`'s results beside the medians of an independent float64 implementation.

    hamgan compare --config paper/all --out results/all
    hamgan compare --config reference/all --out results/reference
    python scripts/checks/convergence.py results/all/results.csv results/reference/results.csv

The random streams differ, so a level may differ by a factor of 2 (5 for the GANs, where it is
noisy), and the exponent of a curve that falls linearly by a quarter. Below 1e-25 is rounding.
"""

import math
import statistics
import sys
from pathlib import Path

from hamgan.compare.results import final_values, read_results

#: (experiment, method): (the median of the first metric, seeds of 40 far from the generator)
REFERENCE: dict[tuple[str, str], tuple[float, int | None]] = {
    ("bilinear", "SGDA"): (4e2, None),
    ("bilinear", "SHGD"): (0.39, None),
    ("bilinear", "SHGD, decreasing step"): (0.16, None),
    ("bilinear", "SHGD, biased"): (0.97, None),
    ("bilinear", "SVRE"): (2e-8, None),
    ("bilinear", "L-SVRHG"): (8e-14, None),
    ("bilinear_interpolated", "SHGD"): (0.31, None),
    ("bilinear_interpolated", "SHGD, biased"): (6e-35, None),
    ("bilinear_interpolated", "L-SVRHG"): (8e-14, None),
    ("sufficiently_bilinear", "SHGD"): (4e-4, None),
    ("sufficiently_bilinear", "SHGD, decreasing step"): (1e-2, None),
    ("sufficiently_bilinear", "SHGD, biased"): (3e-4, None),
    ("sufficiently_bilinear", "SVRE"): (2e-5, None),
    ("sufficiently_bilinear", "L-SVRHG"): (6e-16, None),
    ("sufficiently_bilinear", "L-SVRHG, restart"): (4e-8, None),
}
for method, row in {
    "SGDA": ((1, 40), (6e-4, 0), (4e-4, 1)),
    "Consensus": ((6e-3, 2), (4e-3, 20), (6e-3, 13)),
    "SHGD": ((2e-4, 3), (1e-3, 16), (6e-4, 11)),
    "L-SVRHG": ((1e-29, 3), (8e-4, 16), (3e-4, 11)),
    "VRConsensus, weight 0.3": ((7e-11, 2), (4e-13, 0), (6e-13, 0)),
    "VRConsensus, weight 1": ((2e-30, 7), (4e-20, 7), (5e-20, 4)),
}.items():
    for game, cell in zip(("wgan", "satgan", "nsgan"), row, strict=True):
        REFERENCE[f"{game}_40_seeds", method] = cell


def agrees(found: float, wanted: float, factor: float) -> bool:
    if max(found, wanted) < 1e-25:
        return True
    allowed = abs(math.log(wanted)) / 4 if wanted < 1e-4 else math.log(factor)
    return abs(math.log(found / wanted)) <= allowed


if __name__ == "__main__":
    print("| experiment | method | median | reference | agrees | far seeds | reference |")
    print("| --- " * 7 + "|")
    for result in (each for path in sys.argv[1:] for each in read_results(Path(path))):
        if (key := (result.experiment, result.label)) in REFERENCE:
            wanted, far = REFERENCE[key]
            found = statistics.median(final_values(result.outcomes, result.metrics[0]))
            verdict = "yes" if agrees(found, wanted, 2 if far is None else 5) else "no"
            own_far = sum(d > 0.3 for d in final_values(result.outcomes, "distance/generator"))
            seeds = " |" if far is None else f"{own_far} | {far}"
            print(f"| {' | '.join(key)} | {found:.2g} | {wanted:g} | {verdict} | {seeds} |")
