"""Positions along a curve: numbers, clock times or dates.

A clock time counts seconds from midnight, and a date counts them from the start of 1970. No origin
depends on a file's first row, so the positions of two files can be compared.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any, Literal

import numpy as np

from ._cells import plain
from ._numbers import is_number, to_number

Kind = Literal["numbers", "clock times", "dates", "dates with a time zone"]

SECONDS_A_DAY = 86_400
EPOCH = datetime(1970, 1, 1)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    rf"(?:\d{{4}}|\d\d?)(?P<mark>[-/.])\d\d?(?P=mark)(?:\d{{4}}|\d\d?)"
    rf"|(?:\d{{4}}|\d\d?)\.?[-/ ]?{MONTH},?[-/ ]?(?:\d{{4}}|\d\d?)"
    rf"|{MONTH}[-/ ]\d\d?,?[-/ ](?:\d{{4}}|\d\d)"
)
CLOCK = (
    r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
ZONE = r"z|utc|gmt|[-+]\d\d(?::?[0-5]\d)?"
CLOCK_TIME = re.compile(CLOCK, re.IGNORECASE)
DATE_AND_TIME = re.compile(
    rf"(?P<date>{DATE})(?:(?:,? |[T_]){CLOCK}(?: ?(?P<zone>{ZONE}))?)?", re.IGNORECASE
)
MAX_CELLS_OF_A_TIME = 6  # as in "1 Jun 2020 1:30 PM UTC"

# The orders of a date's parts. A month's name fits only where the month stands.
DAY_FIRST = "day", "month", "year"
MONTH_FIRST = "month", "day", "year"
YEAR_FIRST = "year", "month", "day"


@dataclass(frozen=True)
class Positions:
    """Positions of one kind. Clock times and dates are in seconds."""

    values: np.ndarray
    kind: Kind

    @property
    def spelled(self) -> list[Any]:
        """Each in the one spelling that a journal stores, and that is read back as it is."""
        return [self.spell(value) for value in self.values.tolist()]

    def spell(self, value: float) -> float | str:
        if self.kind == "numbers":
            return value
        if self.kind == "clock times":
            hours, rest = divmod(timedelta(seconds=value), timedelta(hours=1))
            return f"{hours:02d}:{(EPOCH + rest).time().isoformat()[3:]}"
        moment = (EPOCH + timedelta(seconds=value)).isoformat()
        return moment if self.kind == "dates" else f"{moment}Z"


def is_time(text: str) -> bool:
    """Whether a text is spelled as a clock time or a date."""
    return bool(CLOCK_TIME.fullmatch(text) or DATE_AND_TIME.fullmatch(text))


def cells_of_time(cells: Sequence[str], position: int) -> range:
    """The most cells around this one that spell a single time, such as a date and its hour."""
    if not is_number(cells[position]):
        for count in range(MAX_CELLS_OF_A_TIME, 1, -1):
            for start in range(max(position - count + 1, 0), position + 1):
                joined = cells[start : start + count]
                if len(joined) == count and is_time(" ".join(joined)):
                    return range(start, start + count)
    return range(position, position + 1)


def read_positions(
    cells: Iterable[Any], day_first: bool | None = None, *, from_first_day: bool = False
) -> Positions:
    """Read a whole column of texts, numbers, or the standard library's dates and times.

    ``day_first`` says whether 01/06/2020 is in June. Without it, only one order of day and month
    may fit the column. With ``from_first_day``, dates become clock times, which count from
    midnight of the first cell's day.
    """
    texts = [_as_text(cell) for cell in cells]
    kinds = [_kind_of(text) for text in texts]
    for text, kind in zip(texts, kinds, strict=True):
        if kind != kinds[0]:
            raise ValueError(f"{texts[0]!r} and {text!r} mix {kinds[0]} with {kind}")
    if not texts or kinds[0] == "numbers":
        return Positions(np.array([to_number(text) for text in texts]), "numbers")
    if kinds[0] == "clock times":
        clocks = filter(None, map(CLOCK_TIME.fullmatch, texts))
        return Positions(np.array([_since_midnight(clock) for clock in clocks]), "clock times")

    moments = list(filter(None, map(DATE_AND_TIME.fullmatch, texts)))
    days = _days([moment["date"] for moment in moments], day_first, from_first_day)
    seconds = SECONDS_A_DAY * days + np.array([_since_midnight(moment) for moment in moments])
    offsets = np.array([_offset(moment["zone"]) for moment in moments])
    if from_first_day:
        return Positions(seconds - offsets + offsets[0], "clock times")
    return Positions(seconds - offsets, kinds[0])


def _as_text(cell: Any) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    return plain(str(cell))


def _kind_of(text: str) -> Kind:
    if is_number(text):
        return "numbers"
    if CLOCK_TIME.fullmatch(text):
        return "clock times"
    moment = DATE_AND_TIME.fullmatch(text)
    if moment is None:
        raise ValueError(
            f"{text[:40]!r} is no number, clock time such as 14:30, or date such as 2020-06-01"
        )
    return "dates with a time zone" if moment["zone"] else "dates"


def _since_midnight(clock: re.Match[str]) -> float:
    """A time with no date may be a duration, and so have any number of hours."""
    if clock["hours"] is None:
        return 0.0
    hours = int(clock["hours"])
    is_on_the_dial = hours <= 12 or not clock["half"]
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"].lower() == "p")
    seconds = float((clock["seconds"] or "0").replace(",", "."))
    seconds += 3600 * hours + 60 * int(clock["minutes"])
    is_within_its_day = seconds <= SECONDS_A_DAY or clock.re is CLOCK_TIME
    if not (is_on_the_dial and is_within_its_day):
        raise ValueError(f"{clock[0]!r} is no time of day")
    return seconds


def _offset(zone: str | None) -> int:
    """The seconds by which a zone's clocks are ahead of UTC."""
    if zone is None or zone.isalpha():
        return 0
    digits = zone[1:].replace(":", "")
    seconds = 3600 * int(digits[:2]) + 60 * int(digits[2:] or 0)
    return -seconds if zone.startswith("-") else seconds


