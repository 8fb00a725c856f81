"""Putting a mistake in a document into words."""

import difflib
import re
from collections.abc import Iterable, Mapping
from itertools import islice

from flowprice.errors import InputError

Place = tuple[str | int, ...]
"""The keys and list positions that lead from a document's top to one of its values."""

_LONGEST_SHOWN = 60
_MOST_COMPARED = 2000


class Mistake(Exception):
    """Raised where the file is not known; whoever read the file turns it into an InputError."""

    def __init__(self, cause: str, place: Place = (), line: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.place, self.line = cause, place, line

    def inside(self, *place: str | int) -> "Mistake":
        return Mistake(self.cause, (*place, *self.place), self.line)

    def error(self, origin: str, line: int | None = None) -> InputError:
        line = self.line or line
        parts = [f"{origin}, line {line}" if line else origin, _path(self.place), self.cause]
        return InputError(_printable(": ".join(part for part in parts if part)))


def shown(value: object) -> str:
    """A user's value, short and safe to print."""
    if value is None:
        return "nothing"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    if isinstance(value, str):
        return repr(value if len(value) <= _LONGEST_SHOWN else value[:_LONGEST_SHOWN] + "...")
    return str(value)[:_LONGEST_SHOWN]


def unknown(kind: str, word: object, choices: Iterable[str]) -> str:
    """Says that ``word`` is no known ``kind``, and what may have been meant."""
    by_folded = {choice.casefold(): choice for choice in islice(choices, _MOST_COMPARED)}
    if close := difflib.get_close_matches(str(word)[:200].casefold(), by_folded, n=1):
        return f"unknown {kind} {shown(word)}; did you mean {shown(by_folded[close[0]])}?"
    listing = ", ".join(islice(by_folded.values(), 12)) + (", ..." if len(by_folded) > 12 else "")
    return f"unknown {kind} {shown(word)}" + (f"; expected one of {listing}" if listing else "")


def _path(place: Place) -> str:
    return "".join(_step(key) for key in place).removeprefix(".")


def _step(key: str | int) -> str:
    if isinstance(key, int):
        return f"[{key}]"
    return f".{key}" if re.fullmatch(r"[\w-]{1,60}", key) else f".{shown(key)}"


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
