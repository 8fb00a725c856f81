"""Round 0: a first split that needs no central solve, well inside every limit."""

from collections.abc import Sequence

import numpy as np

from flowprice_solver.arrays import Floats, ratio
from flowprice_solver.network import Demand
from flowprice_solver.newton.nodes import NodePoint
from flowprice_solver.newton.sources import SourcePoint, usable_routes
from flowprice_solver.newton.walls import Standing
from flowprice_solver.queues import Queues

_FILL = 0.5
_BARRIER = 5.0


class SourceOpening:
    """Flows in proportion to the nodes' capacities, with no route over half full."""

    def __init__(self, demand: Demand, node_capacity: Floats) -> None:
        self._demand = demand
        usable = usable_routes(demand)
        room = usable * node_capacity
        spread = room * ratio(demand.rates, room.sum(axis=1))[:, None]
        self.flows: Floats = np.minimum(spread, _FILL * demand.routes.capacity)
        # Weights that scale with the rate make a small source's split as exact as a large one's.
        even = ratio(demand.rates, usable.sum(axis=1, dtype=float))[:, None]
        self.weights: Floats = np.sqrt(self.flows) * np.sqrt(even)

    def standing(self) -> Standing:
        cost = self._demand.routes.cost(self.flows).sum()
        return Standing(float(cost), 0.0, float(self.weights.sum()))

    def advance(self, step: float, barrier: float) -> SourcePoint:
        flows, pull = step * self.flows, barrier * self.weights
        room = self._demand.routes.capacity - flows
        return SourcePoint(flows, self.weights, ratio(pull, flows), pull / room)


class NodeOpening:
    """Scales the sources' opening ``loads`` down until no node is over half full."""

    def __init__(self, nodes: Queues, loads: Floats, weights: Floats) -> None:
        self._nodes, self._loads, self._weights = nodes, loads, weights
        self.step_bound = _FILL / max(_FILL, float((loads / nodes.capacity).max()))

    def standing(self) -> Standing:
        loads = np.minimum(self._loads, _FILL * self._nodes.capacity)
        return Standing(float(self._nodes.cost(loads).sum()), 0.0, 0.0)

    def advance(self, step: float, barrier: float) -> NodePoint:
        loads = step * self._loads
        duals = barrier * self._weights / (self._nodes.capacity - loads)
        return NodePoint(loads, self._weights, duals)


def opening_barrier(standings: Sequence[Standing]) -> float:
    weight = sum(standing.weight for standing in standings)
    return _BARRIER * sum(standing.cost for standing in standings) / weight if weight else 0.0
