"""Proof that a feasible split is optimal, for the network as a whole and for each source."""

import numpy as np

from flowprice.result import Check
from flowprice.verifier.check import Limits, route_name, worst
from flowprice.verifier.split import Split
from flowprice_solver.arrays import Floats
from flowprice_solver.certificate import node_bound, relative_gap, source_bound
from flowprice_solver.network import Network

_ROUNDING = 32 * float(np.finfo(float).eps)


def lower_bound(network: Network, prices: Floats, levels: Floats) -> float:
    """No split costs less. This holds whatever the prices, so their origin needs no trust."""
    return source_bound(network.demand, prices, levels) + node_bound(network.nodes, prices)


def rounding_allowance(split: Split) -> float:
    """The objective's relative rounding error, which grows as a queue nears its capacity."""
    paid = float((split.levels * split.network.demand.rates).sum())
    return _ROUNDING * paid / split.objective if split.objective else 0.0


def check_gap(split: Split, other_bound: float, limits: Limits) -> Check:
    own_bound = lower_bound(split.network, split.prices, split.response.levels)
    gap = relative_gap(split.full_objective, max(own_bound, other_bound))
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
