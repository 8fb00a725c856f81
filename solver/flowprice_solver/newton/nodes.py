"""What some nodes compute in a round."""

from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats
from flowprice_solver.certificate import Appraisal, appraise_nodes, node_bound
from flowprice_solver.newton.walls import (
    LEAST_CURVATURE,
    TOWARD_CAPACITY,
    Correction,
    Standing,
    Step,
    Target,
    Wall,
)
from flowprice_solver.queues import Queues


class NodePoint(NamedTuple):
    """All that nodes carry from one round to the next."""

    loads: Floats
    weights: Floats
    duals: Floats


class NodeRound:
    """``prices`` (p) and ``give`` (h, load per unit of price) open the round."""

    def __init__(self, nodes: Queues, point: NodePoint) -> None:
        self._nodes, self._point = nodes, point
        self._room = nodes.capacity - point.loads
        self._wall = Wall(1 / self._room, point.duals, point.weights)
        self.prices, curvature = nodes.derivatives(point.loads)
        curvature = np.maximum(curvature, LEAST_CURVATURE * self.prices / nodes.capacity)
        self.give: Floats = 1 / (curvature + self._wall.stiffness)

    def standing(self) -> Standing:
        return Standing(
            cost=float(self._nodes.cost(self._point.loads).sum()),
            complementarity=float((self._room * self._point.duals).sum()),
            weight=float(self._point.weights.sum()),
        )

    def predict(self, price_change: Floats) -> Correction:
        self._predicted_prices = self.prices + price_change
        reach = self._wall.predict(self.give * price_change)
        wall = self._wall
        return Correction(self.give * wall.centring, self.give * wall.second_order, reach)

    def appraise(self, loads: Floats) -> Appraisal | None:
        """Judge the candidate's loads; None if they do not fit."""
        return appraise_nodes(self._nodes, loads, self._predicted_prices)

    def lower_bound(self) -> float:
        """These nodes' term of the certificate, at the predicted prices."""
        return node_bound(self._nodes, self._predicted_prices)

    def step_bound(self, change: Floats, target: Target) -> Step:
        return self._wall.direct(change, target, TOWARD_CAPACITY)

    def advance(self, loads: Floats, step: Step) -> NodePoint:
        """The next point, where the sources' flows add up to ``loads``."""
        return NodePoint(loads, self._point.weights, self._wall.next_duals(step))
