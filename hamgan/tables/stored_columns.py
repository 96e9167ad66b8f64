"""A column as plain values, for a checkpoint, and back."""

from dataclasses import asdict
from typing import Any

from hamgan.sources.sheets.cells import Storage
from hamgan.tables.column_types import Category, Column, Fresh, Moment, Number, Ordered, Recurrence
from hamgan.tables.date_forms import DateForm
from hamgan.tables.durations import DurationForm
from hamgan.tables.invention import Recipe
from hamgan.tables.number_forms import NumberForm
from hamgan.tables.spelling import Form, Spelling

#: Stored files hold these names, so they stay when a class is renamed.
_COLUMNS = {"category": Category, "number": Number, "moment": Moment, "fresh": Fresh}
_FORMS = {"number": NumberForm, "date": DateForm, "duration": DurationForm}
_PARTS = {"storage": Storage, "recipe": Recipe, "recurrence": Recurrence}


def stored_column(column: Column) -> dict[str, Any]:
    stored = _with_type(column, _COLUMNS)
    if isinstance(column, Ordered):
        stored["spelling"]["forms"] = [_with_type(form, _FORMS) for form in column.spelling.forms]
    return stored


def restored_column(stored: dict[str, Any]) -> Column:
    fields = dict(stored) if "storage" in stored else _from_format_1(dict(stored))
    fields |= {key: part(**fields[key]) for key, part in _PARTS.items() if fields.get(key)}
    if spelling := fields.get("spelling"):
        fields["spelling"] = Spelling(list(map(_form, spelling["forms"])), spelling["bounds"])
    return _COLUMNS[fields.pop("type")](**fields)


def _with_type(part: Any, types: dict[str, Any]) -> dict[str, Any]:
    return asdict(part) | {"type": next(name for name in types if types[name] is type(part))}


def _form(stored: dict[str, Any]) -> Form:
    fields = {key: tuple(each) if isinstance(each, list) else each for key, each in stored.items()}
    return _FORMS[str(fields.pop("type"))](**fields)


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had one form for each column, among the column's own fields."""
    fields["storage"] = {"dtype": fields.pop("dtype")}
    if fields["type"] == "number":
        form = {key: fields.pop(key) for key in ("decimal", "thousands", "prefix", "suffix")}
        fewest = fields.pop("fewest_decimals")
        places = {"fewest": fewest, "most": fields["decimals"]}
        form |= {"type": "number"} | (places if fields["step"] else {"fewest": 1, "thousands": ""})
        fields["spelling"] = {"forms": [form], "bounds": []}
    elif fields["type"] == "moment":
        form = {"type": "date", "pattern": fields.pop("format"), "places": fields["decimals"]}
        fields["spelling"] = {"forms": [form], "bounds": []}
    return fields
