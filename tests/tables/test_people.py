"""No one is copied. The "real" people here are Faker's, from the lists that invented ones use."""

import ipaddress
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from faker import Faker
from faker.providers.person.en_US import Provider

from hamgan.tables.frames import to_frame
from hamgan.tables.invention import Recipe, rule_out
from tests.example_tables import typed

pytestmark = pytest.mark.filterwarnings("ignore::hamgan.support.errors.HamganWarning")
PERSONAL = ["customer_id", "customer", "email", "phone", "card", "iban", "ssn", "street", "ip"]


def faked(method, locale="en_US", count=40):
    fake = Faker(locale)
    fake.seed_instance(0)
    return [getattr(fake, method)() for _ in range(count)]


def orders_of_customers(rows=240):
    random = np.random.default_rng(0)
    customers = pd.DataFrame(
        {
            "customer_id": [f"C{k * 7 + 1:05}" for k in range(40)],
            "customer": faked("name"),
            "email": ["unknown", *faked("free_email")[1:]],
            "phone": [f"(202) 555-01{k:02}" for k in range(40)],
            "card": faked("credit_card_number"),
            "iban": faked("iban", "de_DE"),
            "ssn": faked("ssn"),
            "street": faked("street_address"),
            "ip": faked("ipv4"),
            "sex": random.choice(["F", "M"], 40),
            "city": random.choice(["Austin", "Charlotte", "Florence"], 40),
        }
    )
    table = customers.iloc[random.integers(0, 40, rows)].reset_index(drop=True)
    return table.assign(amount=random.lognormal(3, 1, rows).round(2))


def remade(table, seed=0, **types):
    """The real rows, with what is made anew filled in."""
    return to_frame(*typed(table, **types), seed)


@pytest.mark.parametrize(
    ("name", "cells", "role"),
    [
        ("x", faked("name"), "name"),
        ("x", faked("name", "de_DE"), "name"),
        ("x", faked("first_name"), "first_name"),
        ("x", faked("last_name"), "last_name"),
        ("x", faked("email"), "email"),
        ("x", faked("user_name"), "username"),
        ("x", faked("phone_number", "fr_FR"), "phone"),
        ("x", faked("credit_card_number"), "card"),
        ("x", faked("iban"), "iban"),
        ("x", faked("ssn"), "personal_number"),
        ("x", faked("street_address"), "address"),
        ("x", faked("address", "de_DE"), "address"),
        ("x", faked("ipv6"), "ip_address"),
        ("PatientName", ["Xq Zyw", "Qo Vrk"], "name"),
        ("driver", [f"Xq{a} Zyw{b}" for a in "abcde" for b in "fghij"], "name"),
        ("mobile_no", [7700900000 + 7 * k for k in range(9)], "phone"),
        ("passport", [f"X{k * 7919:07}" for k in range(9)], "personal_number"),
        ("login", ["root", "xq7", "dragon_99"], "username"),
        ("x", faked("city"), ""),
        ("x", faked("company"), ""),
        ("name", faked("country"), ""),
        ("name", faked("color_name"), ""),
        ("name", ["Office Chair", "Desk Lamp", "Ruby Ring", "Coffee Table", "Wall Clock"], ""),
        ("name", ["Rosa canina", "Viola odorata", "Erica carnea", "Iris setosa"], ""),
        ("product_name", faked("name"), ""),
        ("species", ["Adelie", "Gentoo", "Iris setosa", "Iris virginica"], ""),
        ("customer", ["Loyal Customer", "New Customer", "Home Office"], ""),
        ("phone", ["yes", "no"], ""),
        ("email", ["True", "False"], ""),
        ("card", ["Visa", "American Express"], ""),
        ("last_login", ["2024-01-13", "2024-02-14", "2024-03-15"], ""),
        ("drive", ["4 Wheel Drive", "2 Wheel Drive"], ""),
        ("version", ["1.2.3.4", "1.2.4.0"], ""),
    ],
)
def test_personal_columns_are_found_though_people_recur(name, cells, role):
    (column,), _ = typed({name: cells * 4})
    assert getattr(column, "role", "") == role


