"""Reading the split, and whatever is claimed about it, from a file that anyone may have written."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from flowprice.documents import read_document, validate
from flowprice.errors import InputError
from flowprice.result import Result, check_format
from flowprice.split_csv import read_split_csv
from flowprice.verifier.claims import Claims
from flowprice_protocol.units import Number
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network

# Bounded, so that no sum of flows overflows.
_Flow = Annotated[Number, Field(ge=-1e100, le=1e100)]


class _Submission(BaseModel):
    """The part of a result that is judged. Its own verdict, status and gap count for nothing."""

    model_config = ConfigDict(coerce_numbers_to_str=True, defer_build=True)

    flows: dict[str, dict[str, _Flow] | None]
    prices: dict[str, Number] | None = None
    utilization: dict[str, Number] | None = None
    objective: Number | None = None


def read_submission(
    source: Result | Mapping[str, Any] | str | os.PathLike[str], network: Network
) -> tuple[Floats, Claims]:
    """The flows as an array, in which a route that is left out carries 0."""
    origin, document = _document(source)
    check_format(document, origin)
    submission = validate(document, _Submission, origin)
    rows, columns = _positions(network.source_names), _positions(network.node_names)
    flows = np.zeros(network.demand.reachable.shape)
    for name, routes in submission.flows.items():
        row = _position(rows, name, "source", f"{origin}: flows")
        flows[row] = _by_node(columns, routes or {}, f"{origin}: flows.{name}", missing=0.0)

    def claimed(field: str, values: Mapping[str, float] | None) -> Floats | None:
        return _by_node(columns, values, f"{origin}: {field}", missing=np.nan) if values else None

    return flows, Claims(
        prices=claimed("prices", submission.prices),
        utilization=claimed("utilization", submission.utilization),
        objective=submission.objective,
    )


def _document(source: Result | Mapping[str, Any] | str | os.PathLike[str]) -> tuple[str, object]:
    if isinstance(source, Result | Mapping):
        return "result", dict(source)
    if Path(source).suffix.lower() in (".csv", ".tsv"):
        return str(source), {"flows": read_split_csv(source)}
    return str(source), read_document(source)


def _positions(names: tuple[str, ...]) -> dict[str, int]:
    return {name: position for position, name in enumerate(names)}


def _by_node(
    columns: Mapping[str, int], values: Mapping[str, float], place: str, missing: float
) -> Floats:
    array = np.full(len(columns), missing)
    array[[_position(columns, node, "node", place) for node in values]] = list(values.values())
    return array


def _position(positions: Mapping[str, int], name: str, kind: str, place: str) -> int:
    if name not in positions:
        raise InputError(f"{place}: the scenario has no {kind} named {name!r}")
    return positions[name]
