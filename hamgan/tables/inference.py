"""Decides each column's type from its cells, and says what will not come back as it came."""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from hamgan.sources.sheets import limits
from hamgan.sources.sheets.cells import Cells, Sheet
from hamgan.sources.sheets.csv_file import detect_decimal
from hamgan.sources.sheets.csv_numbers import is_missing, is_number
from hamgan.sources.sheets.numeric_table import find_column
from hamgan.support.errors import InputError
from hamgan.support.progress import progress_bar
from hamgan.tables import personal
from hamgan.tables.column_cells import MOSTLY, ColumnCells
from hamgan.tables.column_types import BOOLEANS, Category, Column, Number, Typed
from hamgan.tables.date_forms import DateForm
from hamgan.tables.entities import keys_of, link_entities, one_to_one
from hamgan.tables.fresh_columns import fresh_column
from hamgan.tables.number_forms import bare_digits
from hamgan.tables.ordered_columns import Numbers, duration_column, moment_column
from hamgan.tables.write_back import check_write_back

log = logging.getLogger(__name__)

KINDS = (
    *("number", "whole", "category", "boolean", "code", "date", "time", "duration"),
    *("identifier", "text", *personal.ROLES),
)
_KEY_NAME = re.compile(r"\b(id|uuid|guid|key|index)$")
_CODE_NAME = re.compile(r"\b(zip|zip ?code|post ?code|plz|code)$")
#: Under these names, long numbers of one width are no amounts.
_NUMBERED_NAME = re.compile(
    r"\b(no|nr|num|number|#|ref|reference|account|acct|card|serial|sku|ean|upc|gtin|isbn|barcode|"
    r"tracking|invoice|order|ticket|policy)$|id$"
)
_AMOUNT_NAME = re.compile(
    r"revenue|sales|amount|total|price|cost|value|income|profit|asset|balance|budget|volume|size|"
    r"bytes|population|gdp|\b(cap|count|qty|quantity|weight)\b"
)
_CLOCK_NAME = re.compile(r"time|date|epoch|month|period|birth|\b(at|ts|dob|day)$")
_COMPACT_DATE = re.compile(r"(19|20)\d{6}(\d{4}|\d{6})?|00010101|99991231")
_DOLLARS = re.compile(r"[-(]?[$£¥₹]\d{1,3},\d{3}\)?")  # their comma is no decimal mark
_UUID = re.compile(r"(?i)\{?[\da-f]{8}(-?[\da-f]{4}){4}[\da-f]{8}\}?")


def infer_columns(sheet: Sheet, types: Mapping[str, str]) -> tuple[list[Column], np.ndarray]:
    """Return the columns and a matrix of their values. `types` overrides the inferred types."""
    asked = _asked_kinds(sheet, types)
    numeric = [c for k, c in enumerate(sheet.columns) if asked.get(k, "number") in KINDS[:2]]
    number_cells = _number_cells(sheet, numeric)
    decimal = sheet.decimal or detect_decimal(number_cells, sheet.delimiter, sheet.origin)
    cells = [ColumnCells(sheet, each) for each in sheet.columns]
    kinds = [asked.get(k) or personal.role_of(each) for k, each in enumerate(cells)]
    for k, kind in enumerate(kinds):
        if kind in personal.ROLES:
            cells[k] = ColumnCells(sheet, cells[k].cells, personal.NOBODY)
    people = [keys_of(c) for c, kind in zip(cells, kinds, strict=True) if kind in personal.ROLES]
    columns, values = [], np.empty((len(sheet.columns[0].codes), len(cells)), order="F")
    shown = progress_bar(iterable=cells, desc="Reading", unit="column", delay=3, leave=False)
    for k, own in enumerate(shown):
        column, each = _of_kind(own, kinds[k], decimal) if kinds[k] else _inferred(own, decimal)
        if not kinds[k] and (kind := _kind_beside_people(column, own, people)):
            column, each = _of_kind(own, kind, decimal)
        elif not kinds[k] and isinstance(column, Category):
            column, each = _without_contacts(column, own, each)
        if k not in asked:
            check_write_back(column, own, each)
            _mention_doubts(column, own)
        values[:, k] = each[own.cells.codes]
        columns.append(column)
    link_entities(columns, cells, values)
    return columns, values


def _asked_kinds(sheet: Sheet, types: Mapping[str, str]) -> dict[int, str]:
    names = [cells.name for cells in sheet.columns]
    for name, kind in types.items():
        if kind not in KINDS and not _is_date_format(str(kind)):
            raise InputError(
                f"--data.types: {name} cannot be {kind!r}. Choose from {', '.join(KINDS)} "
                "and skip, or give the format of its dates, such as '%d/%m/%Y'."
            )
    return {find_column(names, name, sheet.origin): kind for name, kind in types.items()}


def _is_date_format(kind: str) -> bool:
    pattern, _, first_year = kind.partition(" from ")
    try:
        DateForm(pattern=pattern).read(["1"])
    except (ValueError, re.error):
        return False
    return "%" in pattern and bool(re.fullmatch(r"(\d{4})?", first_year))


