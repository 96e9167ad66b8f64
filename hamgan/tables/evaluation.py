"""What `hamgan evaluate` compares for a table: its real rows, and those that `sample` writes."""

import torch

from hamgan.games.base import Game
from hamgan.sampling.evaluation import Comparison, EvaluationRequest, comparison_for
from hamgan.support.errors import InputError
from hamgan.support.randomness import stream
from hamgan.tables import scores
from hamgan.tables.game import TableGAN
from hamgan.tables.report import real_rows
from hamgan.tables.samples import TableSampler
from hamgan.tables.schema import digest_of


@comparison_for.register
def _comparison(game: TableGAN, request: EvaluationRequest) -> Comparison:
    if (schema := game.schema) is None:  # it was trained as a plain GAN
        return comparison_for.dispatch(Game)(game, request)
    if request.features is not None:
        raise InputError("A table is compared by its columns. Leave --features out.")
    try:
        every = real_rows(schema, request.data)
    except InputError as error:
        if request.data.source is not None:
            raise
        raise InputError(f"{error} Name the real data with --source.") from error
    seed = request.data.seed
    real = stream(seed, "evaluate").permutation(every)[: request.count]
    made = TableSampler(game, schema).rows(request.count, seed, {})
    own = {"copies": scores.copy_share(made, every)}
    if min(len(real), len(made)) >= scores.LEAST_ROWS:
        own["detection"] = scores.detection(real, made, seed)
    points = [torch.from_numpy(scores.points(schema.columns, every, rows)) for rows in (real, made)]
    # A column's mark for gaps is always 0 if it has none, and would only dilute the kernel.
    is_used = points[0].any(0) | points[1].any(0)
    features = "their columns, with numbers standardised and categories one-hot"
    is_own = digest_of(every) == schema.digest
    return Comparison(
        points[0][:, is_used], points[1][:, is_used], features, len(every), is_own, own
    )
