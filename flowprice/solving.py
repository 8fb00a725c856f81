"""What needs no agents: the central optimum, and the verdict on someone else's split."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, get_args

from flowprice.documents import validate
from flowprice.errors import InputError
from flowprice.infeasible import headroom_note, infeasible_result
from flowprice.judge import judged_result
from flowprice.result import Result
from flowprice.scenario import Scenario, ScenarioSource, load
from flowprice.verifier import optimum_gap
from flowprice.verifier.submission import read_submission
from flowprice_protocol.settings import Settings
from flowprice_solver import central
from flowprice_solver.network import Network

if TYPE_CHECKING:
    from flowprice_solver.reference import Reference

CentralMethod = Literal["newton", "slsqp"]
METHODS: tuple[CentralMethod, ...] = get_args(CentralMethod)


def solve(
    scenario: ScenarioSource, *, method: CentralMethod = "newton", gap: float | None = None
) -> Result:
    """The split with the least total delay, or the bottleneck if the demand does not fit.

    ``slsqp`` is the paper's recipe, an independent reference for small problems. ``gap``
    replaces the scenario's own setting.
    """
    if method not in METHODS:
        raise InputError(f"method: {method!r} is not one of {', '.join(METHODS)}")
    loaded = _with_gap(load(scenario), gap)
    if refusal := infeasible_result(loaded, method):
        return refusal
    network, gap = loaded.network, loaded.settings.gap
    solution = central.solve(network, gap) if method == "newton" else _reference(network)
    tight = gap == optimum_gap(gap)
    return judged_result(
        loaded,
        solution.flows,
        converged=solution.converged,
        method=method,
        rounds=solution.rounds,
        gap=None,
        message=None if solution.converged else headroom_note(network),
        optimum=solution if isinstance(solution, central.Solution) and tight else None,
    )


def verify(
    scenario: ScenarioSource,
    result: Result | Mapping[str, Any] | str | os.PathLike[str],
    *,
    gap: float | None = None,
) -> Result:
    """Judge a result, a mapping with ``flows``, or a file that holds either or a split as CSV."""
    loaded = _with_gap(load(scenario), gap)
    if refusal := infeasible_result(loaded, "verify"):
        return refusal
    flows, claims = read_submission(result, loaded.network)
    return judged_result(
        loaded, flows, converged=True, method="verify", rounds=0, gap=None, claims=claims
    )


def _with_gap(scenario: Scenario, gap: float | None) -> Scenario:
    """The scenario, to be solved and judged at another duality gap if one is given."""
    if gap is None:
        return scenario
    settings = scenario.settings.model_dump(exclude_unset=True) | {"gap": gap}
    return replace(scenario, settings=validate(settings, Settings, "options"))


def _reference(network: Network) -> "Reference":
    from flowprice_solver import reference  # Loads SciPy, which takes a while.

    routes = int(network.demand.reachable.sum())
    if routes > reference.MAX_ROUTES:
        raise InputError(
            f"method slsqp takes at most {reference.MAX_ROUTES} routes and this scenario has "
            f"{routes:,}; newton solves any size"
        )
    return reference.solve(network)
