"""How long to simulate, judged beforehand from the loads.

The formulas are those of M/M/1, scaled for other service times as in heavy traffic. They only set
run lengths: no estimate uses them.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from flowprice_lab.queueing.estimates import BATCHES
from flowprice_lab.queueing.jobs import RunLength
from flowprice_lab.queueing.simulation import System
from flowprice_lab.queueing.stations import Stations
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network

DEFAULT_JOBS = 1_000_000
MOST_PLANNED_JOBS = 20_000_000
TARGET_ERROR = 0.006
"""The relative standard error to plan for: a miss by 3% is then five of them."""
RELAXATIONS = 5
"""After this many relaxation times a queue has forgotten its state."""
_AFFORDABLE_WARM_UP = 100_000
_NEGLIGIBLE_SHARE = 0.01


@dataclass(frozen=True)
class Forecast:
    """What a static split asks of a simulation, in jobs sent by all sources together."""

    settling: float
    """Until every queue has forgotten the empty start."""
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
        """Whether a queue that matters remembers its state from one batch to the next."""
        return RELAXATIONS * self.memory > length.measured / BATCHES


def forecast(network: Network, flows: Floats) -> Forecast:
    """``flows`` must be within capacity."""
    system, rate = System(network), float(network.demand.rates.sum())
    loads, objective = flows.sum(axis=0), network.objective(flows)
    route_times, route_variance = _fluctuation(system.routes, flows.ravel())
    node_times, node_variance = _fluctuation(system.nodes, loads)
    times = np.append(route_times, node_times)
    routes = network.demand.routes
    held = np.append(routes.cost(flows) - flows * routes.latency, network.nodes.cost(loads))
    travel = routes.latency[flows > 0].max() + RELAXATIONS * route_times.max()
    return Forecast(
        settling=rate * float(travel + RELAXATIONS * node_times.max()),
        memory=rate * float(times[held > _NEGLIGIBLE_SHARE * objective].max(initial=0)),
        travel=rate * float(travel),
        precise=rate * (route_variance + node_variance) / (TARGET_ERROR * objective) ** 2,
    )


def _fluctuation(stations: Stations, loads: Floats) -> tuple[Floats, float]:
    """Each relaxation time, and the asymptotic variance of the number of jobs in all stations."""
    utilization = loads / stations.capacity
    spare = np.maximum(1 - utilization, 1e-12)
    variability = np.maximum((1 + stations.scv) / 2, 1)
    relaxation = variability * ((1 + np.sqrt(utilization)) / spare) ** 2 / stations.capacity
    queueing = 2 * variability**3 * utilization * (1 + utilization) / spare**4 / stations.capacity
    passing = loads * (stations.mean_service + stations.latency) ** 2
    times = np.where(loads > 0, relaxation + stations.mean_service, 0.0)
    return times, float((queueing + passing).sum())
