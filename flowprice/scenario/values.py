"""The single values of a scenario: names, numbers and addresses, and the limits on them."""

import ipaddress
import math
import re
import unicodedata
from decimal import Decimal
from numbers import Real

from flowprice.documents.mistakes import Mistake, shown
from flowprice_protocol.units import parse_duration

MAX_SOURCES = 200_000
MAX_NODES = 2_000
MAX_CELLS = 10_000_000
MAX_NAME_LENGTH = 200
SMALLEST, LARGEST = 1e-30, 1e30
"""Curvatures go with the cube of a capacity and are multiplied; in this range none overflows."""

_NOT_IN_NAMES = re.compile(
    "[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_ZERO_WIDTH = re.compile("[\u200b\u2060\ufeff]")
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|(\w[\w.-]{0,252})):([0-9]{1,5})", re.ASCII)


def check_size(sources: int, nodes: int) -> None:
    for count, limit, what in (
        (sources, MAX_SOURCES, "sources"),
        (nodes, MAX_NODES, "nodes"),
        (sources * nodes, MAX_CELLS, "pairs of a source and a node"),
    ):
        if count > limit:
            raise Mistake(f"{count:,} {what} are more than the limit of {limit:,}")


def name(value: object) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(value, str):
        raise Mistake(f"a name must be text, not {shown(value)}")
    if not value.strip():
        raise Mistake("a name cannot be empty")
    if len(value) > MAX_NAME_LENGTH:
        raise Mistake(f"a name is longer than the limit of {MAX_NAME_LENGTH} characters")
    if match := _NOT_IN_NAMES.search(value):
        raise Mistake(f"a name cannot hold the unprintable character U+{ord(match[0]):04X}")
    return str(value)


def appearance(name: str) -> str:
    """The same text for names that differ only in their spaces or in how an accent is stored."""
    if not name.isascii():
        name = unicodedata.normalize("NFC", _ZERO_WIDTH.sub("", name))
    return " ".join(name.split())


def amount(value: object) -> float:
    """A number that is zero or positive."""
    if type(value) is float and SMALLEST <= value <= LARGEST:
        return value
    number = _number(value)
    if not math.isfinite(number):
        raise Mistake(f"must be a finite number, not {shown(value)}")
    if number < 0:
        raise Mistake(f"cannot be negative, but is {shown(value)}")
    if number and not SMALLEST <= number <= LARGEST:
        raise Mistake(f"{shown(value)} is outside the limits of {SMALLEST:g} to {LARGEST:g}")
    return abs(number)  # Drops the sign of -0.0.


def capacity(value: object) -> float:
    if number := amount(value):
        return number
    raise Mistake("must be positive, not 0; leave out a route or node that carries nothing")


def seconds(value: object) -> float:
    if not isinstance(value, str):
        return amount(value)
    try:
        duration = parse_duration(value)
    except ValueError as error:
        raise Mistake(str(error) if len(value) < 60 else "this is not a duration") from None
    return amount(duration)


def address(value: object) -> str:
    match = _ADDRESS.fullmatch(value.strip()) if isinstance(value, str) else None
    if match is None or (match[1] and not _is_ipv6(match[1])):
        raise Mistake(f"expected host:port, as in web1:8080 or '[::1]:8080', not {shown(value)}")
    if not 0 < int(match[3]) < 2**16:
        raise Mistake(f"the port must be from 1 to 65535, not {match[3]}")
    return match[0]


def _is_ipv6(host: str) -> bool:
    try:
        ipaddress.IPv6Address(host)
    except ValueError:
        return False
    return True


def _number(value: object) -> float:
    if type(value) is int and value.bit_length() < 1000:
        return float(value)  # Spares the most common case the slow test for a Real.
    if isinstance(value, str) and value.lstrip("+-").lower() in (".inf", ".nan"):
        return math.nan
    if isinstance(value, str | Real | Decimal) and not isinstance(value, bool):
        try:
            return float(value)
        except OverflowError:
            return math.inf
        except ValueError:
            pass
    raise Mistake(f"expected a number, not {shown(value)}")
