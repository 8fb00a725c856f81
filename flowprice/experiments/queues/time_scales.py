"""How long to simulate, judged beforehand from the loads.

The formulas are those of M/M/1, scaled for other service times as in heavy traffic. They only set
run lengths: no estimate uses them.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from flowprice.experiments.queues.estimates import BATCHES
from flowprice.experiments.queues.simulation import RunLength
from flowprice.queueing.stations import stations
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network
from flowprice_solver.queues import Queues

DEFAULT_JOBS = 1_000_000
MOST_PLANNED_JOBS = 20_000_000
TARGET_ERROR = 0.006
"""The relative standard error to plan for: a miss by 3% is then five of them."""
RELAXATIONS = 5
"""After this many relaxation times a queue no longer depends on its initial state."""
_AFFORDABLE_WARM_UP = 100_000
_NEGLIGIBLE_SHARE = 0.01


@dataclass(frozen=True)
class TimeScales:
    """The time scales of a static split, counted in jobs sent by all sources together."""

    settling: float
    """Until every queue is near its steady state."""
    memory: float
    """The longest relaxation time of a queue that matters to the mean."""
    travel: float
    """Until nearly every job has left its route."""
    precise: float
    """For the mean to have the target error."""

    def default_jobs(self) -> int:
        wanted = min(max(self.precise, DEFAULT_JOBS), MOST_PLANNED_JOBS)
        return ceil(wanted / 100_000) * 100_000

    def run_length(self, jobs: int) -> RunLength:
        most = max(jobs, _AFFORDABLE_WARM_UP)
        warm_up = min(max(self.settling, jobs / 10), most)
        return RunLength(ceil(warm_up), jobs, ceil(min(self.travel, most)))

    def outlasts(self, length: RunLength) -> bool:
        """Whether a queue that matters correlates one batch with the next."""
        return RELAXATIONS * self.memory > length.measured / BATCHES


def time_scales(network: Network, flows: Floats) -> TimeScales:
    """``flows`` must be within capacity."""
    rate = float(network.demand.rates.sum())
    network = network.weighted(0.0)
    loads, objective = flows.sum(axis=0), network.objective(flows)
    route_times, route_variance = _fluctuation(network.demand.routes, flows.ravel())
    node_times, node_variance = _fluctuation(network.nodes, loads)
    times = np.append(route_times, node_times)
    routes = network.demand.routes
    held = np.append(routes.cost(flows) - flows * routes.latency, network.nodes.cost(loads))
    travel = routes.latency[flows > 0].max() + RELAXATIONS * route_times.max()
    return TimeScales(
        settling=rate * float(travel + RELAXATIONS * node_times.max()),
        memory=rate * float(times[held > _NEGLIGIBLE_SHARE * objective].max(initial=0)),
        travel=rate * float(travel),
        precise=rate * (route_variance + node_variance) / (TARGET_ERROR * objective) ** 2,
    )


def _fluctuation(elements: Queues, loads: Floats) -> tuple[Floats, float]:
    """Each relaxation time, and the asymptotic variance of the number of jobs in all queues."""
    queues, capacity = stations(elements), elements.capacity.ravel()
    utilization = loads / capacity
    spare = np.maximum(1 - utilization, 1e-12)
    variability = np.maximum((1 + queues.scv) / 2, 1)
    relaxation = variability * ((1 + np.sqrt(utilization)) / spare) ** 2 / capacity
    queueing = 2 * variability**3 * utilization * (1 + utilization) / spare**4 / capacity
    passing = loads * (queues.mean_service + queues.latency) ** 2
    times = np.where(loads > 0, relaxation + queues.mean_service, 0.0)
    return times, float((queueing + passing).sum())
