"""Rejection sampling: a classifier learns real from generated rows, and keeps the likelier ones."""

import copy

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from hamgan.support.progress import progress_bar
from hamgan.support.randomness import seeded, stream
from hamgan.tables.encoding import EncodedRows, one_hot
from hamgan.tables.networks import RejectionClassifier
from hamgan.tables.rows import RowMaker, Rows, classifier_inputs
from hamgan.tables.schema import Schema

_ACCEPTED_SHARE = 0.15  # of the rows that the classifier lets through
_BALANCING_ROUNDS, _BINS = 8, 20
_FEWEST_ROWS = 500  # with fewer, a classifier learns them by heart at once
_ROWS_TO_SPARE = 2000  # with fewer, none are held out, and training is brief instead
_MOST_STEPS, _ROUND, _BATCH = 2000, 50, 256
_FRESH = 5000  # generated rows for each round
_BRIEF_ROUNDS, _PATIENCE = 2, 6  # rounds


def sifted(maker: RowMaker, weights: dict[str, Tensor], strength: float) -> RowMaker:
    """Return a maker of the draws that the classifier accepts.

    It judges them as `maker` decodes them, and the new maker calibrates those that are left. In
    the other order each would undo the other's work, and columns would lose their shapes.
    """
    schema = maker.schema
    with seeded(0):
        classifier = RejectionClassifier(schema, len(weights["layers.0.bias"])).float()
    classifier.load_state_dict(weights)

    @torch.no_grad()
    def log_odds(rows: Rows) -> np.ndarray:
        return strength * classifier(*classifier_inputs(schema, rows)).numpy()

    pool = maker.draw(stream(0, "acceptance"), maker.pool)
    pool = pool.only(allowed) if (allowed := maker.allowed(pool)).any() else pool
    cell_count = sum(schema.sizes) + _BINS * len(schema.scored)
    bonuses, threshold = _balanced(_cells(schema, pool), cell_count, log_odds(pool))

    def drawing(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        parts, missing = [], count
        while missing > 0:
            size = min(maker.pool, int(missing / _ACCEPTED_SHARE) + 100)
            scores, logits = maker.drawing(random, size)
            rows = maker.decode(random, scores, logits)
            odds = log_odds(rows) + bonuses[_cells(schema, rows)].sum(axis=1)
            accepted = ~(-random.standard_exponential(size) > odds - threshold)
            parts.append((scores[accepted][:missing], logits[accepted][:missing]))
            missing -= accepted.sum()
        scores, logits = map(np.concatenate, zip(*parts, strict=True))
        return scores, logits

    return RowMaker(schema, drawing, maker.pool)


def _cells(schema: Schema, rows: Rows) -> np.ndarray:
    """Give each option, and each bin of a score's ranks, a number. Return those of the rows."""
    bins = np.minimum(rows.ranks * _BINS, _BINS - 1).astype(int)
    starts = np.cumsum([0, *schema.sizes, *[_BINS] * len(schema.scored)])[:-1]
    return np.column_stack([rows.choices, bins]) + starts


def _balanced(cells: np.ndarray, count: int, log_odds: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a bonus on the log odds for each cell, so that it keeps its share, and a threshold.

    Calibration would restore the shares too, but by changing rows after they have been judged.
    """
    bonuses = np.zeros(count)
    for _ in range(_BALANCING_ROUNDS):
        threshold = _threshold(log_odds)
        for own in np.ascontiguousarray(cells.T):
            weights = np.exp(np.minimum(log_odds - threshold, 0))
            wanted = np.bincount(own, minlength=count) * weights.mean()
            step = np.log((wanted + 1) / (np.bincount(own, weights, count) + 1))
            bonuses, log_odds = bonuses + step, log_odds + step[own]
    return bonuses, _threshold(log_odds)


def _threshold(log_odds: np.ndarray) -> float:
    """Return the log odds from which a row is always kept, so that enough rows get through."""
    for threshold in np.quantile(log_odds, np.linspace(0.99, 0, 34)):
        if np.exp(np.minimum(log_odds - threshold, 0)).mean() >= _ACCEPTED_SHARE:
            break
    return float(threshold)


def trained_classifier(maker: RowMaker, table: EncodedRows) -> dict[str, Tensor] | None:
    """Return its weights, unless the table is too small or it does no better than chance."""
    if table.schema.rows < _FEWEST_ROWS:
        return None
    with seeded(0), torch.inference_mode(False), torch.enable_grad():
        return _trained(maker, table)


def _trained(maker: RowMaker, table: EncodedRows) -> dict[str, Tensor] | None:
    """Train on real against new generated rows, while the loss on held-out rows improves."""
    schema, random = table.schema, stream(0, "sifter")
    ranks = torch.special.ndtr(torch.from_numpy(table.scores))
    spared = min(schema.rows // 8, 4000) if schema.rows >= _ROWS_TO_SPARE else 0
    held, trained = np.split(random.permutation(schema.rows), [spared])

    def real(rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return ranks[rows], one_hot(table.choices[rows], schema.sizes).float()

    def generated(count: int) -> tuple[Tensor, Tensor]:
        rows = maker.draw(random, count)
        valid = np.flatnonzero(maker.allowed(rows))
        return classifier_inputs(schema, rows.only(np.resize(valid, count)) if len(valid) else rows)

    def loss(
        network: RejectionClassifier, real: tuple[Tensor, ...], fake: tuple[Tensor, ...]
    ) -> Tensor:
        odds = network(*map(torch.cat, zip(real, fake, strict=True)))
        on_real, on_fake = odds.split([len(real[0]), len(fake[0])])
        return (softplus(-on_real).mean() + softplus(on_fake).mean()) / 2

    classifier = RejectionClassifier(schema, 256 if spared else 128).float()
    average = copy.deepcopy(classifier).requires_grad_(False)
    optimiser = torch.optim.AdamW(classifier.parameters(), 2e-3, weight_decay=0.1, fused=True)

    def train_a_round() -> None:
        fakes, reals = generated(_FRESH), real(random.choice(trained, _ROUND * _BATCH))
        batches = zip(*(part.split(_BATCH) for part in reals), strict=True)
        for batch, rows in zip(
            batches, random.integers(_FRESH, size=(_ROUND, _BATCH)), strict=True
        ):
            optimiser.zero_grad()
            loss(classifier, batch, (fakes[0][rows], fakes[1][rows])).backward()
            optimiser.step()
            for mean, weight in zip(average.parameters(), classifier.parameters(), strict=True):
                mean.lerp_(weight.detach(), 0.02)

    if not spared:
        for _ in range(_BRIEF_ROUNDS):
            train_a_round()
        return dict(average.state_dict())
    test = real(held), generated(2 * len(held))
    best, best_loss, waited = None, np.log(2) - 0.002, 0
    with progress_bar(total=_MOST_STEPS, unit="step", desc="Row classifier", leave=False) as bar:
        for _ in range(_MOST_STEPS // _ROUND):
            train_a_round()
            bar.update(_ROUND)
            waited += 1
            if (score := loss(average, *test).item()) < best_loss:
                best, best_loss, waited = copy.deepcopy(dict(average.state_dict())), score, 0
            if waited == _PATIENCE:
                break
    return best
