"""First-come-first-served queues: service times, and waits by Lindley's recursion."""

from heapq import heapreplace

import numpy as np

from flowprice_solver.arrays import Floats, Ints
from flowprice_solver.models import MG1, MMc
from flowprice_solver.queues import Queues

_LEAST_SCV = 1e-24  # Below it a gamma's spread is lost in rounding.


class Stations:
    """The routes or the nodes of a network, flattened, with the state of their servers."""

    def __init__(self, queues: Queues) -> None:
        models, index = queues.models, queues.model_index.ravel()
        self.capacity = queues.capacity.ravel()
        self.latency = queues.latency.ravel()
        self.servers: Ints = np.array([m.servers if type(m) is MMc else 1 for m in models])[index]
        self.scv: Floats = np.array([m.scv if type(m) is MG1 else 1.0 for m in models])[index]
        self.mean_service: Floats = self.servers / self.capacity
        self._free_at = np.zeros(self.capacity.size)
        self._pools: dict[int, list[float]] = {}

    def service_times(self, stations: Ints, sizes: Floats, rng: np.random.Generator) -> Floats:
        """Each job's service time at its station: exponential, constant or gamma."""
        scv = self.scv[stations]
        work = np.where(scv == 1, sizes, 1.0)
        gamma = (scv != 1) & (scv > _LEAST_SCV)
        work[gamma] = rng.gamma(1 / scv[gamma], scv[gamma])
        return work * self.mean_service[stations]

    def admit(self, stations: Ints, arrivals: Floats, services: Floats) -> Floats:
        """Queue jobs, given in order of arrival, behind those of earlier calls. Returns waits."""
        waits = np.zeros_like(arrivals)
        order = grouped_order(stations, self.capacity.size)
        order = order[self.mean_service[stations[order]] > 0]
        pooled = self.servers[stations[order]] > 1
        for jobs, method in (
            (order[~pooled], self._single_waits),
            (order[pooled], self._pool_waits),
        ):
            if jobs.size:
                waits[jobs] = method(stations[jobs], arrivals[jobs], services[jobs])
        return waits

    def _single_waits(self, stations: Ints, arrivals: Floats, services: Floats) -> Floats:
        """A job waits by how far its arrival, less all earlier work, is below that walk's peak."""
        firsts, ends = _runs(stations)
        earlier_work = np.cumsum(services) - services
        walk = arrivals - earlier_work
        # Complex numbers compare by real part first, so the running peak restarts at each station.
        keyed = np.empty(walk.size, dtype=complex)
        keyed.real, keyed.imag = stations, walk
        backlog = self._free_at[stations[firsts]] - earlier_work[firsts]
        keyed.imag[firsts] = np.maximum(walk[firsts], backlog)
        waits: Floats = np.maximum.accumulate(keyed).imag - walk
        lasts = ends - 1
        self._free_at[stations[lasts]] = arrivals[lasts] + waits[lasts] + services[lasts]
        return waits

    def _pool_waits(self, stations: Ints, arrivals: Floats, services: Floats) -> Floats:
        """With several servers, a job takes the one that is free first."""
        starts: list[float] = []
        for first, end in zip(*_runs(stations), strict=True):
            station = int(stations[first])
            free_at = self._pools.setdefault(station, [0.0] * self.servers[station])
            jobs = zip(arrivals[first:end].tolist(), services[first:end].tolist(), strict=True)
            for arrival, service in jobs:
                start = arrival if arrival > free_at[0] else free_at[0]
                heapreplace(free_at, start + service)
                starts.append(start)
        waits: Floats = np.array(starts) - arrivals
        return waits


def grouped_order(groups: Ints, count: int) -> Ints:
    """The stable order by group; NumPy sorts small integers in linear time."""
    return np.argsort(groups.astype(np.min_scalar_type(count)), kind="stable")


def _runs(values: Ints) -> tuple[Ints, Ints]:
    """Where each run of equal values starts and ends."""
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    return np.append(0, changes), np.append(changes, values.size)
