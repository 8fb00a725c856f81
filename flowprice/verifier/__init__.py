"""Judges a split from its flows alone, however it was found."""

from dataclasses import dataclass

import numpy as np

from flowprice.result import Check, Verification
from flowprice.verifier.check import Limits
from flowprice.verifier.claims import Claims, check_claims
from flowprice.verifier.comparison import compare
from flowprice.verifier.feasibility import check_capacity, check_conservation, check_routes
from flowprice.verifier.optimality import check_gap, check_stationarity, lower_bound
from flowprice.verifier.residuals import residuals
from flowprice.verifier.split import Split
from flowprice_solver import central
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network

__all__ = ["Claims", "Verdict", "optimum_gap", "verify"]


@dataclass(frozen=True, eq=False)
class Verdict:
    verification: Verification
    residuals: dict[str, float | None]
    split: Split | None
    """None if the flows have no finite delay."""

    @property
    def gap(self) -> float | None:
        return next(
            (check.value for check in self.verification.checks if check.name == "gap"), None
        )


def optimum_gap(gap: float) -> float:
    """The gap of the central optimum that a split judged at ``gap`` is compared with."""
    return min(gap, 1e-9)


def verify(
    network: Network,
    flows: Floats,
    gap: float = 1e-9,
    claims: Claims | None = None,
    optimum: central.Solution | None = None,
) -> Verdict:
    """Judge ``flows``. Pass ``optimum`` if it has been solved already, to ``optimum_gap(gap)``."""
    limits, claims = Limits(gap), claims or Claims()
    # Absurd flows overflow; a measure that is not finite then fails its check.
    with np.errstate(all="ignore"):
        routes = check_routes(network, flows, limits)
        conservation = check_conservation(network, flows, limits)
        on_routes = np.where(network.demand.reachable, np.maximum(flows, 0), 0.0)
        capacity = check_capacity(network, on_routes)
        checks = [routes, conservation, capacity]
        split = Split(network, on_routes) if routes.passed and capacity.passed else None
        if split and conservation.passed:
            optimum = optimum or central.solve(network, optimum_gap(gap))
            checks += _check_optimality(split, optimum, limits)
        if split:
            checks += check_claims(split, claims, limits)
        verification = Verification(passed=all(check.passed for check in checks), checks=checks)
        return Verdict(verification, residuals(network, flows, split, claims.prices), split)


def _check_optimality(split: Split, optimum: central.Solution, limits: Limits) -> list[Check]:
    stationarity = check_stationarity(split, limits)
    if not optimum.converged:
        # There is nothing to compare with, but the split's own prices can still prove it.
        return [check_gap(split, -np.inf, limits), stationarity]
    network = split.network
    best = Split(network, optimum.flows)
    totals = np.where(best.reachable, best.route_marginals + optimum.prices, np.inf)
    bound = lower_bound(network, optimum.prices, totals.min(axis=1))
    comparisons = compare(split, best, optimum.gap, limits)
    return [check_gap(split, bound, limits), stationarity, *comparisons]
