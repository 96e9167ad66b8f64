"""Recognises the columns that identify people, by their values and by their names."""

import ipaddress
import re
from collections.abc import Callable
from functools import cache

import numpy as np

from hamgan.sources.sheets.numeric_table import tidy_name
from hamgan.tables.column_cells import MOSTLY, ColumnCells
from hamgan.tables.invention import LOCALES, iban_remainder, luhn_remainder, names
from hamgan.tables.templates import TITLES

#: What stands in a personal column where there is no person.
NOBODY = (
    *("unknown", "anonymous", "guest", "missing", "not provided", "not given", "not available"),
    *("unassigned", "redacted", "withheld", "deleted", "tbd", "no email", "no phone", "0"),
)
_PEOPLE = (
    "customer|cust|client|patient|employee|emp|staff|user|member|contact|owner|author|student|"
    "teacher|doctor|physician|nurse|driver|passenger|guest|buyer|seller|sender|recipient|receiver|"
    "manager|agent|rep|salesperson|person|holder|cardholder|applicant|candidate|player|spouse|"
    "mother|father|parent|child|assignee|respondent|participant|donor|tenant|borrower|payee|payer|"
    "beneficiary|subscriber|supervisor|kunde|cliente"
)
_THINGS = re.compile(
    r"\b(product|item|brand|model|make|city|town|village|county|state|country|region|district|"
    r"place|location|zone|area|station|airport|school|university|college|hospital|store|shop|"
    r"branch|company|firm|organi[sz]ation|business|department|team|species|breed|variety|colou?r|"
    r"category|type|title|font|storm|hurricane|pet|dog|cat|ship|file|zip|postcode|postal|"
    r"sku|version|origin|destination|market|site|office|port|plant|genus|flower)\b"
)
#: Words after the one that says what a column holds, as in phone_number_2.
_FILLERS = re.compile(r"( (number|no|nr|num|#|\d+|line|home|work|primary|secondary|alt))+$")
_EMAIL = re.compile(r"[^@\s<,;]+@[^@\s]+\.[^\W\d_]{2,}")
#: Social security and phone numbers, which are told even among other text.
_PLAINLY_PERSONAL = re.compile(r"\b\d{3}(-\d\d-|\) ?\d{3}-|-\d{3}-)\d{4}\b|\+\d([ -]?\d){9,14}\b")
_STREET_WORDS = {
    "en_US": r"^(.{1,20}, )?\d+[a-z]?,? .*\b(st(reet)?|ave|r(oa)?d|dr(ive)?|l(a)?ne?|blvd|way|"
    r"c(our)?t|pl(ace)?|close|terrace|square|circle|apt|suite)\b|^\d+ .+ avenue|, [A-Z]{2} \d{5}$",
    "de_DE": r"(stra(ß|ss)e|str\.|weg|platz|gasse|allee|ring) \d",
    "fr_FR": r"^\d+,? (rue|avenue|chemin|boulevard|place) ",
    "nl_NL": r"(straat|laan|gracht|plein) \d",
    "sv_SE": r"(gatan?|vägen) \d",
    "it_IT": r"^(via|viale|piazza|corso) .*\d",
    "es_ES": r"^(calle|avenida|plaza|paseo) .*\d",
    "pt_BR": r"^(rua|travessa) .*\d",
}
_STREETS = re.compile("|".join(_STREET_WORDS.values()), re.IGNORECASE)
_NUMBERS = (
    r"\d{3}-\d\d-\d{4}|[A-Z]{2} ?(\d\d ?){3}[A-D]|\d{3}\.\d{3}\.\d{3}-\d\d|"  # US, UK, Brazil
    r"[A-Z]{6}\d\d[A-Z]\d\d[A-Z]\d{3}[A-Z]|756(\.\d{4}){2}\.\d\d|"  # Italy, Switzerland
    r"\d{6}-\d{4}|\d{17}X|([0-9A-Fa-f]{2}[:-]){5}[0-9A-Fa-f]{2}"  # Nordic, China; MAC addresses
)
_PHONES = (
    r"(\+\d{1,3}[ .-]?\(?\d[\d ()./-]{6,}|(0{0,2}1[-. ])?(\(\d{3}\) ?|\d{3}[-.])\d{3}[-. ]\d{4}|"
    r"\(?0\d{1,4}\)?[ ./-]\d[\d .-]{5,})( ?(x|ext\.?) ?\d+)?"
)
_DATE_OR_AMOUNT = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}|[-+]?\d+[.,]\d*[1-9]\d?|.*\d:\d\d.*")
_NAME = re.compile(r"[^\W\d_]+(?:[ .,'’\"()-]{1,3}[^\W\d_]+){0,8}[.\")]*")
_FIRM = re.compile(r"(?i)\b(inc|ltd|llc|plc|gmbh|ag|corp|co|company|group|bank|sons|university)\b")

