"""The work after training that needs the real rows: a check for collapse, and two filters."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from hamgan.support.progress import progress_bar
from hamgan.support.randomness import seeded, stream
from hamgan.tables.encoding import EncodedRows, one_hot
from hamgan.tables.networks import RejectionClassifier
from hamgan.tables.pairs import binned, pair_error
from hamgan.tables.rows import RowMaker, classifier_inputs
from hamgan.tables.schema import row_hashes

_CLASSIFIER_ROWS = 2000  # rows; with fewer, a classifier learns them by heart
_MOST_STEPS, _ROUND, _BATCH = 2500, 50, 256
_PATIENCE = 6  # rounds
_SEARCHED_POOLS = 5
CHECKED, _CHECKED_COLUMNS = 2000, 40


@dataclass
class Postprocessing:
    """What filters the generator's rows. Checkpoints store these fields by name.

    Attributes:
        sifter: The rejection classifier's weights, if it does better than chance.
        copies: The hashes of the training rows that the generator was seen to repeat.
        fault: The warning to give if training failed.
    """

    sifter: dict[str, Tensor] | None
    copies: list[int]
    fault: str = ""

    def apply(self, maker: RowMaker) -> RowMaker:
        maker.copies = np.array(self.copies, np.int64)
        if self.sifter is not None:
            width = len(self.sifter["layers.0.bias"])
            with seeded(0):
                maker.classifier = RejectionClassifier(maker.schema, width).float()
            maker.classifier.load_state_dict(self.sifter)
        if self.copies or self.sifter is not None:
            maker.calibrate()
        return maker


def fit_postprocessing(maker: RowMaker, table: EncodedRows, sift: bool) -> Postprocessing:
    classifier = None
    if sift and table.schema.rows >= _CLASSIFIER_ROWS:
        with seeded(0), torch.inference_mode(False), torch.enable_grad():
            classifier = _trained_classifier(maker, table)
    return Postprocessing(classifier, _copies(maker, table), check_pairs(maker, table)[1])


def check_pairs(maker: RowMaker, table: EncodedRows) -> tuple[float, str]:
    """Return the error in pairs of columns, and a warning if it is far too large.

    Calibration fixes each column alone, so a collapse shows in pairs: they come out no better than
    from shuffled columns, and much worse than from real rows.
    """
    random, schema = stream(0, "judge"), table.schema
    indices = np.sort(random.permutation(len(schema.columns))[:_CHECKED_COLUMNS])
    real, again = (
        table.values[random.integers(schema.rows, size=n)][:, indices] for n in (8000, CHECKED)
    )
    made = maker.draw(random, CHECKED).values[:, indices]
    columns = [schema.columns[index] for index in indices]
    known, *others = binned(columns, real, made, again, random.permuted(again, axis=0))
    error, at_best, shuffled = (pair_error(known, other) for other in others)
    # The table is itself a sample: a model of its source need not come closer than this.
    at_best *= np.sqrt(1 + CHECKED / schema.rows)
    if error <= max(0.7 * shuffled, 2 * at_best):
        return error, ""
    return error, (
        f"The generator has collapsed, or has yet to learn: its error in pairs of columns is "
        f"{error:.3f}, where shuffled columns give {shuffled:.3f} and real rows {at_best:.3f}. "
        "Train with a smaller --method.lr, or for more steps."
    )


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


def _trained_classifier(maker: RowMaker, table: EncodedRows) -> dict[str, Tensor] | None:
    """Train on real against new generated rows, while the loss on held-out rows improves."""
    schema, random = table.schema, stream(0, "sifter")
    ranks = torch.special.ndtr(torch.from_numpy(table.scores))
    order = random.permutation(schema.rows)
    held, trained = np.split(order, [min(schema.rows // 8, 4000)])

    def real(rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return ranks[rows], one_hot(table.choices[rows], schema.sizes).float()

    def generated(count: int) -> tuple[Tensor, Tensor]:
        rows = maker.draw(random, count)
        valid = np.flatnonzero(maker.allowed(rows.values))
        return classifier_inputs(schema, rows.only(np.resize(valid, count)) if len(valid) else rows)

    def loss(
        network: RejectionClassifier, real: tuple[Tensor, ...], fake: tuple[Tensor, ...]
    ) -> Tensor:
        return (softplus(-network(*real)).mean() + softplus(network(*fake)).mean()) / 2

    classifier = RejectionClassifier(schema).float()
    average = copy.deepcopy(classifier).requires_grad_(False)
    optimiser = torch.optim.AdamW(classifier.parameters(), 2e-3, weight_decay=0.1, fused=True)
    test = real(held), generated(2 * len(held))
    best, best_loss, waited = None, np.log(2) - 0.002, 0
    with progress_bar(total=_MOST_STEPS, unit="step", desc="Row classifier", leave=False) as bar:
        for _ in range(_MOST_STEPS // _ROUND):
            for fake in zip(*(p.split(_BATCH) for p in generated(_ROUND * _BATCH)), strict=True):
                optimiser.zero_grad()
                loss(classifier, real(random.choice(trained, _BATCH)), fake).backward()
                optimiser.step()
                for mean, weight in zip(average.parameters(), classifier.parameters(), strict=True):
                    mean.lerp_(weight.detach(), 0.02)
            bar.update(_ROUND)
            waited += 1
            if (score := loss(average, *test).item()) < best_loss:
                best, best_loss, waited = copy.deepcopy(dict(average.state_dict())), score, 0
            if waited == _PATIENCE:
                break
    return best
