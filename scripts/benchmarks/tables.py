"""Scores the `table` config on real tables, over several seeds.

    python scripts/benchmarks/tables.py tables/*.csv wine --seeds 0 1 2 [-- options for fit]

Each table is shuffled and cut: three quarters train `hamgan fit --config table`, and the rest
judge what `hamgan sample` writes. The scores use no code of hamgan's.

    detect    AUC of boosted trees that tell generated from held-out rows; 0.5 is perfect
    network   the same for a small neural network
    closer    share of generated rows nearer to a training row than to a held-out one
    KS        the largest Kolmogorov-Smirnov distance of a column of numbers from the training rows
    copies    share of generated rows that equal a training row, and of held-out rows that do
    invalid   share of generated cells outside the training column's range or categories
"""

import argparse
import contextlib
import io
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import NearestNeighbors
from sklearn.neural_network import MLPClassifier

from hamgan.cli import main as hamgan

JUDGED = 4000  # rows on each side, at most


def load(name: str) -> pd.DataFrame:
    """A file, or one of scikit-learn's tables with its target."""
    if Path(name).is_file():
        return pd.read_csv(name, sep=None, engine="python", skipinitialspace=True)
    options = {"scaled": False} if name == "diabetes" else {}
    return getattr(datasets, f"load_{name}")(as_frame=True, **options).frame


def generate(train: pd.DataFrame, seed: int, options: list[str]) -> tuple[pd.DataFrame, str]:
    """The rows, and all that the commands said."""
    said = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(said),
        contextlib.redirect_stderr(said),
    ):
        train.to_csv("train.csv", index=False)
        fit = f"fit --config table --data.source train.csv --seed_everything {seed}"
        last = "runs/table/version_0/checkpoints/last.ckpt"
        draw = f"sample --ckpt_path {last} --count {JUDGED} --seed {seed} --out made.csv"
        status = hamgan([*fit.split(), *options]) or hamgan(draw.split())
        if status > 128:  # stopped by a signal
            sys.exit(status)
        if status:
            raise RuntimeError(said.getvalue().splitlines()[-1])
        return pd.read_csv("made.csv"), said.getvalue()


def comparable(train: pd.DataFrame, *others: pd.DataFrame) -> list[pd.DataFrame]:
    """With times as numbers, and without names, which are made anew on purpose."""
    tables = [table.copy() for table in (train, *others)]
    for name in train.select_dtypes(exclude="number"):
        is_time = train[name].astype(str).str.match(r"\d{4}[-/]\d\d[-/]\d\d").all()
        for table in tables:
            if is_time:
                table[name] = (pd.to_datetime(table[name]) - pd.Timestamp(0)).dt.total_seconds()
            elif train[name].nunique() > len(train) / 2:
                del table[name]
            else:
                table[name] = table[name].map(str)
    return tables


def score(train: pd.DataFrame, held: pd.DataFrame, made: pd.DataFrame) -> dict[str, float]:
    train, held, made = comparable(train, held, made)
    count = min(len(held), JUDGED)
    numbers = train.select_dtypes("number").columns
    words = train.columns.difference(numbers)
    parts = {"train": train, "held": held, "made": made}
    coded = pd.concat(parts)
    for name in words:
        coded[name] = pd.factorize(coded[name])[0]
    scaled = (coded[numbers] - train[numbers].mean()) / train[numbers].std().replace(0, 1)
    spread = pd.concat([scaled.fillna(0), *(pd.get_dummies(coded[w]) for w in words)], axis=1)
    spread = spread.set_axis(range(spread.shape[1]), axis=1).astype(float)

    def auc(judge: object, table: pd.DataFrame) -> float:
        """A small table's score is noisy, so it is a mean over several sets of generated rows."""
        found = []
        for start in range(0, min(JUDGED - count + 1, 3 * count), count):
            rows = np.r_[table.loc["held"][:count], table.loc["made"][start : start + count]]
            truth = np.arange(2 * count) >= count
            found.append(cross_val_score(judge, rows, truth, cv=3, scoring="roc_auc").mean())
        return float(np.mean(found))

    to_train, to_held = (
        NearestNeighbors().fit(spread.loc[side][:count]).kneighbors(spread.loc["made"], 1)[0]
        for side in ("train", "held")
    )
    rows = {side: [*map(tuple, coded.loc[side].fillna(np.inf).to_numpy())] for side in parts}
    known = set(rows["train"])
    outside = (made[numbers] < train[numbers].min()) | (made[numbers] > train[numbers].max())
    unknown = sum((~made[name].isin(train[name])).sum() for name in words)
    return {
        "detect": auc(HistGradientBoostingClassifier(max_iter=60, random_state=0), coded),
        "network": auc(MLPClassifier((128, 64), alpha=0.01, max_iter=40, random_state=0), spread),
        "closer": float(np.mean(np.sign(to_held - to_train) + 1) / 2),
        "KS": max(ks_2samp(train[k], made[k], nan_policy="omit").statistic for k in numbers),
        "copies": float(np.mean([row in known for row in rows["made"]])),
        "held-out copies": float(np.mean([row in known for row in rows["held"]])),
        "invalid": (outside.to_numpy().sum() + unknown) / made.size,
    }


def main() -> None:
    words = sys.argv[1:]
    cut = words.index("--") if "--" in words else len(words)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="+", help="CSV files, or names of scikit-learn's tables")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--keep", type=Path, help="a folder for the generated rows")
    given = parser.parse_args(words[:cut])
    warnings.filterwarnings("ignore", module="sklearn")
    for name in given.tables:
        table = load(name).sample(frac=1, random_state=0)
        train, held = table[: len(table) * 3 // 4], table[len(table) * 3 // 4 :]
        results = []
        for seed in given.seeds:
            label, began = f"{Path(name).stem} seed {seed}", time.process_time()
            try:
                made, said = generate(train, seed, words[cut + 1 :])
            except RuntimeError as error:
                print(f"{label} failed: {error}", flush=True)
                continue
            seconds = time.process_time() - began
            results.append(score(train, held, made) | {"seconds": seconds})
            warned = [word for word in ("collapsed", "poor") if word in said]
            show(" ".join([label, *(f"(says: {word})" for word in warned)]), results[-1])
            if given.keep:
                made.to_csv(given.keep / f"{Path(name).stem}_{seed}.csv", index=False)
        if len(results) > 1:
            show(f"{Path(name).stem} mean of {len(results)}", dict(pd.DataFrame(results).mean()))


def show(label: str, scores: dict[str, float]) -> None:
    print(f"{label:28}", *(f"{key} {value:.4f} " for key, value in scores.items()), flush=True)


if __name__ == "__main__":
    main()
