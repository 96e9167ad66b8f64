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

_ACCEPTED_SHARE = 0.15  # of the rows that the classifier lets through
_FEWEST_ROWS = 500  # with fewer, a classifier learns them by heart at once
_ROWS_TO_SPARE = 2000  # with fewer, none are held out, and training is brief instead
_MOST_STEPS, _ROUND, _BATCH = 2000, 50, 256
_FRESH = 5000  # generated rows for each round
_BRIEF_ROUNDS, _PATIENCE = 2, 6  # rounds


def sifted(maker: RowMaker, weights: dict[str, Tensor], strength: float) -> RowMaker:
    """Return a maker of the draws that the classifier accepts.

    Making up for rejections beforehand need not converge. So the draws that are left are
    calibrated once more, and no classifier can change a column's distribution.
    """
    schema = maker.schema
    with seeded(0):
        classifier = RejectionClassifier(schema, len(weights["layers.0.bias"])).float()
    classifier.load_state_dict(weights)

    @torch.no_grad()
    def log_odds(rows: Rows) -> np.ndarray:
        return strength * classifier(*classifier_inputs(schema, rows)).numpy()

    threshold = 0.0

    def acceptance(rows: Rows) -> np.ndarray:
        nonlocal threshold
        threshold = _threshold(odds := log_odds(rows))
        return np.exp(np.minimum(odds - threshold, 0))

    maker = maker.anticipating(acceptance)

    def drawing(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        parts, missing = [], count
        while missing > 0:
            size = min(maker.pool, int(missing / _ACCEPTED_SHARE) + 100)
            scores, logits = maker.drawing(random, size)
            odds = log_odds(maker.decode(random, scores, logits))
            accepted = ~(-random.standard_exponential(size) > odds - threshold)
            parts.append((scores[accepted][:missing], logits[accepted][:missing]))
            missing -= accepted.sum()
        scores, logits = map(np.concatenate, zip(*parts, strict=True))
        return scores, logits

    return RowMaker(schema, drawing, maker.pool)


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
