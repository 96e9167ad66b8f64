"""The last work that needs a table's rows: judging the generator, and learning to sift."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from hamgan.support.progress import progress_bar
from hamgan.support.randomness import seeded, stream
from hamgan.tables.encoding import EncodedRows, one_hot
from hamgan.tables.networks import Sifter
from hamgan.tables.pairs import binned, pair_error
from hamgan.tables.rows import RowMaker, sifter_ranks
from hamgan.tables.schema import row_hashes

_SIFTED_FROM = 2000  # rows; with fewer, a sifter learns them by heart
_MOST_STEPS, _ROUND, _BATCH = 2500, 50, 256
_PATIENCE = 6  # rounds
_SEARCHED_POOLS = 5
JUDGED, _JUDGED_COLUMNS = 2000, 40


@dataclass
class Finish:
    """Plain values, for a checkpoint.

    Attributes:
        sifter: Its weights, where it tells real rows from generated ones better than chance.
        copies: Hashes of the training rows that the generator was seen to repeat.
        fault: What to tell whoever uses it, if training failed.
    """

    sifter: dict[str, Tensor] | None
    copies: list[int]
    fault: str = ""

    def apply(self, maker: RowMaker) -> RowMaker:
        maker.copies = np.array(self.copies, np.int64)
        if self.sifter is not None:
            with seeded(0):
                maker.sifter = Sifter(maker.schema, len(self.sifter["layers.0.bias"])).float()
            maker.sifter.load_state_dict(self.sifter)
        if self.copies or self.sifter is not None:
            maker.calibrate()
        return maker


def finish(maker: RowMaker, table: EncodedRows, sift: bool) -> Finish:
    sifter = None
    if sift and table.schema.rows >= _SIFTED_FROM:
        with seeded(0), torch.inference_mode(False), torch.enable_grad():
            sifter = _trained_sifter(maker, table)
    return Finish(sifter, _copies(maker, table), judge(maker, table)[1])


def judge(maker: RowMaker, table: EncodedRows) -> tuple[float, str]:
    """The error in pairs of columns, and what is wrong if it is far too large.

    Calibration mends each column alone, so a collapse shows in pairs: they come out no better than
    from shuffled columns, and much worse than from real rows.
    """
    random, schema = stream(0, "judge"), table.schema
    places = np.sort(random.permutation(len(schema.columns))[:_JUDGED_COLUMNS])
    real, again = (
        table.values[random.integers(schema.rows, size=n)][:, places] for n in (8000, JUDGED)
    )
    made = maker.draw(random, JUDGED).values[:, places]
    columns = [schema.columns[place] for place in places]
    known, *others = binned(columns, real, made, again, random.permuted(again, axis=0))
    error, at_best, shuffled = (pair_error(known, other) for other in others)
    # The table is itself a sample: a model of its source need not come closer than this.
    at_best *= np.sqrt(1 + JUDGED / schema.rows)
    if error <= max(0.7 * shuffled, 2 * at_best):
        return error, ""
    return error, (
        f"The generator has collapsed, or has yet to learn: its error in pairs of columns is "
        f"{error:.3f}, where shuffled columns give {shuffled:.3f} and real rows {at_best:.3f}. "
        "Train with a smaller --method.lr, or for more steps."
    )


def _copies(maker: RowMaker, table: EncodedRows) -> list[int]:
    """None where generated rows are copies no more often than real rows repeat one another."""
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


def _trained_sifter(maker: RowMaker, table: EncodedRows) -> dict[str, Tensor] | None:
    """Real rows against ever new generated ones, for as long as it improves on rows held back."""
    schema, random = table.schema, stream(0, "sifter")
    ranks = torch.special.ndtr(torch.from_numpy(table.scores))
    order = random.permutation(schema.rows)
    held, trained = np.split(order, [min(schema.rows // 8, 4000)])

    def real(rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return ranks[rows], one_hot(table.choices[rows], schema.sizes).float()

    def generated(count: int) -> tuple[Tensor, Tensor]:
        rows = maker.draw(random, count)
        valid = np.flatnonzero(maker.allowed(rows.values))
        rows = rows.only(np.resize(valid, count)) if len(valid) else rows
        own = torch.from_numpy(sifter_ranks(schema, rows.ranks, rows.choices))
        return own, one_hot(rows.choices, schema.sizes).float()

    def loss(network: Sifter, real: tuple[Tensor, ...], fake: tuple[Tensor, ...]) -> Tensor:
        return (softplus(-network(*real)).mean() + softplus(network(*fake)).mean()) / 2

    sifter = Sifter(schema).float()
    average = copy.deepcopy(sifter).requires_grad_(False)
    optimiser = torch.optim.AdamW(sifter.parameters(), 2e-3, weight_decay=0.1, fused=True)
    test = real(held), generated(2 * len(held))
    best, best_loss, waited = None, np.log(2) - 0.002, 0
    with progress_bar(total=_MOST_STEPS, unit="step", desc="Learning to sift", leave=False) as bar:
        for _ in range(_MOST_STEPS // _ROUND):
            for fake in zip(*(p.split(_BATCH) for p in generated(_ROUND * _BATCH)), strict=True):
                optimiser.zero_grad()
                loss(sifter, real(random.choice(trained, _BATCH)), fake).backward()
                optimiser.step()
                for mean, weight in zip(average.parameters(), sifter.parameters(), strict=True):
                    mean.lerp_(weight.detach(), 0.02)
            bar.update(_ROUND)
            waited += 1
            if (score := loss(average, *test).item()) < best_loss:
                best, best_loss, waited = copy.deepcopy(dict(average.state_dict())), score, 0
            if waited == _PATIENCE:
                break
    return best
