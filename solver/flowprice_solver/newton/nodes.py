"""What some nodes compute in a round."""

from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats
from flowprice_solver.certificate import Appraisal, appraise_nodes, node_bound
from flowprice_solver.newton import walls
from flowprice_solver.newton.walls import Correction, Standing, Step, Target
from flowprice_solver.queues import Queues

_STEEPEST_PRICE_FALL = 0.1
_DUAL_LEAD = 10.0


class NodePoint(NamedTuple):
    """All that nodes carry from one round to the next."""

    loads: Floats
    weights: Floats
    duals: Floats
    """The multipliers of the capacities."""
    expected_prices: Floats
    """Where the last round saw the prices going."""


class NodeRound:
    """``prices`` (p) and ``give`` (h, load per unit of price) open the round."""

    def __init__(self, nodes: Queues, point: NodePoint) -> None:
        self._nodes, self._point = nodes, point
        self._room = nodes.capacity - point.loads
        self._slackness = self._room * point.duals
        self.prices, curvature = nodes.derivatives(point.loads)
        # The chord to the expected price, exact for M/M/1. Along the tangent, a node that was
        # pushed too close to its capacity would back off by only half its room a round.
        expected = point.expected_prices / self.prices
        self._slope = np.maximum(
            curvature * (expected + np.sqrt(expected)) / 2,
            walls.LEAST_CURVATURE * self.prices / nodes.capacity,
        )
        self.give: Floats = 1 / (self._slope + point.duals / self._room)
        self._left = self._slackness

    def standing(self) -> Standing:
        return Standing(
            cost=float(self._nodes.cost(self._point.loads).sum()),
            complementarity=float(self._left.sum()),
            weight=float(self._point.weights.sum()),
        )

    def predict(self, price_change: Floats) -> Correction:
        self._predicted_prices = self.prices + price_change
        self._predicted = self.give * price_change
        used = self._predicted / self._room
        product = used * (used - 1)
        self._left = walls.left_over(np.abs(product) * self._slackness, self._slackness)
        self._second_order = np.minimum(product, 1) * self._point.duals
        return Correction(
            centring=self.give * self._point.weights / self._room,
            # The sources add their predicted loads, which leaves the rounding to be corrected.
            second_order=self.give * self._second_order - self._predicted,
            reach=1 / max(1.0, float(used.max())),
        )

    def appraise(self, loads: Floats) -> Appraisal | None:
        """Judge the candidate's loads; None if they do not fit."""
        # Near capacity a price magnifies the error of its load, and it is the load that counts.
        strictness = walls.STRICTNESS * np.maximum(1 - loads / self._nodes.capacity, 1e-3)
        return appraise_nodes(self._nodes, loads, self._predicted_prices, strictness)

    def lower_bound(self) -> float:
        """These nodes' term of the certificate, at the predicted prices."""
        return node_bound(self._nodes, self._predicted_prices)

    def step_bound(self, change: Floats, target: Target) -> Step:
        self._target = target
        used = change * walls.closeness(self._point.loads, self._nodes.capacity)
        step = walls.capacity_step(float(used.max()))
        return Step(step, min(1.0, _DUAL_LEAD * step))

    def advance(self, loads: Floats, step: Step) -> NodePoint:
        """The next point, where the sources' flows add up to ``loads``."""
        _, weights, duals, expected = self._point
        aimed = self._target.barrier * weights
        wanted = (aimed + duals * self._predicted) / self._room
        wanted += self._target.damping * self._second_order
        least = walls.least_share_kept(walls.centring(aimed, self._slackness)) * duals
        foreseen = self.prices + self._slope * self._predicted
        return NodePoint(
            loads,
            weights,
            walls.blend(duals, np.maximum(wanted, least), step.duals),
            walls.blend(
                expected, np.maximum(foreseen, _STEEPEST_PRICE_FALL * expected), step.duals
            ),
        )
