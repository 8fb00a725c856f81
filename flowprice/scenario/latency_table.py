"""Reading a table of latencies: a matrix, or a list with one row for each pair of regions."""

from collections.abc import Iterator
from pathlib import Path

from flowprice.io.errors import DocumentError, shown
from flowprice.io.header import Columns, Match
from flowprice.io.matrix import find_matrix, is_blank, named_rows
from flowprice.io.numbers import NumberParser
from flowprice.io.reading import Document
from flowprice.io.table import Table
from flowprice.io.titles import Title, is_time_unit, parse_title, with_unit
from flowprice.scenario import values
from flowprice.scenario.csv_columns import NAME_SYNONYMS
from flowprice.scenario.regions import Regions
from flowprice.scenario.spellings import Fit, quantity_of

_ENDS = (
    NAME_SYNONYMS
    | dict.fromkeys(("source", "sending", "sender", "1", "a"), "source")
    | dict.fromkeys(("node", "receiving", "receiver", "2", "b"), "node")
)
_PLACES = frozenset({"region", "zone", "az", "location", "site", "city", "name", "code", "id"})
_STATISTICS = frozenset({"value", "avg", "average", "mean", "median", "p50"})

_Cell = tuple[int, str]
"""A line number and a text."""


def _list_column(title: Title) -> Match | None:
    if (quantity := quantity_of(title)) and quantity.key == "latency":
        return quantity.fit, "latency"
    if title.folded in _STATISTICS:
        return Fit.GUESS, "latency"
    words = [word for word in title.words if word not in _PLACES]
    if len(words) == 1 and words[0] in _ENDS and (len(words[0]) > 1 or len(title.words) > 1):
        return len(title.words), _ENDS[words[0]]
    return None


_LIST = Columns(
    required=("source", "node", "latency"),
    numeric=("latency",),
    synonyms={"region1": "source", "region2": "node"},
    match=_list_column,
)


class LatencyTable:
    """Only the cells that are asked for are read as numbers, so others may hold notes."""

    def __init__(self, path: Path, unit: str, encoding: str | None, mark: str | None) -> None:
        self.name = path.name
        self._document = Document.read(path, encoding, _find_table)
        self._cells: dict[str, dict[str, list[_Cell]]] = {}
        with self._document.locating_errors():
            table = _find_table(self._document.text)
            self._unit = _unit(table, unit)
            self._numbers = NumberParser(table, mark)
            columns = self._fill(table)
            for doubt in table.doubts():
                self._document.note(doubt)
        self.rows, self.columns = Regions(self._cells), Regions(columns)

    def latency(self, row: str, column: str) -> float | None:
        """In seconds, or None for a blank. Raises InputError, as a mistake is in this file."""
        cells = self._cells.get(row, {}).get(column)
        if not cells:
            return None
        with self._document.locating_errors():
            first, *others = (self._seconds(cell, (row, column)) for cell in cells)
            for (line, text), other in zip(cells[1:], others, strict=True):
                if other != first:
                    cause = f"{shown(text)} here but {shown(cells[0][1])} on line {cells[0][0]}"
                    raise DocumentError(cause, (row, column), line)
        return first

    def _seconds(self, cell: _Cell, place: tuple[str, str]) -> float:
        line, text = cell
        try:
            seconds = values.seconds(with_unit(self._numbers.plain(text), self._unit))
        except DocumentError as mistake:
            raise DocumentError(mistake.cause, place, line) from None
        if seconds and type(seconds) is not values.Seconds:
            cause = f"{shown(text)} has no unit; add one under 'latencies', as in unit: ms"
            raise DocumentError(cause, place, line)
        return values.Seconds(seconds)

    def _fill(self, table: Table) -> dict[str, None]:
        """Returns the columns' labels."""
        columns: dict[str, None] = {}
        is_list = table.columns is _LIST
        for count, (row, column, cell) in enumerate((_listed if is_list else _crossed)(table)):
            if count == values.MAX_CELLS:
                raise DocumentError(f"there are more cells than the limit of {count:,}")
            cells = self._cells.setdefault(row, {})
            columns[column] = None
            if not is_blank(cell[1]):
                cells.setdefault(column, []).append(cell)
        if not columns:
            raise DocumentError("there are no latencies below the header", line=table.header.line)
        return columns


def _find_table(text: str) -> Table:
    try:
        return Table.parse(text, _LIST)
    except DocumentError:
        matrix = find_matrix(text)
        titled = (_LIST.titled(title) for title in matrix.header.titles)
        if {match[1] for match in titled if match} >= {"source", "node"}:
            raise
        return matrix


def _listed(table: Table) -> Iterator[tuple[str, str, _Cell]]:
    source = None
    for line, row in table.rows():
        source = row.get("source", source)  # Merged cells leave it empty.
        if source and "node" in row:
            yield source, row["node"], (line, row.get("latency", ""))
        elif any(map(str.isdecimal, row.get("latency", ""))):
            raise DocumentError(f"the row names no {'node' if source else 'source'}", line=line)


def _crossed(table: Table) -> Iterator[tuple[str, str, _Cell]]:
    labels = {column: table.header.title(column) for column in table.columns.numeric}
    for line, name, cells in named_rows(table):
        for column, label in labels.items():
            yield name, label, (line, cells.get(column, ""))


def _unit(table: Table, given: str) -> str:
    """Of bare numbers: the scenario's, or that in the latency's title or a matrix's corner."""
    header = table.header
    if table.columns is _LIST:
        titles = [header.title("latency")]
    else:
        titles = [header.title(c) for c in header.positions if c not in table.columns.numeric]
    for title in titles:
        # In capitals it is the country, not microseconds.
        if is_time_unit(unit := parse_title(title.replace("US", "")).unit.removeprefix("per ")):
            if given and values.seconds(f"1 {given}") != values.seconds(f"1 {unit}"):
                cause = f"{shown(title)} says {unit}, but the scenario gives the unit {given}"
                raise DocumentError(cause, line=header.line)
            return unit
    return given