def _days(dates: list[str], day_first: bool | None, from_first_day: bool) -> np.ndarray:
    """Count days since the origin. All orders that fit the whole column must give one count."""
    counts = []
    misfits = []
    for order in _orders(dates[0], day_first):
        day_of = {text: _day(text, order) for text in dict.fromkeys(dates)}
        if None in day_of.values():
            misfits.append(next(text for text, day in day_of.items() if day is None))
            continue
        days = np.array([day_of[text] for text in dates], dtype=np.float64)
        counts.append(days - days[0] if from_first_day else days)

    if not counts:
        last = max(misfits, key=dates.index)
        remark = "" if day_first is None else f" with day_first = {str(day_first).lower()}"
        raise ValueError(f"{last!r} is no date{remark}, or has another order than those above it")
    differs = np.ptp(counts, axis=0) > 0
    if differs.any():
        raise ValueError(
            f"it is unclear which part of {dates[differs.argmax()]!r} is the day; give "
            "day_first = true or false, or write the year first and in full, as in 2020-06-01"
        )
    return counts[0]


def _orders(first_date: str, day_first: bool | None) -> list[tuple[str, ...]]:
    if first_date[:4].isdigit():
        return [YEAR_FIRST]
    if re.search(MONTH, first_date, re.IGNORECASE):
        return [DAY_FIRST, MONTH_FIRST]
    if day_first is None:
        return [DAY_FIRST, MONTH_FIRST, YEAR_FIRST]
    return [DAY_FIRST] if day_first else [MONTH_FIRST]


def _day(text: str, order: tuple[str, ...]) -> int | None:
    """The days since 1970 of a date whose parts are in this order; None if they cannot be."""
    parts = dict(zip(order, re.findall(r"\d+|[^\W\d]+", text), strict=True))
    spelled = f"{parts['day']} {parts['month']} {parts['year']}"
    for month_format in "%m", "%b", "%B":
        for year_format in "%Y", "%y":
            with suppress(ValueError):
                day = datetime.strptime(spelled, f"%d {month_format} {year_format}")
                return (day - EPOCH).days
    return None
