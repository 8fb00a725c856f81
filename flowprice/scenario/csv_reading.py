"""From a CSV file with one row for each route to a scenario."""

import re
from collections.abc import Mapping
from typing import Any

from flowprice.documents import Document
from flowprice.documents.header import Header
from flowprice.documents.mistakes import Mistake, Place, note, shown
from flowprice.documents.numerals import Numerals
from flowprice.documents.table import Table
from flowprice.scenario import values
from flowprice.scenario.csv_columns import COLUMNS, KEYS, NODE_KEYS, ROUTE_KEYS, SOURCE_KEYS
from flowprice.scenario.delay_models import model_kind
from flowprice.scenario.model import Scenario
from flowprice.scenario.schema import from_document
from flowprice.scenario.sizing import check_table_size

_NUMERIC = [column for column, key in KEYS.items() if key not in ("model", "address")]
_READERS = {"latency": values.seconds, "capacity": values.capacity}
_MOST_REMEMBERED = 2 * values.MAX_NODES
_TIME_UNITS = {
    "seconds": "s",
    "secs": "s",
    "milliseconds": "ms",
    "msec": "ms",
    "microseconds": "us",
}
_PER_SECOND = re.compile(r"|hz|[rqtj]ps|(1|jobs?|req(uest)?s?)? ?(/|per) ?(s|sec|second)")


def read_csv(document: Document, name: str, mark: str | None) -> Scenario:
    table = Table.parse(document.text, COLUMNS)
    if unused := table.header.unused_titles:
        note(document.origin, f"ignoring the columns {', '.join(map(shown, unused[:10]))}")
    check_table_size(table)
    cells, sheet = _Cells(table, mark), _Sheet()
    for line, row in table.rows():
        sheet.add(line, cells.read(line, row))
    if not sheet.sources:
        raise Mistake("there are no sources below the header", line=table.header.line)
    for kind, names in (("sources", sheet.sources), ("nodes", sheet.nodes)):
        spellings = {name.casefold(): name for name in names}
        if twin := next((name for name in names if spellings[name.casefold()] != name), None):
            other = spellings[twin.casefold()]
            note(
                document.origin, f"taking {shown(twin)} and {shown(other)} for two different {kind}"
            )
    try:
        return from_document({"nodes": sheet.nodes, "sources": sheet.sources}, name)
    except Mistake as mistake:
        raise Mistake(mistake.cause, mistake.place, sheet.line_of(mistake.place)) from None


class _Cells:
    """Turns the text of a row's cells into values."""

    def __init__(self, table: Table, mark: str | None) -> None:
        self._numerals = Numerals(table, _NUMERIC, mark)
        numeric = table.header.positions.keys() & _NUMERIC
        self._units = {column: _unit(table.header, column) for column in numeric}
        self._spellings: dict[tuple[str, str], str] = {}
        self._seen: dict[str, dict[str, object]] = {column: {} for column in table.header.positions}

    def read(self, line: int, row: Mapping[str, str]) -> dict[str, Any]:
        """Most cells repeat one from an earlier row, so each text is read only once."""
        cells = {}
        for column, text in row.items():
            seen = self._seen[column]
            if (value := seen.get(text)) is None:
                if len(seen) > _MOST_REMEMBERED:
                    seen.clear()
                try:
                    value = seen[text] = self._value(column, text)
                except Mistake as mistake:
                    raise Mistake(mistake.cause, (column,), line) from None
            cells[column] = value
        return cells

    def _value(self, column: str, text: str) -> object:
        if column in self._units:
            number = self._numerals.plain(text)
            unit = self._units[column] if number[-1].isdigit() else ""
            read = _READERS.get(KEYS[column], values.amount)
            if not unit and number.replace(".", "", 1).isdecimal() and len(number) < 30:
                return read(float(number))
            return read(number + unit)
        if column in KEYS:
            return values.address(text) if column == "address" else model_kind(text)
        return self._spellings.setdefault((column, values.appearance(values.name(text))), text)


