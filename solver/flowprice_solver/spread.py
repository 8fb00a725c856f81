"""Spreading a split over routes that are nearly as good, while every node keeps its load.

The optimum uses few routes, which leaves a proxy nowhere to turn when a queue builds. The spread
split minimizes the routes' delay plus a temperature times its relative entropy to the split in
which every source sends in proportion to the nodes' loads.
"""

import numpy as np

from flowprice_solver.arrays import Floats, ratio
from flowprice_solver.network import Network
from flowprice_solver.queues import Queues

_FULLEST = 0.995  # A queue that is offered more counts as this full, so that its delay is finite.
_MOST_STEPS = 60
_LONGEST_STEP = 2.0  # In the logarithm of a flow.
_TOLERANCE = 1e-4
_START = 1e-3  # The share of a source's rate that starts out spread, so that every flow can grow.


def spread(network: Network, flows: Floats, width: float) -> Floats:
    """Newton's method on the flows' logarithms. ``flows`` need not be optimal or within capacity.

    ``width`` is positive, and is the temperature in units of ``time_in_nodes``.
    """
    if not flows.any():
        return flows
    routes, temperature = network.demand.routes, width * time_in_nodes(network, flows)
    rates, loads = flows.sum(axis=1, keepdims=True), flows.sum(axis=0)
    even = even_split(network, flows)
    top = _FULLEST * routes.capacity
    split = (1 - _START) * flows + _START * np.minimum(even, top)
    for _ in range(_MOST_STEPS):
        marginal, curvature = routes.derivatives(np.minimum(split, top))
        slope = marginal + temperature * np.log(np.maximum(ratio(split, even), 1e-300))
        stiffness = temperature + split * curvature
        compliance = split / stiffness
        shares = proportions(compliance)
        slope -= (shares * slope).sum(axis=1, keepdims=True)
        excess = split.sum(axis=0) - loads - (compliance * slope).sum(axis=0)
        # The ridge fixes the prices' common level, and bounds them where a load cannot move.
        diagonal = (1 + 1e-9) * compliance.sum(axis=0) + (loads == 0)
        prices = np.linalg.solve(np.diag(diagonal) - compliance.T @ shares, excess)
        step = ((shares @ prices)[:, None] - prices - slope) / stiffness
        moved = split * np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        moved = rates * proportions(np.minimum(moved, (split + np.maximum(top, split)) / 2))
        settled = (np.abs(moved - split) <= _TOLERANCE * np.minimum(rates, loads)).all()
        split = moved
        if settled:
            break
    return split


def even_split(network: Network, flows: Floats) -> Floats:
    """Every source sends in proportion to the loads of the nodes that it reaches."""
    shares = proportions(network.demand.reachable * flows.sum(axis=0))
    even: Floats = flows.sum(axis=1, keepdims=True) * shares
    return even


def time_in_nodes(network: Network, flows: Floats) -> float:
    """The geometric mean over jobs, so that one overloaded node does not set it."""
    loads = flows.sum(axis=0)
    return float(np.exp(loads @ np.log(finite_delay(network.nodes, loads)) / loads.sum()))


def whole_delays(network: Network, flows: Floats) -> Floats:
    """The delay on each route and in its node."""
    in_nodes = finite_delay(network.nodes, flows.sum(axis=0))
    return finite_delay(network.demand.routes, flows) + in_nodes


def finite_delay(queues: Queues, loads: Floats) -> Floats:
    """That of an overloaded queue is as if it were nearly full."""
    return queues.delay(np.minimum(loads, _FULLEST * queues.capacity))


def proportions(amounts: Floats) -> Floats:
    """Each row scaled to a sum of 1, or left at 0."""
    return ratio(amounts, amounts.sum(axis=1, keepdims=True))
