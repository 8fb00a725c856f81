"""Where a policy offers a queue at least as much as it can serve."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, hstack

from flowprice_lab.queueing.two_choices import captive_flows, pair_rates
from flowprice_solver.arrays import Floats, Mask
from flowprice_solver.network import Network

FULL = 1 - 1e-12
"""A queue at exactly its capacity is unstable, and rounding must not hide that."""


@dataclass(frozen=True)
class Load:
    """A queue's offered rate over its capacity: a node's, or that of a source's route to it."""

    source: str | None
    node: str
    utilization: float

    @property
    def place(self) -> str:
        return f"node {self.node}" if self.source is None else f"route {self.source} -> {self.node}"


def busiest_route(network: Network, flows: Floats) -> Load:
    utilization = flows / network.demand.routes.capacity
    source, node = np.unravel_index(utilization.argmax(), utilization.shape)
    return Load(network.source_names[source], network.node_names[node], float(utilization.max()))


def busiest_queue(network: Network, flows: Floats) -> Load:
    utilization = network.utilization(flows)
    node = Load(None, network.node_names[utilization.argmax()], float(utilization.max()))
    return max(node, busiest_route(network, flows), key=lambda load: load.utilization)


def overloads(network: Network, flows: Floats) -> list[Load]:
    """Every overloaded queue, worst first."""
    sources, nodes = network.source_names, network.node_names
    at_nodes, on_routes = network.utilization(flows), flows / network.demand.routes.capacity
    loads = [Load(None, nodes[j], float(at_nodes[j])) for j in np.flatnonzero(at_nodes >= FULL)]
    loads += [
        Load(sources[i], nodes[j], float(on_routes[i, j]))
        for i, j in np.argwhere(on_routes >= FULL)
    ]
    return sorted(loads, key=lambda load: -load.utilization)


def trapped_loads(network: Network) -> list[Load]:
    """Under two choices, the nodes that are loaded most by jobs whose both draws fall among them.

    No choice takes such a job elsewhere. The utilization is that of the set as a whole.
    """
    reachable, capacity = network.demand.reachable.astype(float), network.nodes.capacity
    pairs = np.triu(reachable.T @ (reachable * pair_rates(network.demand)[:, None]), 1)
    captive = captive_flows(network.demand).sum(axis=0)
    trap = _tightest_set(pairs, captive, capacity)
    utilization = (pairs[np.ix_(trap, trap)].sum() + captive[trap].sum()) / capacity[trap].sum()
    return [Load(None, network.node_names[j], float(utilization)) for j in np.flatnonzero(trap)]


def _tightest_set(pairs: Floats, captive: Floats, capacity: Floats) -> Mask:
    """Divide each pair's rate between its nodes for the least peak; the duals mark that peak."""
    lows, highs = np.nonzero(pairs)
    rates, columns = pairs[lows, highs], np.arange(lows.size)
    # A variable is the part of a pair's rate that is moved from its high node to its low one.
    changes = np.append(rates / capacity[lows], -rates / capacity[highs])
    moved = coo_array(
        (changes, (np.append(lows, highs), np.tile(columns, 2))), (capacity.size, lows.size)
    )
    solution = linprog(
        np.append(np.zeros(lows.size), 1),
        A_ub=hstack([moved, coo_array(-np.ones((capacity.size, 1)))]),
        b_ub=-(captive + pairs.sum(axis=0)) / capacity,
        bounds=np.append(np.tile([0, 1], (lows.size, 1)), [[0, np.inf]], axis=0),
        method="highs-ipm",
    )
    duals: Floats = -solution.ineqlin.marginals / capacity
    return duals > duals.max() / 2