Test = Callable[[str], object]


def _digits(least: int, most: int, shape: str = r"[^\s].*") -> Test:
    def test(cell: str) -> object:
        count = sum(map(str.isdigit, cell))
        is_other = _DATE_OR_AMOUNT.fullmatch(cell) and not re.fullmatch(_NUMBERS, cell)
        return least <= count <= most and re.fullmatch(shape, cell) and not is_other

    return test


def _is_ip_address(cell: str) -> bool:
    try:
        return len(cell) > 6 and bool(ipaddress.ip_interface(cell))
    except ValueError:
        return False


def _is_card(cell: str) -> object:
    return _digits(13, 19, r"[2-6][\d -]+")(cell) and not luhn_remainder(cell)


def _is_iban(cell: str) -> object:
    return re.fullmatch(r"[A-Z]{2}\d\d[A-Z\d ]{11,40}", cell) and iban_remainder(cell) == 1


def _is_user_name(cell: str) -> object:
    """Such as @anyone, jsmith, john.smith or john84."""
    if not (parts := re.fullmatch(r"([a-z]+)[._-]?([a-z]*)(\d*)", cell)):
        return re.fullmatch(r"@\w{3,}", cell)
    word, first, last = parts[1] + parts[2], _known("first"), _known("last")
    halves = [(word[:k], word[k:]) for k in range(1, len(word) - 3)]
    return (parts[3] and word in first) or any(
        (b in last and (len(a) == 1 or a in first)) or (a in last and b in first) for a, b in halves
    )


def _is_street(cell: str) -> object:
    return _STREETS.search(cell) or (re.match(r"\d+ \w", cell) and _us_streets().match(cell))


#: For each role: a test that is enough alone, the last words of a column's name, and a weaker
#: test that is enough under such a name.
_SIGNS: dict[str, tuple[Test, str, Test]] = {
    "email": (_EMAIL.search, "e?mail( address)?", lambda cell: "@" in cell),
    "iban": (_is_iban, "iban", _digits(8, 32)),
    "card": (_is_card, "(credit|debit)? ?card(number|no)?|cc|ccn|pan", _digits(4, 19, ".{12,}")),
    "ip_address": (_is_ip_address, "ip( ?addr(ess)?)?", re.compile(r"\d+\.\d+\.").match),
    "personal_number": (
        _digits(0, 18, _NUMBERS),
        "ssn|sin|nino?|nhs|tin|cpf|dni|nif|bsn|pesel|aadhaar|mrn|imei|passport|social security|"
        "(national|tax|personal|passport) (id|insurance|identity)|licen[cs]e( plate)?|plate|"
        "bank account|medical record|personnummer",
        _digits(3, 20, r"[A-Za-z\d][\w ./-]{5,}"),
    ),
    "phone": (
        _digits(9, 21, _PHONES),
        r"\w*phone(number)?|tel|tel[eé]fon\w*|mobile?|cell|fax|handy|msisdn|whatsapp|contact",
        _digits(7, 21, r"[\d ()+./xet-]+"),
    ),
    "address": (
        _is_street,
        "addr(ess)?|street|adresse|anschrift|stra(ss|ß)e|direcci[oó]n|indirizzo|endereço",
        re.compile(r"(?=.*[^\W\d_]{3})(?=.*\d).* ").match,
    ),
    "username": (
        _is_user_name,
        "user( ?name)?|login( name)?|handle|screen name|nick(name)?|(created|updated|modified) by",
        re.compile(r"(?=.*[a-z])@?[^\W\d][\w.-]{2,}").fullmatch,
    ),
}
ROLES = ("name", "first_name", "last_name", *_SIGNS)


def role_of(cells: ColumnCells) -> str:
    """Return what a column holds of a person, or "" if it holds nothing of the kind."""
    probe = [tidy_name(cell) for cell in cells.probe if cell.lower() not in NOBODY]
    if not probe:
        return ""
    words = _FILLERS.sub("", cells.words)
    for role, (alone, name, beside_name) in _SIGNS.items():
        is_named = re.search(rf"(^| )({name})$", words) and (role != "username" or probe[2:])
        if is_named and _share(beside_name, probe) >= 0.6:
            return role
        # By chance, one number in ten is a valid card, and "4 Wheel Drive" is a street.
        least = {"card": 4, "address": 5, "username": 8}.get(role, 1)
        if len(probe) >= least and "version" not in words and _share(alone, probe) >= 0.6:
            return role
    return _name_role(probe, words)


