"""A source's answer to a burst, which would be over before a new plan could take effect."""

import math
from collections.abc import Mapping

import numpy as np

from flowprice_agents.live.estimation.breaker import Counts
from flowprice_protocol.observations import RoutePlan
from flowprice_solver.weights import Balance, little_weights

# Steady traffic rarely has this many times the planned open requests, plus a few, or a count of
# new ones that is so many standard deviations too high.
_OPEN_FACTOR, _OPEN_MARGIN, _SIGMAS = 3.0, 6.0, 5.0
_LEAST_SECONDS_APART = 0.08
_SECONDS_TO_CLEAR = 0.7
# How much more delay a route may have, for a source that needs half of all the capacity.
_SECONDS_AT_HALF = 0.12
_REACH_PER_WAIT = 2.0  # Beside a long wait, distance counts for little.
_FULLEST, _LONGEST_QUEUE = 0.99, 20
# Least-connection rules keep a request open on any route with a weight, so less is not worth one.
_LEAST_OPEN = 0.5
_LEAST_CHANGE = 0.02


class Spill:
    """While far more requests come or wait than the plan has, ``weights`` replace the plan's.

    The planned flows stay. The excess goes to all nodes by their capacity, discounted for their
    distance. The discount fades as the excess grows, since in an overload no node should be idle.
    """

    def __init__(self) -> None:
        self.weights: dict[str, float] = {}
        self._seconds, self._requests = 0.0, 0

    def observe(
        self, routes: Mapping[str, RoutePlan], counts: Mapping[str, Counts], rule: Balance
    ) -> None:
        """``routes`` are those that may be used."""
        self._seconds += max((each.seconds for each in counts.values()), default=0.0)
        self._requests += sum(each.requests for each in counts.values())
        if self._seconds < _LEAST_SECONDS_APART:
            return
        rate, seconds = self._requests / self._seconds, self._seconds
        self._seconds, self._requests = 0.0, 0
        routes = {node: _credible(route) for node, route in routes.items()}
        held = sum(counts[node].open for node in routes if node in counts)
        if len(routes) < 2 or not self._is_needed(routes, rate, held, seconds):
            self.weights = {}
            return
        weights, before = _weights(routes, rate, held, rule), self.weights
        if weights.keys() != before.keys() or any(
            abs(weight - before[node]) > _LEAST_CHANGE for node, weight in weights.items()
        ):
            self.weights = weights

    def _is_needed(
        self, routes: Mapping[str, RoutePlan], rate: float, held: float, seconds: float
    ) -> bool:
        planned = sum(route.flow * route.delay for route in routes.values())
        expected = seconds * sum(route.flow for route in routes.values())
        is_burst = rate * seconds > expected + _SIGMAS * math.sqrt(expected + 1)
        if self.weights and held > planned + math.sqrt(planned + 1):
            return True
        return held > (planned if is_burst else _OPEN_FACTOR * planned + _OPEN_MARGIN)


def _credible(route: RoutePlan) -> RoutePlan:
    """An old split at new rates may overload a node, and its long queue is no part of any plan."""
    longest = route.distance + _LONGEST_QUEUE / route.capacity
    if route.delay <= longest:
        return route
    flow = min(route.flow, route.capacity * _LONGEST_QUEUE / (_LONGEST_QUEUE + 1))
    return route.model_copy(update={"flow": flow, "delay": longest})


def _weights(
    routes: Mapping[str, RoutePlan], rate: float, held: float, rule: Balance
) -> dict[str, float]:
    columns = [(each.flow, each.delay, each.capacity, each.distance) for each in routes.values()]
    planned, delays, capacities, distances = np.array(columns).T
    clearing = (held - planned @ delays) / _SECONDS_TO_CLEAR
    load = min((rate + clearing) / capacities.sum(), _FULLEST)
    waiting = max(held / max(rate, planned.sum(), 1.0) - delays.max(), 0.0)
    reach = delays.min() + _SECONDS_AT_HALF * load / (1 - load) + _REACH_PER_WAIT * waiting
    shares = capacities * np.exp((distances.min() - distances) / reach)
    flows = planned + (max(rate - planned.sum(), 0.0) + clearing) * shares / shares.sum()
    flows *= min(capacities.sum() / flows.sum(), 1.0)
    # The requests that these flows do not explain are taken to wait equally long at every node.
    delays += max(held - flows @ delays, 0.0) / flows.sum()
    flows *= (planned > 0) | (flows * delays > _LEAST_OPEN) | (flows == flows.max())
    weights = little_weights(flows[None], delays[None], rule)[0].tolist()
    return {node: weight for node, weight in zip(routes, weights, strict=True) if weight}
