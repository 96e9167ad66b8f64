"""The generator here knows nothing, so what the rows hold comes from the coding alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from scipy.stats import ks_2samp

from hamgan import TableDataModule
from hamgan.tables.schema import Schema
from hamgan.tables.ties import filled
from tests.tables.makers import untrained_rows


def tanks(rows=2000):
    """A volume is πr²h to within 1%, and steel costs three times as much as plastic."""
    random = np.random.default_rng(0)
    radius, height = random.lognormal(0, 0.4, rows), random.uniform(1, 4, rows)
    volume = np.pi * radius**2 * height * random.normal(1, 0.01, rows)
    steel = random.random(rows) < 0.3
    price = 50 * volume * np.where(steel, 3, 1) * random.normal(1, 0.03, rows)
    numbers = {"radius": radius, "height": height, "volume": volume, "price": price}
    return pd.DataFrame(numbers).round(3).assign(steel=steel)


def misses(table):
    """The usual relative error of each of the two rules."""
    volume = np.pi * table.radius**2 * table.height
    price = 50 * table.volume * np.where(table.steel, 3, 1)
    return (table.volume / volume - 1).abs().median(), (table.price / price - 1).abs().median()


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_close_ties_and_each_column_are_kept(gaps):
    real, numbers = tanks(), ["radius", "height", "volume", "price"]
    real[numbers] = real[numbers].mask(np.random.default_rng(1).random((len(real), 4)) < gaps)
    made = untrained_rows(real)
    assert all(np.less(misses(made), [0.05, 0.06] if gaps else [0.02, 0.03]))
    assert all(ks_2samp(real[k].dropna(), made[k].dropna()).statistic < 0.03 for k in numbers)


def test_a_restored_schema_decodes_the_rows_that_it_encoded():
    real = tanks(600)
    table = TableDataModule(real.assign(radius=real.radius.mask(real.index % 5 == 0))).table
    schema = Schema.restored(table.schema.stored)
    assert "volume follows radius, height" in " ".join(schema.describe_ties())
    scores, choices = schema.encode(table.values)
    np.testing.assert_array_equal(scores, table.scores)
    back = schema.complete(schema.decode(ndtr(scores.astype(float)), choices))
    np.testing.assert_allclose(back, table.values, rtol=0.02)


def test_unrelated_columns_are_not_tied_and_a_tie_does_not_grow_with_the_rows():
    random = np.random.default_rng(0)
    schema = TableDataModule(pd.DataFrame(random.lognormal(size=(120, 25)))).table.schema
    assert not schema.ties
    assert all(len(tie.terms) < 20 for tie in TableDataModule(tanks()).table.schema.ties)


def test_a_gap_is_filled_with_its_conditional_mean():
    moments = np.array([[4.0, 1.2], [1.2, 1.0]])
    whole, unknown = filled(np.array([[np.nan, 2.0], [3.0, np.nan]]), moments)
    np.testing.assert_allclose(whole, [[2.4, 2], [3, 0.9]])
    np.testing.assert_allclose(unknown, np.diag([4 - 1.44, 1 - 0.36]) / 2)


@pytest.mark.parametrize("years", [3, 25])
def test_seasons_and_a_trend_are_kept(years):
    days = pd.date_range("1990-03-10", periods=365 * years)
    wave = np.cos(2 * np.pi * (days.day_of_year - 200) / 365)
    noise = np.random.default_rng(0).normal(size=len(days))
    real = pd.DataFrame({"heat": (9 * wave + np.linspace(0, 6, len(days)) + noise), "day": days})
    made = untrained_rows(real.round({"heat": 1}))
    for part in lambda t: t.day.dt.month, lambda t: t.day > days[len(days) // 2]:
        wanted, found = (table.heat.groupby(part(table)).mean() for table in (real, made))
        np.testing.assert_allclose(found, wanted, atol=0.8)
    assert (
        ks_2samp(real.day.astype("int64"), made.day.dt.as_unit(days.unit).astype("int64"))[0] < 0.03
    )


def test_weekdays_keep_their_shares_and_their_amounts():
    random = np.random.default_rng(0)
    days = pd.date_range("2001-01-01", periods=6000)
    odds = np.where(days.day_of_week == 0, 5.0, 1.0)
    at = pd.Series(random.choice(days, 900, p=odds / odds.sum()))
    at += pd.to_timedelta(random.integers(9 * 60, 17 * 60, 900), "min")
    sales = random.normal(100, 5, 900) + 80 * (at.dt.day_of_week == 5)
    made = untrained_rows(pd.DataFrame({"at": at.mask(at.index % 10 == 0), "sales": sales}))
    made = made.dropna()
    weekdays = made["at"].dt.day_of_week
    assert (weekdays == 0).mean() == pytest.approx(5 / 11, abs=0.05)
    assert made.sales[weekdays == 5].median() == pytest.approx(180, abs=4)
    assert made["at"].between(at.min(), at.max()).all() and made["at"].dt.hour.between(9, 16).all()


def test_dates_that_nothing_follows_stay_whole():
    random = np.random.default_rng(0)
    born = pd.Timestamp("1960-01-01") + pd.to_timedelta(random.integers(0, 15_000, 500), "D")
    schema = TableDataModule(pd.DataFrame({"born": born, "x": random.random(500)})).table.schema
    assert not schema.years and not schema.weekdays


def test_a_heavy_tail_keeps_its_mean_whatever_the_generators_own_tail():
    costs = (100 * np.random.default_rng(0).pareto(1.1, 30_000)).round(2)
    made = untrained_rows(pd.DataFrame({"cost": costs}), 300_000)
    assert made.cost.mean() == pytest.approx(costs.mean(), abs=3 * costs.std() / 300_000**0.5)
