"""The ways in which a day and a time of the day are written."""

import datetime
import re
from typing import NamedTuple

_MONTHS = (
    "jan jän ene gen", "feb fév fev", "mar mär mrz maa mrt", "apr avr abr", "may mai maj mei mag", "jun juin giu",
    "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott out", "nov", "dec dez des déc dic",
)  # fmt: skip
_NAME = r"[^\W\d_]{3,10}\.?"
_ORDINAL = r"\d\d?(?:st|nd|rd|th)?"
_DAY = "|".join(
    [
        r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?日?",
        r"\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)\.?",
        rf"{_ORDINAL}[-/. ]*{_NAME}[-/, ]*(?:\d{{4}}|\d\d)",
        rf"{_NAME}[-/ ]{_ORDINAL}(?:, ?|[-/ ])(?:\d{{4}}|\d\d(?!:))",
        rf"\d{{4}}[-/ ]{_NAME}(?:[-/ ]\d\d?)?",
        rf"{_NAME}[-/, ]*(?:\d{{4}}|\d\d)",
        r"\d{4}[-/ ]?[WQKUM]\d\d?",
        r"[WQ]\d\d?[-/ ]\d{4}",
        r"\d{4}[-/]\d\d?",
        r"\d\d?[-/]\d{4}",
        r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])[0-3]\d",
    ]
)
_WEEKDAY = r"(?:[^\W\d_]{2,10}\.?,? )??"
_CLOCK = r"\d\d?[AB]?(?:[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?|\d\d(?:\d\d)?)?(?: ?[AP]\.?M\b\.?)?"
_ZONE = r"Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?(?![-/.\d])|UTC|GMT"
_REST = r"(?: ?(?:[-\u2013\u2014/(\[]|to |bis ).*| [A-Z]{1,5}\b.*)?"  # the end of an interval, or the name of a zone
_TIME = rf"({_CLOCK}) ?({_ZONE})?{_REST}"
# Each line gives a day, a time and a zone, which are all empty if it has no date.
STAMP = re.compile(
    rf"^[ \t'\[]*{_WEEKDAY}({_DAY})(?:(?:T|,? +|_| at |:){_TIME}|{_REST})[ \t]*$|^.*$", re.MULTILINE | re.IGNORECASE
)
TIME = re.compile(rf"^[ \t]*(?:HE? ?)?{_TIME}[ \t]*$|^.*$", re.MULTILINE | re.IGNORECASE)


class Day(NamedTuple):
    year: int  # perhaps without its century
    month: int
    day: int
    may_be_swapped: bool = False  # it was read with the day first, and nothing but its numbers shows that


def is_date(cell: str) -> bool:
    found = STAMP.match(cell)
    return bool(found and found[1] and day_of(found[1]))


def is_time(cell: str) -> bool:
    """A plain number does not count."""
    found = TIME.match(cell)
    return bool(found and found[1] and re.search(r"\d:\d\d|\d ?[-\u2013] ?\d|m\b", cell, re.IGNORECASE))


def month_of(name: str) -> int | None:
    return next((n for n, own in enumerate(_MONTHS, 1) if name.lower().startswith(tuple(own.split()))), None)


def day_of(text: str) -> Day | None:
    """A week, a month and a quarter stand for their first day."""
    digits = re.findall(r"\d+", text)
    numbers = list(map(int, digits))
    word = re.sub(r"(?<=\d)(st|nd|rd|th)|[\W\d_年月日]", "", text.lower())
    if len(digits) == 1 and not word:
        return Day(numbers[0] // 10_000, numbers[0] // 100 % 100, numbers[0] % 100)
    is_year_first = len(digits[0]) == 4
    year, *others = numbers if is_year_first else [numbers[-1], *numbers[:-1]]
    if len(word) > 1:
        month = month_of(word)
        return None if month is None else Day(year, month, others[0] if others else 1)
    if word in ("w", "u"):
        try:
            return Day(*datetime.date.fromisocalendar(year, others[0], 1).timetuple()[:3])
        except ValueError:
            return None
    if len(others) == 1:
        return Day(year, 3 * others[0] - 2 if word in ("q", "k") else others[0], 1)
    return Day(year, *others[:2]) if is_year_first else Day(year, others[1], others[0], True)  # type: ignore[arg-type]


def seconds_of(clock: str) -> float:
    """Return the seconds since midnight, or NaN if there is no such time. The hours go up to 25, as markets count."""
    clock = clock.lower()
    parts = re.findall(r"\d+", clock) or ["0"]
    if len(parts[0]) > 2:
        parts = re.findall(r"\d\d", parts[0].zfill(len(parts[0]) + len(parts[0]) % 2))
    hour, minute, second = map(int, [*parts, "0", "0"][:3])
    if half := re.search(r"([ap])\.?m", clock):
        hour = hour % 12 + 12 * (half[1] == "p")
    fraction = float(f"0.{parts[3]}") if len(parts) > 3 else 0.0
    return 3600 * hour + 60 * minute + second + fraction if hour <= 25 and max(minute, second) < 60 else float("nan")


def offset_of(zone: str) -> float:
    """Return the seconds by which the clock is ahead of UTC, or NaN if nothing is said."""
    if not zone:
        return float("nan")
    return (-1 if "-" in zone else 1) * seconds_of(re.sub(r"[^\d:]", "", zone))
