import numpy as np
import pandas as pd
from scipy import stats

from hamgan import TableDataModule
from hamgan.tables.slots import Slot

EVEN = (np.arange(100_000) + 0.5) / 100_000


def test_usual_values_and_gaps_are_levels_and_the_rest_is_normal():
    random = np.random.default_rng(0)
    values = np.r_[np.zeros(600), np.full(100, np.nan), random.poisson(40, 300)]
    slot = Slot.of(0, values, ordered=True, closed=False)
    np.testing.assert_array_equal(slot.levels, [0, np.nan])
    assert slot.shares == [0.6, 0.1, 0.3]
    scores = slot.scores(values)
    assert not scores[:700].any() and stats.kstest(scores[700:], "norm").statistic < 0.002
    back = slot.values(slot.choices(values), stats.norm.cdf(scores))
    np.testing.assert_allclose(back, values, atol=1e-3)


def test_many_values_are_kept_as_few_quantiles_and_repeated_ones_keep_their_share():
    values = np.r_[np.random.default_rng(0).lognormal(size=48_000), np.full(2000, 2.5)]
    slot = Slot.of(0, values, ordered=True, closed=False)
    made = slot.values(np.zeros(len(EVEN), int), EVEN)
    assert len(slot.quantiles) < 1100 and stats.ks_2samp(made, values).statistic < 0.002
    assert abs((made == 2.5).mean() - 0.04) < 1e-4 and abs(made.mean() / values.mean() - 1) < 0.002


def test_rare_categories_share_a_level_and_keep_their_shares():
    values = np.repeat(np.arange(400.0), np.arange(400) % 7 + 1)
    slot = Slot.of(0, values, ordered=False, closed=False)
    rare = values[~np.isin(values, slot.levels)].astype(int)
    made = slot.values(np.full(len(EVEN), 100), EVEN).astype(int)
    assert len(slot.shares) == 101
    np.testing.assert_allclose(np.bincount(made) / 1e5, np.bincount(rare) / len(rare), atol=2e-5)


def test_the_time_of_day_is_learnt_apart_from_the_date():
    random = np.random.default_rng(0)
    seconds = random.integers(0, 900, 200) * 86400 + random.integers(9 * 3600, 17 * 3600, 200)
    schema = TableDataModule(pd.DataFrame({"at": pd.to_datetime(seconds, unit="s")})).table.schema
    values = schema.complete(schema.decode(random.random((500, 2)), np.empty((500, 0), int)))
    assert set(schema.frame(values)["at"].dt.hour) == set(range(9, 17))
