"""Makes valid rows from a table's generator, with each column distributed as in the data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hamgan.support.errors import InputError
from hamgan.support.randomness import stream
from hamgan.tables.encoding import choose, one_hot
from hamgan.tables.networks import Sifter
from hamgan.tables.schema import Schema, row_hashes

_NUMBERS_AT_ONCE = 8_000_000
_SIFTED_SHARE = 0.15  # of the rows that a sifter lets through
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
    """
    Args:
        schema: The table's.
        outputs: From latents to scores and logits.
        latent_dim: The size of a latent.
        pool: The rows to calibrate on, and to make at once.

    Attributes:
        sifter: Where there is one, a row is kept with a probability that grows with its odds.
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
        self.sifter: Sifter | None = None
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
        scores, merits = self._raw(stream(0, "calibration"), self.pool)
        if not (np.isfinite(scores).all() and np.isfinite(merits).all()):
            raise InputError("The generator has diverged. Train again with a smaller --method.lr.")
        weights = np.ones(self.pool)
        for _ in range(_ROUNDS):
            choices = self._match_shares(merits, weights)
            self._match_quantiles(scores, choices, weights)
            rows = self._rows(scores, merits)
            kept = self.allowed(rows.values).astype(float)
            if self.sifter is not None:
                odds = self._log_odds(rows)
                self._full_odds = _threshold(odds)
                kept *= np.exp(np.minimum(odds - self._full_odds, 0))
            # Nothing to make up for, or too little to go by.
            if kept.min() == 1 or kept.mean() < 0.02:
                break
            weights = kept

    def draw(self, random: np.random.Generator, count: int) -> Rows:
        """Candidates, which have been neither checked nor sifted."""
        return self._rows(*self._raw(random, count))

    def allowed(self, values: np.ndarray) -> np.ndarray:
        valid = self.schema.valid(values)
        return valid & ~np.isin(row_hashes(values), self.copies) if len(self.copies) else valid

    def sifted(self, random: np.random.Generator, rows: Rows) -> Rows:
        if self.sifter is None:
            return rows
        luck = -random.standard_exponential(len(rows.values))
        return rows.only(luck < self._log_odds(rows) - self._full_odds)

    def _raw(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        latents = random.standard_normal((count, self.latent_dim), np.float32)
        scores, logits = (part.numpy() for part in self.outputs(torch.from_numpy(latents)))
        if self._smoothing:
            noise = random.standard_normal(scores.shape, np.float32)
            scores = scores + self._smoothing * scores.std(axis=0) * noise
        waits = random.standard_exponential(logits.shape, np.float32)
        return scores, logits - np.log(waits + 1e-30)  # Gumbel noise

    def _rows(self, scores: np.ndarray, merits: np.ndarray) -> Rows:
        choices = choose(merits + self._shifts, self.schema.sizes)
        ranks = np.empty(scores.shape, order="F")
        for place, quantiles in enumerate(self._quantiles):
            ranks[:, place] = np.interp(scores[:, place], quantiles, self._ranks)
        learnt = self.schema.decode(ranks, choices)
        return Rows(ranks, choices, learnt, self.schema.complete(learnt))

    def _match_shares(self, merits: np.ndarray, weights: np.ndarray) -> np.ndarray:
        start = 0
        for slot in self.schema.chosen:
            options = slice(start, start := start + len(slot.shares))
            own, shifts = np.ascontiguousarray(merits[:, options]), self._shifts[options]
            wanted = np.array(slot.shares) * weights.sum()
            for _ in range(40):
                found = np.bincount((own + shifts).argmax(axis=1), weights, len(wanted))
                if (np.abs(found - wanted) < 1 + 0.3 * np.sqrt(wanted)).all():
                    break
                # Half a row on each side keeps an option that was never chosen from leaping.
                shifts += np.log((wanted + 0.5) / (found + 0.5))
        return choose(merits + self._shifts, self.schema.sizes)

    def _match_quantiles(
        self, scores: np.ndarray, choices: np.ndarray, weights: np.ndarray
    ) -> None:
        chosen = {slot.column: choices[:, k] for k, slot in enumerate(self.schema.chosen)}
        for place, slot in enumerate(self.schema.scored):
            counted = weights * (chosen.get(slot.column, 0) == len(slot.levels)) + 1e-9
            order = np.argsort(scores[:, place])
            ranks = (np.cumsum(counted[order]) - counted[order] / 2) / counted.sum()
            self._quantiles[place] = np.interp(self._ranks, ranks, scores[order, place])

    @torch.no_grad()
    def _log_odds(self, rows: Rows) -> np.ndarray:
        assert self.sifter is not None
        ranks = torch.from_numpy(sifter_ranks(self.schema, rows.ranks, rows.choices))
        return self.sifter(ranks, one_hot(rows.choices, self.schema.sizes)).numpy()


def sifter_ranks(schema: Schema, ranks: np.ndarray, choices: np.ndarray) -> np.ndarray:
    """Beside a level, a rank means nothing, and must not give a generated row away."""
    ranks = np.array(ranks, np.float32, order="C")
    chosen = {slot.column: choices[:, k] for k, slot in enumerate(schema.chosen)}
    for place, slot in enumerate(schema.scored):
        if slot.column in chosen:
            ranks[chosen[slot.column] != len(slot.levels), place] = 0.5
    return ranks


def _threshold(log_odds: np.ndarray) -> float:
    """The log odds from which a row is always kept, so that enough rows get through."""
    for threshold in np.quantile(log_odds, np.linspace(0.99, 0, 34)):
        if np.exp(np.minimum(log_odds - threshold, 0)).mean() >= _SIFTED_SHARE:
            break
    return float(threshold)
