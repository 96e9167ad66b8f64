"""The ways to spell a date or a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from hamgan.tables.dates import to_datetimes, to_seconds, year
from hamgan.tables.spelling import Form, trimmed

_MONTHS = [
    tuple(names.split())
    for names in (
        "January February March April May June July August September October November December",
        "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre "
        "dicembre",
        "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
        "januari februari maart april mei juni juli augustus september oktober november december",
    )
]
_ENGLISH = tuple(name[:3] for name in _MONTHS[0])
_MONTHS += [tuple(name[:3] for name in names) for names in _MONTHS if names[0] != "janvier"]
_MONTHS += [
    tuple(names.split())
    for names in (
        "Jan Feb Mar Apr May Jun Jul Aug Sept Oct Nov Dec",
        "Jan. Feb. March April May June July Aug. Sept. Oct. Nov. Dec.",
        "Jan Feb Mrz Apr Mai Jun Jul Aug Sep Okt Nov Dez",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "jan feb mrt apr mei jun jul aug sep okt nov dec",
        "Q1 Q1 Q1 Q2 Q2 Q2 Q3 Q3 Q3 Q4 Q4 Q4",
    )
]
_HALVES = {"p": ("AM", "PM"), "P": ("am", "pm"), "q": ("a.m.", "p.m.")}
_WEEKDAY = re.compile(r"\b(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)([a-z]*day)?\b")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_ZONE = r" ?(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?(?![-/.\d])| ?Z\b| [A-Z]{2,5}\b"
_CLOCK = re.compile(rf"%-?[HI]:%M(?::%S)?(?:[.,]%f)?(?: ?%[pPq])?(?P<zone>%z|{_ZONE})?")
_TIME = re.compile(
    r"(?<!\d)\d\d?:\d\d(?P<seconds>:\d\d(?P<fraction>[.,]\d+)?)?"
    r"(?P<half> ?(?:[AP]M\b|[ap]m\b|[ap]\.m\.))?"
    rf"(?P<zone>{_ZONE})?"
)
_FILLER = re.compile(r"%.|(?<=\d)Z$|\b(?:de|of|at|um)\b|[-/.,:' T_年月日년월일\d\0]")
_OFFSET = re.compile(r"(?:Z|[-+]\d\d(?::?\d\d)?)$")
#: For the lengths of a date's runs of digits, with 2 for 1 or 2, what they may stand for.
_NUMERIC = {
    (4, 2, 2): ["Y m d"],
    (2, 2, 4): ["d m Y", "m d Y"],
    (2, 2, 2): ["d m y", "m d y", "y m d"],
    (4, 2): ["Y m"],
    (2, 4): ["m Y"],
    (2, 2): ["m y"],
    (6,): ["Ym"],
    (8,): ["Ymd", "dmY", "mdY"],
    (12,): ["YmdHM"],
    (14,): ["YmdHMS"],
    (8, 6): ["Ymd HMS"],
    (4, 2, 2, 2, 2, 2): ["Y m d H M S"],
    (2, 2, 4, 2, 2): ["d m Y H M"],
    (2, 2, 4, 2, 2, 2): ["d m Y H M S"],
}
_BESIDE_A_NAME = {(2, 4): ["d Y"], (4, 2): ["Y d"], (2, 2): ["d y"], (4,): ["Y"], (2,): ["y", "d"]}


@dataclass(frozen=True, kw_only=True)
class DateForm(Form):
    """A strftime format, with %-d and its like on every system.

    Attributes:
        pattern: The format. %o is the "th" of a day, %P is am, %q is a.m., and %z writes UTC.
        months: The names that %b stands for, where they are not strftime's.
        places: The number of digits in %f.
        first_year: The first of the hundred years that %y can stand for.
    """

    pattern: str
    months: tuple[str, ...] = ()
    places: int = 0
    first_year: int = 1969
    trim: str = ""

    @property
    def date_part(self) -> str:
        return _CLOCK.sub("", self.pattern).strip(" T,:")

    @property
    def has_zone(self) -> bool:
        return bool((clock := _CLOCK.search(self.pattern)) and clock["zone"])

    def read(self, cells: Sequence[str]) -> np.ndarray:
        import pandas as pd

        pattern = self.pattern
        for own, usual in ("%-", "%"), ("%e", "%d"), ("%P", "%p"), ("%q", "%p"), ("%o", ""):
            pattern = pattern.replace(own, usual)
        texts = pd.Series(cells, dtype=object)
        if "%o" in self.pattern:
            texts = texts.str.replace(_ORDINAL, "", regex=True)
        if "%q" in self.pattern:
            texts = texts.str.replace(".m.", "m", regex=False)
        if self.months:
            english = dict(zip(map(str.lower, self.months[::-1]), _ENGLISH[::-1], strict=True))
            texts = texts.str.replace(
                _any_of(self.months), lambda name: english.get(name[0].lower(), ""), regex=True
            )
        if "%d" in pattern and not re.search("%[YyG]", pattern):  # 29 February needs a leap year
            texts, pattern = "2000 " + texts, f"%Y {pattern}"
        if pattern.endswith("%V"):  # a week stands for its Monday
            texts, pattern = texts + " 1", f"{pattern} %u"
        seconds = np.full(len(cells), np.nan)
        words = texts.isin(["now", "today"]).to_numpy()  # which pandas takes for dates
        # Programs leave out a fraction that is zero, and spreadsheets a time that is midnight.
        for form in dict.fromkeys(re.sub(cut, "", pattern) for cut in ("$", "[.,]%f", " %H.*")):
            if (left := np.isnan(seconds) & ~words).any():
                moments = pd.to_datetime(texts[left], format=form, errors="coerce", utc=True)
                seconds[left] = to_seconds(moments.dt.tz_localize(None).to_numpy())
        return _in_century(seconds, self.first_year) if "%y" in pattern else seconds

    def write(self, values: np.ndarray) -> list[str]:
        import pandas as pd

        moments = pd.DatetimeIndex(to_datetimes(values))
        parts = [self._field(part, moments) for part in re.split("(%-?.)", self.pattern) if part]
        return trimmed(list(map("".join, zip(*parts, strict=True))), self.trim)

    def _field(self, part: str, moments: Any) -> Sequence[str]:
        letter = part[-1]
        if not part.startswith("%") or letter == "z":
            return [part.replace("%z", "+00:00")] * len(moments)
        if letter in _NUMBERS:
            style = "" if "-" in part else {"Y": "04", "e": "2"}.get(letter, "02")
            return [format(number, style) for number in _NUMBERS[letter](moments).tolist()]
        if letter == "f":
            return [f"{k:06}000"[: self.places or 1] for k in moments.microsecond.tolist()]
        if letter in _HALVES:
            return [_HALVES[letter][hour // 12] for hour in moments.hour]
        if letter == "o":
            endings = {1: "st", 21: "st", 31: "st", 2: "nd", 22: "nd", 3: "rd", 23: "rd"}
            return [endings.get(day, "th") for day in moments.day]
        if letter == "b" and self.months:
            return [self.months[month - 1] for month in moments.month]
        return [moment.strftime(part) for moment in moments.to_pydatetime()]


_NUMBERS = {
    "Y": lambda moments: moments.year,
    "y": lambda moments: moments.year % 100,
    "m": lambda moments: moments.month,
    "d": lambda moments: moments.day,
    "e": lambda moments: moments.day,
    "H": lambda moments: moments.hour,
    "I": lambda moments: (moments.hour + 11) % 12 + 1,
    "M": lambda moments: moments.minute,
    "S": lambda moments: moments.second,
}


def date_forms(cell: str) -> Iterator[DateForm]:
    """Yield the forms that a cell may have, the likelier first. An offset is plain text."""
    if len(cell) > 60 or "%" in cell:
        return
    if re.fullmatch(r"\d{4}-?W\d\d", cell):
        yield DateForm(pattern=f"%G{cell[4:-2]}%V")
    clock, text = "", cell
    if time := _TIME.search(cell):
        half, zone = time["half"] or "", time["zone"] or ""
        clock = ("%I" if half else "%H") + ":%M" + ":%S" * bool(time["seconds"])
        clock += f"{time['fraction'][0]}%f" if time["fraction"] else ""
        clock += "".join(
            " " * (" " in half) + f"%{k}" for k in _HALVES if half.strip() in _HALVES[k]
        )
        clock += zone
        text = cell.replace(time[0], "\0", 1)
        if text == "\0":
            if time["seconds"] or not _OFFSET.search(zone):  # 09:00-17:00 is no time
                yield DateForm(pattern=clock)
            return
    text = _WEEKDAY.sub(lambda name: "%A" if name[1] else "%a", _ORDINAL.sub("%o", text))
    named = [(found[0], names) for names in _MONTHS if (found := _any_of(names).search(text))]
    for month, names in named or [("", ())]:
        shape = text.replace(month, "%b", 1) if month else text
        if month not in names:
            case = next((c for c in (str.upper, str.lower) if c(month) == month), str.title)
            names = tuple(map(case, names))
        for pattern in () if _FILLER.sub("", shape) else _with_fields(shape, bool(month)):
            yield DateForm(pattern=pattern.replace("\0", clock), months=names)


def date_writers(forms: list[DateForm], cells: list[str]) -> Iterator[DateForm]:
    """Yield the forms with and without each leading zero, and without what may be left out."""
    fractions = (re.search(r":\d\d[.,](\d{1,9})", cell) for cell in cells[:1000])
    places = max((len(found[1]) for found in fractions if found), default=0)
    trims = ["", "midnight", *["fraction", "trailing zeros"] * bool(places)]
    bare = "", "dm", "d", "HI", "dHI", "dmHI", "m"
    for trim, letters, form in product(trims, bare, forms):
        pattern = re.sub(f"%([{letters}#])", r"%-\1", form.pattern)
        yield replace(form, pattern=pattern, places=places, trim=trim)
    yield from (replace(f, pattern=f.pattern.replace("%d", "%e"), places=places) for f in forms)


def read_iso(cells: Sequence[str], to_utc: bool) -> np.ndarray:
    """Read dates as Python writes them. Unless `to_utc`, an offset is ignored."""
    texts = [cell if to_utc or ":" not in cell else _OFFSET.sub("", cell) for cell in cells]
    dated = [f"1900-01-01 {text}" if re.match(r"\d\d:", text) else text for text in texts]
    return DateForm(pattern="ISO8601").read(dated)


def in_utc(form: DateForm) -> DateForm:
    return replace(form, pattern=_OFFSET.sub("%z", form.pattern))


def _with_fields(shape: str, has_name: bool) -> Iterator[str]:
    """Yield the shape with fields in place of its digits, in each order that dates have."""
    lengths = tuple(max(len(run), 2) for run in re.findall(r"\d+", shape))
    for order in (_BESIDE_A_NAME if has_name else _NUMERIC).get(lengths, []):
        if (order[:3] == "m d" and "." in shape) or (order == "m y" and shape[2:-2] != "/"):
            continue
        pattern = shape
        for letters in order.split():
            pattern = re.sub(r"\d+", "%" + "%".join(letters), pattern, count=1)
        if order != "y" or not pattern.startswith("%y"):  # 21-Sep is a day
            yield pattern


def _any_of(names: tuple[str, ...]) -> re.Pattern[str]:
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.compile(rf"(?<![^\W\d_])(?:{choices})(?![^\W\d_])", re.IGNORECASE)


def _in_century(seconds: np.ndarray, first_year: int) -> np.ndarray:
    moments = to_datetimes(seconds)
    months = moments.astype("datetime64[M]")
    centuries = (year(np.nan_to_num(seconds)) - first_year) // 100
    return to_seconds(months - (1200 * centuries).astype("timedelta64[M]") + (moments - months))
