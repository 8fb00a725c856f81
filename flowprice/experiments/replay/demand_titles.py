"""What the title of a demand file's column says about it."""

import re

from flowprice.io.titles import is_rate_unit, parse_title
from flowprice_protocol.units import parse_rate


def _any_of(words: str) -> frozenset[str]:
    return frozenset(words.split())


_UNITS = {
    word: seconds
    for seconds, words in {
        1e-9: "ns nanos nanoseconds",
        1e-6: "us µs micros microseconds",
        1e-3: "ms msec millis milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hour hours",
        86400.0: "day days",
    }.items()
    for word in words.split()
}
_TIME = _any_of(
    "t ts time times timestamp timestamps stamp date datetime epoch unix unixtime when arrival"
    " arrived start started created received offset elapsed interval period bucket window zeit"
    " datum fecha"
)
_BESIDE_TIME = _any_of("at in of since utc local request req event log end")
_REQUESTS = _any_of(
    "count counts cnt requests reqs jobs hits calls arrivals queries invocations events messages"
    " transactions visits views pageviews demand traffic volume"
)
_RATES = _any_of("rate rates throughput")
_BESIDE_REQUESTS = _any_of(
    "n no nr num number of total sum all avg mean http api request req job hit call arrival query"
    " event"
)
_SOURCE = _any_of("source src")
_SOURCE_LIKE = _SOURCE | _any_of("origin client region site location city pop zone tenant")
_MEASUREMENTS = _any_of(
    "id index unnamed row status code size bytes length token tokens latency duration response"
    " port user cost price ms"
)


def is_time(title: str) -> bool:
    """True of ``arrival_time`` and ``minute``, and false of ``response_time``."""
    words = set(_words(title)) - _BESIDE_TIME
    return words not in (set(), {"us"}) and words <= _TIME | _UNITS.keys()


def time_unit(title: str) -> float | None:
    return next((_UNITS[word] for word in _words(title) if word in _UNITS), None)


def is_count(title: str) -> bool:
    """Of a count or a rate of requests; false of ``token_count`` and ``error_rate``."""
    words = set(parse_title(title).words) - _BESIDE_REQUESTS - _UNITS.keys()
    return words <= _REQUESTS | _RATES and bool(words or rate_unit(title))


def rate_unit(title: str) -> float | None:
    """The requests a second that a 1 stands for, if the column holds rates."""
    parsed = parse_title(title)
    if is_rate_unit(parsed.unit):
        return parse_rate(f"1 {parsed.unit}")
    return 1.0 if _RATES.intersection(parsed.words) else None


def is_source(title: str, *, surely: bool = False) -> bool:
    words = set(_words(title)) - {"name", "id"}
    return bool(words) and words <= (_SOURCE if surely else _SOURCE_LIKE)


def is_measurement(title: str) -> bool:
    """Of a number that describes one request."""
    return not _MEASUREMENTS.isdisjoint(_words(title))


def bare(title: str) -> str:
    """The ``paris`` of ``paris (rps)`` and ``requests_paris``."""
    words = parse_title(title).words
    return "".join(word for word in words if word not in _REQUESTS | _RATES)


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title[:100]).lower())
