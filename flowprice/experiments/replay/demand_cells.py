"""The cells of a demand file as times, amounts and sources."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from flowprice.experiments.replay import demand_titles as titles
from flowprice.experiments.replay.demand_sample import Column, Kind, Sample
from flowprice.io.errors import DocumentError, shown, unknown
from flowprice.io.numbers import readings
from flowprice.scenario.values import appearance
from flowprice_solver.arrays import Floats

LARGEST = 1e20
EPOCH_FROM = 1e8
_EPOCH_UNITS = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3), (EPOCH_FROM, 1.0))
_SPREADSHEET_DAYS = (40_000, 55_000)
_MISSING = frozenset(("", "-", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none"))


class Numbers:
    """Reads ``1,234`` by the decimal mark of the sample's other numbers, or else as a whole one."""

    def __init__(self, sample: Sample) -> None:
        numeric = (column for column in sample.columns if column.kind is Kind.NUMBER)
        found = {cell: readings(cell) for column in numeric for cell in column.cells}
        marks = {mark for each in found.values() if len(each) == 1 for mark in each}
        doubtful = [cell for cell, each in found.items() if len(set(each.values())) > 1]
        self.mark = "," if marks == {","} else "."
        self.assumed = None
        if not marks and doubtful:
            self.mark = "," if sample.delimiter == ";" and "." in doubtful[0] else "."
            if "," in doubtful[0] or sample.delimiter != ",":
                self.assumed = f"{shown(doubtful[0])} is read as {self.value(doubtful[0]):g}."

    def column(self, cells: Sequence[str]) -> Floats:
        """A missing value is NaN."""
        if self.mark == ".":
            with suppress(ValueError):
                values = np.fromiter(map(float, cells), float)
                if (np.abs(values) < LARGEST).all():
                    return values
        return np.fromiter(map(self.value, cells), float)

    def value(self, cell: str) -> float:
        if cell.isdecimal() and len(cell) < 20:
            return float(cell)
        if cell.strip().lower() in _MISSING:
            return math.nan
        found = readings(cell.strip()) if len(cell) < 80 else {}
        try:
            value = float(found.get(self.mark) or next(iter(found.values()), ""))
        except ValueError:
            raise DocumentError(f"expected a number, not {shown(cell)}") from None
        if abs(value) >= LARGEST:
            raise DocumentError(f"{shown(cell)} is over the limit of {LARGEST:g}")
        return value

    def sampled(self, column: Column) -> Floats:
        """The sample's numbers. Mistakes are left for the reading, which knows their lines."""
        values = []
        for cell in column.cells:
            with suppress(DocumentError):
                values.append(self.value(cell))
        return np.array([value for value in values if not math.isnan(value)])


def time_unit(column: Column, numbers: Numbers) -> float:
    """The seconds that a 1 stands for. The size of a Unix time tells its unit."""
    values = numbers.sampled(column)
    typical = float(np.median(values)) if values.size else 0.0
    titled = titles.time_unit(column.title)
    for least, unit in _EPOCH_UNITS:
        if typical >= least and (titled is None or titled > unit):
            return unit
    low, high = _SPREADSHEET_DAYS
    if titled is None and low < typical < high and np.ptp(values) < 400:
        if "date" in column.title.lower():
            return 86400.0
        if (values % 1).any() and np.ptp(values) < 40:
            raise DocumentError(
                f"times such as {shown(column.cells[0])} could be seconds, or a spreadsheet's days;"
                " title their column 'seconds' or 'days'"
            )
    return titled or 1.0


class Sources:
    """Finds the scenario's sources by name, whatever the case and the spacing."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._index = {_folded(name): at for at, name in enumerate(self.names)}
        self._index |= {name: at for at, name in enumerate(self.names)}
        self._by_words = {titles.bare(name): at for at, name in enumerate(self.names)}

    def find(self, cell: str) -> int | None:
        return self._index.get(cell, self._index.get(_folded(cell)))

    def titled(self, title: str) -> int | None:
        """The source of a column such as ``paris (rps)``."""
        if (found := self.find(title)) is not None or not titles.bare(title):
            return found
        return self._by_words.get(titles.bare(title))

    def require(self, cell: str) -> int:
        if (found := self.find(cell)) is None:
            cause = unknown("source", cell, self.names) if cell else "the row names no source"
            raise DocumentError(cause)
        return found


def _folded(name: str) -> str:
    return appearance(name).casefold()
