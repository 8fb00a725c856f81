"""The rows of a demand file as arrays, a batch at a time."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from flowprice.experiments.replay.demand_cells import Numbers, Sources
from flowprice.experiments.replay.demand_layout import Layout
from flowprice.experiments.replay.demand_sample import Sample, cleaned, is_comment, split_rows
from flowprice.io.dates import DateParser
from flowprice.io.errors import DocumentError, shown
from flowprice.io.table import TOTALS
from flowprice_solver.arrays import Floats, Ints

_CELLS_IN_A_BATCH = 2**16
_LATEST = 1e12  # Seconds whose microseconds still fit an integer.

Rows = Sequence[list[str]]


class Batch(NamedTuple):
    lines: Ints
    seconds: Floats
    sources: Ints
    """Zeros, if no column names them."""
    amounts: Floats
    """Rows by columns of amounts; a missing one is NaN."""


def row_batches(lines: Iterable[str], sample: Sample) -> Iterator[tuple[Ints, Rows]]:
    """The rows below the header, with the line on which each starts."""
    reader = split_rows(islice(lines, sample.skipped_lines, None), sample.delimiter)
    line, size = sample.skipped_lines + 1, 16 + _CELLS_IN_A_BATCH // (4 + sample.columns[-1].at)
    while True:
        rows: list[list[str]] = []
        try:
            rows.extend(islice(reader, size))
        except csv.Error:
            cause = f"a cell is longer than {csv.field_size_limit():,} characters"
            line += sum(map(_height, rows))
            raise DocumentError(f"{cause}; is a quote left open?", line=line) from None
        if not rows:
            return
        starts = np.arange(line, line + len(rows) + 1)
        if sample.skipped_lines + getattr(reader, "line_num", 0) >= starts[-1]:
            starts = np.array([*accumulate(map(_height, rows), initial=line)])
            _check_quotes(starts, rows, sample)
        yield starts[:-1], rows
        line = int(starts[-1])


def _height(row: list[str]) -> int:
    return 1 + sum(cell.count("\n") for cell in row)


def _check_quotes(lines: Ints, rows: Rows, sample: Sample) -> None:
    """A stray quote would otherwise swallow the rows below it unnoticed."""
    for line, row in zip(lines.tolist(), rows, strict=False):
        for part in (part for cell in row for part in cell.split("\n")[1:]):
            if part.count(sample.delimiter) >= sample.columns[-1].at and any(
                map(str.isdigit, part)
            ):
                cause = "a quote opens here and is not closed before the next row"
                raise DocumentError(cause, line=line)


def time_cells(rows: Rows, layout: Layout) -> list[str]:
    cells = map(itemgetter(*(column.at for column in layout.time)), rows)
    return list(cells if len(layout.time) == 1 else map(" ".join, cells))


class Converter:
    """Skips empty rows, comments, repeated headers, totals and closing notes."""

    def __init__(
        self, sample: Sample, layout: Layout, sources: Sources, numbers: Numbers, dates: DateParser
    ) -> None:
        self._sample, self._layout, self._sources = sample, layout, sources
        self._numbers, self._dates = numbers, dates
        self._width = 1 + max(column.at for column in layout.used)
        self._note: DocumentError | None = None
        """Why a line of text is no row. It is a mistake only if more rows follow."""

    def convert(self, lines: Ints, rows: Rows) -> Batch:
        try:
            if self._note is None and not any(row[0].startswith("#") for row in rows):
                return self._convert(lines, rows)
        except (DocumentError, IndexError):
            pass
        kept = {
            line: [*cells, *[""] * (self._width - len(cells))]
            for line, row in zip(lines.tolist(), rows, strict=True)
            if self._is_data(line, cells := list(map(cleaned, row)))
        }
        try:
            return self._convert(np.array(list(kept), np.intp), list(kept.values()))
        except DocumentError:
            for line, row in kept.items():
                try:
                    self._convert(lines[:1], [row])
                except DocumentError as mistake:
                    raise DocumentError(mistake.cause, line=line) from None
            raise

    def _is_data(self, line: int, cells: list[str]) -> bool:
        filled = list(filter(None, cells))
        if not filled or is_comment(filled) or filled == list(filter(None, self._sample.header)):
            return False
        if TOTALS.fullmatch(filled[0]) and self._sources.find(filled[0]) is None:
            return False
        if len(filled) == 1 and filled[0][0].isalpha():
            try:
                self._convert(np.array([line]), [cells + [""] * self._width])
            except DocumentError as mistake:
                self._note = self._note or DocumentError(mistake.cause, line=line)
                return False
        if self._note:
            raise self._note
        return True

    def _convert(self, lines: Ints, rows: Rows) -> Batch:
        layout = self._layout
        seconds = self._seconds(time_cells(rows, layout)) if layout.time else np.zeros(len(rows))
        sources = np.zeros(len(rows), np.intp)
        if layout.source:
            names = list(map(itemgetter(layout.source.at), rows))
            known = {name: self._sources.require(name) for name in set(names)}
            sources = np.fromiter(map(known.__getitem__, names), np.intp)
        amounts = np.ones((len(rows), len(layout.amounts) or 1))
        for place, column in enumerate(layout.amounts):
            cells = list(map(itemgetter(column.at), rows))
            amounts[:, place] = self._numbers.column(cells)
            if (amounts[:, place] < 0).any():
                raise DocumentError(f"a count cannot be negative, but is {shown(cells[0])}")
        if layout.amounts and self._sample.header:
            self._check_width(rows)
        return Batch(lines, seconds, sources, amounts)

    def _seconds(self, cells: list[str]) -> Floats:
        if "" in cells:
            raise DocumentError("the row has no time")
        if self._layout.unit is None:
            return self._dates.column(cells)
        seconds = self._layout.unit * self._numbers.column(cells)
        if not (np.abs(seconds) < _LATEST).all():
            raise DocumentError(f"{shown(cells[0])} is not a time like those of the other rows")
        return seconds

    def _check_width(self, rows: Rows) -> None:
        """``1,234`` without quotes would otherwise be read as 1."""
        width = len(self._sample.header)
        if any(cell.isdecimal() for row in rows if len(row) > width for cell in row[width:]):
            fix = f"put quotes around a number that holds {self._sample.delimiter!r}"
            raise DocumentError(f"the row has more cells than the header; {fix}")