def test_invented_people_are_new_and_consistent():
    real = orders_of_customers()
    made = remade(real)
    for name in PERSONAL:
        assert not set(made[name].dropna()) & set(real[name])
    for key in "customer", "customer_id", "card":
        assert (made.groupby(key)[[*PERSONAL, "sex", "city"]].nunique() <= 1).all().all()
    assert 30 <= made.customer.nunique() <= 55
    for row in made.dropna().itertuples():
        first, *_, last = (word for word in row.customer.split() if word[:2] not in ("Mr", "Ms"))
        assert last.lower() in row.email and row.email.endswith("@example.com")
        assert first in (
            Provider.first_names_female if row.sex == "F" else Provider.first_names_male
        )
        assert re.fullmatch(r"\(20\d\) \d{3}-\d{4}", row.phone) and ipaddress.ip_address(row.ip)
        doubled = "".join(str(int(d) * (1 + k % 2)) for k, d in enumerate(row.card[::-1]))
        assert sum(map(int, doubled)) % 10 == 0
        assert int(f"{row.iban[4:]}1314{row.iban[2:4]}") % 97 == 1  # D is 13, and E is 14
    assert made.equals(remade(real)) and not set(made.ssn) & set(remade(real, seed=1).ssn)


def test_two_people_in_a_row_stay_two_and_names_keep_their_form():
    firsts, lasts = faked("first_name", count=60), faked("last_name", count=60)
    made = remade(
        {
            "buyer_first_name": firsts[:30],
            "buyer_last_name": lasts[:30],
            "seller": [f"{b.upper()}, Dr. {a}" for a, b in zip(firsts, lasts, strict=True)][30:],
            "buyer_email": [f"a.b{k}@mail.test" for k in range(30)],
        }
    )
    assert made.seller.str.fullmatch(r"[A-Z]+, M[rs]\. [A-Z][a-z]+").all()
    for first, last, seller, email in made.to_numpy():
        assert email.startswith(f"{first}.{last}".lower()) and seller[:-9] != last.upper()
        assert first not in firsts[:30] and last not in lasts[:30]


def test_a_code_that_goes_with_a_person_and_a_stray_address_are_not_copied(caplog):
    badges = [f"Z{k * 37:04}K" for k in range(40)]
    notes = ["ok"] * 80 + ["late"] * 78 + ["ask ann@mail.test", "call (202) 555-0101"]
    made = remade({"who": faked("email") * 4, "badge": badges * 4, "note": notes})
    assert not set(made.badge) & set(badges) and made.groupby("who").badge.nunique().max() == 1
    assert set(made.note.dropna()) == {"ok", "late"} and "taken for gaps" in caplog.text


def test_the_user_overrules_both_ways():
    table = {"agent": faked("name", count=5) * 9, "x": ["Xq Zyw", "Qo Vrk", "Ul Pff"] * 15}
    assert remade(table).x.tolist() == table["x"]
    made = remade(table, agent="category", x="name")
    assert made.agent.tolist() == table["agent"] and not set(made.x) & set(table["x"])


def test_the_filter_rules_out_half_of_all_values():
    real = [f"real {k}" for k in range(500)]
    recipe = Recipe(role="", templates=[], weights=[], ruled_out=rule_out(real))
    assert all(map(recipe.may_be_real, real))
    assert np.mean([recipe.may_be_real(str(k)) for k in range(2000)]) == pytest.approx(
        0.5, abs=0.04
    )


def test_no_file_and_no_message_holds_a_real_value(command):
    real = orders_of_customers(120)
    real.astype({"customer": "category"}).to_parquet("t.parquet")
    last = "--ckpt_path runs/table/version_0/checkpoints/last.ckpt"
    said = [
        command(
            "fit --config table --trainer.max_steps 2 --quality.count 16 --data.source t.parquet"
        ),
        command(f"sample {last} --out rows.csv"),
        command(f"report {last}"),
    ]
    assert [each.code for each in said] == [0, 0, 0]
    assert f"invented people: {', '.join(PERSONAL[1:])}" in said[0].err
    files = [path for path in Path().rglob("*") if path.is_file() and path.name != "t.parquet"]
    assert {"last.ckpt", "report.html", "rows.csv"} <= {path.name for path in files}
    kept = b"".join([*map(Path.read_bytes, files), *((s.out + s.err).encode() for s in said)])
    assert b"Charlotte" in kept and b"held out in turn" in kept
    secrets = {cell for name in PERSONAL for cell in real[name]} - {"unknown"}
    assert not [cell for cell in secrets if cell.encode() in kept]
