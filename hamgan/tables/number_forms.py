"""The ways to spell a number: its marks and places, its sign, and its currency or unit."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hamgan.sources.sheets.csv_numbers import is_number, parse_numbers
from hamgan.tables.spelling import Form, one_of_each_shape, trimmed

_SYMBOLS = "$€£¥₹₩₽₺₪₫₱₦฿¢"
_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|BRL|MXN|ZAR|SGD|HKD|AED|RUB|TRY"
_CURRENCY = rf"[A-Z]{{0,2}}[{_SYMBOLS}]|{_CODES}|Rs\.?|Rp|kr\.?"
_LETTER = rf"(?:[^\W\d_]|[%‰°\"{_SYMBOLS}])"
_PARTS = re.compile(
    rf"(?P<before>[-+−(]?\s?(?:(?P<currency>{_CURRENCY})\s*[-+−(]?)?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,\s'’]*[0-9])?(?:[.,](?![0-9]))?(?:[eE][-+−]?[0-9]+)?)"
    rf"(?P<after>\)?\s?(?P<unit>{_LETTER}(?:{_LETTER}|[/. ]){{0,14}}?(?:(?<=m)[23])?)??"
    r"(?:[-)]|\s?CR)?)"
)
_MINUS = re.compile(r"^[-−]\s?|[-−()]|\s?CR$")
_MULTIPLES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_OF_UNITS = _MULTIPLES | {"c": 1e-2, "m": 1e-3, "µ": 1e-6, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30}
_OF_AMOUNTS = _MULTIPLES | {"tn": 1e12, "trillion": 1e12, "thousand": 1e3}
_OF_AMOUNTS |= dict.fromkeys(["m", "mn", "MM", "Mio", "Mio.", "million"], 1e6)
_OF_AMOUNTS |= dict.fromkeys(["B", "b", "bn", "Bn", "Mrd", "Mrd.", "billion"], 1e9)


class Unit(NamedTuple):
    """What stands before and after a number, without signs, spaces or a plural's s."""

    currency: str = ""
    name: str = ""

    @classmethod
    def of(cls, parts: re.Match[str]) -> "Unit":
        name = (parts["unit"] or "").strip()
        return cls(parts["currency"] or "", name.removesuffix("s") if len(name) > 2 else name)

    @property
    def has_letters(self) -> bool:
        return any(map(str.isalpha, self.currency + self.name))


@dataclass(frozen=True, kw_only=True)
class NumberForm(Form):
    """A number between a prefix and a suffix.

    Attributes:
        negative: The prefix and the suffix of a number below zero. By default a minus goes first.
        scale: What the suffix multiplies by, where a column has several.
        fewest: The least number of decimal places.
        most: The greatest; None for as many as the value has.
        lakhs: Whether digits above the thousands are grouped in twos, as in India.
        width: The number of digits before the mark that leading zeros fill.
        exponent: The letter of scientific notation, if it is used.
    """

    ROUND = tuple(10.0**power for power in range(18, -16, -1))

    prefix: str = ""
    suffix: str = ""
    negative: tuple[str, ...] = ()
    scale: float = 1.0
    decimal: str = "."
    thousands: str = ""
    fewest: int = 0
    most: int | None = None
    lakhs: bool = False
    width: int = 0
    exponent: str = ""
    trim: str = ""

    @property
    def unit(self) -> Unit:
        parts = _PARTS.fullmatch(f"{self.prefix}1{self.suffix}")
        return Unit.of(parts) if parts else Unit()

    def read(self, cells: Sequence[str]) -> np.ndarray:
        values, unit = np.array(parse_numbers(cells, self.decimal)), self.unit
        for index in np.flatnonzero(np.isnan(values)).tolist():
            parts = _PARTS.fullmatch(cells[index])
            if parts and Unit.of(parts) == unit and _is_balanced(cells[index]):
                sign = -1 if _is_negative(parts) else 1
                values[index] = (
                    sign * self.scale * parse_numbers([parts["digits"]], self.decimal)[0]
                )
        return values

    def write(self, values: np.ndarray) -> list[str]:
        marks = str.maketrans({".": self.decimal, ",": self.thousands})
        affixes = (self.prefix, self.suffix), self.negative or (f"-{self.prefix}", self.suffix)
        texts = [
            self._digits(abs(value)).translate(marks).join(affixes[value < 0])
            for value in (values / self.scale).tolist()
        ]
        return trimmed(texts, self.trim)

    def _digits(self, value: float) -> str:
        style = self.exponent or "f"
        text = f"{value:,}" if self.most is None else f"{value:,.{self.most}{style}}"
        text, letter, power = text.partition(self.exponent or "e")
        whole, _, fraction = text.partition(".")
        fraction = fraction.rstrip("0").ljust(self.fewest, "0") if fraction else ""
        if self.lakhs:
            whole = re.sub(r"(?<=\d)(?=(\d\d)*\d{3}$)", ",", whole.replace(",", ""))
        elif self.width:
            whole = whole.replace(",", "").zfill(self.width)
        return whole + "." * bool(fraction) + fraction + letter + power


