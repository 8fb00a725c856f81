"""Wardrop's user equilibrium: no job can lower its own mean delay by taking another route.

It minimizes the sum of the integrals of all delays (Beckmann's potential). That is the least-delay
problem of a network whose marginal costs are this one's delays, so the central solver finds it.
"""

from dataclasses import dataclass, replace

import numpy as np

from flowprice_solver.arrays import Floats
from flowprice_solver.models import MG1, DelayModel
from flowprice_solver.network import Network
from flowprice_solver.queues import Queues

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_NEARLY_IDLE = 1e-5


def beckmann_network(network: Network) -> Network:
    """The network whose optimal split is the user equilibrium of ``network``."""
    demand = replace(network.demand, routes=_averaged(network.demand.routes))
    return replace(network, demand=demand, nodes=_averaged(network.nodes))


def _averaged(queues: Queues) -> Queues:
    models = [AveragedDelay(model) for model in queues.models]
    return Queues(queues.capacity, queues.latency, models, queues.model_index)


@dataclass(frozen=True)
class AveragedDelay:
    """The average A of a delay D over all loads up to x, so that the marginal (x A)' is D."""

    model: DelayModel

    def delay(self, load: Floats, capacity: Floats) -> tuple[Floats, Floats, Floats]:
        delay, slope, bend = self.model.delay(load, capacity)
        # Near zero load the quotients below cancel, and Taylor's series takes over.
        idle = load < _NEARLY_IDLE * capacity
        divisor = np.where(idle, capacity, load)
        series = slope / 2 - load * bend / 6
        average = np.where(idle, delay - load * series, self._integral(load, capacity) / divisor)
        first = np.where(idle, series, (delay - average) / divisor)
        return average, first, np.where(idle, bend / 3, (slope - 2 * first) / divisor)

    def _integral(self, load: Floats, capacity: Floats) -> Floats:
        utilization = load / capacity
        depth = -np.log1p(-utilization)
        integral: Floats
        if type(self.model) is MG1:
            integral = utilization + (1 + self.model.scv) / 2 * (depth - utilization)
            return integral
        # By depth, the integrand is delay times spare capacity, which has no pole.
        full = np.repeat(capacity[..., None], _POINTS.size, axis=-1)
        loads = -full * np.expm1(-depth[..., None] * (_POINTS + 1) / 2)
        integral = (self.model.delay(loads, full)[0] * (full - loads)) @ _WEIGHTS * depth / 2
        return integral
