"""CSV as spreadsheets save it: finding the header, the delimiter and the rows that hold data."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from flowprice.documents.header import Columns, Header, find_header
from flowprice.documents.mistakes import Mistake, shown
from flowprice_lab.tables import unguarded

_NUMERIC = re.compile(r"\s*[-+]?\.?\d[\d.eE+-]*\s*\w{0,3}\s*")
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum):?", re.IGNORECASE)
PADDING = " \t\n\xa0\u2007\u202f\u3000\u200b\ufeff"

Row = tuple[int, dict[str, str]]
"""A line number, and the text of each known column that is not empty."""


@dataclass(frozen=True)
class Table:
    """A CSV text whose first two required columns hold names."""

    text: str
    columns: Columns
    header: Header

    @classmethod
    def parse(cls, text: str, columns: Columns) -> "Table":
        return cls(text, columns, find_header(text, columns))

    def rows(self) -> Iterator[Row]:
        """Every row but the empty ones, comments, repeated headers, totals and closing notes."""
        first, second = self.columns.required[:2]
        notes: list[Row] = []
        after_gap = False
        positions = list(self.header.positions.items())
        first_title = self.header.title(first)
        for line, cells in self.records():
            row = {
                column: _cell_text(text) if text[0] in "='" else text
                for column, position in positions
                if position < len(cells) and (text := cells[position].strip(PADDING))
            }
            if not row:
                after_gap = True
            elif (cells[0][:1] == "#" or row.get(first) == first_title) and self._is_remark(
                cells, row
            ):
                continue
            elif second not in row and _TOTALS.fullmatch(row.get(first, "")):
                after_gap = True
            elif after_gap and row.keys() == {first}:
                notes.append((line, row))  # Data after all, if more rows follow.
            else:
                self._check_width(line, cells)
                yield from notes
                yield line, row
                notes, after_gap = [], False

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the raw cells of everything below the header."""
        stream = io.StringIO(self.text[self.header.offset :])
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
            raise Mistake(f"{cause}; is a quote left open?", line=line) from None

    def _is_remark(self, cells: Sequence[str], row: Mapping[str, str]) -> bool:
        """A comment or a repeated header, and not a row whose names only look like one."""
        if any(map(_NUMERIC.fullmatch, cells)):
            return False
        if cells[0].startswith("#"):
            return len(row) == 1 or len(cells) < len(self.header.titles)
        return all(row.get(name) == self.header.title(name) for name in self.columns.required[:2])

    def _check_quotes(self, line: int, cells: Sequence[str]) -> None:
        """A stray quote in a note would otherwise swallow the rows below it unnoticed."""
        least = max(self.header.positions.values())
        later_lines = (part for cell in cells for part in cell.split("\n")[1:])
        if any(part.count(self.header.delimiter) >= least for part in later_lines):
            raise Mistake("a quote opens here and is not closed before the next row", line=line)

    def _check_width(self, line: int, cells: Sequence[str]) -> None:
        for cell in cells[len(self.header.titles) :]:
            if _NUMERIC.fullmatch(cell):
                cause = f"the row has more cells than the header, leaving {shown(cell)} over"
                fix = f"put quotes around a name or number that holds {self.header.delimiter!r}"
                raise Mistake(f"{cause}; {fix}", line=line)


def _cell_text(cell: str) -> str:
    """Takes off the two wrappings that keep a spreadsheet from interpreting a cell."""
    if cell.startswith('="') and cell.endswith('"') and len(cell) > 3:
        return cell[2:-1]
    return unguarded(cell)
