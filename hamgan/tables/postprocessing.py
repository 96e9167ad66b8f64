"""The work after training that needs the real rows: two filters, and a verdict on the result."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from hamgan.support.randomness import stream
from hamgan.tables.encoding import EncodedRows
from hamgan.tables.fidelity import Fidelity
from hamgan.tables.rows import RowMaker
from hamgan.tables.schema import row_hashes
from hamgan.tables.sifting import sifted, trained_classifier

_SEARCHED_POOLS = 5
_STRENGTHS = 1.0, 0.5, 0.25


@dataclass
class Postprocessing:
    """What filters the generator's rows. Checkpoints store these fields by name.

    Attributes:
        sifter: The rejection classifier's weights, if it does better than chance.
        copies: The hashes of the training rows that the generator was seen to repeat.
        fault: The warning to give if the rows are poor.
        strength: The factor on the classifier's log odds.
        recalibrates: Whether columns are calibrated anew, to make up for the blocked rows.
    """

    sifter: dict[str, Tensor] | None
    copies: list[int]
    fault: str = ""
    strength: float = 1.0
    recalibrates: bool = True

    def apply(self, maker: RowMaker) -> RowMaker:
        """Return a maker that filters the rows of this one."""
        if self.sifter is not None:
            maker = sifted(maker, self.sifter, self.strength)
        return maker.without(self.copies, self.recalibrates)


def fit_postprocessing(
    maker: RowMaker, table: EncodedRows, sift: bool
) -> tuple[Postprocessing, Fidelity | None]:
    """Also return how true the filtered rows are.

    The classifier is weakened, and at last left out, while it makes any column or pair worse.
    """
    plain = Postprocessing(None, _copies(maker, table))
    unsifted = Fidelity.of(plain.apply(maker), table)
    if unsifted is not None and sift and (classifier := trained_classifier(maker, table)):
        for strength in _STRENGTHS:
            sifting = replace(plain, sifter=classifier, strength=strength)
            fidelity = Fidelity.of(sifting.apply(maker), table)
            if fidelity is not None and not fidelity.is_worse_than(unsifted):
                return sifting, fidelity
    return plain, unsifted


def _copies(maker: RowMaker, table: EncodedRows) -> list[int]:
    """Return the rows to block, unless real rows repeat one another about as often."""
    real, counts = np.unique(row_hashes(table.values), return_counts=True)
    repeats = counts[counts > 1].sum() / counts.sum()
    random = stream(0, "copies")
    pools = [row_hashes(maker.draw(random, maker.pool).values) for _ in range(_SEARCHED_POOLS)]
    made = np.concatenate(pools)
    copied = made[np.isin(made, real)]
    # Where most possible rows occur in the data, leaving them out would leave nothing believable.
    if not repeats / 2 < len(copied) / len(made) < 0.2:
        return []
    return np.intersect1d(copied, real[counts == 1]).tolist()
