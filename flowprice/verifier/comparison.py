"""Comparing a feasible split with the central optimum.

The optimum need not be unique, so a difference counts only where it moves a marginal cost.
"""

import numpy as np

from flowprice.verifier.check import Limits, route_name, worst
from flowprice.verifier.optimality import rounding_allowance
from flowprice.verifier.result import Check
from flowprice.verifier.split import Split


def compare(split: Split, optimum: Split, optimum_gap: float, limits: Limits) -> list[Check]:
    return [
        _compare_objective(split, optimum, limits.gap + optimum_gap),
        _compare_utilization(split, optimum, limits),
        _compare_flows(split, optimum, limits),
        _compare_active_routes(split, optimum, limits),
    ]


def _compare_objective(split: Split, optimum: Split, limit: float) -> Check:
    found, least = split.full_objective, optimum.full_objective
    return worst(
        "objective",
        np.array([abs(found - least) / max(found, least) if least else 0.0]),
        limit + rounding_allowance(split),
        lambda _: f"the objective is {found:.12g}, and {least:.12g} at the optimum",
    )


def _compare_utilization(split: Split, optimum: Split, limits: Limits) -> Check:
    network = split.network
    found, best = network.utilization(split.flows), network.utilization(optimum.flows)
    levels = np.where(split.reachable, optimum.levels[:, None], optimum.prices).max(axis=0)
    matters = np.abs(split.prices - optimum.prices) > limits.tie * levels

    def describe(node: int) -> str:
        return (
            f"node {network.node_names[node]} is at {found[node]:.6f}, "
            f"and at {best[node]:.6f} at the optimum"
        )

    return worst("utilization", np.abs(found - best) * matters, limits.first_order, describe)


def _compare_flows(split: Split, optimum: Split, limits: Limits) -> Check:
    shift = np.abs(split.route_marginals - optimum.route_marginals)
    matters = shift > limits.tie * optimum.levels[:, None]

    def describe(source: int, node: int) -> str:
        return (
            f"{route_name(split.network, source, node)} carries {split.flows[source, node]:.6g}, "
            f"and {optimum.flows[source, node]:.6g} at the optimum"
        )

    differences = np.abs(split.shares - optimum.shares) * matters
    return worst("flows", differences, limits.first_order, describe)


def _compare_active_routes(split: Split, optimum: Split, limits: Limits) -> Check:
    unused = (optimum.flows == 0) & (optimum.surcharges > limits.tie * optimum.levels[:, None])

    def describe(source: int, node: int) -> str:
        return (
            f"{route_name(split.network, source, node)} carries {split.flows[source, node]:.6g} "
            "but is unused at the optimum"
        )

    return worst("active_routes", split.shares * unused, limits.first_order, describe)
