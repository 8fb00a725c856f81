"""The best response of one source whose routes are single servers, in plain floats.

An agent of its own has a handful of routes, and NumPy would spend far longer on its calls than
on the arithmetic. The steps are those of ``response``, and so are the results, bit for bit.

Without this module a response on ``paper`` takes 15 times as long, the ``round`` benchmark's
``algorithm1`` 5 x 3 about 1.2 times, and the same run on the simulator twice as long.
"""

import math
import sys
from collections.abc import Sequence

from flowprice_solver.arrays import added
from flowprice_solver.queues import NEAR_CAPACITY, SingleServer

MAX_STEPS = 300
EXACT = 4 * sys.float_info.epsilon


def best_response(
    rate: float, routes: Sequence[SingleServer], prices: Sequence[float]
) -> tuple[list[float], float]:
    """The flows and their level. The rate is positive, and every capacity is finite."""
    least_price = min(prices)
    thresholds = [r.idle_marginal + (p - least_price) for r, p in zip(routes, prices, strict=True)]
    floor = min(thresholds)
    search = _Search(rate, routes, [threshold - floor for threshold in thresholds])
    flows, level = search.run(floor)
    return flows, least_price + floor + level


class _Search:
    def __init__(self, rate: float, routes: Sequence[SingleServer], offsets: list[float]) -> None:
        self._rate = rate
        self._routes = list(zip(routes, offsets, strict=True))

    def run(self, floor: float) -> tuple[list[float], float]:
        rate = self._rate
        low, level, high = 0.0, 0.0, self._sufficient_level()
        flows, placed, slope = self._at(level)
        for step in range(MAX_STEPS):
            missing = rate - placed
            if abs(missing) <= EXACT * rate:
                return flows, level
            low, high = (level, high) if missing > 0 else (low, level)
            resolution = EXACT * (level + floor)
            if high - low <= 2 * resolution:
                break
            guess = level + math.copysign(max(abs(missing / slope), resolution), missing)
            trusted = low < guess < high and (step < 20 or step % 2 == 0)
            level = guess if trusted else (low + high) / 2
            flows, placed, slope = self._at(level)
        (below, placed, _), (above, _, _) = self._at(low), self._at(high)
        rises = [more - less for less, more in zip(below, above, strict=True)]
        blend = (rate - placed) / (added(rises) or math.inf)
        return [less + blend * rise for less, rise in zip(below, rises, strict=True)], level

    def _at(self, level: float) -> tuple[list[float], float, float]:
        """The flows at this level, their sum, and its derivative."""
        flows, placed, slope = [], 0.0, 0.0
        for (capacity, service, weight, _, _), offset in self._routes:
            flow = 0.0
            if offset <= level:
                rise = (level - offset) / weight
                stretch = math.sqrt(1 + rise)
                fill = rise / (stretch * (stretch + 1))
                flow = capacity * (fill if fill < NEAR_CAPACITY else NEAR_CAPACITY)
                flow = min(flow, 2 * self._rate)
                stretch = 1 / (1 - flow * service)
                slope += 1 / (2 * (weight * stretch * stretch) * stretch * service)
                placed += flow
            flows.append(flow)
        return flows, placed, slope

    def _sufficient_level(self) -> float:
        rooms = [min(route.capacity, 2 * self._rate) for route, _ in self._routes]
        share, needed = self._rate / added(rooms), 0.0
        for room, (route, offset) in zip(rooms, self._routes, strict=True):
            stretch = 1 / (1 - room * share * route.service)
            marginal = route.base + route.weight * stretch * stretch
            needed = max(needed, offset + (marginal - route.idle_marginal) + 1e-9 * marginal)
        return 2 * needed + 1e-300
