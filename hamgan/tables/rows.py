"""Makes valid rows from a table's generator, with each column distributed as in the data."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hamgan.support.errors import InputError
from hamgan.support.randomness import stream
from hamgan.tables.encoding import choose, one_hot
from hamgan.tables.networks import RejectionClassifier
from hamgan.tables.schema import Schema, row_hashes

_NUMBERS_AT_ONCE = 8_000_000
_ACCEPTED_SHARE = 0.15  # of the rows that the classifier lets through
_ROUNDS = 5


class Rows(NamedTuple):
    """Generated rows, at each stage from the networks to the table."""

    ranks: np.ndarray
    choices: np.ndarray
    learnt: np.ndarray
    values: np.ndarray

    def only(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(part[chosen] for part in self))


class RowMaker:
    """Draws rows from a generator, calibrated so that each column matches the data.

    `outputs` maps latents to scores and logits. `pool` rows are calibrated on, and made at once.

    Attributes:
        classifier: If there is one, a row is the likelier to be kept the more real it looks.
        copies: The hashes of rows that are never to be made.
    """

    def __init__(
        self,
        schema: Schema,
        outputs: Callable[[Tensor], Sequence[Tensor]],
        latent_dim: int,
        pool: int,
    ) -> None:
        self.schema, self.outputs, self.latent_dim = schema, outputs, latent_dim
        self.pool = min(pool, _NUMBERS_AT_ONCE // schema.width)
        self.classifier: RejectionClassifier | None = None
        self.copies = np.empty(0, np.int64)
        # The rows of a very small table are soon learnt by heart, so its numbers are smoothed.
        self._smoothing = float(np.clip((400 - schema.rows) / 600, 0, 0.25))
        # Closer together in the tails, where a quantile function bends most.
        self._ranks = torch.special.ndtr(torch.linspace(-4, 4, 201).double()).numpy()
        self._quantiles = np.zeros((len(schema.scored), len(self._ranks)))
        self._shifts = np.zeros(sum(schema.sizes), np.float32)
        self._full_odds = 0.0
        self.calibrate()

    def calibrate(self) -> None:
        """Shift the logits and remap the scores, until the rows that are kept match the data."""
        scores, noisy_logits = self._raw(stream(0, "calibration"), self.pool)
        if not (np.isfinite(scores).all() and np.isfinite(noisy_logits).all()):
            raise InputError("The generator has diverged. Train again with a smaller --method.lr.")
        weights = np.ones(self.pool)
        for _ in range(_ROUNDS):
            choices = self._match_shares(noisy_logits, weights)
            self._match_quantiles(scores, choices, weights)
            rows = self._rows(scores, noisy_logits)
            kept = self.allowed(rows.values).astype(float)
            if self.classifier is not None:
                odds = self._log_odds(rows)
                self._full_odds = _threshold(odds)
                kept *= np.exp(np.minimum(odds - self._full_odds, 0))
            # Nothing to make up for, or too little to go by.
            if kept.min() == 1 or kept.mean() < 0.02:
                break
            weights = kept

    def draw(self, random: np.random.Generator, count: int) -> Rows:
        """Draw candidates, which have been neither checked nor filtered."""
        return self._rows(*self._raw(random, count))

    def allowed(self, values: np.ndarray) -> np.ndarray:
        valid = self.schema.valid(values)
        return valid & ~np.isin(row_hashes(values), self.copies) if len(self.copies) else valid

    def accepted(self, random: np.random.Generator, rows: Rows) -> Rows:
        if self.classifier is None:
            return rows
        log_uniform = -random.standard_exponential(len(rows.values))
        return rows.only(log_uniform < self._log_odds(rows) - self._full_odds)

    def _raw(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        latents = random.standard_normal((count, self.latent_dim), np.float32)
        scores, logits = (part.numpy() for part in self.outputs(torch.from_numpy(latents)))
        if self._smoothing:
            noise = random.standard_normal(scores.shape, np.float32)
            scores = scores + self._smoothing * scores.std(axis=0) * noise
        exponentials = random.standard_exponential(logits.shape, np.float32)
        return scores, logits - np.log(exponentials + 1e-30)  # Gumbel noise

    def _rows(self, scores: np.ndarray, noisy_logits: np.ndarray) -> Rows:
        choices = choose(noisy_logits + self._shifts, self.schema.sizes)
        ranks = np.empty(scores.shape, order="F")
        for index, quantiles in enumerate(self._quantiles):
            ranks[:, index] = np.interp(scores[:, index], quantiles, self._ranks)
        learnt = self.schema.decode(ranks, choices)
        return Rows(ranks, choices, learnt, self.schema.complete(learnt))

    def _match_shares(self, noisy_logits: np.ndarray, weights: np.ndarray) -> np.ndarray:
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
        return choose(noisy_logits + self._shifts, self.schema.sizes)

    def _match_quantiles(
        self, scores: np.ndarray, choices: np.ndarray, weights: np.ndarray
    ) -> None:
        for index, is_used in enumerate(_used_ranks(self.schema, choices)):
            counted = weights * is_used + 1e-9
            order = np.argsort(scores[:, index])
            ranks = (np.cumsum(counted[order]) - counted[order] / 2) / counted.sum()
            self._quantiles[index] = np.interp(self._ranks, ranks, scores[order, index])

    @torch.no_grad()
    def _log_odds(self, rows: Rows) -> np.ndarray:
        assert self.classifier is not None
        return self.classifier(*classifier_inputs(self.schema, rows)).numpy()


def classifier_inputs(schema: Schema, rows: Rows) -> tuple[Tensor, Tensor]:
    """Set unused ranks to 0.5, so that the classifier cannot exploit them."""
    ranks = np.array(rows.ranks, np.float32, order="C")
    for index, is_used in enumerate(_used_ranks(schema, rows.choices)):
        ranks[~is_used, index] = 0.5
    return torch.from_numpy(ranks), one_hot(rows.choices, schema.sizes).float()


def _used_ranks(schema: Schema, choices: np.ndarray) -> Iterator[np.ndarray]:
    """For each scored column, yield the rows whose value is a rank, and not a common value."""
    chosen = {slot.column: choices[:, k] for k, slot in enumerate(schema.chosen)}
    for slot in schema.scored:
        yield chosen.get(slot.column, np.zeros(len(choices))) == len(slot.levels)


def _threshold(log_odds: np.ndarray) -> float:
    """Return the log odds from which a row is always kept, so that enough rows get through."""
    for threshold in np.quantile(log_odds, np.linspace(0.99, 0, 34)):
        if np.exp(np.minimum(log_odds - threshold, 0)).mean() >= _ACCEPTED_SHARE:
            break
    return float(threshold)
