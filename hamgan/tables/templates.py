"""The patterns of identifiers and of names, which keep their look but none of their content.

A template is a list of parts. A part is a choice of characters, such as "[0123456789]", a word of
`invention`, such as "<Last>", or plain text.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from string import ascii_letters, ascii_lowercase, ascii_uppercase, digits

Template = list[str]

_MOST = 12  # templates of one column
_ALPHABETS = (
    *(digits[1:], digits, ascii_lowercase, ascii_uppercase, digits + "abcdef", digits + "ABCDEF"),
    *(digits + ascii_lowercase, digits + ascii_uppercase, ascii_letters, digits + ascii_letters),
)
_ALPHANUMERIC = re.compile(r"[^\W_]")
TITLES = {"mr", "mrs", "ms", "miss", "mx", "master", "dr", "prof", "rev", "sir", "herr", "frau"}


def character_templates(cells: list[str], role: str) -> list[tuple[Template, int]]:
    """Return the commonest patterns, each with the number of cells that it can write."""
    heads = [re.match(r"[^\W\d_]*", cell)[0] for cell in cells]  # type: ignore[index]
    # A few usual beginnings, such as INV and CRN, or the countries of IBANs, stay.
    usual = {head for head, count in Counter(heads).items() if count >= max(5, len(cells) / 20)}
    if sum(head in usual for head in heads) < 0.8 * len(cells):
        usual = set()
    groups = defaultdict(list)
    for cell, head in zip(cells, heads, strict=True):
        groups[head if head in usual else "", _ALPHANUMERIC.sub("x", cell)].append(cell)
    commonest = sorted(groups.values(), key=len, reverse=True)[:_MOST]
    return [(_template(group, role), len(group)) for group in commonest]


def _template(cells: list[str], role: str) -> Template:
    """Each place gets the characters seen there, if cells are many enough to show a rule."""
    seen = ["".join(sorted(set(place))) for place in zip(*cells[:5000], strict=True)]
    alphabets = list(seen)
    places = [k for k, characters in enumerate(seen) if _ALPHANUMERIC.match(characters)]
    for rank, k in enumerate(places):
        is_rule = len(cells) >= (5 if len(seen[k]) == 1 else 10 * len(seen[k]))
        if role and any(map(str.isdigit, seen[k])):
            is_rule = rank < 2  # of a person's number, only the country or the issuer is kept
        if not (is_rule or (role == "phone" and seen[k] in "ext")):
            alphabets[k] = _alphabet_of(seen[k], is_first=not rank)
    for k in reversed(places):  # until there is room for many more than the real ones
        if math.prod(map(len, alphabets)) < 100 * len(cells) and not seen[k].isalpha():
            alphabets[k] = _alphabet_of(seen[k], is_first=k == places[0])
    return [f"[{each}]" if len(each) > 1 else each for each in alphabets]


def _alphabet_of(seen: str, is_first: bool) -> str:
    if is_first and seen == "0":
        return seen
    fitting = (each for each in _ALPHABETS[not is_first :] if set(seen) <= set(each))
    return next(fitting, ascii_lowercase)


def name_templates(cells: list[str], role: str) -> list[tuple[Template, int]]:
    """Keep the order, the titles and the case of names: SMITH, Mr. John or John A. Smith."""
    return _commonest(_name_template(cell, role) for cell in cells)


def _name_template(cell: str, role: str) -> Template:
    family, comma, rest = cell.partition(",")
    words = (rest if comma else cell).split()
    template = [_cased("last", family), ", "] if comma else []
    names = [word for word in words if word.rstrip(".").lower() not in TITLES]
    if len(names) < len(words):
        template += ["<Title>", ". " if words[0].endswith(".") else " "]
    if role != "name" or not names:
        return [_cased("last" if role == "last_name" else "first", cell)]
    given = names if comma or len(names) == 1 else names[:-1]
    for part, word in zip(("first", "middle"), given, strict=False):
        is_initial = len(word.rstrip(".")) == 1
        template += [f"<{part[0].upper()}>", word[1:]] if is_initial else [_cased(part, word)]
        template.append(" ")
    return [*template, _cased("last", names[-1])] if given is not names else template[:-1]


def _cased(part: str, word: str) -> str:
    return f"<{part.upper() if word.isupper() else part if word.islower() else part.title()}>"


def account_templates(cells: list[str], role: str) -> list[tuple[Template, int]]:
    """Keep the marks and the digits of user names. Addresses get a domain that no one can own."""

    def template(cell: str) -> Template:
        own = cell.partition("@")[0] if role == "email" else cell
        mark = re.search("[._-]", own)
        number = [f"[{digits}]"] * min(4, sum(map(str.isdigit, own)))
        name = ["<first>", mark[0], "<last>"] if mark else ["<f>", "<last>"]
        return [*"@" * own.startswith("@"), *name, *number, *["@example.com"] * (role == "email")]

    return _commonest(map(template, cells))


def _commonest(templates: Iterable[Template]) -> list[tuple[Template, int]]:
    return [(list(parts), n) for parts, n in Counter(map(tuple, templates)).most_common(_MOST)]
