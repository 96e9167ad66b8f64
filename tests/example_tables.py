"""A small table of every type, whose rules are known, and a quick way to train on one."""

from functools import partial

import lightning as L
import numpy as np
import pandas as pd
import torch

import hamgan
from hamgan.sources.sheets.cells import Cells, Sheet
from hamgan.tables.inference import infer_columns

COUNTRIES = {"Lyon": "FR", "Paris": "FR", "Köln": "DE", "Bonn": "DE"}


def orders(rows=300, seed=0):
    random = np.random.default_rng(seed)
    city = random.choice(list(COUNTRIES), rows, p=[0.5, 0.28, 0.2, 0.02])
    placed = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 300, rows), "D")
    net = (random.lognormal(3, 0.4, rows) + 40 * (city == "Lyon")).round(2)
    tip = np.where(random.random(rows) < 0.7, 0, random.uniform(1, 9, rows).round(2))
    return pd.DataFrame(
        {
            "order_id": [f"A{k:04}" for k in range(rows)],
            "city": city,
            "country": [COUNTRIES[name] for name in city],
            "zip": random.choice(["01067", "02134", "75001"], rows),
            "placed": placed,
            "sent": placed + pd.to_timedelta(random.integers(1, 15, rows), "D"),
            "net": net,
            "tip": tip,
            "total": (net + tip).round(2),
            "age": pd.array(random.integers(18, 80, rows), "Int64"),
            "member": random.random(rows) < 0.3,
            "note": [f"secret remark number {random.integers(10**9)}" for _ in range(rows)],
        }
    ).assign(age=lambda table: table.age.mask(random.random(rows) < 0.2))


def bookings(rows=600):
    """Text of every kind of column, with people who recur, seasons and tied numbers."""
    random = np.random.default_rng(0)
    guest = random.integers(0, 90, rows)
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(0, 1100, rows), "D")
    warmth = 10 - 9 * np.cos(day.day_of_year.to_numpy() / 58) + random.normal(0, 1, rows)
    area = random.uniform(20, 90, rows)
    price = 30 * area - 900 + random.normal(0, 20, rows)
    return pd.DataFrame(
        {
            "booking": [f"B-{2020 + k % 3}-{k * 131:05}" for k in range(rows)],
            "guest_name": [f"Given{k} Family{k}" for k in guest],
            "email": [f"given.{k}@mail.test" for k in guest],
            "sex": np.array(["F", "M"])[guest % 2],
            "day": day.strftime("%d%b%Y"),
            "warmth": [f"{each:.1f}°C" for each in warmth],
            "area": area.round(1),
            "price": [f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}" for v in price],
            "stay": [f"{k // 60}h {k % 60}m" for k in random.integers(60, 900, rows)],
            "room": pd.Categorical(random.choice(["S", "L"], rows), ["S", "M", "L"], ordered=True),
        }
    )


def small_game(**options):
    return hamgan.TableGAN(hamgan.MLPGenerator([32]), hamgan.MLPDiscriminator([32]), **options)


def train(source, steps=3, game=None, method=None, ckpt_path=None, **options):
    game = game or small_game()
    rmsprop = partial(torch.optim.RMSprop, alpha=0.9, eps=1e-5)
    method = method or hamgan.Consensus(lr=3e-3, weight=1, optimizer=rmsprop)
    trainer = L.Trainer(
        max_steps=steps,
        callbacks=[method, hamgan.QualityMonitor(every=0), hamgan.ConvergenceMonitor(every=0)],
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    data = hamgan.TableDataModule(source, **{"seed": 0} | options)
    trainer.fit(game, datamodule=data, ckpt_path=ckpt_path)
    return game


def read(folder, content, name="t.csv", **options):
    """The encoded table of a file with this content."""
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return hamgan.TableDataModule(folder / name, **options).table


def texts(table):
    """Its columns, spelt again from their values."""
    columns = table.schema.columns
    return {column.name: column.texts(table.values[:, k]) for k, column in enumerate(columns)}


def typed(cells, **types):
    """The columns and the values that are inferred from text, by the columns' names."""
    sheet = Sheet("t.csv", [Cells.of(name, [*map(str, each)]) for name, each in cells.items()])
    return infer_columns(sheet, {name: kind for name, kind in types.items() if kind})
