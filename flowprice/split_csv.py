"""A split as CSV: one row for each route, with its flow and its share of the source's traffic."""

import math
import os
from collections.abc import Mapping

from flowprice.documents import Document, Mistake
from flowprice.documents.header import Columns
from flowprice.documents.mistakes import shown
from flowprice.documents.numerals import Numerals, decimal_mark
from flowprice.documents.table import Table
from flowprice_lab.tables import csv_text

_COLUMNS = Columns(required=("source", "node", "flow"), synonyms={"rate": "flow"})


def split_csv(flows: Mapping[str, Mapping[str, float]]) -> str:
    rows = []
    for source, routes in flows.items():
        total = math.fsum(routes.values())
        rows += [
            (source, node, flow, flow / total if total else 0.0) for node, flow in routes.items()
        ]
    return csv_text(("source", "node", "flow", "share"), rows)


def read_split_csv(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None
) -> dict[str, dict[str, float]]:
    """The flows, by source and node. Whether they are any good is for the verifier to say."""
    document = Document.read(path, encoding)
    with document.naming_mistakes():
        table = Table.parse(document.text, _COLUMNS)
        return _flows(table, Numerals(table, ["flow"], decimal_mark(decimal)))


def _flows(table: Table, numerals: Numerals) -> dict[str, dict[str, float]]:
    flows: dict[str, dict[str, float]] = {}
    lines: dict[tuple[str, str], int] = {}
    source = None
    for line, row in table.rows():
        source = row.get("source", source)
        if source is None or "node" not in row or "flow" not in row:
            raise Mistake("a row needs a source, a node and a flow", line=line)
        try:
            node, flow = row["node"], _finite(numerals.plain(row["flow"]))
        except Mistake as mistake:
            raise Mistake(mistake.cause, ("flow",), line) from None
        first_line = lines.setdefault((source, node), line)
        if (first := flows.setdefault(source, {}).setdefault(node, flow)) != flow:
            route = f"from {shown(source)} to {shown(node)}"
            cause = f"the flow {route} is {flow} here but {first} on line {first_line}"
            raise Mistake(cause, line=line)
    if not flows:
        raise Mistake("there are no rows below the header", line=table.header.line)
    return flows


def _finite(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise Mistake(f"expected a finite number, not {shown(text)}")
    return number
