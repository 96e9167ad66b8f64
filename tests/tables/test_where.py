import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

from hamgan import InputError, sample_table
from tests.example_tables import orders, train

pytestmark = pytest.mark.filterwarnings("ignore:The generator has collapsed")


def table():
    random, frame = np.random.default_rng(1), orders().drop(columns=["order_id", "note", "zip"])
    opens = [f"{minute // 60:02}:{minute % 60:02}" for minute in random.integers(480, 1080, 300)]
    others = {"income": random.choice(["<=50K", ">50K"], 300), "box": random.choice([1, 2, 6], 300)}
    return frame.assign(opens=opens, **others)


@pytest.fixture(scope="module")
def game():
    return train(table())


@pytest.mark.parametrize(
    "where",
    [
        ["age>=30", "age<33"],
        {"age": slice(30, 33)},
        {"age": pd.Interval(29, 32)},
        {"age": ["> 29.5", "<=32"]},
    ],
)
def test_each_way_to_ask_has_its_own_ends(game, where):
    assert set(sample_table(game, 60, where).age) == {30, 31, 32}


def test_rows_in_a_range_are_distributed_as_those_of_a_free_sample(game):
    free, made = sample_table(game, 6000).query("net > 30"), sample_table(game, 1500, "net>30")
    assert ks_2samp(free.net, made.net).pvalue > 1e-3
    assert (made.city == "Lyon").mean() == pytest.approx((free.city == "Lyon").mean(), abs=0.04)


@pytest.mark.parametrize(
    ("words", "query"),
    [
        (["sent>=2024-03-01", "sent<2024-04-01"], "sent.dt.month == 3"),
        (["opens>12:00", "opens<=12:02"], "opens in ['12:01', '12:02']"),
        (["total>61.07", "total<61.1", "city=Lyon"], "61.07 < total < 61.1 and city == 'Lyon'"),
        (["net>40", "net<40.02", "tip>0"], "net == 40.01 and tip > 0"),
        (["income=<=50K", "box>2"], "income == '<=50K' and box == 6"),
    ],
)
def test_ranges_of_any_type_and_width_keep_the_relations(game, words, query):
    made = sample_table(game, 20, words)
    assert len(made.query(query)) == 20
    assert (made.placed < made.sent).all() and (made.total == (made.net + made.tip).round(2)).all()


def test_intervals_take_turns(game):
    made = sample_table(game, 6, {"age": [slice(None, 30), slice(60, None)]})
    assert (made.age[::2] < 30).all() and (made.age[1::2] >= 60).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["age>79"], "age>79 cannot occur.*18 to 79"),
        (["age>=40", "age<30"], "age>=40 with age<30 cannot occur"),
        (["age>30", "age<31"], "cannot occur.*steps of 1"),
        (["box>2", "box<6"], "none in that range"),
        (["age=20", "age>30"], "age=20 cannot occur with age>30"),
        (["placed>=2024-06-01", "sent<2024-05-01"], "placed < sent"),
        (["income<=50K"], "only numbers, dates and times"),
        (["age=>30"], "two operators"),
        (["age>old"], "holds numbers"),
        (["years>3"], "no column 'years'"),
        (["age"], "put quotes"),
    ],
)
def test_an_impossible_range_is_refused_at_once(game, words, message):
    with pytest.raises(InputError, match=message):
        sample_table(game, 5, words)
