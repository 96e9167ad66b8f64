"""Row makers that need no training."""

import numpy as np

import hamgan
from hamgan.tables.draws import draw_rows
from hamgan.tables.rows import RowMaker, drawing_from


def maker_of(table, outputs=None, latent_dim=None, pool=4000):
    """By default its generator knows no dependence at all."""
    schema, scores = table.schema, len(table.schema.scored)

    def independent(latents):
        return latents[:, :scores], latents.new_zeros(len(latents), sum(schema.sizes))

    drawing = drawing_from(schema, outputs or independent, latent_dim or max(scores, 2))
    return RowMaker(schema, drawing, pool)


def frame_of(maker, count=4000):
    return maker.schema.frame(draw_rows(maker, count, np.random.default_rng(0), {}))


def untrained_rows(frame, count=4000):
    """What the coding of a table gives by itself."""
    return frame_of(maker_of(hamgan.TableDataModule(frame).table, pool=20_000), count)
