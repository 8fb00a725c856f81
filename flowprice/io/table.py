"""CSV as spreadsheets save it: finding the header, the delimiter and the rows that hold data."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter

from flowprice.io.csv_writing import COMMENT_MARKS, unguarded
from flowprice.io.errors import DocumentError, and_more, shown
from flowprice.io.header import Columns, Header, find_header

_NUMERIC = re.compile(r"\s*[-+]?\.?\d[\d.eE+-]*\s*\w{0,3}\s*")
_STARTS_NUMERIC = re.compile(r"\s*[-+]?\.?\d")
TOTALS = re.compile(r"(grand |sub)?(totals?|sum):?", re.IGNORECASE)
_FAILED_FORMULA = re.compile(r"#(N/A|(REF|VALUE|NUM|NULL|SPILL|DIV/0)!|NAME\?)")
_ROW_NUMBER = re.compile(r"# ?\d+")
PADDING = " \t\n\xa0\u2007\u202f\u3000\u200b\ufeff"

Row = tuple[int, dict[str, str]]
"""A line number, and the text of each known column that is not empty."""

_LINE = re.compile(r".*\n|.+")


@dataclass(frozen=True)
class Table:
    """A CSV text whose first two required columns hold names."""

    text: str
    columns: Columns
    header: Header
    # The line and the first cell of each row that starts like a comment and holds numbers.
    _commented: dict[int, str] = field(default_factory=dict)
    _named: dict[int, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str, columns: Columns) -> "Table":
        return cls(text, columns, find_header(text, columns))

    def rows(self) -> Iterator[Row]:
        """Every row but the empty ones, comments, repeated headers, totals and closing notes."""
        first, second = self.columns.required[:2]
        notes: list[Row] = []
        after_gap = False
        first_title = self.header.title(first)
        for line, cells, row in self._uncommented():
            if not row:
                after_gap = True
            elif row.get(first) == first_title and self._is_header(cells, row):
                continue
            elif second not in row and TOTALS.fullmatch(row.get(first, "")):
                after_gap = True
            elif after_gap and row.keys() == {first}:
                notes.append((line, row))  # Data after all, if more rows follow.
            else:
                self._check_width(line, cells)
                yield from notes
                yield line, row
                notes, after_gap = [], False

    def doubts(self) -> Iterator[DocumentError]:
        """What ``rows`` assumed of rows that could be comments or data."""
        for line, cell in list(self._commented.items())[:1]:
            skipped = f"skipping the row {shown(cell)} as a comment{and_more(len(self._commented))}"
            yield DocumentError(f"{skipped}; if it is a name, put ' before it", line=line)
        for line, cell in list(self._named.items())[:1]:
            taken = f"taking {shown(cell)} for a name{and_more(len(self._named))}"
            cause = f"{taken}, as flowprice 0.1 saved it so; if it is a comment, delete the row"
            yield DocumentError(cause, line=line)

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the raw cells of everything below the header."""
        # A StringIO would copy the text, at four bytes for each character.
        stream = map(itemgetter(0), _LINE.finditer(self.text, self.header.offset))
        reader = csv.reader(stream, delimiter=self.header.delimiter, skipinitialspace=True)
        line = self.header.line
        try:
            for cells in reader:
                following = self.header.line + reader.line_num
                if following > line + 1:
                    self._check_quotes(line, cells)
                if line > self.header.line:
                    yield line, cells
                line = following
        except csv.Error:
            cause = f"a cell is longer than {csv.field_size_limit():,} characters"
            raise DocumentError(f"{cause}; is a quote left open?", line=line) from None

    def _uncommented(self) -> Iterator[tuple[int, list[str], dict[str, str]]]:
        first = self.columns.required[0]
        positions = list(self.header.positions.items())
        start = next(at for at, title in enumerate(self.header.titles) if title)
        above = commented = None
        for line, cells in self.records():
            row = {
                column: self._cell_text(text) if text[0] in "='" else text
                for column, position in positions
                if position < len(cells) and (text := cells[position].strip(PADDING))
            }
            at = start if len(cells) > start and not cells[0] else 0
            opening = cells[at].strip(PADDING) if cells else ""
            if opening.startswith(COMMENT_MARKS) and self._is_comment(line, cells, at):
                if line in self._commented:
                    commented = row.get(first, "").lstrip("#/; ") or commented
                continue
            if first in row:
                above, commented = row[first], None
            elif row and commented not in (None, above):
                cause = f"the row has no {first}, and {shown(commented)} above it is commented out"
                raise DocumentError(f"{cause}; name one, or comment this row out too", line=line)
            yield line, cells, row

    def _is_comment(self, line: int, cells: Sequence[str], at: int) -> bool:
        """For a row whose first cell, ``at``, starts like one."""
        opening = cells[at].strip(PADDING)
        if not any(map(_STARTS_NUMERIC.match, cells)):
            return True
        if self._is_released and self._is_released_row(cells):
            self._named[line] = opening
            return False
        if at not in self.header.positions.values():
            if _ROW_NUMBER.fullmatch(opening) or _FAILED_FORMULA.fullmatch(opening):
                return False
        elif _FAILED_FORMULA.fullmatch(opening):
            raise DocumentError(f"{shown(opening)} is a formula that failed", line=line)
        self._commented[line] = opening
        return True

    @cached_property
    def _is_released(self) -> bool:
        """Whether version 0.1 saved this. It left a name such as ``#web`` as it was."""
        header = self.columns.released_header
        if header is None or not re.match(rf"(?:{header})\n", self.text):
            return False
        return all(
            self._is_released_row(cells)
            for _, cells in self.records()
            if cells and not cells[0].startswith(COMMENT_MARKS)
        )

    def _is_released_row(self, cells: Sequence[str]) -> bool:
        positions = self.header.positions
        floats = (positions[name] for name in self.columns.released_floats if name in positions)
        try:
            return len(cells) == len(self.header.titles) and all(
                not cells[at] or cells[at] == repr(float(cells[at])) for at in floats
            )
        except ValueError:
            return False

    def _cell_text(self, cell: str) -> str:
        """Takes off the two wrappings that keep a spreadsheet from interpreting a cell."""
        if cell.startswith('="') and cell.endswith('"') and len(cell) > 3:
            return cell[2:-1]
        return unguarded(cell, comments=not self._is_released)

    def _is_header(self, cells: Sequence[str], row: Mapping[str, str]) -> bool:
        """A repeated header, and not a row whose names only look like one."""
        return not any(map(_NUMERIC.fullmatch, cells)) and all(
            row.get(name) == self.header.title(name) for name in self.columns.required[:2]
        )

    def _check_quotes(self, line: int, cells: Sequence[str]) -> None:
        """A stray quote in a note would otherwise swallow the rows below it unnoticed."""
        least = max(self.header.positions.values())
        later_lines = (part for cell in cells for part in cell.split("\n")[1:])
        if any(part.count(self.header.delimiter) >= least for part in later_lines):
            raise DocumentError(
                "a quote opens here and is not closed before the next row", line=line
            )

    def _check_width(self, line: int, cells: Sequence[str]) -> None:
        for cell in cells[len(self.header.titles) :]:
            if _NUMERIC.fullmatch(cell):
                cause = f"the row has more cells than the header, leaving {shown(cell)} over"
                fix = f"put quotes around a name or number that holds {self.header.delimiter!r}"
                raise DocumentError(f"{cause}; {fix}", line=line)


TableFinder = Callable[[str], Table]
"""Raises DocumentError if the text has no table of its kind."""
