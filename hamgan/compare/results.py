"""Writes and reads results.csv, which has all that the figures and the table need."""

import csv
import hashlib
import io
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hamgan.compare.plan import Outcome
from hamgan.metrics import higher_is_better
from hamgan.support.errors import InputError
from hamgan.support.files import write_text
from hamgan.support.formats import RESULTS_FORMAT, check_format
from hamgan.support.spreadsheets import escape_formula

_FIRST = ["experiment", "method", "seed", "step", "status"]
_KEYS = [
    "hamiltonian/value",
    "hamiltonian/relative",
    "distance/generator",
    "distance/generator_relative",
    "distance/optimum_relative",
    "cost/gradients",
]
_LAST = ["seconds", "setting", "metric", "format"]


@dataclass
class MethodResult:
    """The seeds of a method's best setting."""

    experiment: str
    label: str
    setting: str
    metrics: list[str]
    outcomes: dict[int, Outcome] = field(default_factory=dict)


def final_values(outcomes: dict[int, Outcome], metric: str) -> list[float]:
    """Return each seed's last value. A seed that failed gets the worst possible value."""
    worst = -math.inf if higher_is_better(metric) else math.inf
    last = [
        o.rows[-1].get(metric, math.nan) if o.status == "finished" else worst
        for o in outcomes.values()
    ]
    return [worst if math.isnan(value) else value for value in last]


def write_results(path: Path, results: list[MethodResult]) -> None:
    rows = [
        {
            "experiment": result.experiment,
            "method": result.label,
            "seed": seed,
            "status": outcome.status,
            "setting": result.setting,
            "metric": " ".join(result.metrics),
            "format": RESULTS_FORMAT,
        }
        | row
        for result in results
        for seed, outcome in result.outcomes.items()
        for row in outcome.rows
    ]
    others = sorted({key for row in rows for key in row} - {*_FIRST, *_KEYS, *_LAST})
    write_table(path, [*_FIRST, *_KEYS, *others, *_LAST], rows)


def write_table(path: Path, columns: list[str], rows: list[dict]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows(
        {k: _escaped(v) if isinstance(v, str) else v for k, v in r.items()} for r in rows
    )
    write_text(path, text.getvalue())


def read_results(path: Path) -> list[MethodResult]:
    """Read a results.csv, even one that a spreadsheet has saved again."""
    results: dict[tuple[str, str], MethodResult] = {}
    line = 1
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        delimiter = max(",;\t", key=text.partition("\n")[0].count)
        reader = csv.DictReader(io.StringIO(text, newline=""), delimiter=delimiter)
        for row in reader:
            line = reader.line_num
            if None in row or None in row.values():
                raise ValueError("the number of cells is not that of the header")
            if not any(row.values()):
                continue
            check_format(str(path), int(row["format"]), RESULTS_FORMAT)
            names = _unescaped(row["experiment"]), _unescaped(row["method"])
            result = MethodResult(*names, _unescaped(row["setting"]), row["metric"].split())
            if row["status"] not in ("finished", "diverged"):
                raise ValueError(f"the status is {row['status']!r}")
            outcomes = results.setdefault(names, result).outcomes
            status: Any = row["status"]
            outcome = outcomes.setdefault(int(row["seed"]), Outcome(status))
            numbers = [k for k in row if row[k] and ("/" in k or k in ("step", "seconds"))]
            mark = "." if delimiter == "," else ","
            outcome.rows.append({k: float(row[k].replace(mark, ".")) for k in numbers})
            outcome.rows.sort(key=lambda each: each["step"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, csv.Error) as error:
        cause = f"it has no column {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"Cannot read {path}, line {line}: {cause}. Give the results.csv that `compare` wrote."
        ) from error
    if not results:
        raise InputError(f"{path} has no results. Give the results.csv that `compare` wrote.")
    order = list(dict.fromkeys(experiment for experiment, _ in results))
    return sorted(results.values(), key=lambda result: order.index(result.experiment))


def file_name(label: str) -> str:
    """Return a name that is safe on any file system, and differs even if only the case does."""
    plain = re.sub(r"[^a-z0-9_-]+", "_", label.lower()).strip("_-")[:60]
    reserved = re.fullmatch(r"con|prn|aux|nul|com\d|lpt\d", plain)
    if plain == label and plain and not reserved:
        return plain
    return f"{plain}-{hashlib.sha256(label.encode()).hexdigest()[:6]}".lstrip("-")


def _escaped(text: str) -> str:
    """An apostrophe of the text's own is doubled, since reading removes one."""
    return f"'{text}" if text.startswith("'") else escape_formula(text)


def _unescaped(text: str) -> str:
    return text.removeprefix("'")
