import numpy as np
import pandas as pd
import pytest

from hamgan import TableDataModule
from tests.example_tables import orders


def found(frame, **options):
    table = TableDataModule(pd.DataFrame(frame), **options).table
    schema = table.schema
    assert schema.valid(table.values).all()
    # What is left to learn is enough to make the table again.
    again = schema.complete(schema.left_to_learn(table.values)[:, : len(schema.columns)])
    np.testing.assert_allclose(again, table.values, rtol=0, atol=1e-6)
    return {relation.describe(schema.names) for relation in schema.relations}


def test_lookups_orders_and_sums_are_found():
    assert found(orders()) == {"city determines country", "placed < sent", "total = net + tip"}
    assert found(orders(), relations=False) == set()


@pytest.mark.parametrize("rows", [12, 400])
def test_independent_columns_have_none(rows):
    random = np.random.default_rng(1)
    frame = {f"x{k}": random.normal(size=rows).round(1) for k in range(6)}
    frame |= {f"c{k}": random.choice(list("abc"), rows, p=[0.9, 0.07, 0.03]) for k in range(6)}
    assert found(pd.concat([pd.DataFrame(frame)] * (1 + (rows > 12)))) == set()


def test_one_row_in_thousands_undoes_a_relation():
    frame = orders(5000)[["city", "country", "placed", "sent"]]
    frame.loc[4321, ["country", "sent"]] = "BE", pd.Timestamp("2024-01-01")
    assert found(frame) == {"city rules out some values of country"}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sums_of_sums_at_full_length(dtype):
    a, b, c = np.random.default_rng(0).normal(size=(3, 200)).astype(dtype)
    said = found({"all": a + b + c, "a": a, "b": b, "c": c, "both": a + b})
    assert "both = a + b" in said
    assert said & {"all = a + b + c", "all = c + both"}


def test_a_sum_with_surcharges_or_with_gaps():
    frame = orders()[["net", "tip", "total"]]
    charged = frame.assign(total=frame.total + np.resize([0, 0.8, 3.3], 300))
    assert "total = net + tip + a remainder" in found(charged.round(2))
    assert "total = net + tip" in found(frame.assign(net=frame.net.mask(frame.index < 30)))


def test_parts_of_a_whole():
    shares = np.random.default_rng(0).dirichlet([2, 3, 4], 200)
    assert found(dict(zip("abc", shares.T, strict=True))) == {"a + b + c = 1"}
    assert found(pd.get_dummies(orders().zip, dtype=int)) == {"01067 + 02134 + 75001 = 1"}


def test_values_that_never_meet():
    random = np.random.default_rng(0)
    sex, cash = random.choice(["f", "m"], 400), random.random(400) < 0.5
    frame = {
        "sex": sex,
        "role": np.where(
            random.random(400) < 0.3, "child", np.where(sex == "f", "wife", "husband")
        ),
        "cash": cash,
        "tip": np.where(cash | (random.random(400) < 0.2), 0, random.uniform(1, 9, 400)),
    }
    assert found(frame) == {
        "sex rules out some values of role",
        "cash rules out some values of tip",
    }
    schema = TableDataModule(pd.DataFrame(frame)).table.schema
    rows = np.array([[0, 2, 0, 2.5], [0, 1, 0, 2.5], [1, 0, 1, 0], [1, 0, 1, 2.5]])
    assert schema.valid(rows).tolist() == [True, False, True, False]


def test_ranges_equal_columns_and_gaps():
    frame = orders()
    group = np.where(frame.net < 30, "small", "large")
    assert found({"net": frame.net, "group": group}) == {"net determines group"}
    assert found({"a": frame.member, "b": frame.member * 1}) == {"a and b determine each other"}
    holed = frame.country.mask(frame.index % 7 == 0)
    assert found({"city": frame.city, "country": holed}) == {"city determines country"}
    both = {"age": frame.age, "zip": frame.zip.mask(frame.age.isna())}
    assert found(both) == {"zip has gaps where age has"}
