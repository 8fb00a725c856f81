"""Feasibility checks: flows use listed routes, add up to the rates, and overload nothing."""

import numpy as np

from flowprice.verifier.check import Limits, route_name, worst
from flowprice.verifier.result import Check
from flowprice.verifier.split import rate_scale
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network

# A queue that is exactly full already has no finite delay.
_JUST_BELOW_FULL = float(np.nextafter(1, 0))


def check_routes(network: Network, flows: Floats, limits: Limits) -> Check:
    reachable = network.demand.reachable
    stray = np.abs(np.where(reachable, np.minimum(flows, 0), flows))

    def describe(source: int, node: int) -> str:
        fault = "has the negative flow" if reachable[source, node] else "does not exist but carries"
        return f"{route_name(network, source, node)} {fault} {flows[source, node]:.6g}"

    return worst("routes", stray / rate_scale(network)[:, None], limits.conservation, describe)


def check_drained(declared: Network, flows: Floats, limits: Limits) -> Check:
    """``flows`` are those outside the network that takes traffic."""

    def describe(source: int, node: int) -> str:
        carried = f"{route_name(declared, source, node)} carries {flows[source, node]:.6g}"
        return f"{carried} but is out of use, as its node is drained"

    scale = declared.demand.rates.max() or 1.0
    rates = np.where(declared.demand.rates > 0, declared.demand.rates, scale)
    return worst("drained", np.abs(flows) / rates[:, None], limits.conservation, describe)


def check_conservation(network: Network, flows: Floats, limits: Limits) -> Check:
    rates, totals = network.demand.rates, flows.sum(axis=1)

    def describe(source: int) -> str:
        return (
            f"source {network.source_names[source]} sends {totals[source]:.12g} "
            f"but its rate is {rates[source]:.12g}"
        )

    errors = np.abs(totals - rates) / rate_scale(network)
    return worst("conservation", errors, limits.conservation, describe)


def check_capacity(network: Network, flows: Floats) -> Check:
    loads = np.vstack([flows, flows.sum(axis=0)])
    capacity = np.vstack([network.demand.routes.capacity, network.nodes.capacity])

    def describe(row: int, node: int) -> str:
        is_node = row == len(flows)
        place = f"node {network.node_names[node]}" if is_node else route_name(network, row, node)
        return (
            f"{place} is overloaded: it gets {loads[row, node]:.6g} "
            f"and must stay below {capacity[row, node]:.6g}"
        )

    return worst("capacity", loads / capacity, _JUST_BELOW_FULL, describe)
