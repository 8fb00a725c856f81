"""Numbers and names as a reader sees them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate

from flowprice.report.content import MAX_ROWS

ABSENT = "\N{EN DASH}"
LABEL_WIDTH = 18

_UNITS = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))
_ILLEGIBLE = re.compile(
    "[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit in which this time reads best, and its length in seconds."""
    return next((unit for unit in _UNITS if seconds >= unit[1]), _UNITS[-1 if seconds > 0 else 0])


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ABSENT
    unit, size = time_unit(seconds)
    return f"{number(seconds / size)}\xa0{unit}"


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return ABSENT
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def small(value: float | None) -> str:
    if value is None:
        return ABSENT
    return f"{value:.2e}" if value else "0"


def percent(share: float | None, decimals: int = 1) -> str:
    if share is None:
        return ABSENT
    if abs(share) >= 1e4:
        return f"{100 * share:.2g}%"
    return f"{share:.{decimals}%}"


def busy(utilization: float | None, decimals: int = 1) -> str:
    """A queue at 100% has no finite delay, so rounding must not put one there."""
    if utilization is not None and utilization < 1:
        while decimals < 10 and round(100 * utilization, decimals) >= 100:
            decimals += 1
    return percent(utilization, decimals)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def largest(values: Mapping[str, float], count: int = MAX_ROWS) -> list[str]:
    """The names with the largest values, in their own order."""
    kept = set(sorted(values, key=values.__getitem__, reverse=True)[:count])
    return [name for name in values if name in kept]


def omission(count: int, kept: str) -> str:
    return f"The {MAX_ROWS} {kept} of {count:,}; the file has all." if count > MAX_ROWS else ""


def legible(text: str) -> str:
    """The text with control characters spelled out: XML cannot hold them, and some reorder text."""
    return _ILLEGIBLE.sub(lambda match: ascii(match[0])[1:-1], text)


def labels(names: Iterable[str], limit: int = LABEL_WIDTH) -> list[str]:
    """Names short enough for a figure. Those that would then look alike are numbered."""
    shortened = [shorten(legible(name), limit) for name in names]
    return [
        f"{label} ({shortened[: index + 1].count(label)})" if shortened.count(label) > 1 else label
        for index, label in enumerate(shortened)
    ]


def shorten(text: Sequence[str], limit: int) -> str:
    """Cuts letters or longer pieces from the middle: long names tend to differ at their ends."""
    if sum(map(width, text)) <= limit:
        return "".join(text)
    head = sum(used <= limit // 2 for used in accumulate(map(width, text)))
    tail = sum(used <= (limit - 1) // 2 for used in accumulate(map(width, reversed(text))))
    return "".join([*text[:head], "…", *text[len(text) - tail :]])


def width(text: str) -> float:
    """Roughly, in lower-case letters."""
    return sum(map(_letter_width, text))


def _letter_width(letter: str) -> float:
    if unicodedata.east_asian_width(letter) in "WF":
        return 2
    return 1.6 if letter in "mwMW@%" else 1.2 if letter.isupper() else 1
