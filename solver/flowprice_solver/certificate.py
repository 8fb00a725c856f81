"""The duality gap: a lower bound on the optimum whose every term is local to one agent."""

import numpy as np

from flowprice_solver.arrays import Floats, row_dots
from flowprice_solver.network import Demand
from flowprice_solver.queues import Queues


def source_bound(demand: Demand, prices: Floats, levels: Floats) -> float:
    """At most what these sources pay, in delay and prices, however they place their rates.

    This holds for any ``levels`` (alpha), and is tight when each is the total marginal cost of
    that source's best response.
    """
    net = prices - levels[:, None]
    excess = np.where(demand.reachable, -net - demand.routes.idle_marginal, 0.0)
    flows = np.minimum(demand.routes.load_at(excess), demand.rates[:, None])
    return float((levels * demand.rates + row_dots(flows, demand.routes.delay(flows) + net)).sum())


def node_bound(nodes: Queues, prices: Floats) -> float:
    """The least that these nodes' cost can be, net of what they earn at these prices."""
    loads = nodes.load_at(prices - nodes.idle_marginal)
    return float((loads * (nodes.delay(loads) - prices)).sum())


def relative_gap(objective: float, bound: float) -> float:
    """How far, at most, a feasible split's objective lies above the optimum, as a share of it."""
    return min(max((objective - bound) / objective, 0.0), 1.0) if objective else 0.0
