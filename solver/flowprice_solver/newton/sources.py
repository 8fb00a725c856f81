"""What a block of sources computes in a round."""

from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats, Mask, ratio, row_dots
from flowprice_solver.certificate import Appraisal, source_bound
from flowprice_solver.network import Demand
from flowprice_solver.newton.walls import (
    LEAST_CURVATURE,
    TOWARD_CAPACITY,
    TOWARD_ZERO,
    Correction,
    Standing,
    Step,
    Target,
    Wall,
    shortest,
)

_PLACED = 1e-12


class SourcePoint(NamedTuple):
    """All that sources carry from one round to the next. Each array is sources by nodes."""

    flows: Floats
    weights: Floats
    floor_duals: Floats
    ceiling_duals: Floats


class Candidate(NamedTuple):
    """The predicted optimum, with exactly 0 on the routes that are on their way out."""

    flows: Floats
    appraisal: Appraisal
    levels: Floats


def usable_routes(demand: Demand) -> Mask:
    return demand.reachable & (demand.rates > 0)[:, None]


class SourceRound:
    """Call ``sensitivity``, ``predict``, ``direct`` and ``advance``, in this order."""

    def __init__(self, demand: Demand, point: SourcePoint, prices: Floats) -> None:
        self._demand, self._point, self._prices = demand, point, prices
        flows = point.flows
        self._usable = usable = usable_routes(demand)
        idle = ~usable
        self._floor = Wall(usable / (flows + idle), point.floor_duals, point.weights)
        self._room = demand.routes.capacity - flows
        self._ceiling = Wall(1 / self._room, point.ceiling_duals, point.weights)
        self._route_marginal, curvature = demand.routes.derivatives(flows)
        marginal = self._route_marginal + prices
        # A latency-only route has no curvature of its own.
        curvature += marginal * ratio(np.array(LEAST_CURVATURE), demand.rates)[:, None]
        self._give = usable / (curvature + self._floor.stiffness + self._ceiling.stiffness + idle)
        self._shares = self._give * ratio(np.array(1.0), self._give.sum(axis=1))[:, None]
        self._unplaced = demand.rates - flows.sum(axis=1)
        self._drift = self._shares * self._unplaced[:, None] - self._shift(marginal)

    @property
    def placed(self) -> bool:
        """Whether the flows add up to the rates."""
        return bool((np.abs(self._unplaced) <= 1e3 * _PLACED * self._demand.rates).all())

    def standing(self) -> Standing:
        point = self._point
        limited = np.isfinite(self._room)
        slackness = (point.flows * point.floor_duals).sum()
        slackness += (np.where(limited, self._room, 0.0) * point.ceiling_duals).sum()
        return Standing(
            cost=float(self._demand.routes.cost(point.flows).sum()),
            complementarity=float(slackness),
            weight=float(point.weights.sum() + point.weights.sum(where=limited)),
        )

    def sensitivity(self) -> tuple[Floats, Floats]:
        """Load moved between each pair of nodes per unit of price, and moved at no change."""
        return self._shares.T @ self._give, self._drift.sum(axis=0)

    def predict(self, price_change: Floats) -> Correction:
        self._predicted_prices = self._prices + price_change
        self._predicted = self._drift - self._shift(price_change)
        floor, ceiling = self._floor, self._ceiling
        reach = min(floor.predict(-self._predicted), ceiling.predict(self._predicted))
        return Correction(
            centring=self._shift(floor.centring - ceiling.centring).sum(axis=0),
            second_order=self._shift(floor.second_order - ceiling.second_order).sum(axis=0),
            reach=reach,
        )

    def candidate(self) -> Candidate | None:
        """The split that would end the run now, unless it breaks a limit of these sources."""
        demand, flows = self._demand, self._point.flows
        kept = (self._predicted > -0.5 * flows) & self._usable
        flows, give = (flows + self._predicted) * kept, self._give * kept
        flows += give * ratio(demand.rates - flows.sum(axis=1), give.sum(axis=1))[:, None]
        placed = np.abs(flows.sum(axis=1) - demand.rates) <= _PLACED * demand.rates
        if not placed.all() or flows.min() < 0 or (flows >= demand.routes.capacity).any():
            return None
        marginal = demand.routes.marginal(flows) + self._predicted_prices
        levels = self._cheapest(marginal)
        spread = ratio((marginal * kept).max(axis=1) - levels, np.abs(levels))
        cost = float(demand.routes.cost(flows).sum())
        return Candidate(flows + 0.0, Appraisal(cost, float(np.abs(spread).max())), levels)

    def lower_bound(self, candidate: Candidate | None) -> float:
        """These sources' term of the certificate, at the predicted prices."""
        prices = self._predicted_prices
        levels = candidate.levels if candidate else self._cheapest(self._route_marginal + prices)
        return source_bound(self._demand, prices, levels)

    def direct(self, price_change: Floats, target: Target) -> tuple[Floats, Step]:
        """The proposed change of each node's load, and the longest step these sources allow."""
        push = self._floor.force(target) - self._ceiling.force(target) - price_change
        self._change = change = self._predicted + self._shift(push)
        to_zero = self._floor.direct(-change, target, TOWARD_ZERO)
        to_capacity = self._ceiling.direct(change, target, TOWARD_CAPACITY)
        return change.sum(axis=0), shortest([to_zero, to_capacity])

    def advance(self, step: Step) -> SourcePoint:
        return SourcePoint(
            flows=self._point.flows + step.flows * self._change,
            weights=self._point.weights,
            floor_duals=self._floor.next_duals(step),
            ceiling_duals=self._ceiling.next_duals(step),
        )

    def _shift(self, pull: Floats) -> Floats:
        """The flow that ``pull`` draws to each route from its source's other routes."""
        centred = pull - (self._shares * pull).sum(axis=1, keepdims=True)
        # Centring once leaves a rounding error that a large ``give`` turns into lost traffic.
        centred -= row_dots(self._shares, centred)[:, None]
        centred *= self._give
        shift: Floats = centred
        return shift

    def _cheapest(self, marginal: Floats) -> Floats:
        least = marginal.min(axis=1, where=self._usable, initial=np.inf)
        return np.where(self._demand.rates > 0, least, 0.0)
