import numpy as np
import pytest
import torch

import hamgan
from hamgan.compare.plan import Budget
from hamgan.compare.through_trainer import run_through_trainer
from tests.compare.engine.test_engine import SMALL, assert_same_rows, builder, together
from tests.helpers import Rotation, fit, point, rotation_data

OWN = np.array([[1.0, 2, 3], [3, 1, 1], [2, 2, 5]])


@pytest.mark.parametrize(
    ("options", "probabilities"),
    [
        ({"diagonal": 0.7}, np.where(np.eye(3), 0.7 / 3, 0.3 / 6)),
        ({"probabilities": [1, 2, 3]}, np.outer([1, 2, 3], [1, 2, 3]) / 36),
        ({"probabilities": OWN.tolist()}, OWN / 20),
        ({"probabilities": "smoothness"}, np.eye(3) / 6 + 1 / 18),
    ],
)
def test_the_weighted_estimator_is_unbiased_by_enumeration(options, probabilities):
    game, data = hamgan.SufficientlyBilinear(), hamgan.BilinearDataModule(3, 3, seed=0, **options)
    game.adapt(data)
    field, x = hamgan.Field(game, data), point(game)
    pairs = np.concatenate([data.block(k).indices[:, 0, :, 0] for k in range(20)])
    _, first_steps, counts = np.unique(pairs, axis=0, return_index=True, return_counts=True)
    np.testing.assert_allclose(counts / len(pairs), probabilities.ravel(), atol=0.015)
    mean = sum(
        probability * hamgan.SHGD().direction(field, x, {}, data.draw(int(step)), None)[0]
        for probability, step in zip(probabilities.ravel(), first_steps, strict=True)
    )
    torch.testing.assert_close(mean, field.full_gradient(x)[1], rtol=0, atol=1e-12)


def test_batched_seeds_use_the_weights(tmp_path):
    data = SMALL | {"init_args": SMALL["init_args"] | {"diagonal": 0.6}}
    made = builder("LSVRHG", {"p": 0.2}, Budget("steps", 30, 2), data=data)
    assert_same_rows(together(made, [0, 1])[1].rows, run_through_trainer(made, 1, tmp_path).rows)


@pytest.mark.parametrize(
    ("options", "method", "cause"),
    [
        ({"diagonal": 1.0}, hamgan.SHGD, "never drawn"),
        ({"probabilities": [0] + [1] * 6}, hamgan.SHGD, "never drawn"),
        ({"probabilities": [1, 1]}, hamgan.SHGD, "shape"),
        ({"probabilities": "smoothness"}, hamgan.SHGD, "does not know"),
        ({"diagonal": 0.5}, hamgan.SVRE, "uniform batches"),
    ],
)
def test_what_would_be_biased_is_refused(options, method, cause):
    with pytest.raises(hamgan.InputError, match=cause):
        fit(Rotation(), rotation_data(**options), method(), 1)
