"""Proof that a feasible split is optimal, for the network as a whole and for each source."""

import numpy as np

from flowprice.result import Check
from flowprice.verifier.bounds import lower_bounds
from flowprice.verifier.check import Limits, optimum_gap, route_name, worst
from flowprice.verifier.split import Split
from flowprice_solver.certificate import relative_gap

_ROUNDING = 32 * float(np.finfo(float).eps)


def rounding_allowance(split: Split) -> float:
    """The objective's relative rounding error, which grows as a queue nears its capacity."""
    paid = float((split.levels * split.network.demand.rates).sum())
    return _ROUNDING * paid / split.objective if split.objective else 0.0


def check_gap(split: Split, optimum: Split | None, limits: Limits) -> Check:
    gap = 1.0
    for bound in lower_bounds(split, optimum):
        gap = min(gap, relative_gap(split.full_objective, bound))
        if gap <= optimum_gap(limits.gap):
            break
    return worst(
        "gap",
        np.array([gap]),
        limits.gap + rounding_allowance(split),
        lambda _: f"the total delay may lie above the least by {gap:.3g} of itself",
    )


def check_stationarity(split: Split, limits: Limits) -> Check:
    """Each route carries next to nothing, or costs next to nothing more than its source's best."""
    network = split.network
    dearer = split.surcharges / split.levels[:, None]

    def describe(source: int, node: int) -> str:
        best = np.where(split.reachable[source], dearer[source], np.inf).argmin()
        return (
            f"{route_name(network, source, node)} carries {split.flows[source, node]:.6g} at a "
            f"marginal cost {100 * dearer[source, node]:.3g}% above that of the route to "
            f"{network.node_names[best]}"
        )

    return worst("stationarity", np.minimum(split.shares, dearer), limits.first_order, describe)