def _number_cells(sheet: Sheet, columns: list[Cells]) -> Iterator[tuple[int, str]]:
    """Only a column of numbers has a say in the decimal mark."""
    for cells in columns:
        some = [bare_digits(cell) for cell in cells.spellings[:200] if not is_missing(cell)]
        if sum(map(is_number, some)) >= MOSTLY * len(some):
            rows = np.unique(cells.codes, return_index=True)[1]
            for row, cell in zip(rows, cells.spellings, strict=True):
                is_sure = sheet.delimiter == "," and _DOLLARS.fullmatch(cell)
                yield sheet.line(row), bare_digits(cell) + ".0" * bool(is_sure)


def _of_kind(cells: ColumnCells, kind: str, decimal: str) -> Typed:
    if kind in ("identifier", "text", *personal.ROLES):
        return fresh_column(cells, kind, kind if kind in personal.ROLES else "")
    if kind in ("category", "boolean", "code") or not cells.filled:
        return _category(cells, kind if kind in ("boolean", "code") else "category")
    if kind in ("number", "whole"):
        return Numbers(cells, decimal).column(whole=kind == "whole")
    if kind == "duration":
        found = duration_column(cells, 0)
    else:
        found = moment_column(cells, 0, kind if "%" in kind else "")
    if found is None:
        problem = f"is no date of the form {kind}" if "%" in kind else "is in no known format"
        raise cells.error(~cells.missing, problem, "category" if "%" in kind else "%d/%m/%Y")
    return found


def _inferred(cells: ColumnCells, decimal: str) -> Typed:
    filled, dtype = cells.filled, cells.cells.storage.dtype
    if not filled or (dtype.startswith("category") and not cells.is_nearly_unique):
        return _category(cells, "category")
    if _are_booleans(filled):
        return _category(cells, "boolean")
    digits = all(map(str.isdecimal, filled))
    is_compact = all(map(_COMPACT_DATE.fullmatch, filled)) or _CLOCK_NAME.search(cells.words)
    is_clock = re.search("time|hhmm", cells.words) and any(cell[0] == "0" for cell in filled)
    asked = "%H%M" if is_clock and set(map(len, filled)) == {4} else ""
    if digits and (is_compact or asked) and (found := moment_column(cells, 1, asked)):
        return found
    numbers = Numbers(cells, decimal)
    if _is_identifier(cells, numbers.values, digits):
        return fresh_column(cells, "identifier")
    if _is_code(cells, digits):
        return (
            fresh_column(cells, "identifier")
            if cells.is_nearly_unique
            else _category(cells, "code")
        )
    if _are_numbers(cells, numbers):
        return numbers.column()
    if not digits and (found := moment_column(cells, MOSTLY)):
        return found
    are_measures = len(filled) > 10 or "timedelta" in dtype
    if are_measures and (found := duration_column(cells, 0.95 if cells.is_nearly_unique else 1)):
        return found
    if not cells.is_nearly_unique:
        return _category(cells, "category")
    has_units = any(len(unit.name) > 1 or unit.currency for unit in numbers.units)
    if (
        has_units
        and len(numbers.units) < 4
        and cells.share_read(numbers.values) == 1
        and numbers.is_mixed
    ):
        return numbers.column()  # which refuses them, and names the units
    has_words = any(" " in cell and re.search("[a-z]{3}", cell) for cell in filled)
    return fresh_column(cells, "text" if has_words else "identifier")


def _are_booleans(filled: list[str]) -> bool:
    """A lone F or N may be anything."""
    words = {cell.lower() for cell in filled}
    if not words <= BOOLEANS.keys():
        return False
    return words <= {"true", "false", "yes", "no"} or len({BOOLEANS[word] for word in words}) == 2


def _is_identifier(cells: ColumnCells, numbers: np.ndarray, digits: bool) -> bool:
    filled, numbers = cells.filled, numbers[np.isfinite(numbers)]
    distinct = len(filled)
    unique = distinct == cells.size >= 5
    if distinct > 20 and all(map(_UUID.fullmatch, cells.probe)):
        return True
    if (numbers % 1).any():
        return False
    if personal.is_key_of_people(cells) and distinct > 10:
        return True
    if _KEY_NAME.search(cells.words):
        is_measure = cells.words.endswith("index") and not unique
        return not is_measure and (unique or distinct > max(20, cells.size / 10))
    if not (digits and len(numbers) == distinct and (unique or distinct > 20)):
        return False
    is_first = cells.cells is cells.sheet.columns[0] and unique
    if is_first and numbers[0] <= 1 and distinct >= 20 and (np.diff(numbers) == 1).all():
        return True
    if len(set(map(len, filled))) > 1 or len(filled[0]) < 9 or _CLOCK_NAME.search(cells.words):
        return False
    # Amounts can be long and of one width too, but they neither begin alike nor come again.
    are_alike = len({cell[:3] for cell in filled}) == 1 or 2 * distinct <= cells.size
    is_amount = _AMOUNT_NAME.search(cells.words) or (numbers % 1000 == 0).all()
    return bool(_NUMBERED_NAME.search(cells.words) or (are_alike and not is_amount))


