"""A source's exact best response to prices."""

from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats, ratio
from flowprice_solver.network import Demand

_MAX_STEPS = 300
_EXACT = 4 * np.finfo(float).eps


class Response(NamedTuple):
    flows: Floats
    levels: Floats
    """Each source's total marginal cost on the routes it uses (alpha)."""


def best_response(demand: Demand, prices: Floats) -> Response:
    """The split of each rate that costs its source least, in route delay plus prices.

    Searches for the level at which the routes' flows add up to the rate. Each rate must fit
    into its source's routes.
    """
    routes, rates = demand.routes, demand.rates
    # Measured from the cheapest route, because next to a price of 1e18 a level has no digits left.
    offered = np.where(demand.reachable, prices, np.inf)
    least_price = offered.min(axis=1)
    thresholds = routes.idle_marginal + (offered - least_price[:, None])
    floor = thresholds.min(axis=1)
    offsets = thresholds - floor[:, None]

    def flows_at(level: Floats) -> Floats:
        return np.minimum(routes.load_at(level[:, None] - offsets), 2 * rates[:, None])

    low, high = np.zeros_like(rates), _sufficient_level(demand, offsets)
    level, flows = low, np.zeros_like(offsets)
    settled = rates == 0
    for step in range(_MAX_STEPS):
        missing = rates - flows.sum(axis=1)
        settled |= np.abs(missing) <= _EXACT * rates
        if settled.all():
            return Response(flows, least_price + floor + level)
        low, high = np.where(missing > 0, level, low), np.where(missing > 0, high, level)
        narrow = high - low <= _EXACT * (high + 1e-3 * floor)
        if (settled | narrow).all():
            break
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            slopes = np.where(offsets <= level[:, None], 1 / routes.derivatives(flows)[1], 0.0)
            guess = level + missing / slopes.sum(axis=1)
        # A step too small to register would never close the bracket from the other side.
        guess = np.where(guess == level, level * (1 + np.sign(missing) * _EXACT / 2), guess)
        trusted = (guess > low) & (guess < high) & (step < 20 or step % 2 == 0)
        level = np.where(settled | narrow, level, np.where(trusted, guess, (low + high) / 2))
        flows = flows_at(level)
    # Where a flow jumps (a flat marginal cost), the rate is met between the jump's two sides.
    below, above = flows_at(low), flows_at(high)
    blend = ratio(rates - below.sum(axis=1), (above - below).sum(axis=1))
    between = below + blend[:, None] * (above - below)
    return Response(np.where(settled[:, None], flows, between), least_price + floor + level)


def _sufficient_level(demand: Demand, offsets: Floats) -> Floats:
    """A level at which every route carries at least its part of some feasible split."""
    room = np.minimum(demand.route_capacity, 2 * demand.rates[:, None])
    feasible = room * ratio(demand.rates, room.sum(axis=1))[:, None]
    marginal = demand.routes.marginal(feasible)
    needed = offsets + (marginal - demand.routes.idle_marginal) + 1e-9 * marginal
    level: Floats = 2 * np.where(demand.reachable, needed, 0.0).max(axis=1) + 1e-300
    return level