def bare_digits(cell: str) -> str:
    """Return a number without its sign and its unit, and any other cell as it is."""
    parts = None if cell[:1].isdigit() and cell[-1].isdigit() else _PARTS.fullmatch(cell)
    return parts["digits"] if parts else cell


def number_forms(cells: list[str], decimal: str) -> list[NumberForm]:
    """Return the exact form of each shape of number among the cells."""
    forms = []
    for index in one_of_each_shape(cells):
        parts = _PARTS.fullmatch(cells[index])
        if parts and is_number(parts["digits"], decimal) and _is_balanced(cells[index]):
            forms.append(_form_of(parts, decimal))
    return list(dict.fromkeys(forms))


def scales_of(units: set[Unit]) -> dict[Unit, float] | None:
    """Return what each unit is worth, or None unless they differ only as K and M do."""
    if len(marked := units - {Unit()}) < 2 and not any(u.name in ("k", "K", "M") for u in marked):
        return dict.fromkeys(units, 1.0)
    if len({unit.currency for unit in marked}) > 1:
        return None
    if len(units) == 1:
        return dict.fromkeys(units, 1.0)
    names = [unit.name for unit in marked]
    endings = (names[0][k:] for k in range(len(names[0]), -1, -1))
    for base in (each for each in endings if all(name.endswith(each) for name in names)):
        worth = _OF_UNITS if base.isalpha() else _OF_AMOUNTS
        heads = {unit: unit.name.removesuffix(base).strip() for unit in units}
        if all(head in worth for head in heads.values()):
            return {unit: float(worth[head]) for unit, head in heads.items()}
    return None


def number_writers(
    forms: list[NumberForm], decimals: int | None, padded: bool
) -> Iterator[NumberForm]:
    """Yield forms that may write more cells than their own, the most general first.

    The values have up to `decimals` places, and some have leading zeros if `padded`.
    """
    telling = sorted(forms, key=lambda f: (not f.thousands, not f.negative, bool(f.exponent)))
    for exact in False, True:
        for form in telling:
            alike = [f for f in forms if (f.scale, f.exponent) == (form.scale, form.exponent)]
            fewest = form.fewest if exact else min(f.fewest for f in alike)
            most: int | None = max(f.fewest for f in alike)
            if form.scale == 1 and not form.exponent:
                most = None if decimals is None else max(decimals, fewest)
            if most is None:
                fewest, most = (fewest, fewest) if exact else (min(fewest, 1), None)
            yield replace(form, fewest=fewest, most=most, width=form.width * padded)


def _form_of(parts: re.Match[str], decimal: str) -> NumberForm:
    before, after = parts["before"], parts["after"]
    digits, exponent, _ = (*re.split("([eE])", parts["digits"]), "", "")[:3]
    whole, _, fraction = digits.partition(decimal)
    marks = re.findall(r"\D", whole)
    negative = (before, after) if _is_negative(parts) else ()
    if "+" in before:
        negative = before.replace("+", "-"), after
    return NumberForm(
        prefix=_MINUS.sub("", before),
        suffix=_MINUS.sub("", after),
        negative=negative,
        decimal=decimal,
        thousands=marks[0] if marks else "",
        fewest=len(fraction),
        lakhs=bool(re.search(r",\d\d,", whole)),
        width=0 if marks else len(whole),
        exponent=exponent,
        trim="" if whole else "leading zero",
    )


def _is_negative(parts: re.Match[str]) -> bool:
    return bool(_MINUS.search(parts["before"]) or _MINUS.search(parts["after"]))


def _is_balanced(cell: str) -> bool:
    return cell.count("(") == cell.count(")")
