"""Putting a mistake in a document into words."""

import difflib
import logging
import re
from collections.abc import Collection, Iterable, Mapping
from itertools import islice

from flowprice.errors import InputError

Place = tuple[str | int, ...]
"""The keys and list positions that lead from a document's top to one of its values."""

MAX_DEPTH = 32
_LONGEST_SHOWN = 60
_MOST_COMPARED = 2000
_MOST_LISTED = 12


class Mistake(Exception):
    """Raised where the file is not known; whoever read the file turns it into an InputError."""

    def __init__(self, cause: str, place: Place = (), line: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.place, self.line = cause, place, line

    def inside(self, *place: str | int) -> "Mistake":
        return Mistake(self.cause, (*place, *self.place), self.line)

    def error(self, origin: str, line: int | None = None) -> InputError:
        return InputError(_message(origin, self.line or line, self.place, self.cause))


def note(origin: str, remark: str) -> None:
    """Tells of an assumption made about a file. Unless logging is set up, on standard error."""
    logging.getLogger("flowprice").warning(_message(origin, None, (), remark))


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


def closest(word: object, choices: Iterable[str]) -> str | None:
    by_folded = {choice.casefold(): choice for choice in islice(choices, _MOST_COMPARED)}
    close = difflib.get_close_matches(str(word)[:200].casefold(), by_folded, n=1)
    return by_folded[close[0]] if close else None


def unknown(kind: str, word: object, choices: Collection[str]) -> str:
    """Says that ``word`` is no known ``kind``, and what may have been meant."""
    cause = f"unknown {kind} {shown(word)}"
    if meant := closest(word, choices):
        return f"{cause}; did you mean {shown(meant)}?"
    listing = ", ".join(islice(choices, _MOST_LISTED)) + ", ..." * (len(choices) > _MOST_LISTED)
    return f"{cause}; expected one of {listing}" if choices else cause


def _path(place: Place) -> str:
    return "".join(_step(key) for key in place).removeprefix(".")


def _step(key: str | int) -> str:
    if isinstance(key, int):
        return f"[{key}]"
    return f".{key}" if re.fullmatch(r"[\w-]{1,60}", key) else f".{shown(key)}"


def _message(origin: str, line: int | None, place: Place, cause: str) -> str:
    parts = [f"{origin}, line {line}" if line else origin, _path(place), cause]
    text = ": ".join(part for part in parts if part)
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