def _unit(header: Header, column: str) -> str:
    """The unit that the column's title gives to its bare numbers."""
    unit = header.unit(column)
    if KEYS[column] == "latency":
        unit = _TIME_UNITS.get(unit, unit)
        if unit in ("", "s", "sec", "ms", "us", "µs", "μs", "ns"):
            return unit
        cause = "latency is in s, ms, us or ns"
    elif KEYS[column] in ("servers", "scv") or _PER_SECOND.fullmatch(unit):
        return ""
    else:
        cause = "rates and capacities are in jobs per second"
    raise Mistake(f"the column {shown(header.title(column))}: {cause}", line=header.line)


class _Sheet:
    """The document that the rows add up to, and the line that each part came from."""

    def __init__(self) -> None:
        self.nodes: dict[str, dict[str, Any]] = {}
        self.sources: dict[str, dict[str, Any]] = {}
        self._lines: dict[Place, int] = {}
        self._source: str | None = None

    def add(self, line: int, row: Mapping[str, Any]) -> None:
        route = {key: row[column] for column, key in ROUTE_KEYS.items() if column in row}
        self._check_names(line, row, route)
        source = self._source = row.get("source", self._source)  # Merged cells leave it empty.
        node = row.get("node")
        if source is not None:
            self._merge(self.sources, ("sources", source), SOURCE_KEYS, line, row)
        if node is not None:
            self._merge(self.nodes, ("nodes", node), NODE_KEYS, line, row)
        if source is not None and node is not None:
            self._add_route(source, node, route, line)

    def line_of(self, place: Place) -> int | None:
        known = (self._lines.get(place[:length]) for length in range(len(place), 0, -1))
        return next(filter(None, known), None)

    def _check_names(self, line: int, row: Mapping[str, Any], route: Mapping[str, Any]) -> None:
        if "node" not in row and (route or not row.keys().isdisjoint(NODE_KEYS)):
            raise Mistake("the row names no node", line=line)
        if "source" in row:
            return
        if self._source is None and (route or "rate" in row):
            raise Mistake("the row names no source", line=line)
        if self._source is not None and "node" in row and not route:
            cause = f"the row has no source; name {shown(self._source)} if it is one of its routes"
            raise Mistake(f"{cause}, or move it to the top if it only lists a node", line=line)

    def _merge(
        self,
        entries: dict[str, dict[str, Any]],
        place: tuple[str, str],
        keys: Mapping[str, str],
        line: int,
        row: Mapping[str, Any],
    ) -> None:
        """A source's or node's own values may stand on any of its rows, if they agree."""
        name = place[1]
        if name not in entries:
            entries[name], self._lines[place] = {}, line
            values.check_size(len(self.sources), len(self.nodes))
        entry = entries[name]
        for column, key in keys.items():
            if column not in row:
                continue
            if key not in entry:
                entry[key], self._lines[(*place, key)] = row[column], line
            elif entry[key] != row[column]:
                here, there = _worded(row[column]), _worded(entry[key])
                cause = f"{here} here but {there} on line {self._lines[(*place, key)]}"
                raise Mistake(f"the {column} of {shown(name)} is {cause}", line=line)

    def _add_route(self, source: str, node: str, route: dict[str, Any], line: int) -> None:
        first = self.sources[source].setdefault("routes", {}).setdefault(node, route)
        first_line = self._lines.setdefault(("sources", source, "routes", node), line)
        if first is route:
            return
        for column, key in ROUTE_KEYS.items():
            if (route.get(key) or 0) != (first.get(key) or 0):
                here, there = _worded(route.get(key)), _worded(first.get(key))
                what = f"the {column} from {shown(source)} to {shown(node)}"
                raise Mistake(f"{what} is {here} here but {there} on line {first_line}", line=line)


def _worded(value: object) -> str:
    return "empty" if value is None else shown(value).removesuffix(".0")
