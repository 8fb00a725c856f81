"""A result beside what its scenario adds: marginal costs and the central optimum."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any

import numpy as np

from flowprice.documents import Mistake
from flowprice.documents.mistakes import shown
from flowprice.result import Result
from flowprice.scenario import Scenario
from flowprice.scenario.schema import from_document
from flowprice.scenario.values import check_size
from flowprice.solving import solve
from flowprice.verifier.split import Split
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network

Flows = Mapping[str, Mapping[str, float]]

NO_SCENARIO = "The file embeds no scenario. Pass --scenario for "


@dataclass(frozen=True)
class Evidence:
    """``split`` is the result's, if it has marginal costs. ``central`` is solved here and now."""

    result: Result
    split: Split | None = None
    central: Result | None = None
    central_split: Split | None = None
    notes: Sequence[str] = ()
    is_trace: bool = False


def examine(result: Result, given: Scenario | None) -> Evidence:
    check_size(len(result.flows), len(node_names(result)))
    if not result.flows:
        return Evidence(result)
    scenario = embedded(result.scenario) or given
    if scenario is None:
        return Evidence(result, notes=[f"{NO_SCENARIO}the Wardrop check and the central optimum."])
    try:
        split = split_of(scenario.network, result.flows)
        check_objective(split, result.objective)
    except Mistake as mistake:
        if scenario is given:
            raise
        return Evidence(result, notes=[f"There is no Wardrop check, because {mistake.cause}."])
    if is_central(result) or not (central := solve(scenario)).verification.passed:
        return Evidence(result, split)
    return Evidence(result, split, central, split_of(scenario.network, central.flows))


def is_central(result: Result) -> bool:
    by_agents = result.transport or result.history or result.live is not None
    return not by_agents and result.method != "verify"


def embedded(document: Any) -> Scenario | None:
    try:
        return None if document is None else from_document(document, "scenario")
    except Mistake as mistake:
        raise mistake.inside("scenario") from None


def node_names(result: Result) -> list[str]:
    return list(dict.fromkeys(chain(result.utilization, *result.flows.values())))


def matrix(flows: Flows, sources: Sequence[str], nodes: Sequence[str]) -> Floats:
    rows = (flows.get(source, {}) for source in sources)
    cells = [list(map(row.get, nodes, repeat(0.0))) for row in rows]
    return np.array(cells, dtype=float).reshape(len(sources), len(nodes))


def split_of(network: Network, flows: Flows) -> Split | None:
    """None if the flows have no finite delay."""
    nodes = set(chain(*flows.values()))
    for kind, strangers, place in (
        ("source", set(flows) - set(network.source_names), "scenario"),
        ("source", set(network.source_names) - set(flows), "split"),
        ("node", nodes - set(network.node_names), "scenario"),
    ):
        if strangers:
            raise _mismatch(f"{kind} {shown(min(strangers))} is not in the {place}")
    array = matrix(flows, network.source_names, network.node_names)
    on_routes = np.where(network.demand.reachable, np.maximum(array, 0), 0.0)
    return Split(network, on_routes) if network.within_capacity(on_routes) else None


def check_objective(split: Split | None, stated: float | None) -> None:
    """Catches a scenario with the right names and other numbers."""
    actual = split.objective if split else math.inf
    if stated is not None and not math.isclose(actual, stated, rel_tol=1e-6):
        raise _mismatch(f"it makes their objective {actual:.8g}, not the stated {stated:.8g}")


def _mismatch(cause: str) -> Mistake:
    return Mistake(f"the scenario is not the one these flows were found for: {cause}")
