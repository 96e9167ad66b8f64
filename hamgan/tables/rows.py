"""Makes valid rows from a table's generator, with each column distributed as in the data."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hamgan.support.errors import InputError
from hamgan.support.randomness import stream
from hamgan.tables.encoding import choose, one_hot
from hamgan.tables.schema import Schema, row_hashes
from hamgan.tables.slots import Slot
from hamgan.tables.ties import RANKS

_NUMBERS_AT_ONCE = 8_000_000
_ROUNDS = 5
_TAIL = 0.02  # of the rows, at each end of a column

#: Draws so many rows of scores, and of logits with their Gumbel noise.
Drawing = Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]


class Rows(NamedTuple):
    """Generated rows, at each stage from the networks to the table."""

    ranks: np.ndarray
    choices: np.ndarray
    learnt: np.ndarray
    values: np.ndarray

    def only(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(part[chosen] for part in self))


def drawing_from(
    schema: Schema, outputs: Callable[[Tensor], Sequence[Tensor]], latent_dim: int
) -> Drawing:
    """Return the draws of a generator, whose `outputs` maps latents to scores and logits."""
    # The rows of a very small table are soon learnt by heart, so its numbers are smoothed.
    smoothing = float(np.clip((400 - schema.rows) / 600, 0, 0.25))

    def draw(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        latents = random.standard_normal((count, latent_dim), np.float32)
        scores, logits = (part.numpy() for part in outputs(torch.from_numpy(latents)))
        if smoothing:
            noise = random.standard_normal(scores.shape, np.float32)
            scores = scores + smoothing * scores.std(axis=0) * noise
        exponentials = random.standard_exponential(logits.shape, np.float32)
        return scores, logits - np.log(exponentials + 1e-30)  # Gumbel noise

    return draw


class RowMaker:
    """Decodes draws into rows, calibrated so that each column matches the data.

    `pool` rows are calibrated on, and made at once.
    """

    def __init__(self, schema: Schema, drawing: Drawing, pool: int) -> None:
        self.schema, self.drawing = schema, drawing
        self.pool = min(pool, _NUMBERS_AT_ONCE // schema.width)
        self.copies = np.empty(0, np.int64)
        # For each slot, the quantiles of its score. If it is tied, also those of its value's rank.
        self._of_scores: dict[int, np.ndarray] = {}
        self._of_tied: dict[int, np.ndarray] = {}
        self._heavy = {slot.column for slot in schema.scored if slot.has_heavy_tail}
        self._heavy_scores = self._heavy - {tie.slot for tie in schema.ties}
        self._fixed: set[int] = set()
        self._shifts = np.zeros(sum(schema.sizes), np.float32)
        self._calibrate()

    def without(self, copies: Sequence[int], recalibrated: bool) -> "RowMaker":
        """Return a maker that never makes the rows with these hashes."""
        if not copies:
            return self
        maker = self._copy()
        maker.copies = np.array(copies, np.int64)
        if recalibrated:
            maker._calibrate()
        return maker

    def anticipating(self, acceptance: Callable[[Rows], np.ndarray]) -> "RowMaker":
        """Return a maker that offers more of the values that will be rejected more often.

        Tied columns are left alone: a small shift takes them off their surface.
        """
        maker = self._copy()
        maker._fixed = {tie.slot for tie in self.schema.ties}
        maker._calibrate(acceptance)
        return maker

    def draw(self, random: np.random.Generator, count: int) -> Rows:
        """Draw candidates, which have yet to be checked."""
        return self.decode(random, *self.drawing(random, count))

    def allowed(self, rows: Rows) -> np.ndarray:
        valid = self.schema.valid(rows.values)
        return valid & ~np.isin(row_hashes(rows.values), self.copies) if len(self.copies) else valid

    def decode(
        self,
        random: np.random.Generator,
        scores: np.ndarray,
        noisy_logits: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> Rows:
        """With `weights`, the quantiles are first measured anew, on these rows."""
        schema = self.schema
        choices = choose(noisy_logits + self._shifts, schema.sizes)
        used = used_ranks(schema, choices)

        def ranked(slot: Slot, scores: np.ndarray, of_tied: bool = True) -> np.ndarray:
            index, quantiles = slot.column, self._of_tied if of_tied else self._of_scores
            if weights is not None and index not in self._fixed:
                quantiles[index] = _quantiles(scores, weights * used[index] + 1e-9)
            ranks = np.interp(scores, quantiles[index], RANKS)
            if index in (self._heavy if of_tied else self._heavy_scores):
                _even_out_tails(random, ranks, scores, used[index])
            return ranks

        ranks = np.empty(scores.shape, order="F")
        for index, slot in enumerate(schema.scored):
            ranks[:, index] = ranked(slot, scores[:, index], of_tied=False)
        learnt = schema.decode(ranks, choices, ranked)
        return Rows(ranks, choices, learnt, schema.complete(learnt))

    def _copy(self) -> "RowMaker":
        return copy.deepcopy(self, {id(self.schema): self.schema})

    def _calibrate(self, acceptance: Callable[[Rows], np.ndarray] | None = None) -> None:
        """Shift the logits and remap the scores, until the rows that are allowed match the data."""
        random = stream(0, "calibration")
        scores, noisy_logits = self.drawing(random, self.pool)
        if not (np.isfinite(scores).all() and np.isfinite(noisy_logits).all()):
            raise InputError("The generator has diverged. Train again with a smaller --method.lr.")
        weights = np.ones(self.pool)
        for _ in range(_ROUNDS):
            self._match_shares(noisy_logits, weights)
            rows = self.decode(random, scores, noisy_logits, weights)
            kept = self.allowed(rows) * (acceptance(rows) if acceptance else 1.0)
            # Nothing more to make up for, or too little to go by.
            if (kept == weights).all() or kept.mean() < 0.02:
                break
            weights = kept

    def _match_shares(self, noisy_logits: np.ndarray, weights: np.ndarray) -> None:
        start = 0
        for slot in self.schema.chosen:
            options = slice(start, start := start + len(slot.shares))
            own, shifts = np.ascontiguousarray(noisy_logits[:, options]), self._shifts[options]
            wanted = np.array(slot.shares) * weights.sum()
            for _ in range(40):
                found = np.bincount((own + shifts).argmax(axis=1), weights, len(wanted))
                if (np.abs(found - wanted) < 1 + 0.3 * np.sqrt(wanted)).all():
                    break
                # Half a row on each side keeps an option that was never chosen from leaping.
                shifts += np.log((wanted + 0.5) / (found + 0.5))


def classifier_inputs(schema: Schema, rows: Rows) -> tuple[Tensor, Tensor]:
    """Set unused ranks to 0.5, so that the classifier cannot exploit them."""
    ranks = np.array(rows.ranks, np.float32, order="C")
    for index, is_used in enumerate(used_ranks(schema, rows.choices).values()):
        ranks[~is_used, index] = 0.5
    return torch.from_numpy(ranks), one_hot(rows.choices, schema.sizes).float()


def as_encoded(schema: Schema, rows: Rows) -> Tensor:
    """Return the rows as training sees real ones."""
    ranks, chosen = classifier_inputs(schema, rows)
    return torch.cat([torch.special.ndtri(ranks.clamp(1e-7, 1 - 1e-7)), chosen], 1)


def used_ranks(schema: Schema, choices: np.ndarray) -> dict[int, np.ndarray]:
    """For each scored slot, return the rows whose value is a rank, and not a common value."""
    chosen = {slot.column: choices[:, k] for k, slot in enumerate(schema.chosen)}
    none = np.zeros(len(choices))
    return {s.column: chosen.get(s.column, none) == len(s.levels) for s in schema.scored}


def _quantiles(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(scores)
    ranks = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(RANKS, ranks, scores[order])


def _even_out_tails(
    random: np.random.Generator, ranks: np.ndarray, scores: np.ndarray, used: np.ndarray
) -> None:
    """Spread the rows in each tail evenly over it, in their order.

    A pool has few rows so far out, and an error in their ranks would move a heavy tail's mean.
    """
    for start, is_in_tail in (0, ranks < _TAIL), (1 - _TAIL, ranks > 1 - _TAIL):
        rows = np.flatnonzero(is_in_tail & used)
        places = (np.arange(len(rows)) + random.random(len(rows))) / max(len(rows), 1)
        ranks[rows[np.argsort(scores[rows])]] = start + _TAIL * places
