"""Invents identifiers and people from their templates, and never gives a real one."""

import base64
import hashlib
import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from random import Random
from typing import Any, NamedTuple

import numpy as np

from hamgan.tables.templates import Template

log = logging.getLogger(__name__)

LOCALES = (
    *("en_US", "en_GB", "en_IN", "de_DE", "fr_FR", "es_ES", "es_MX", "it_IT", "pt_BR", "nl_NL"),
    *("sv_SE", "tr_TR", "ru_RU"),
)
NAME_ROLES = ("name", "first_name", "last_name")
ACCOUNT_ROLES = ("email", "username")
_WITH_LAST_NAME = ("name", "last_name")
_FAKED = ("street_address", "address", "ipv4", "ipv6")
_TRIES = 40


class Person(NamedTuple):
    first: str
    middle: str
    last: str
    title: str


@dataclass(kw_only=True)
class Recipe:
    """How the cells of one column are invented.

    Attributes:
        role: What the column holds of a person; empty for any other identifier.
        templates: The patterns of its cells, which have the shares `weights`.
        locale: The language of names and addresses.
        ruled_out: The result of `rule_out`.
    """

    role: str
    templates: list[Template]
    weights: list[int]
    locale: str = "en_US"
    ruled_out: str

    @cached_property
    def _bits(self) -> bytes:
        return base64.b64decode(self.ruled_out)

    def may_be_real(self, text: str) -> bool:
        place = _hash(text) % (8 * len(self._bits))
        return bool(self._bits[place // 8] >> place % 8 & 1)

    def cells(self, people: Iterable[Person | None], random: Random, used: set[str]) -> list[str]:
        """Return a cell for each person. Apart from parts of names, none is among `used`."""
        if self.role in NAME_ROLES:
            return [self._cell(person, random) for person in people]
        cells, longer = [], 0
        for person in people:
            for tried in range(100 * _TRIES):
                extra = tried // (5 if person else _TRIES)
                cell = self._cell(person, random, extra)
                if cell not in used and not self.may_be_real(cell):
                    break
            longer += bool(extra and not person)
            used.add(cell)
            cells.append(cell)
        if longer:
            log.warning(
                f"The pattern of {cells[0]} has no room for {len(cells):,} new values, so "
                f"{longer:,} have more digits. Ask for fewer rows to avoid that."
            )
        return cells

    def _cell(self, person: Person | None, random: Random, extra_digits: int = 0) -> str:
        parts = [
            self._part(p, person, random) for p in random.choices(self.templates, self.weights)[0]
        ]
        if extra_digits:
            parts.insert(
                len(parts) - (self.role == "email"), str(random.randrange(10**extra_digits))
            )
        text = "".join(parts)
        if self.role in ACCOUNT_ROLES:
            from faker.decode import unidecode

            return re.sub(r"[^\w@.-]", "", unidecode(text)).lower()
        return {"card": _with_luhn_digit, "iban": _with_iban_digits}.get(self.role, str)(text)

    def _part(self, part: str, person: Person | None, random: Random) -> str:
        if len(part) < 3 or part[0] not in "[<":
            return part
        word = part[1:-1]
        if part[0] == "[":
            return random.choice(word)
        if word in _FAKED:
            faker = _faker(self.locale)
            faker.random = random
            return getattr(faker, word)().replace("\n", ", ")
        assert person is not None
        name = getattr(person, {"f": "first", "m": "middle"}.get(word.lower(), word.lower()))
        name = name if len(word) > 1 else name[0]
        return name.upper() if word.isupper() else name.lower() if word.islower() else name


def rule_out(real: Iterable[str]) -> str:
    """Return a Bloom filter that rules out the real values, and half of all others.

    That a value is ruled out therefore says next to nothing about whether it is real.
    """
    hashes = np.array(sorted({_hash(text) for text in real}), np.uint64)
    bits = np.zeros(8 * max(128, len(hashes) // 2), bool)
    bits[hashes % np.uint64(len(bits))] = True
    random = np.random.default_rng(int(hashes.sum()))
    bits[random.permutation(np.flatnonzero(~bits))[: len(bits) // 2 - bits.sum()]] = True
    return base64.b64encode(np.packbits(bits, bitorder="little").tobytes()).decode()


def name_key(*words: str) -> str:
    """Return what stands for a name in `rule_out`, whichever of its words comes first."""
    return " ".join(sorted(map(str.casefold, words)))


def invent_people(recipes: list[Recipe], sexes: Iterable[str], random: Random) -> list[Person]:
    """Return people whose names none of the recipes' columns has. A sex is female, male or ""."""
    locale = recipes[0].locale

    @cache
    def choices(kind: str, sex: str) -> list[str]:
        known = names(locale, kind, sex)
        alone = [recipe for recipe in recipes if recipe.role == f"{kind}_name"]
        free = [name for name in known if not any(each.may_be_real(name) for each in alone)]
        return free if len(free) >= 20 else known

    people, seen = [], set()
    for given in sexes:
        sex = given or random.choice(["female", "male"])
        for tried in range(100 * _TRIES):
            first, middle = random.choices(choices("first", sex), k=2)
            last = random.choice(choices("last", sex))
            if tried > _TRIES // 2:  # names are running out
                last += "-" + random.choice(choices("last", sex))
            key = name_key(first, last)
            is_real = any(each.may_be_real(key) for each in recipes if each.role in _WITH_LAST_NAME)
            if key not in seen and not is_real:
                break
        seen.add(key)
        people.append(Person(first, middle, last, "Ms" if sex == "female" else "Mr"))
    return people


@cache
def names(locale: str, kind: str, sex: str = "") -> list[str]:
    """Return Faker's first or last names of one word."""
    locale = locale if locale in LOCALES else LOCALES[0]
    provider = import_module(f"faker.providers.person.{locale}").Provider
    known = getattr(provider, f"{kind}_names_{sex}", None) or getattr(provider, f"{kind}_names")
    return sorted({name for name in known if name.isalpha()})


@cache
def _faker(locale: str) -> Any:
    from faker import Factory

    return Factory.create(locale if locale in LOCALES else LOCALES[0], use_weighting=False)


def _hash(text: str) -> int:
    plain = re.sub(r"[\W_]", "", text.casefold())
    return int.from_bytes(hashlib.blake2b(plain.encode(), digest_size=8).digest())


def luhn_remainder(text: str) -> int:
    """Return 0 for a valid card number."""
    numbers = [int(digit) for digit in re.findall("[0-9]", text)][::-1]
    return (sum(numbers[::2]) + sum(sum(divmod(2 * k, 10)) for k in numbers[1::2])) % 10


def iban_remainder(text: str) -> int:
    """Return 1 for a valid IBAN."""
    plain = re.sub("[^0-9A-Za-z]", "", text)
    return int("0" + "".join(str(int(each, 36)) for each in plain[4:] + plain[:4])) % 97


def _with_luhn_digit(text: str) -> str:
    return text[:-1] + str(-luhn_remainder(text[:-1] + "0") % 10) if text[-1].isdigit() else text


def _with_iban_digits(text: str) -> str:
    return f"{text[:2]}{98 - iban_remainder(f'{text[:2]}00{text[4:]}'):02}{text[4:]}"
