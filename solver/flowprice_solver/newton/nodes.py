"""What some nodes compute in a round."""

from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats
from flowprice_solver.certificate import Evaluation, evaluate_nodes, node_bound
from flowprice_solver.newton import step_rules
from flowprice_solver.newton.step_rules import BarrierTerms, Correction, Corrector, Step
from flowprice_solver.queues import Queues

_STEEPEST_PRICE_FALL = 0.1
_DUAL_LEAD = 10.0
_LEAST_ROOM_SHARE = 1e-3


class NodePoint(NamedTuple):
    """All that nodes carry from one round to the next."""

    loads: Floats
    weights: Floats
    duals: Floats
    """The multipliers of the capacities."""
    expected_prices: Floats
    """Where the last round saw the prices going."""


class NodeRound:
    """``prices`` (p) and ``compliance`` (h, load per unit of price) are sent first in a round."""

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
            step_rules.LEAST_CURVATURE * self.prices / nodes.capacity,
        )
        self.compliance: Floats = 1 / (self._slope + point.duals / self._room)
        self._left = self._slackness

    def barrier_terms(self) -> BarrierTerms:
        return BarrierTerms(
            cost=float(self._nodes.cost(self._point.loads).sum()),
            complementarity=float(self._left.sum()),
            weight=float(self._point.weights.sum()),
        )

    def predict(self, price_change: Floats) -> Correction:
        self._predicted_prices = self.prices + price_change
        self._predicted = self.compliance * price_change
        used = self._predicted / self._room
        product = used * (used - 1)
        self._left = step_rules.left_over(np.abs(product) * self._slackness, self._slackness)
        self._second_order = np.minimum(product, 1) * self._point.duals
        return Correction(
            centring=self.compliance * self._point.weights / self._room,
            # The sources add their predicted loads, which leaves the rounding to be corrected.
            second_order=self.compliance * self._second_order - self._predicted,
            predictor_step=1 / max(1.0, float(used.max())),
        )

    def evaluate(self, loads: Floats) -> Evaluation | None:
        """The cost and residual of the candidate's loads; None if they do not fit."""
        # Near capacity a price magnifies the error of its load, and it is the load that counts.
        room_share = np.maximum(1 - loads / self._nodes.capacity, _LEAST_ROOM_SHARE)
        strictness = step_rules.STRICTNESS * room_share
        return evaluate_nodes(self._nodes, loads, self._predicted_prices, strictness)

    def lower_bound(self) -> float:
        """These nodes' term of the certificate, at the predicted prices."""
        return node_bound(self._nodes, self._predicted_prices)

    def step_bound(self, change: Floats, corrector: Corrector) -> Step:
        self._corrector = corrector
        used = change * step_rules.closeness(self._point.loads, self._nodes.capacity)
        step = step_rules.capacity_step(float(used.max()))
        return Step(step, min(1.0, _DUAL_LEAD * step))

    def advance(self, loads: Floats, step: Step) -> NodePoint:
        """The next point, where the sources' flows add up to ``loads``."""
        _, weights, duals, expected = self._point
        aimed = self._corrector.barrier * weights
        wanted = (aimed + duals * self._predicted) / self._room
        wanted += self._corrector.damping * self._second_order
        least = step_rules.least_share_kept(step_rules.centring(aimed, self._slackness)) * duals
        foreseen = self.prices + self._slope * self._predicted
        return NodePoint(
            loads,
            weights,
            step_rules.blend(duals, np.maximum(wanted, least), step.duals),
            step_rules.blend(
                expected, np.maximum(foreseen, _STEEPEST_PRICE_FALL * expected), step.duals
            ),
        )