def _is_code(cells: ColumnCells, digits: bool) -> bool:
    filled = cells.filled
    is_named = _CODE_NAME.search(cells.words) or _KEY_NAME.search(cells.words)
    too_long = digits and min(map(len, filled)) >= 16
    has_zeros = any(cell[0] == "0" and cell[1:].isdecimal() for cell in filled)
    is_padded_amount = _AMOUNT_NAME.search(cells.words) and len(filled) > 10 and not is_named
    return bool(
        (digits and len(filled) > 2 and is_named)
        or ((too_long or has_zeros) and not is_padded_amount)
    )


def _are_numbers(cells: ColumnCells, numbers: Numbers) -> bool:
    """Whether the column is one of numbers, so that any other cell in it is a typo."""
    read, others = numbers.values[np.isfinite(numbers.values)], cells.unread(numbers.values).sum()
    # A few words beside a few whole numbers are categories, as in 1, 2, 3, 4+ or 36 months.
    measured = len(read) > 10 or (read % 1).any()
    if numbers.has_letters:
        is_whole_column = not others or (
            cells.is_nearly_unique and cells.share_read(numbers.values) > 0.95
        )
        return bool(measured and is_whole_column and not numbers.is_mixed)
    mostly = cells.share_read(numbers.values) >= MOSTLY or others == 1 < len(read)
    other_mark = all(
        is_number(bare_digits(c)) and not re.search("[a-df-zA-DF-Z]", c) for c in cells.filled
    )
    return bool(not others or (measured and mostly) or other_mark)


def _category(cells: ColumnCells, kind: str, left_out: np.ndarray | bool = False) -> Typed:
    # Among words, "none" and "NA" may be meant, so they are kept as they are spelt.
    truths = cells.filled and {cell.lower() for cell in cells.filled} <= {"true", "false"}
    gaps = cells.missing if truths else cells.spellings == ""
    # An accent can be encoded in two ways, which look the same. The commoner stands for both.
    kept = np.flatnonzero(~(gaps | left_out))
    by_count = cells.spellings[kept[np.argsort(cells.counts[kept], kind="stable")]]
    usual = {normalize("NFC", cell): cell for cell in by_count}
    names = sorted(usual.values(), key=lambda name: normalize("NFC", name))
    if len(names) > limits.CATEGORIES:
        fix = f"Give it another type: {cells.advice('identifier')}"
        origin = f"{cells.sheet.origin}, column {cells.name!r}"
        raise limits.too_large(origin, "categories", limits.CATEGORIES, fix)
    indices = {normalize("NFC", name): index for index, name in enumerate(names)}
    values = np.array(
        [indices.get(normalize("NFC", cell), np.nan) for cell in cells.spellings], float
    )
    column = Category(**cells.fields(gaps), kind=kind, names=names)
    column.has_gaps = bool(np.isnan(values).any())
    return column, values


def _kind_beside_people(column: Column, cells: ColumnCells, people: list[np.ndarray]) -> str:
    """Names and codes that go with people one to one identify them too, whatever they look like."""
    if not people or len(cells.filled) < 10 or personal.is_about_things(cells):
        return ""
    is_name = cells.words == "name" and personal.looks_like_names(cells.probe)
    recurs = isinstance(column, Category) and not cells.is_nearly_unique
    if not (is_name or recurs) or not any(one_to_one(keys_of(cells), each) for each in people):
        return ""
    if personal.looks_like_names(cells.probe):
        return "name"
    return "identifier" if all(re.search(r"\d", cell) for cell in cells.probe) else ""


def _without_contacts(column: Category, cells: ColumnCells, values: np.ndarray) -> Typed:
    """An e-mail address that has strayed among categories must not become one."""
    strays = np.array([personal.holds_contact(cell) for cell in cells.spellings])
    if not strays.any():
        return column, values
    if strays.sum() > max(4, len(strays) / 4):  # the others are likely to be contacts too
        return fresh_column(cells, "text")
    log.warning(
        f"{cells.name} has e-mail addresses or people's numbers in {cells.counts[strays].sum():,} "
        f"of its cells, which are taken for gaps. To have them copied: {cells.advice('category')}"
    )
    kept, values = _category(cells, column.kind, strays)
    return replace(kept, storage=replace(kept.storage, categories=None)), values


def _mention_doubts(column: Column, cells: ColumnCells) -> None:
    """These come back as they came, but may not be learnt as they were meant."""
    if isinstance(column, Category) and column.kind != "code":
        seen: dict[str, str] = {}
        for name in column.names:
            twin = seen.setdefault(normalize("NFKC", name).casefold().strip(". "), name)
            if twin != name and len(name) > 2:
                log.warning(f"{column.name} has both {twin!r} and {name!r}, as two categories.")
                break
    is_dated = re.search(r"\b(date|day|datum|dob)\b", cells.words)
    if is_dated and isinstance(column, Number) and 10_000 < column.low <= column.high < 80_000:
        log.warning(
            f"{column.name} is read as numbers. If they are a spreadsheet's dates, format them as "
            "dates there, so that seasons and weekdays are learnt."
        )