def _name_role(probe: list[str], words: str) -> str:
    if _share(re.compile(r"[^\W\d_]").match, probe) < MOSTLY or _share(_FIRM.search, probe) > 0.3:
        return ""
    if re.search(r"\b((first|given|fore|middle|f) ?name|vorname|pr[eé]nom|имя)$", words):
        return "first_name"
    if re.search(
        r"\b((last|family|sur|maiden|l) ?name|nachname|apellidos?|cognome|фамилия)$", words
    ):
        return "last_name"
    is_thing = bool(_THINGS.search(words))
    of_person = rf"\b({_PEOPLE}|full|legal)( s)? ?names?$|^name of .*\b({_PEOPLE})$|姓名|氏名|фио"
    if re.search(of_person, words) and not (is_thing and re.search(r"full|legal", words)):
        return "name"
    is_hinted = bool(re.search(rf"\b({_PEOPLE}|by|to)$|^(name|nom|nombre|nome|naam)$", words))
    if (is_thing and not is_hinted) or len(probe) < 3 or _share(_NAME.fullmatch, probe) < MOSTLY:
        return ""
    if not is_hinted and len(probe) < (5 if " " in probe[0] else 10):
        return ""
    if _share(re.compile(r"[A-Z][a-z]+( [a-z]+)+").fullmatch, probe) > 0.5:  # Viola odorata
        return ""
    split = [name_words(cell) or [""] for cell in probe]
    first = np.array([bool(_known("first") & set(each[:-1] or each)) for each in split])
    last = np.array([bool(_known("last") & set(each[1:] or each)) for each in split])
    if np.mean([len(each) > 1 for each in split]) < 0.5:
        if first.mean() >= (0.6 if is_hinted else MOSTLY):
            return "first_name"
        return "last_name" if last.mean() >= (0.6 if is_hinted else 0.9) else ""
    is_titled = _share(lambda cell: TITLES & set(re.split(r"\W+", cell.lower())), probe) > 0.5
    # Many capitalised names under "customer" are people, even if no list of names knows them.
    are_many = re.search(rf"\b({_PEOPLE})$", words) and len(probe) >= 20 and looks_like_names(probe)
    if is_hinted and (first.mean() >= 0.4 or is_titled or are_many):
        return "name"
    return "name" if first.mean() >= 0.6 and last.mean() >= 0.3 else ""


def is_key_of_people(cells: ColumnCells) -> bool:
    """Whether it is named like customer_id or patient_no."""
    return bool(re.search(rf"\b({_PEOPLE}) ?(id|uuid|key|code|ref|number|no|nr|#)$", cells.words))


def is_about_things(cells: ColumnCells) -> bool:
    return bool(_THINGS.search(cells.words))


def looks_like_names(cells: list[str]) -> bool:
    return _share(lambda c: " " in c and c.istitle() and len(c.split()) < 5, cells) >= MOSTLY


def holds_contact(cell: str) -> bool:
    """Whether a cell holds an e-mail address, or a phone or social security number, anywhere."""
    return bool(("@" in cell and _EMAIL.search(cell)) or _PLAINLY_PERSONAL.search(cell))


def name_words(cell: str) -> list[str]:
    """Return the words of a name without its titles, with the family name last."""
    family, _, given = tidy_name(cell).casefold().partition(",")
    return [word for word in re.findall(r"[^\W_]+", f"{given} {family}") if word not in TITLES]


def locale_of(cells: list[str]) -> str:
    """Return the locale whose lists have most of these names, with a lean to American English."""
    words = [word for cell in cells for word in name_words(cell)]

    def hits(locale: str) -> float:
        known = {name.casefold() for kind in ("first", "last") for name in names(locale, kind)}
        return (sum(word in known for word in words) + 3) * (1.2 if locale == LOCALES[0] else 1)

    return max(LOCALES, key=hits)


def locale_of_streets(cells: list[str]) -> str:
    shares = {
        locale: _share(re.compile(f"(?i){w}").search, cells) for locale, w in _STREET_WORDS.items()
    }
    return max(shares, key=shares.__getitem__) if max(shares.values()) > 0.4 else ""


def _share(test: Test, cells: list[str]) -> float:
    return sum(len(cell) < 200 and bool(test(cell)) for cell in cells) / len(cells)


@cache
def _known(kind: str) -> set[str]:
    return {name.casefold() for locale in LOCALES for name in names(locale, kind)}


@cache
def _us_streets() -> re.Pattern[str]:
    from faker.providers.address.en_US import Provider

    return re.compile(rf"\d+ \w+ ({'|'.join(Provider.street_suffixes)})\b")
