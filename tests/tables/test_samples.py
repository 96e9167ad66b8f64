from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import ks_2samp

import hamgan
from hamgan import InputError, sample_table
from tests.example_tables import COUNTRIES, orders, train

pytestmark = pytest.mark.filterwarnings("ignore:The generator has collapsed")
STORED = Path(__file__).parents[1] / "stored_tables" / "format_1"
FIT = "fit --config table --trainer.max_steps 2 --quality.count 16 --data.source"
SAMPLE = "sample --ckpt_path runs/table/version_0/checkpoints/last.ckpt --out"


@pytest.fixture(scope="module")
def game():
    """Hardly trained: validity and shares must not depend on training."""
    return train(orders())


def check_valid(made):
    real = orders()
    assert made.dtypes.to_dict() == real.dtypes.to_dict() and list(made) == list(real)
    assert (made.country == made.city.map(COUNTRIES)).all()
    assert (made.placed < made.sent).all()
    assert (made.total == (made.net + made.tip).round(2)).all()
    for name in "placed", "sent", "net", "tip", "total", "age":
        assert made[name].dropna().between(real[name].min(), real[name].max()).all()
    assert set(made.zip) <= set(real.zip)
    for name in "order_id", "note":
        assert made[name].is_unique and not made[name].isin(real[name]).any()


def test_rows_are_valid_and_keep_the_shares(game):
    real, made = orders(), sample_table(game, 10_000)
    check_valid(made)
    for share in (
        lambda table: table.age.isna().mean(),
        lambda table: (table.tip == 0).mean(),
        lambda table: table.member.mean(),
    ):
        assert share(made) == pytest.approx(share(real), abs=0.02)
    assert (made.city == "Bonn").mean() == pytest.approx((real.city == "Bonn").mean(), rel=0.25)
    assert ks_2samp(made.net, real.net).statistic < 0.03


def test_the_seed_fixes_the_rows(game):
    first, again, other = (sample_table(game, 5, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


@pytest.mark.parametrize(
    "where",
    [
        {"city": "Bonn", "member": True},
        {"country": "DE", "zip": "01067", "tip": 0},
        {"net": 33.33, "age": 40},
        {"total": 61.07},
        {"sent": pd.Timestamp("2024-06-01")},
    ],
)
def test_where_fixes_any_columns(game, where):
    made = sample_table(game, 20, where)
    check_valid(made)
    assert len(made) == 20 and all((made[name] == value).all() for name, value in where.items())


def test_where_takes_gaps_and_lists(game):
    made = sample_table(game, 6, {"age": None, "city": ["Bonn", "Lyon"]})
    assert made.age.isna().all() and made.city.tolist() == ["Bonn", "Lyon"] * 3


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"town": "Lyon"}, "no column 'town'"),
        ({"city": "Rome"}, "never 'Rome'.*Bonn"),
        ({"age": 200}, "cannot occur.*18 to 79"),
        ({"age": 30.5}, "cannot occur"),
        ({"age": "old"}, "holds numbers"),
        ({"net": None}, "no gaps"),
        ({"note": "x"}, "made anew"),
        ({"city": "Lyon", "country": "DE"}, "city determines country"),
        ({"net": 70, "total": 20}, "too rare, or impossible"),
        ({"city": []}, "combinations"),
    ],
)
def test_an_impossible_condition_is_refused(game, where, message):
    with pytest.raises(InputError, match=message):
        sample_table(game, 5, where)


def test_the_commands_print_the_decisions_and_need_the_data_no_more(command):
    orders(80).to_csv("t.csv", index=False)
    said = command(f"{FIT} t.csv")
    assert said.code == 0 and "total = net + tip" in said.err and "order_id, note" in said.err
    Path("t.csv").unlink()
    assert command(f"{SAMPLE} s.csv --count 9 --where zip=02134 member=true age>=60").code == 0
    made = pd.read_csv("s.csv", dtype=str)
    assert list(made) == list(orders()) and len(made) == 9
    assert (
        set(made.zip) == {"02134"}
        and set(made.member) == {"True"}
        and made.age.astype(float).min() >= 60
    )
    for words, message in [
        ("s.npy", "more than numbers"),
        ("s.json", ".xlsx"),
        ("s.csv --where zip", "COLUMN=VALUE"),
        ("s.csv --label Lyon", "--where"),
    ]:
        said = command(f"{SAMPLE} {words}")
        assert said.code == 2 and message in said.err


def test_classes_have_their_shares_and_numbers_still_make_arrays(command):
    rows = (f"{k}.5,{'01' if k % 10 else '1'}" for k in range(40))
    Path("t.csv").write_text("\n".join(["x,kind", *rows]))
    assert command(f"{FIT} t.csv --data.label_column kind --data.conditional true").code == 0
    for words, counts in ("", {"01": 90, "1": 10}), ("--label 01", {"01": 100}):
        assert command(f"{SAMPLE} s.csv {words}").code == 0
        assert pd.read_csv("s.csv", dtype=str).kind.value_counts().to_dict() == counts
    assert command(f"{SAMPLE} s.npz --count 4").code == 0
    saved = np.load("s.npz")
    assert saved["samples"].shape == (4, 1) and saved["labels"].tolist() == ["01", "1"] * 2


def test_an_array_far_from_unit_scale_keeps_its_scale():
    matrix = np.random.default_rng(0).normal([42, 10_000], [5, 900], (200, 2))
    made = hamgan.sample(train(matrix), 2000)
    np.testing.assert_allclose(made.mean(0), matrix.mean(0), rtol=0.01)


def test_a_source_that_is_no_table_trains_a_plain_gan(command):
    assert command(f"{FIT} ring").code == 0
    assert command(f"{SAMPLE} s.npy").code == 0 and np.load("s.npy").shape == (100, 2)
    assert "no TableGAN" in command(f"{SAMPLE} s.csv --where x=1").err


def test_a_stored_checkpoint_gives_valid_rows_and_a_newer_one_is_refused(tmp_path):
    """It holds every type of column and relation, and a sifter's weights."""
    made = hamgan.sample_table(STORED / "orders.ckpt", 200)
    check_valid(made[list(orders())])
    assert (made.rebate.isna() == made.age.isna()).all()
    assert (made.member | ~made.lounge).all()
    checkpoint = torch.load(STORED / "orders.ckpt", weights_only=True)
    checkpoint["hamgan"]["table"]["schema"]["format"] = 99
    torch.save(checkpoint, tmp_path / "new.ckpt")
    with pytest.raises(InputError, match="Upgrade hamgan"):
        hamgan.sample_table(tmp_path / "new.ckpt")
