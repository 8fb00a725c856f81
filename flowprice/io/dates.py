"""Dates and times of day in their usual spellings, as seconds since 1970."""

import operator
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import repeat

import numpy as np

from flowprice.io.errors import DocumentError, shown
from flowprice_solver.arrays import Floats

_EPOCH = datetime(1970, 1, 1)
_CLOCK = re.compile(
    r"T?(?<!\d)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![.,:]?\d)\s*(?:([AaPp])\.?[Mm]\b\.?)?"
    r"\s*((?:[A-Z]{1,4}\b)?\s?(?:[-+]\d\d?(?::?\d\d)?)?)(?:\s[A-Z]{3,4}\b|\s?\(.*\)|\[.*\])?"
)
_ZONE = re.compile(r"([A-Z]*)\s?(?:([-+])(\d\d?):?(\d\d)?)?")
# IST and BST are left out, since each names several zones.
_ZONE_HOURS = {"": 0, "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2}
_ZONE_HOURS |= {"EET": 2, "EEST": 3, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_ZONE_HOURS |= {"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7}
_ZONE_HOURS |= {"PDT": -7, "PST": -8}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FILLER = re.compile(r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of)\b|(?<=\d)(?:st|nd|rd|th)")
_COMPACT = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:T?\d{4}(?:\d\d)?Z?)?")
_ANY_YEAR = 2000  # For a log without years. It is a leap year, so it has every date.


def is_date(cell: str) -> bool:
    """Whether the cell holds a date, a time of day, or both."""
    try:
        DateParser(lambda: ()).seconds(cell)
    except DocumentError:
        return False
    return True


def has_date(cell: str) -> bool:
    return bool(_split(cell)[0])


def has_clock(cell: str) -> bool:
    return _split(cell)[1] is not None


class DateParser:
    """A time without a zone is in UTC, and one without a date is on the first day of 1970.

    ``all_cells`` goes through the whole column. It is called only for a date such as 01/02/2024.
    """

    def __init__(self, all_cells: Callable[[], Iterable[str]]) -> None:
        self._all_cells = all_cells
        self._day_first: bool | None = None
        self._midnight = lru_cache(maxsize=4096)(self._read_date)
        self.assumed: str | None = None
        """What was assumed, if nothing proved the order of day and month."""

    def column(self, cells: Sequence[str]) -> Floats:
        with suppress(ValueError, TypeError, IndexError):  # ISO 8601 is many times faster.
            moments = list(map(datetime.fromisoformat, cells))
            epoch = _EPOCH.replace(tzinfo=UTC if moments[0].tzinfo else None)
            if not cells[0].isdecimal():  # Python would take the ninth digit for a separator.
                since = map(operator.sub, moments, repeat(epoch))
                return np.fromiter(map(timedelta.total_seconds, since), float)
        return np.fromiter(map(self.seconds, cells), float)

    def seconds(self, cell: str) -> float:
        date, clock = _split(cell)
        try:
            if not date and clock is None:
                raise ValueError(cell)
            return (self._midnight(date) if date else 0.0) + (
                _since_midnight(clock) if clock else 0
            )
        except (ValueError, OverflowError):
            cause = f"{shown(cell)} is not a date or time such as 2024-01-31 18:05:00"
            raise DocumentError(cause) from None

    def _read_date(self, date: str) -> float:
        readings = _readings(date)
        if not readings:
            raise ValueError(date)
        if len(set(readings.values())) == 1 and len(readings) == 2:
            return readings[True]
        if self._day_first is None:
            self._day_first = self._order(date) if len(readings) == 2 else True in readings
        if self._day_first not in readings:
            raise DocumentError(f"{shown(date)} has day and month in another order than the rest")
        return readings[self._day_first]

    def _order(self, example: str) -> bool:
        """By the first date that can be read in one way only, or else by the shorter span."""
        seen = {example: _readings(example)}
        for cell in self._all_cells():
            if (date := _split(cell)[0]) not in seen:
                if len(readings := _readings(date)) == 1:
                    return True in readings
                if readings:
                    seen[date] = readings
        month_first, day_first = (
            np.ptp([r[order] for r in seen.values()]) for order in (False, True)
        )
        if month_first != day_first:
            first = "day" if day_first < month_first else "month"
            self.assumed = (
                f"Dates such as {shown(example)} are read with the {first} first, which puts them "
                "closer together."
            )
        return bool(day_first < month_first)


def _split(cell: str) -> tuple[str, re.Match[str] | None]:
    if clock := _CLOCK.search(cell):
        return (cell[: clock.start()] + " " + cell[clock.end() :]).strip(" ,:'\t\xa0"), clock
    cell = cell.strip()
    if _COMPACT.fullmatch(cell):
        time = cell[8:].strip("TZ")
        clock = _CLOCK.match(f"{time[:2]}:{time[2:4]}:{time[4:] or '00'}")
        return f"{cell[:4]}-{cell[4:6]}-{cell[6:8]}", clock
    return cell, None


def _since_midnight(clock: re.Match[str]) -> float:
    hours, minutes, seconds, half, zone = clock.groups()
    hour, minute = int(hours), int(minutes)
    second = float(seconds.replace(",", ".")) if seconds else 0.0
    if hour > (12 if half else 24) or minute > 59 or second >= 61:
        raise ValueError(clock[0])
    if half:
        hour = hour % 12 + 12 * (half in "Pp")
    return 3600 * hour + 60 * minute + second - _zone_offset(zone)


@lru_cache(maxsize=256)
def _zone_offset(zone: str) -> int:
    match = _ZONE.fullmatch(zone.strip())
    if match is None or match[1] not in _ZONE_HOURS:
        raise DocumentError(f"unknown time zone {shown(zone)}; write an offset such as +05:30")
    name, sign, hours, minutes = match.groups("0")
    offset = 3600 * int(hours) + 60 * int(minutes)
    return 3600 * _ZONE_HOURS[name] + (-offset if sign == "-" else offset)


def _readings(date: str) -> dict[bool, float]:
    """The date's midnight with the day first (True) and with the month first, where it has one."""
    parts = re.findall(r"\d+|[a-z]+", _FILLER.sub(" ", date[:60].lower()))
    numbers = [part for part in parts if part.isdecimal()]
    words = [part for part in parts if not part.isdecimal()]
    orders: dict[bool, Sequence[str | int]] = {}
    if len(words) == 1 and words[0][:3] in _MONTHS and len(numbers) in (1, 2):
        day, year = sorted([*numbers, str(_ANY_YEAR)][:2], key=lambda number: len(number) > 2)
        orders = dict.fromkeys((True, False), (year, _MONTHS.index(words[0][:3]) + 1, day))
    elif not words and len(numbers) == 3:
        first, second, third = numbers
        if len(first) == 4:
            orders = dict.fromkeys((True, False), numbers)
        elif len(third) in (2, 4):
            orders = {True: (third, second, first)}
            if "." not in date:  # No country puts the month first between dots.
                orders[False] = (third, first, second)
    readings = {}
    for day_first, fields in orders.items():
        with suppress(ValueError, OverflowError):
            years, months, days = map(int, fields)
            moment = datetime(years + 2000 * (years < 100), months, days)
            readings[day_first] = (moment - _EPOCH).total_seconds()
    return readings
