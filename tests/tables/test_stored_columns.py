"""Tables of every stored format sample, report and resume as they were."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import hamgan
from tests.example_tables import bookings, train

pytestmark = pytest.mark.filterwarnings("ignore::hamgan.support.errors.HamganWarning")
STORED = Path(__file__).parents[1] / "stored_tables"


def test_format_1_samples_as_it_did(tmp_path):
    """Release 9733946 wrote the rows."""
    hamgan.sample_table(STORED / "format_1/retyped.ckpt", 20, out=tmp_path / "rows.csv")
    made, wanted = map(pd.read_csv, [tmp_path / "rows.csv", STORED / "format_1/retyped_rows.csv"])
    pd.testing.assert_frame_equal(made.drop(columns="seen"), wanted.drop(columns="seen"), rtol=1e-3)
    assert made.seen.dropna().str.fullmatch(r"[-\d]{10} [:\d]{8}\+00:00").all()


def test_format_1_resumes_although_its_columns_are_now_typed_otherwise(command):
    """That release took people for categories, and a second header for a row.

    It made placeholders of `day` and of `mass`, whose typo would stop a new run.
    """
    for name in "retyped.ckpt", "retyped.csv":
        shutil.copy(STORED / "format_1" / name, name)
    Path("retyped.csv").write_text(Path("retyped.csv").read_text().replace(" kg", " kilo?", 1))
    said = command("fit --ckpt_path retyped.ckpt --trainer.max_steps 4")
    assert said.code == 0, said.err
    assert "copies the real values of customer_name, phone_number" in said.err
    resumed = torch.load(last := next(Path().rglob("last.ckpt")), weights_only=True)
    wanted = torch.load(STORED / "format_1/retyped_step_4.pt", weights_only=True)
    torch.testing.assert_close(dict(resumed["state_dict"]), wanted, atol=1e-4, rtol=1e-3)
    assert hamgan.sample_table(last, 2).day.str.startswith("day_").any()


def test_format_2_gives_its_types_spellings_people_and_seasons():
    made = hamgan.sample_table(STORED / "format_2/bookings.ckpt", 400)
    real = bookings()
    assert made.dtypes.to_dict() == real.dtypes.to_dict()
    for name, pattern in {
        "booking": r"B-202[012]-\d{5}",
        "price": r"\$[\d,]+\.\d\d|\(\$\d+\.\d\d\)",
        "stay": r"\d+h \d+m",
    }.items():
        assert made[name].str.fullmatch(pattern).all()
    people = made.groupby("guest_name")[["email", "sex"]].nunique()
    assert len(people) < 150 and (people == 1).all().all()
    month = pd.to_datetime(made.day, format="%d%b%Y").dt.month
    warmth = made.warmth.str.removesuffix("°C").astype(float)
    assert warmth[month == 7].mean() - warmth[month == 1].mean() > 12


def test_format_2_resumes():
    path = STORED / "format_2/bookings.ckpt"
    assert train(bookings(), 101, ckpt_path=path).trainer.global_step == 101
