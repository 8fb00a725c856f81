"""A CSV file's header, wherever it is and however it is spelled."""

import csv
import difflib
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from flowprice.documents.mistakes import Mistake, shown

MAX_TITLE_LINES = 100

_DELIMITERS = ",;\t|"
_LONGEST_HEADER = 20_000
_SEPARATOR_LINE = re.compile(r'"?sep=(.)', re.IGNORECASE)
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]|[\s_/-]+(?:in )?([nuµμm]?s|sec|(?:milli)?seconds)$")


@dataclass(frozen=True)
class Columns:
    """The columns a file may have, other titles for them, and titles that could mean several."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    synonyms: Mapping[str, str] = field(default_factory=dict)
    ambiguous: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def titled(self, title: str) -> str | None:
        known = {column: column for column in self.required + self.optional} | {**self.synonyms}
        folded = _folded(title)
        return next((column for name, column in known.items() if _folded(name) == folded), None)


@dataclass(frozen=True)
class Header:
    line: int
    offset: int
    delimiter: str
    titles: Sequence[str]
    positions: Mapping[str, int]

    def title(self, column: str) -> str:
        return self.titles[self.positions[column]]

    def unit(self, column: str) -> str:
        """The ``ms`` of ``Latency (ms)`` or ``latency_ms``."""
        match = _UNIT.search(self.title(column).lower())
        return (match[1] or match[2] or "").strip() if match else ""

    @property
    def unused_titles(self) -> list[str]:
        used = set(self.positions.values())
        return [title for at, title in enumerate(self.titles) if title and at not in used]


def find_header(text: str, columns: Columns) -> Header:
    """The first line with every required column; failing that, says what the nearest one lacks."""
    best, most = None, 0
    for header in _candidates(text, columns):
        found = len(header.positions.keys() & columns.required)
        if found > most:
            best, most = header, found
        if found == len(columns.required):
            break
    if best is None:
        expected = ",".join(columns.required)
        raise Mistake(f"no header such as {expected} in the first {MAX_TITLE_LINES} lines")
    if cause := _flaw(best, columns):
        raise Mistake(cause, line=best.line)
    return best


def _candidates(text: str, columns: Columns) -> Iterator[Header]:
    declared = _SEPARATOR_LINE.match(text)
    delimiters = (declared[1].strip('" ') if declared else "") + _DELIMITERS
    offset = 0
    for line in range(1, MAX_TITLE_LINES + 1):
        rest = text[offset : offset + _LONGEST_HEADER]
        for delimiter in delimiters:
            reader = csv.reader(io.StringIO(rest), delimiter=delimiter, skipinitialspace=True)
            titles = [title.strip() for title in next(reader, [])]
            while titles and not titles[-1]:
                titles.pop()
            found = {columns.titled(title): at for at, title in enumerate(titles)}
            positions = {column: at for column, at in found.items() if column}
            yield Header(line, offset, delimiter, titles, positions)
        if not (offset := text.find("\n", offset) + 1):
            break


def _flaw(header: Header, columns: Columns) -> str | None:
    absent = [name for name in columns.required + columns.optional if name not in header.positions]
    for title in header.unused_titles:
        if column := columns.titled(title):
            return f"the column {shown(column)} appears twice"
        meanings = [name for name in columns.ambiguous.get(_folded(title), ()) if name in absent]
        if meanings:
            return f"the column {shown(title)} is ambiguous; call it {' or '.join(meanings)}"
        # Taking a misspelt column for a note would silently drop its numbers.
        by_folded = {_folded(name): name for name in absent}
        if close := difflib.get_close_matches(_folded(title), by_folded, n=1, cutoff=0.8):
            return f"unknown column {shown(title)}; did you mean {shown(by_folded[close[0]])}?"
    if missing := [name for name in columns.required if name in absent]:
        return f"the header has no column {' or '.join(map(shown, missing))}"
    return None


def _folded(title: str) -> str:
    return re.sub(r"[\W_]", "", _UNIT.sub("", title[:100].lower()))
